//! A table whose entries are found by hash and then addressed by index.

use std::ops::{Index, IndexMut};

use foldhash::HashMap;

/// A removed entry keeps its value, so that the next entry in its place reuses its allocations.
pub(super) struct Slab<T> {
    entries: Vec<(u64, T)>,
    by_key: HashMap<u64, u16>,
    free: Vec<u16>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), by_key: HashMap::default(), free: Vec::new() }
    }
}

impl<T: Default> Slab<T> {
    pub(super) fn len(&self) -> usize {
        self.by_key.len()
    }

    pub(super) fn find(&self, key: u64) -> Option<u16> {
        self.by_key.get(&key).copied()
    }

    /// Adds a key that is not in the table. The caller resets the value.
    pub(super) fn insert(&mut self, key: u64) -> u16 {
        let index = self.free.pop().unwrap_or_else(|| {
            self.entries.push((key, T::default()));
            self.entries.len() as u16 - 1
        });
        self.entries[usize::from(index)].0 = key;
        self.by_key.insert(key, index);
        index
    }

    pub(super) fn remove(&mut self, index: u16) {
        self.by_key.remove(&self.entries[usize::from(index)].0);
        self.free.push(index);
    }
}

impl<T> Index<u16> for Slab<T> {
    type Output = T;

    fn index(&self, index: u16) -> &T {
        &self.entries[usize::from(index)].1
    }
}

impl<T> IndexMut<u16> for Slab<T> {
    fn index_mut(&mut self, index: u16) -> &mut T {
        &mut self.entries[usize::from(index)].1
    }
}
