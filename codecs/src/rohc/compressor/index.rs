//! A hash table from a flow's hash to its CID.
//!
//! Each entry holds both, so a search reads one cache line, and that line can be prefetched.

use crate::rohc::table::prefetch_all;

const CID_BITS: u32 = 14;
const EMPTY: u32 = 0;
const MIN_LEN: usize = 16;

/// It uses linear probing, and is at most a third full, so that most searches end at their first entry.
#[derive(Debug, Default)]
pub(super) struct Index {
    /// Each entry has the high bits of a hash above a CID. The number of entries is zero or a power of two.
    entries: Vec<u32>,
    len: usize,
}

/// What an entry keeps of a hash, in its place there. It is never zero.
#[inline(always)]
fn tag(hash: u32) -> u32 {
    (hash | 1 << (u32::BITS - 1)) & u32::MAX << CID_BITS
}

impl Index {
    #[inline(always)]
    fn wrap(&self, place: usize) -> usize {
        place & self.entries.len().wrapping_sub(1)
    }

    /// Where the search for a hash, or for an entry, starts.
    #[inline(always)]
    fn home(&self, hash: u32) -> usize {
        self.wrap((hash >> CID_BITS) as usize)
    }

    /// The first CID with this hash that `accepts`.
    #[inline(always)]
    pub(super) fn find(&self, hash: u32, accepts: impl FnMut(u16) -> bool) -> Option<u16> {
        self.search(hash, accepts).map(|(_, cid)| cid)
    }

    #[inline(always)]
    fn search(&self, hash: u32, mut accepts: impl FnMut(u16) -> bool) -> Option<(usize, u16)> {
        let mut place = self.home(hash);
        loop {
            let entry = *self.entries.get(place)?;
            // Equal tags cancel, and leave only the CID.
            let cid = entry ^ tag(hash);
            if cid < 1 << CID_BITS && accepts(cid as u16) {
                return Some((place, cid as u16));
            } else if entry == EMPTY {
                return None;
            }
            place = self.wrap(place + 1);
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        self.entries.get(self.home(hash)).map(prefetch_all);
    }

    pub(super) fn insert(&mut self, hash: u32, cid: u16) {
        self.len += 1;
        if 3 * self.len > self.entries.len() {
            let doubled = vec![EMPTY; (2 * self.entries.len()).max(MIN_LEN)];
            let old = std::mem::replace(&mut self.entries, doubled);
            old.into_iter().filter(|&entry| entry != EMPTY).for_each(|entry| self.place(entry));
        }
        self.place(tag(hash) | u32::from(cid));
    }

    pub(super) fn remove(&mut self, hash: u32, cid: u16) {
        let Some((mut place, _)) = self.search(hash, |other| other == cid) else { return };
        self.entries[place] = EMPTY;
        self.len -= 1;
        // Later entries may have probed past this one, so they are inserted again.
        loop {
            place = self.wrap(place + 1);
            match std::mem::replace(&mut self.entries[place], EMPTY) {
                EMPTY => break,
                entry => self.place(entry),
            }
        }
    }

    fn place(&mut self, entry: u32) {
        let mut place = self.home(entry);
        while self.entries[place] != EMPTY {
            place = self.wrap(place + 1);
        }
        self.entries[place] = entry;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_what_it_holds_however_hashes_collide() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut index, mut hashes) = (Index::default(), [None; 60]);
        for _ in 0..3000 {
            let cid = random.u16(..60);
            match hashes[usize::from(cid)].take() {
                Some(hash) => index.remove(hash, cid),
                None => index
                    .insert(*hashes[usize::from(cid)].insert((random.i32(-9..9) << CID_BITS) as u32), cid),
            }
            for (cid, hash) in (0..).zip(hashes) {
                assert_eq!(index.find(hash.unwrap_or(0), |other| other == cid), hash.map(|_| cid));
            }
        }
    }
}
