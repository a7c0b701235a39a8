//! A worker's cache of routing results, so that most packets need no search of the prefix tries.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;

use foldhash::fast::RandomState;

use super::{Tables, Verdict};

/// With this many entries in a set, busy keys seldom evict each other.
const WAYS: usize = 4;
const MIN_SETS: usize = 1 << 8;
const MAX_SETS: usize = 1 << 14;

/// The verdicts for recent addresses.
#[derive(Default)]
pub(crate) struct RouteCache {
    v4: Cache<u32, Verdict>,
    v6: Cache<u128, Verdict>,
    /// What the fast path needs of the same verdicts. A set of these takes 64 bytes, and one of `v4` over 300.
    pub(crate) shortcuts: Cache<u32, Shortcut>,
}

/// What becomes of a forwardable IPv4 packet with this address.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shortcut {
    /// As a destination, if `has_link`: the slot of the link that takes the packet with no further check.
    pub(crate) link: u32,
    pub(crate) has_link: bool,
    /// As a source: see [`Verdict::is_guarded`].
    pub(crate) is_guarded: bool,
}

impl RouteCache {
    /// Must be called whenever the tables are replaced.
    pub(crate) fn clear(&mut self) {
        self.v4.clear();
        self.v6.clear();
        self.shortcuts.clear();
    }

    /// Lets the fast path handle the next packets with this address.
    #[inline]
    pub(crate) fn add_shortcut(&mut self, tables: &Tables, address: IpAddr) {
        let IpAddr::V4(address) = address else { return };
        let Self { v4, shortcuts, .. } = self;
        shortcuts.get(u32::from_ne_bytes(address.octets()), |key| {
            let verdict = v4.get(key, |_| tables.look_up(address.into()));
            let link =
                verdict.link.filter(|_| !verdict.is_protected && !tables.links.may_claim(verdict.is_local));
            Shortcut { link: link.unwrap_or(0), has_link: link.is_some(), is_guarded: verdict.is_guarded }
        });
    }

    #[inline(always)]
    pub(crate) fn look_up(&mut self, tables: &Tables, address: IpAddr) -> &Verdict {
        match address {
            IpAddr::V4(address) => self
                .v4
                .get(u32::from_ne_bytes(address.octets()), |key| tables.look_up(key.to_ne_bytes().into())),
            IpAddr::V6(address) => self
                .v6
                .get(u128::from_ne_bytes(address.octets()), |key| tables.look_up(key.to_ne_bytes().into())),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Entry<Key, Value> {
    key: Key,
    /// The entry is valid only while this equals the cache's generation.
    generation: u32,
    value: Value,
}

/// A set-associative cache that is cleared in constant time. It grows with the number of keys, up to a limit; the
/// oldest entry of a full set is evicted.
pub(crate) struct Cache<Key, Value> {
    /// Their number is a power of two.
    sets: Box<[[Entry<Key, Value>; WAYS]]>,
    generation: u32,
    /// The number of entries made in this generation.
    insertions: usize,
    hasher: RandomState,
}

impl<Key: Copy + Default, Value: Copy + Default> Default for Cache<Key, Value> {
    fn default() -> Self {
        let sets = vec![Default::default(); MIN_SETS].into();
        Self { sets, generation: 1, insertions: 0, hasher: RandomState::default() }
    }
}

impl<Key: Copy + Default + Eq + Hash, Value: Copy + Default> Cache<Key, Value> {
    pub(crate) fn clear(&mut self) {
        match self.generation.checked_add(1) {
            Some(next) => (self.generation, self.insertions) = (next, 0),
            None => *self = Self::default(),
        }
    }

    /// The value for `key`, which is computed if it is not cached.
    #[inline(always)]
    pub(crate) fn get(&mut self, key: Key, compute: impl FnOnce(Key) -> Value) -> &Value {
        let set = self.set_of(key);
        match self.sets[set].iter().position(|entry| entry.key == key && entry.generation == self.generation)
        {
            Some(way) => &self.sets[set][way].value,
            None => self.insert(key, compute),
        }
    }

    /// The value for `key`, if it is cached.
    #[inline(always)]
    pub(crate) fn peek(&self, key: Key) -> Option<&Value> {
        let set = self.sets.get(self.set_of(key))?;
        set.iter()
            .find(|entry| entry.key == key && entry.generation == self.generation)
            .map(|entry| &entry.value)
    }

    #[inline(always)]
    fn set_of(&self, key: Key) -> usize {
        self.hasher.hash_one(key) as usize & self.sets.len().wrapping_sub(1)
    }

    #[cold]
    #[inline(never)]
    fn insert(&mut self, key: Key, compute: impl FnOnce(Key) -> Value) -> &Value {
        self.insertions += 1;
        if self.insertions > self.sets.len() && self.sets.len() < MAX_SETS {
            self.grow();
        }
        self.place(Entry { key, generation: self.generation, value: compute(key) })
    }

    fn place(&mut self, entry: Entry<Key, Value>) -> &Value {
        let set = &mut self.sets[self.set_of(entry.key)];
        set.copy_within(..WAYS - 1, 1);
        set[0] = entry;
        &set[0].value
    }

    fn grow(&mut self) {
        let (sets, generation) = (vec![Default::default(); 2 * self.sets.len()].into(), self.generation);
        let old = std::mem::replace(&mut self.sets, sets);
        for &entry in old.as_flattened().iter().rev().filter(|entry| entry.generation == generation) {
            self.place(entry);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Looks up `keys`, checks their values, and returns the number of misses.
    fn misses(cache: &mut Cache<u32, u32>, keys: std::ops::Range<u32>, offset: u32) -> usize {
        let mut misses = 0;
        for key in keys {
            let compute = |key| {
                misses += 1;
                key + offset
            };
            assert_eq!(*cache.get(key, compute), key + offset);
        }
        misses
    }

    #[test]
    fn no_value_outlives_a_clear_even_when_the_generation_wraps() {
        for generation in [1, u32::MAX - 1] {
            let mut cache = Cache::default();
            misses(&mut cache, 0..4, 9);
            cache.generation = generation + 1;
            for offset in 1..4 {
                assert_eq!([(); 2].map(|()| misses(&mut cache, 0..4, offset)), [4, 0]);
                cache.clear();
            }
        }
    }

    #[test]
    fn it_grows_to_hold_a_large_hub_and_no_further() {
        let mut cache = Cache::default();
        assert_eq!(misses(&mut cache, 0..10_000, 1), 10_000);
        let again = misses(&mut cache, 0..10_000, 1);
        assert!(again < 1000, "{again} misses");
        misses(&mut cache, 0..100_000, 1);
        assert_eq!(cache.sets.len(), MAX_SETS);
    }
}
