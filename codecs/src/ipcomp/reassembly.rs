//! Reassembly of IPv4 (RFC 791 §3.2) and IPv6 (RFC 8200 §4.5) fragments, within limits of memory and time.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use super::layout::{self, Split};
use super::{Cpi, Error};
use crate::Time;
use crate::packet::{Ip, Transport, get_u16, ipv4, protocol, set_u16, skip_extensions};

pub(super) const MAX_DATAGRAMS: usize = 32;
const MAX_FRAGMENTS: usize = 128;
/// The room for each held fragment's own headers, on average.
const HEADER_ALLOWANCE: usize = 64;
/// How many datagrams of other hosts are remembered, so that their later fragments pass at once.
const MAX_FOREIGN: usize = 128;
/// This is short, so that a 16-bit IPv4 ID is unlikely to be reused while its last datagram is still waiting.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Key {
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    id: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Fragment<'a> {
    key: Key,
    packet: &'a [u8],
    split: Split,
    offset: usize,
    is_last: bool,
    data: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// `None` for a whole packet.
    pub(super) fn of(ip: Ip<'a>) -> Option<Self> {
        let split = Split::after_extensions(ip);
        let (headers, rest) = ip.bytes().split_at(split.len);
        let (protocol, id, offset, more, data) = match ip {
            Ip::V4(ip) if ip.is_fragment() => {
                let field = ip.flags_offset();
                let (offset, more) = ((field & ipv4::OFFSET_MASK) * 8, field & ipv4::MORE_FRAGMENTS != 0);
                (ip.protocol(), ip.id().into(), offset, more, rest)
            }
            Ip::V6(_) if headers[split.protocol_at] == protocol::FRAGMENT => {
                let (&[next_header, _, high, low, id @ ..], data) = rest.split_first_chunk::<8>()?;
                (
                    next_header,
                    u32::from_be_bytes(id),
                    u16::from_be_bytes([high, low]) & !7,
                    low & 1 != 0,
                    data,
                )
            }
            _ => return None,
        };
        let key = Key { source: ip.source(), destination: ip.destination(), protocol, id };
        Some(Self { key, packet: ip.bytes(), split, offset: offset.into(), is_last: !more, data })
    }

    pub(super) fn is_first(self) -> bool {
        self.offset == 0
    }

    /// Whether its datagram could be IPComp. In IPv6, other headers may follow the Fragment header (RFC 3173 §3.2).
    pub(super) fn may_be_ipcomp(self) -> bool {
        match self.key.protocol {
            protocol::ROUTING | protocol::DESTINATION_OPTIONS => self.key.source.is_ipv6(),
            other => other == protocol::IPCOMP,
        }
    }

    /// Whether it is the first fragment of an IPComp datagram with this CPI.
    pub(super) fn starts_datagram_of(self, cpi: Cpi) -> bool {
        let Transport { protocol, bytes } = skip_extensions(self.key.protocol, self.data);
        self.is_first()
            && self.may_be_ipcomp()
            && protocol == protocol::IPCOMP
            && layout::parse(bytes, cpi).is_ok()
    }
}

#[derive(Debug, Default)]
pub(super) struct Reassembler {
    /// Oldest first.
    waiting: VecDeque<Datagram>,
    abandoned: usize,
    /// The datagrams whose first fragment showed that they are not ours, and when to forget them. Oldest first.
    foreign: VecDeque<(Key, Time)>,
    /// The fragments of such a datagram that came before its first.
    released: VecDeque<Vec<u8>>,
}

impl Reassembler {
    /// Whether a fragment is known to belong to a datagram that is not IPComp with this CPI. Only the first fragment
    /// can show that, and it then releases any that were held.
    pub(super) fn is_foreign(&mut self, now: Time, fragment: Fragment<'_>, cpi: Cpi) -> bool {
        if !fragment.is_first() {
            return self.foreign.iter().any(|&(key, deadline)| key == fragment.key && now < deadline);
        }
        self.foreign.retain(|&(key, _)| key != fragment.key);
        if fragment.starts_datagram_of(cpi) {
            return false;
        }
        if self.foreign.len() == MAX_FOREIGN {
            self.foreign.pop_front();
        }
        self.foreign.push_back((fragment.key, now + TIMEOUT));
        let held = self.waiting.iter().position(|datagram| datagram.key == fragment.key);
        if let Some(datagram) = held.and_then(|index| self.waiting.remove(index)) {
            self.abandoned += usize::from(!self.released.is_empty());
            self.released = datagram.early.into();
        }
        true
    }

    pub(super) fn take_released(&mut self) -> Option<Vec<u8>> {
        self.released.pop_front()
    }

    /// Returns the whole packet if this fragment completes it. Its payload may be `limit` bytes at most.
    pub(super) fn add(
        &mut self,
        now: Time,
        fragment: Fragment<'_>,
        limit: usize,
    ) -> Result<Option<Vec<u8>>, Error> {
        self.abandoned = self.expire(now);
        let known = self.waiting.iter().position(|datagram| datagram.key == fragment.key);
        let index = known.unwrap_or_else(|| {
            self.waiting.push_back(Datagram::new(fragment.key, now + TIMEOUT));
            self.waiting.len() - 1
        });
        let datagram = &mut self.waiting[index];
        let outcome = datagram.add(fragment, limit).and_then(|()| datagram.whole());
        if outcome != Ok(None) {
            self.waiting.remove(index);
        }
        // This comes last, so that a rejected fragment never evicts another datagram.
        if self.waiting.len() > MAX_DATAGRAMS {
            self.waiting.pop_front();
            self.abandoned += 1;
        }
        outcome
    }

    pub(super) fn expire(&mut self, now: Time) -> usize {
        let before = self.waiting.len();
        self.waiting.retain(|datagram| datagram.deadline > now);
        std::mem::take(&mut self.abandoned) + before - self.waiting.len()
    }

    pub(super) fn deadline(&self) -> Time {
        match self.waiting.front() {
            _ if self.abandoned > 0 => Time::ZERO,
            oldest => oldest.map_or(Time::NEVER, |datagram| datagram.deadline),
        }
    }
}

#[derive(Debug)]
struct Datagram {
    key: Key,
    deadline: Time,
    /// The first fragment's headers.
    headers: Option<(Vec<u8>, Split)>,
    /// The fragments that arrived before the first one, unchanged.
    early: Vec<Vec<u8>>,
    payload: Vec<u8>,
    pieces: Vec<Range<usize>>,
    has_last: bool,
}

impl Datagram {
    fn new(key: Key, deadline: Time) -> Self {
        Self {
            key,
            deadline,
            headers: None,
            early: Vec::new(),
            payload: Vec::new(),
            pieces: Vec::new(),
            has_last: false,
        }
    }

    fn add(&mut self, fragment: Fragment<'_>, limit: usize) -> Result<(), Error> {
        let piece = fragment.offset..fragment.offset + fragment.data.len();
        if piece.end > limit {
            return Err(Error::TooBig);
        }
        if self.pieces.contains(&piece) && self.payload[piece.clone()] == *fragment.data {
            return Ok(());
        }
        let overlaps = self.pieces.iter().any(|other| other.start < piece.end && piece.start < other.end);
        let passes_the_end = self.has_last && piece.end > self.payload.len();
        let ends_wrongly =
            if fragment.is_last { piece.end < self.payload.len() } else { !piece.len().is_multiple_of(8) };
        if overlaps || passes_the_end || ends_wrongly || self.pieces.len() == MAX_FRAGMENTS {
            return Err(Error::BadFragment);
        }
        if fragment.is_first() {
            self.headers = Some((fragment.packet[..fragment.split.len].to_vec(), fragment.split));
            self.early = Vec::new();
        } else if self.headers.is_none() {
            self.early.push(fragment.packet.to_vec());
            if self.early.iter().map(Vec::len).sum::<usize>() > limit + MAX_FRAGMENTS * HEADER_ALLOWANCE {
                return Err(Error::TooBig);
            }
        }
        self.has_last |= fragment.is_last;
        self.payload.resize(piece.end.max(self.payload.len()), 0);
        self.payload[piece.clone()].copy_from_slice(fragment.data);
        self.pieces.push(piece);
        Ok(())
    }

    fn whole(&self) -> Result<Option<Vec<u8>>, Error> {
        let received: usize = self.pieces.iter().map(Range::len).sum();
        let is_complete = self.has_last && received == self.payload.len();
        let Some((headers, split)) = self.headers.as_ref().filter(|_| is_complete) else { return Ok(None) };
        let mut packet = [&headers[..], &self.payload].concat();
        if self.key.source.is_ipv4() {
            let flags = get_u16(&packet, ipv4::FLAGS_OFFSET) & !ipv4::MORE_FRAGMENTS;
            set_u16(&mut packet, ipv4::FLAGS_OFFSET, flags);
        }
        split.finish_headers(&mut packet, self.key.protocol)?;
        Ok(Some(packet))
    }
}
