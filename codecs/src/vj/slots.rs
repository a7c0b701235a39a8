//! The compressor's slots: found by connection, and reused least recently used first.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::{BuildHasher, RandomState};

use super::MAX_SLOTS;
use super::header::{self, Connection, Saved};
use crate::packet::tcp;

/// Enough that most chains have one slot, even when all the slots are in use.
const BUCKETS: usize = 1024;
/// Ends a chain: no slot has this id.
const END: u16 = u16::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// The decompressor holds the same header, which has no options and no urgent data.
    Steady,
    /// The decompressor holds the same header.
    Synchronized,
    /// The next segment goes uncompressed.
    Refreshing,
    Free,
}

impl State {
    /// The state of a slot whose header has just been sent to the decompressor.
    pub(crate) fn after(saved: &Saved) -> Self {
        let is_plain = !saved.has_options() && saved.fixed[header::FLAGS] & tcp::URG == 0;
        if is_plain { Self::Steady } else { Self::Synchronized }
    }
}

pub(super) struct Slot {
    pub saved: Saved,
    pub state: State,
    /// The next slot in the same bucket.
    chain: u16,
    /// The value of [`Slots::uses`] when it was last used.
    last_use: u64,
}

/// Allocates nothing until the first connection.
pub(super) struct Slots {
    limit: usize,
    slots: Vec<Slot>,
    in_use: usize,
    keys: [u64; 2],
    buckets: Option<Box<[u16; BUCKETS]>>,
    uses: u64,
    /// Every slot's id, ordered by a time of use that may be stale. The order is corrected only when a slot must be
    /// evicted.
    by_age: BinaryHeap<Reverse<(u64, u8)>>,
}

impl Slots {
    pub(crate) fn new(limit: usize) -> Self {
        let random = RandomState::new();
        let keys = [0, 1].map(|index| random.hash_one(index) | 1);
        Self {
            limit: limit.clamp(1, MAX_SLOTS),
            slots: Vec::new(),
            in_use: 0,
            keys,
            buckets: None,
            uses: 0,
            by_age: BinaryHeap::new(),
        }
    }

    /// The connection's slot, if it is `suitable`. It becomes the most recently used.
    #[inline(always)]
    pub(crate) fn find(
        &mut self,
        connection: Connection,
        suitable: impl FnOnce(&Slot) -> bool,
    ) -> Option<(u8, &mut Slot)> {
        let mut id = usize::from(self.buckets.as_ref()?[self.bucket(connection)]);
        while Connection::of(&self.slots.get(id)?.saved.fixed) != connection {
            id = self.slots[id].chain.into();
        }
        let slot = self.slots.get_mut(id).filter(|slot| suitable(slot))?;
        self.uses += 1;
        slot.last_use = self.uses;
        Some((id as u8, slot))
    }

    /// Gives a slot to a connection that has none: a new one, else a free one, else the least recently used.
    pub(crate) fn insert(&mut self, saved: Saved) -> u8 {
        let id = if self.slots.len() < self.limit { self.slots.len() as u8 } else { self.take_oldest() };
        let bucket = self.bucket(Connection::of(&saved.fixed));
        let head = &mut self.buckets.get_or_insert_with(|| Box::new([END; BUCKETS]))[bucket];
        self.uses += 1;
        let chain = std::mem::replace(head, id.into());
        let slot = Slot { state: State::after(&saved), saved, chain, last_use: self.uses };
        match self.slots.get_mut(usize::from(id)) {
            Some(old) => *old = slot,
            None => self.slots.push(slot),
        }
        self.by_age.push(Reverse((self.uses, id)));
        self.in_use += 1;
        id
    }

    fn take_oldest(&mut self) -> u8 {
        while let Some(Reverse((then, id))) = self.by_age.pop() {
            match self.slots[usize::from(id)].last_use {
                since if since > then => self.by_age.push(Reverse((since, id))),
                _ => {
                    self.free(id.into());
                    return id;
                }
            }
        }
        0
    }

    pub(crate) fn remove(&mut self, id: usize) -> bool {
        let was_in_use = self.free(id);
        if was_in_use {
            self.by_age.retain(|&Reverse((_, other))| usize::from(other) != id);
            self.by_age.push(Reverse((0, id as u8)));
        }
        was_in_use
    }

    fn free(&mut self, id: usize) -> bool {
        let Some(slot) = self.slots.get_mut(id).filter(|slot| slot.state != State::Free) else {
            return false;
        };
        (slot.state, slot.last_use) = (State::Free, 0);
        let (after, connection) = (slot.chain, Connection::of(&slot.saved.fixed));
        let bucket = self.bucket(connection);
        let Some(mut link) = self.buckets.as_mut().map(|buckets| &mut buckets[bucket]) else { return false };
        while usize::from(*link) != id {
            let next = usize::from(*link);
            link = &mut self.slots[next].chain;
        }
        *link = after;
        self.in_use -= 1;
        true
    }

    /// Multiply-shift hashing, under random keys so that nobody can choose connections that collide.
    #[inline(always)]
    fn bucket(&self, Connection { addresses, ports }: Connection) -> usize {
        let sum =
            addresses.wrapping_mul(self.keys[0]).wrapping_add(u64::from(ports).wrapping_mul(self.keys[1]));
        (sum >> (u64::BITS - BUCKETS.ilog2())) as usize
    }

    pub(crate) fn in_use(&self) -> usize {
        self.in_use
    }

    /// The slots in use, with their ids.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.slots.iter().enumerate().filter(|(_, slot)| slot.state != State::Free)
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Slot> {
        self.slots.iter_mut().filter(|slot| slot.state != State::Free)
    }
}
