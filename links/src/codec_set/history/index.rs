//! Finds earlier places at which a string of four bytes began.

pub(super) const KEY_LEN: usize = 4;
/// How many places are remembered for each hash, newest first.
const WAYS: usize = 4;

/// It holds the low 16 bits of positions. Nothing is ever removed, so a place has to be checked before it is used.
pub(super) struct Index<const BUCKETS: usize>(Box<[u64; BUCKETS]>);

impl<const BUCKETS: usize> Index<BUCKETS> {
    pub(super) fn new() -> Self {
        Self(Box::new([0; BUCKETS]))
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, key: &[u8; KEY_LEN], owner: u32, position: usize) {
        let bucket = &mut self.0[Self::bucket(key, owner)];
        *bucket = *bucket << u16::BITS | u64::from(position as u16);
    }

    /// Places before `position` at which the key may have begun.
    #[inline(always)]
    pub(super) fn places(&self, key: &[u8; KEY_LEN], owner: u32, position: usize) -> [usize; WAYS] {
        let bucket = self.0[Self::bucket(key, owner)];
        std::array::from_fn(|way| {
            let distance = (position as u16).wrapping_sub((bucket >> (16 * way)) as u16).wrapping_sub(1);
            position.wrapping_sub(usize::from(distance) + 1)
        })
    }

    #[inline(always)]
    fn bucket(key: &[u8; KEY_LEN], owner: u32) -> usize {
        ((u32::from_le_bytes(*key) ^ owner).wrapping_mul(0x9e37_79b1) >> (u32::BITS - BUCKETS.ilog2()))
            as usize
    }
}
