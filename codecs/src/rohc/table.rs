//! Contexts by CID.

use std::ops::Range;

const CHUNK_LEN: usize = u16::BITS as usize;

/// How many CIDs one step of expiry looks at.
const SWEEP_LEN: usize = 512;

/// Grows a chunk at a time, so that an idle channel costs nothing and no packet waits for the table to be copied.
#[derive(Debug)]
pub(super) struct Table<T> {
    chunks: Vec<Option<Box<[Option<T>; CHUNK_LEN]>>>,
    /// For each chunk, a bit for each context in it.
    occupied: Vec<u16>,
    /// How many chunks at the start are full, so that no new flow need look at them.
    full_chunks: usize,
    len: usize,
    next_to_sweep: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { chunks: Vec::new(), occupied: Vec::new(), full_chunks: 0, len: 0, next_to_sweep: 0 }
    }
}

#[inline]
fn place(cid: u16) -> (usize, usize) {
    (usize::from(cid) / CHUNK_LEN, usize::from(cid) % CHUNK_LEN)
}

/// Asks the processor to start loading `value`.
#[inline]
pub(super) fn prefetch<T>(value: &T) {
    const CACHE_LINE: usize = 64;
    let start = std::ptr::from_ref(value).cast::<i8>();
    for offset in (0..size_of::<T>())
        .step_by(CACHE_LINE)
        .chain((align_of::<T>() < CACHE_LINE).then(|| size_of::<T>() - 1))
    {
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
        let (chunk, slot) = place(cid);
        Some(&self.chunks.get(chunk)?.as_ref()?[slot])
    }

    #[inline(always)]
    pub(super) fn get(&self, cid: u16) -> Option<&T> {
        self.slot(cid)?.as_ref()
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, cid: u16) -> Option<&mut T> {
        let (chunk, slot) = place(cid);
        self.chunks.get_mut(chunk)?.as_mut()?[slot].as_mut()
    }

    pub(super) fn get_or_insert_with(&mut self, cid: u16, context: impl FnOnce() -> T) -> &mut T {
        let (chunk, slot) = place(cid);
        if chunk >= self.chunks.len() {
            self.chunks.resize_with(chunk + 1, || None);
            self.occupied.resize(chunk + 1, 0);
        }
        let place = &mut self.chunks[chunk].get_or_insert_with(Box::default)[slot];
        self.len += usize::from(place.is_none());
        self.occupied[chunk] |= 1 << slot;
        self.full_chunks +=
            self.occupied[self.full_chunks..].iter().take_while(|&&bits| bits == u16::MAX).count();
        place.get_or_insert_with(context)
    }

    pub(super) fn remove(&mut self, cid: u16) -> Option<T> {
        let (chunk, slot) = place(cid);
        let context = self.chunks.get_mut(chunk)?.as_mut()?[slot].take()?;
        self.occupied[chunk] &= !(1 << slot);
        self.full_chunks = self.full_chunks.min(chunk);
        self.len -= 1;
        Some(context)
    }

    pub(super) fn lowest_free(&self) -> u16 {
        let chunk = self.full_chunks;
        (chunk * CHUNK_LEN) as u16 + self.occupied.get(chunk).map_or(0, |bits| bits.trailing_ones() as u16)
    }

    /// One more than the highest CID that may have a context.
    pub(super) fn end(&self) -> u16 {
        (self.chunks.len() * CHUNK_LEN) as u16
    }

    pub(super) fn iter_from(&self, cid: u16) -> impl Iterator<Item = (u16, &T)> {
        (cid..self.end()).filter_map(|cid| Some((cid, self.get(cid)?)))
    }

    /// The CIDs to examine in this step of expiry. Frees the chunks among them that the last round emptied.
    pub(super) fn sweep(&mut self) -> Range<u16> {
        if self.len == 0 {
            *self = Self::default();
        }
        let start = if self.next_to_sweep < self.end().into() { self.next_to_sweep } else { 0 };
        self.next_to_sweep = (start + SWEEP_LEN).min(self.end().into());
        for chunk in start / CHUNK_LEN..self.next_to_sweep / CHUNK_LEN {
            if self.occupied[chunk] == 0 {
                self.chunks[chunk] = None;
            }
        }
        start as u16..self.next_to_sweep as u16
    }
}
