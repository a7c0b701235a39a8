//! Flows that have sent a packet, but have no context yet.

use hashbrown::HashTable;

use crate::Time;

/// Fills a table of 65,536 buckets, at 13 bytes each.
const MAX_LEN: usize = 57_344;
const MIN_LIMIT: usize = 1_792;
/// A table this small is kept even when it is empty, so that calls come and go without allocating.
const KEPT_CAPACITY: usize = 56;
const MAX_AGE_SECONDS: u16 = 30;

/// A flow's last packet: for RTP, its sequence number and timestamp.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Candidate {
    pub sequence: u16,
    pub timestamp: u32,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    hash: u32,
    timestamp: u32,
    sequence: u16,
    second: u16,
}

/// Flows are identified by their hash alone. A collision only gives a flow its context one packet early.
#[derive(Debug, Default)]
pub(super) struct Candidates {
    entries: HashTable<Entry>,
    last_second: u16,
}

/// A [`HashTable`] uses both the high and the low bits of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn second(now: Time) -> u16 {
    now.since(Time::ZERO).as_secs() as u16
}

impl Candidates {
    /// Records a packet, and returns the flow's previous one if that was recent. The table is cleared when it is full.
    pub(super) fn note(
        &mut self,
        now: Time,
        hash: u32,
        candidate: Candidate,
        max_contexts: usize,
    ) -> Option<Candidate> {
        let entry =
            Entry { hash, timestamp: candidate.timestamp, sequence: candidate.sequence, second: second(now) };
        self.last_second = entry.second;
        if let Some(known) = self.entries.find_mut(widen(hash), |known| known.hash == hash) {
            let Entry { timestamp, sequence, second, .. } = std::mem::replace(known, entry);
            return (entry.second.wrapping_sub(second) <= MAX_AGE_SECONDS)
                .then_some(Candidate { sequence, timestamp });
        }
        if self.entries.len() >= (4 * max_contexts).clamp(MIN_LIMIT, MAX_LEN) {
            self.entries.clear();
        }
        self.entries.insert_unique(widen(hash), entry, |entry| widen(entry.hash));
        None
    }

    pub(super) fn forget(&mut self, hash: u32) {
        if let Ok(entry) = self.entries.find_entry(widen(hash), |known| known.hash == hash) {
            entry.remove();
        }
        if self.entries.is_empty() && self.entries.capacity() > KEPT_CAPACITY {
            self.entries = HashTable::new();
        }
    }

    /// Frees the table once every entry has expired.
    pub(super) fn expire(&mut self, now: Time) {
        if second(now).wrapping_sub(self.last_second) > MAX_AGE_SECONDS {
            self.entries = HashTable::new();
        }
    }
}
