//! The compressor's slots: found by connection, and reused least recently used first.

use std::hash::{BuildHasher, RandomState};

use super::MAX_SLOTS;
use super::header::{Connection, Saved};

/// Enough that most chains have one slot, even when all the slots are in use.
const BUCKETS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// The decompressor holds the same header.
    Synchronized,
    /// The next segment goes uncompressed.
    Refreshing,
    Free,
}

pub(super) struct Slot {
    pub saved: Saved,
    pub state: State,
}

/// Allocates nothing until the first connection.
pub(super) struct Slots {
    limit: usize,
    slots: Vec<Slot>,
    index: Option<Box<Index>>,
}

impl Slots {
    pub fn new(limit: usize) -> Self {
        Self { limit: limit.clamp(1, MAX_SLOTS), slots: Vec::new(), index: None }
    }

    /// The connection's slot, which becomes the most recently used.
    #[inline(always)]
    pub fn find(&mut self, connection: Connection) -> Option<(u8, &mut Slot)> {
        let index = self.index.as_deref_mut()?;
        let mut link = index.buckets[index.bucket(connection)];
        while self.slots.get(usize::from(link))?.saved.connection() != connection {
            link = index.chains[usize::from(link as u8)];
        }
        index.touch(link as u8);
        Some((link as u8, self.slots.get_mut(usize::from(link))?))
    }

    /// Gives a slot to a connection that has none: a free one, a new one, or else the least recently used.
    pub fn insert(&mut self, saved: Saved) -> u8 {
        let index = self.index.get_or_insert_with(Index::new);
        let (connection, oldest) = (saved.connection(), index.oldest());
        let slot = Slot { saved, state: State::Synchronized };
        let is_full = self.slots.len() == self.limit;
        let id = match self.slots.get_mut(usize::from(oldest)) {
            Some(old) if is_full || old.state == State::Free => {
                if old.state != State::Free {
                    index.unchain(old.saved.connection(), oldest);
                }
                *old = slot;
                oldest
            }
            _ => {
                let id = self.slots.len() as u8;
                self.slots.push(slot);
                index.link_as_oldest(id);
                id
            }
        };
        index.chain(connection, id);
        // In a ring, the oldest is next to the newest already.
        index.newest = id;
        id
    }

    pub fn remove(&mut self, id: usize) -> bool {
        let slot = self.slots.get_mut(id).filter(|slot| slot.state != State::Free);
        let (Some(slot), Some(index)) = (slot, &mut self.index) else { return false };
        slot.state = State::Free;
        index.unchain(slot.saved.connection(), id as u8);
        index.touch(id as u8);
        index.newest = index.older[id];
        true
    }

    /// The slots in use, with their ids.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.slots.iter().enumerate().filter(|(_, slot)| slot.state != State::Free)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Slot> {
        self.slots.iter_mut().filter(|slot| slot.state != State::Free)
    }
}

/// Hash chains, and a ring in order of use. Slot ids are bytes, so following them needs no bounds check.
struct Index {
    keys: [u64; 2],
    buckets: [u16; BUCKETS],
    chains: [u16; MAX_SLOTS],
    older: [u8; MAX_SLOTS],
    newer: [u8; MAX_SLOTS],
    newest: u8,
}

impl Index {
    /// Ends a chain: no slot has this id.
    const END: u16 = u16::MAX;

    fn new() -> Box<Self> {
        let random = RandomState::new();
        Box::new(Self {
            keys: [random.hash_one(0) | 1, random.hash_one(1) | 1],
            buckets: [Self::END; BUCKETS],
            chains: [Self::END; MAX_SLOTS],
            older: [0; MAX_SLOTS],
            newer: [0; MAX_SLOTS],
            newest: 0,
        })
    }

    /// Multiply-shift hashing, under random keys so that nobody can choose connections that collide.
    #[inline(always)]
    fn bucket(&self, Connection { addresses, ports }: Connection) -> usize {
        let sum =
            addresses.wrapping_mul(self.keys[0]).wrapping_add(u64::from(ports).wrapping_mul(self.keys[1]));
        (sum >> (u64::BITS - BUCKETS.ilog2())) as usize
    }

    fn chain(&mut self, connection: Connection, id: u8) {
        let bucket = self.bucket(connection);
        self.chains[usize::from(id)] = std::mem::replace(&mut self.buckets[bucket], id.into());
    }

    fn unchain(&mut self, connection: Connection, id: u8) {
        let (bucket, after) = (self.bucket(connection), self.chains[usize::from(id)]);
        let mut link = &mut self.buckets[bucket];
        while *link != u16::from(id) {
            let next = usize::from(*link);
            link = &mut self.chains[next];
        }
        *link = after;
    }

    #[inline(always)]
    fn oldest(&self) -> u8 {
        self.newer[usize::from(self.newest)]
    }

    #[inline(always)]
    fn touch(&mut self, id: u8) {
        if id != self.newest {
            self.join(self.older[usize::from(id)], self.newer[usize::from(id)]);
            self.link_as_oldest(id);
            self.newest = id;
        }
    }

    #[inline(always)]
    fn link_as_oldest(&mut self, id: u8) {
        let (newest, oldest) = (self.newest, self.oldest());
        self.join(newest, id);
        self.join(id, oldest);
    }

    #[inline(always)]
    fn join(&mut self, older: u8, newer: u8) {
        self.newer[usize::from(older)] = newer;
        self.older[usize::from(newer)] = older;
    }
}
