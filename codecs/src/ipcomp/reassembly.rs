//! Reassembly of IPv4 (RFC 791 §3.2) and IPv6 (RFC 8200 §4.5) fragments, within limits of memory and time.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use super::Error;
use super::layout::Split;
use crate::Time;
use crate::packet::{Ip, get_u16, ipv4, protocol, set_u16};

pub(super) const MAX_DATAGRAMS: usize = 32;
const MAX_FRAGMENTS: usize = 128;
/// Short, so that a 16-bit IPv4 id is unlikely to come round while its last datagram still waits.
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
    headers: &'a [u8],
    split: Split,
    offset: usize,
    is_last: bool,
    pub data: &'a [u8],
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
        Some(Self { key, headers, split, offset: offset.into(), is_last: !more, data })
    }

    pub(super) fn is_first(self) -> bool {
        self.offset == 0
    }
}

#[derive(Debug, Default)]
pub(super) struct Reassembler {
    /// Oldest first.
    waiting: VecDeque<Datagram>,
    abandoned: usize,
}

impl Reassembler {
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
        // Last, so that a fragment which is refused costs no other datagram its place.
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
    /// Those of the first fragment.
    headers: Option<(Vec<u8>, Split)>,
    payload: Vec<u8>,
    pieces: Vec<Range<usize>>,
    has_last: bool,
}

impl Datagram {
    fn new(key: Key, deadline: Time) -> Self {
        Self { key, deadline, headers: None, payload: Vec::new(), pieces: Vec::new(), has_last: false }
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
            self.headers = Some((fragment.headers.to_vec(), fragment.split));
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
        split.seal(&mut packet, self.key.protocol)?;
        Ok(Some(packet))
    }
}
