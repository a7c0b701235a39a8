//! Reassembly of fragments (RFC 4944 §5.3).

use std::collections::{HashMap, VecDeque};
use std::iter::repeat_n;
use std::time::Duration;

use super::fragment::{Fragment, UNIT};
use super::iphc::Savings;
use super::mac::{Address, Ends};
use super::{Error, MAX_DATAGRAM_LEN};
use crate::Time;

pub(super) const MAX_PER_SENDER: usize = 4;
pub(super) const MAX_TOTAL: usize = 1024;
pub(super) const TIMEOUT: Duration = Duration::from_secs(60);

/// What the first fragment says about the whole datagram.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Head {
    /// Where the headers end, if the UDP checksum has yet to be computed.
    pub unsummed: Option<usize>,
    pub savings: Savings,
}

#[derive(Debug, Default)]
pub(super) struct Reassembly {
    senders: HashMap<Address, Share>,
    unfinished: usize,
    /// Sender and serial number, oldest first. The entries of finished datagrams are removed lazily.
    by_age: VecDeque<(Address, u64)>,
    started: u64,
    #[allow(clippy::vec_box)] // They move to and from `senders`, and are large.
    spare: Vec<Box<Pieces>>,
    timed_out: usize,
    overlapped: usize,
    evicted: usize,
}

type Share = [Option<Unfinished>; MAX_PER_SENDER];

#[derive(Debug)]
struct Unfinished {
    key: Key,
    serial: u64,
    deadline: Time,
    pieces: Box<Pieces>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Key {
    tag: u16,
    size: usize,
    ends: Ends,
}

#[derive(Debug)]
struct Pieces {
    bytes: [u8; MAX_DATAGRAM_LEN],
    units: [Unit; MAX_DATAGRAM_LEN.div_ceil(UNIT)],
    received: usize,
    head: Head,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Unit {
    Missing,
    StartsFragment,
    ContinuesFragment,
}

impl Reassembly {
    /// Takes a fragment's uncompressed bytes, and returns the datagram if they complete it.
    pub(super) fn add(
        &mut self,
        now: Time,
        ends: Ends,
        fragment: Fragment,
        bytes: &[u8],
        head: Option<Head>,
    ) -> Result<Option<(&[u8], Head)>, Error> {
        let Fragment { size, tag, offset } = fragment;
        let end = offset + bytes.len();
        if bytes.is_empty() || end > size || (end < size && !end.is_multiple_of(UNIT)) {
            return Err(Error::BadFragment);
        }
        self.expire(now);
        let key = Key { tag, size, ends };
        if let Some(datagram) = self.find(ends.source, |datagram| datagram.key == key) {
            if datagram.pieces.has_exactly(offset, bytes) {
                return Ok(None);
            } else if datagram.pieces.has_any(offset, end) {
                self.release(ends.source, |datagram| datagram.key == key);
                self.overlapped += 1;
                self.start(now, key);
            }
        } else {
            self.start(now, key);
        }
        let Some(Unfinished { pieces, .. }) = self.find(ends.source, |datagram| datagram.key == key) else {
            return Err(Error::ReassemblyFull);
        };
        pieces.put(offset, bytes);
        pieces.head = head.unwrap_or(pieces.head);
        if pieces.received < size {
            return Ok(None);
        }
        Ok(self
            .release(ends.source, |datagram| datagram.key == key)
            .map(|whole| (&whole.bytes[..size], whole.head)))
    }

    pub(super) fn expire(&mut self, now: Time) {
        while self.release_oldest_by(now) {
            self.timed_out += 1;
        }
    }

    pub(super) fn take_losses(&mut self) -> impl Iterator<Item = Error> + use<> {
        repeat_n(Error::UnfinishedDatagram, std::mem::take(&mut self.timed_out))
            .chain(repeat_n(Error::FragmentOverlap, std::mem::take(&mut self.overlapped)))
            .chain(repeat_n(Error::ReassemblyFull, std::mem::take(&mut self.evicted)))
    }

    /// Starts a datagram. A sender that is at its limit loses its own oldest one.
    fn start(&mut self, now: Time, key: Key) {
        let sender = key.ends.source;
        let full_share = self.senders.get(&sender).filter(|share| share.iter().all(Option::is_some));
        let has_evicted = match full_share.and_then(|share| share.iter().flatten().map(|it| it.serial).min())
        {
            Some(oldest) => self.release(sender, |datagram| datagram.serial == oldest).is_some(),
            None => self.unfinished >= MAX_TOTAL && self.release_oldest_by(Time::NEVER),
        };
        self.evicted += usize::from(has_evicted);
        if self.by_age.len() >= 2 * MAX_TOTAL {
            let mut by_age = std::mem::take(&mut self.by_age);
            by_age.retain(|&(sender, serial)| {
                self.find(sender, |datagram| datagram.serial == serial).is_some()
            });
            self.by_age = by_age;
        }

        let mut pieces = self.spare.pop().unwrap_or_else(|| {
            Box::new(Pieces { bytes: [0; _], units: [Unit::Missing; _], received: 0, head: Head::default() })
        });
        pieces.units.fill(Unit::Missing);
        pieces.received = 0;
        if let Some(place) = self.senders.entry(sender).or_default().iter_mut().find(|place| place.is_none())
        {
            (self.started, self.unfinished) = (self.started + 1, self.unfinished + 1);
            *place = Some(Unfinished { key, serial: self.started, deadline: now + TIMEOUT, pieces });
            self.by_age.push_back((sender, self.started));
        }
    }

    fn find(&mut self, sender: Address, wanted: impl Fn(&Unfinished) -> bool) -> Option<&mut Unfinished> {
        self.senders.get_mut(&sender)?.iter_mut().flatten().find(|datagram| wanted(datagram))
    }

    /// Discards the oldest datagram if its deadline is no later than `time`, and returns whether it did.
    fn release_oldest_by(&mut self, time: Time) -> bool {
        while let Some(&(sender, serial)) = self.by_age.front() {
            let is_oldest = |datagram: &Unfinished| datagram.serial == serial;
            match self.find(sender, is_oldest) {
                Some(oldest) => return oldest.deadline <= time && self.release(sender, is_oldest).is_some(),
                None => _ = self.by_age.pop_front(),
            }
        }
        false
    }

    fn release(&mut self, sender: Address, wanted: impl Fn(&Unfinished) -> bool) -> Option<&Pieces> {
        let share = self.senders.get_mut(&sender)?;
        let datagram = share.iter_mut().find_map(|place| place.take_if(|datagram| wanted(datagram)))?;
        if share.iter().all(Option::is_none) {
            self.senders.remove(&sender);
        }
        self.unfinished -= 1;
        self.spare.push(datagram.pieces);
        self.spare.last().map(Box::as_ref)
    }
}

impl Pieces {
    fn has_any(&self, offset: usize, end: usize) -> bool {
        self.units[offset / UNIT..end.div_ceil(UNIT)].iter().any(|&unit| unit != Unit::Missing)
    }

    /// Whether a fragment is a duplicate. Different bytes at the same offset mean that the sender reused the tag.
    fn has_exactly(&self, offset: usize, bytes: &[u8]) -> bool {
        let (first, later) = (self.units[offset / UNIT], &self.units[offset / UNIT + 1..]);
        let units = 1 + later.iter().take_while(|&&unit| unit == Unit::ContinuesFragment).count();
        first == Unit::StartsFragment
            && units == bytes.len().div_ceil(UNIT)
            && self.bytes[offset..].starts_with(bytes)
    }

    fn put(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        self.bytes[offset..end].copy_from_slice(bytes);
        self.units[offset / UNIT..end.div_ceil(UNIT)].fill(Unit::ContinuesFragment);
        self.units[offset / UNIT] = Unit::StartsFragment;
        self.received += bytes.len();
    }
}
