//! Contexts by CID.

use std::ops::Range;

const CHUNK_LEN: usize = u16::BITS as usize;

/// The contexts of the CIDs below this lie in one array. It is short enough to be copied quickly when it grows.
const FLAT_LEN: usize = 1024;

/// How many CIDs one step of expiry looks at.
const SWEEP_LEN: usize = 512;

/// Grows in small steps, so that a channel costs memory in proportion to its flows, and no packet waits for a large
/// table to be copied.
#[derive(Debug)]
pub(super) struct Table<T> {
    flat: Vec<Option<T>>,
    /// The contexts from [`FLAT_LEN`] on.
    chunks: Vec<Option<Box<[Option<T>; CHUNK_LEN]>>>,
    /// A bit for each CID that has a context.
    occupied: Vec<u16>,
    /// How many words at the start of `occupied` are full, so that no new flow need look at them.
    full_words: usize,
    len: usize,
    next_to_sweep: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            flat: Vec::new(),
            chunks: Vec::new(),
            occupied: Vec::new(),
            full_words: 0,
            len: 0,
            next_to_sweep: 0,
        }
    }
}

/// The word and the bit of a CID in [`Table::occupied`].
#[inline(always)]
fn place(cid: u16) -> (usize, usize) {
    (usize::from(cid) / CHUNK_LEN, usize::from(cid) % CHUNK_LEN)
}

/// The chunk that goes with a word of [`Table::occupied`]. It is out of range for a CID of the flat array.
#[inline(always)]
fn chunk_of(word: usize) -> usize {
    word.wrapping_sub(FLAT_LEN / CHUNK_LEN)
}

/// Asks the processor to start loading `value`.
#[inline(always)]
pub(super) fn prefetch_all<T>(value: &T) {
    prefetch_start(value, size_of::<T>());
}

/// Asks the processor to start loading the first `len` bytes of `value`.
#[inline(always)]
pub(super) fn prefetch_start<T>(value: &T, len: usize) {
    const CACHE_LINE: usize = 64;
    let start = std::ptr::from_ref(value).cast::<i8>();
    for offset in (0..len).step_by(CACHE_LINE).chain((len > align_of::<T>()).then_some(len - 1)) {
        let _address = start.wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has the instruction, and it neither faults nor changes anything.
        unsafe {
            std::arch::x86_64::_mm_prefetch(_address, std::arch::x86_64::_MM_HINT_T0);
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: as above, for AArch64.
        unsafe {
            std::arch::asm!("prfm pldl1keep, [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
        }
    }
}

impl<T> Table<T> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn slot(&self, cid: u16) -> Option<&Option<T>> {
        let (word, bit) = place(cid);
        self.flat.get(usize::from(cid)).or_else(|| Some(&self.chunks.get(chunk_of(word))?.as_ref()?[bit]))
    }

    #[inline(always)]
    fn slot_mut(&mut self, cid: u16) -> Option<&mut Option<T>> {
        if usize::from(cid) < self.flat.len() {
            return Some(&mut self.flat[usize::from(cid)]);
        }
        let (word, bit) = place(cid);
        Some(&mut self.chunks.get_mut(chunk_of(word))?.as_mut()?[bit])
    }

    #[inline(always)]
    pub(super) fn get(&self, cid: u16) -> Option<&T> {
        self.slot(cid)?.as_ref()
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, cid: u16) -> Option<&mut T> {
        self.slot_mut(cid)?.as_mut()
    }

    pub(super) fn get_or_insert_with(&mut self, cid: u16, context: impl FnOnce() -> T) -> &mut T {
        let ((word, bit), cid) = (place(cid), usize::from(cid));
        self.occupied.resize(self.occupied.len().max(word + 1), 0);
        let slot = if cid < FLAT_LEN {
            if cid >= self.flat.len() {
                let len = (cid + cid / 16 + 1).min(FLAT_LEN);
                self.flat.reserve_exact(len - self.flat.len());
                self.flat.resize_with(len, || None);
            }
            &mut self.flat[cid]
        } else {
            self.chunks.resize_with(self.chunks.len().max(chunk_of(word) + 1), || None);
            &mut self.chunks[chunk_of(word)].get_or_insert_with(Box::default)[bit]
        };
        self.len += usize::from(slot.is_none());
        self.occupied[word] |= 1 << bit;
        self.full_words +=
            self.occupied[self.full_words..].iter().take_while(|&&bits| bits == u16::MAX).count();
        slot.get_or_insert_with(context)
    }

    pub(super) fn remove(&mut self, cid: u16) -> Option<T> {
        let (context, (word, bit)) = (self.slot_mut(cid)?.take()?, place(cid));
        self.occupied[word] &= !(1 << bit);
        self.full_words = self.full_words.min(word);
        self.len -= 1;
        Some(context)
    }

    pub(super) fn lowest_free(&self) -> u16 {
        let word = self.full_words;
        (word * CHUNK_LEN) as u16 + self.occupied.get(word).map_or(0, |bits| bits.trailing_ones() as u16)
    }

    /// One more than the highest CID that may have a context.
    pub(super) fn end(&self) -> u16 {
        (self.occupied.len() * CHUNK_LEN) as u16
    }

    pub(super) fn iter_from(&self, cid: u16) -> impl Iterator<Item = (u16, &T)> {
        (cid..self.end()).filter_map(|cid| Some((cid, self.get(cid)?)))
    }

    /// The CIDs to examine in this step of expiry. Frees the memory among them that the last round emptied.
    pub(super) fn sweep(&mut self) -> Range<u16> {
        if self.len == 0 {
            *self = Self::default();
        }
        let start = if self.next_to_sweep < self.end().into() { self.next_to_sweep } else { 0 };
        self.next_to_sweep = (start + SWEEP_LEN).min(self.end().into());
        if start == 0 {
            self.shrink_flat();
        }
        for word in start.max(FLAT_LEN) / CHUNK_LEN..self.next_to_sweep / CHUNK_LEN {
            if self.occupied[word] == 0 {
                self.chunks[chunk_of(word)] = None;
            }
        }
        start as u16..self.next_to_sweep as u16
    }

    fn shrink_flat(&mut self) {
        let words = self.occupied.iter().take(FLAT_LEN / CHUNK_LEN).rposition(|&bits| bits != 0);
        let used = words.map_or(0, |last| (last + 1) * CHUNK_LEN);
        if 2 * used <= self.flat.len() {
            self.flat.truncate(used);
            self.flat.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn holds_what_a_set_holds_as_it_grows_and_shrinks() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut table, mut set) = (Table::default(), BTreeSet::new());
        for round in 0..3000 {
            let cid = random.u16(..3000) >> random.u8(..10);
            if round / 500 % 2 == 0 {
                set.insert(*table.get_or_insert_with(cid, || cid));
            } else {
                assert_eq!(set.last().and_then(|&cid| table.remove(cid)), set.pop_last());
            }
            table.sweep();
            assert_eq!((table.get(cid), table.len()), (set.get(&cid), set.len()));
            assert_eq!(Some(table.lowest_free()), (0..).find(|cid| !set.contains(cid)));
        }
        assert_eq!(table.flat.capacity() + table.chunks.capacity(), 0);
    }
}
