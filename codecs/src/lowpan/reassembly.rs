//! Putting fragments together (RFC 4944 §5.3).

use std::iter::repeat_n;
use std::time::Duration;

use super::fragment::{Fragment, UNIT};
use super::iphc::Savings;
use super::mac::Ends;
use super::{Error, MAX_DATAGRAM_LEN};
use crate::Time;

pub const MAX_PER_SENDER: usize = 4;
pub const MAX_IN_ALL: usize = 1024;
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// What the first fragment tells about the whole.
#[derive(Clone, Copy, Debug, Default)]
pub struct Head {
    /// Where the headers end, if the UDP checksum has yet to be computed.
    pub unsummed: Option<usize>,
    pub savings: Savings,
}

#[derive(Debug, Default)]
pub struct Reassembly {
    /// Oldest first. A radio sends one datagram at a time, so there are about as many as there are gateways.
    unfinished: Vec<Unfinished>,
    #[allow(clippy::vec_box)] // They move to and from `unfinished`, and are large.
    spare: Vec<Box<Pieces>>,
    timed_out: usize,
    overlapped: usize,
    crowded_out: usize,
}

#[derive(Debug)]
struct Unfinished {
    key: Key,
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
    pub fn add(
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
        let mut found = self.unfinished.iter().rposition(|datagram| datagram.key == key);
        if let Some(index) = found {
            let pieces = &self.unfinished[index].pieces;
            if pieces.has_exactly(offset, bytes) {
                return Ok(None);
            } else if pieces.has_any(offset, end) {
                self.release(index);
                self.overlapped += 1;
                found = None;
            }
        }
        let index = found.unwrap_or_else(|| self.start(now, key));
        let pieces = &mut self.unfinished[index].pieces;
        pieces.put(offset, bytes);
        pieces.head = head.unwrap_or(pieces.head);
        if pieces.received < size {
            return Ok(None);
        }
        let whole = self.release(index);
        Ok(Some((&whole.bytes[..size], whole.head)))
    }

    pub fn expire(&mut self, now: Time) {
        while self.unfinished.first().is_some_and(|oldest| oldest.deadline <= now) {
            self.release(0);
            self.timed_out += 1;
        }
    }

    pub fn take_losses(&mut self) -> impl Iterator<Item = Error> + use<> {
        repeat_n(Error::UnfinishedDatagram, std::mem::take(&mut self.timed_out))
            .chain(repeat_n(Error::FragmentOverlap, std::mem::take(&mut self.overlapped)))
            .chain(repeat_n(Error::ReassemblyFull, std::mem::take(&mut self.crowded_out)))
    }

    /// A sender that has its share loses its own oldest datagram.
    fn start(&mut self, now: Time, key: Key) -> usize {
        let mut own =
            (0..self.unfinished.len()).filter(|&at| self.unfinished[at].key.ends.source == key.ends.source);
        let own_oldest = own.next().filter(|_| 1 + own.count() >= MAX_PER_SENDER);
        if let Some(index) = own_oldest.or((self.unfinished.len() >= MAX_IN_ALL).then_some(0)) {
            self.release(index);
            self.crowded_out += 1;
        }
        let mut pieces = self.spare.pop().unwrap_or_else(|| {
            Box::new(Pieces { bytes: [0; _], units: [Unit::Missing; _], received: 0, head: Head::default() })
        });
        pieces.units.fill(Unit::Missing);
        pieces.received = 0;
        self.unfinished.push(Unfinished { key, deadline: now + TIMEOUT, pieces });
        self.unfinished.len() - 1
    }

    fn release(&mut self, index: usize) -> &Pieces {
        self.spare.push(self.unfinished.remove(index).pieces);
        &self.spare[self.spare.len() - 1]
    }
}

impl Pieces {
    fn has_any(&self, offset: usize, end: usize) -> bool {
        self.units[offset / UNIT..end.div_ceil(UNIT)].iter().any(|&unit| unit != Unit::Missing)
    }

    /// Other bytes in the same place are no repeat: their sender has restarted, and used the tag again.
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
