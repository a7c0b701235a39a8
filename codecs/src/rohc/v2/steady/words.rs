use std::ops::Range;

use crate::packet::checksum::Sum;
use crate::rohc::crc::HeaderCrc;
use crate::rohc::v2::reference::INLINE_LEN;

/// A header of `LEN` bytes that is edited in registers. In memory, each wide read of a field that was just written
/// would wait for every earlier write to reach the cache.
#[derive(Clone, Copy)]
pub(super) struct Words<const LEN: usize>([u32; INLINE_LEN / 4]);

impl<const LEN: usize> Words<LEN> {
    #[inline(always)]
    pub(super) fn load(bytes: &[u8; LEN]) -> Self {
        const { assert!(LEN.is_multiple_of(4)) };
        let mut words = [0; _];
        for (index, word) in bytes.as_chunks().0.iter().enumerate() {
            words[index] = u32::from_le_bytes(*word);
        }
        Self(words)
    }

    #[inline(always)]
    pub(super) fn store(&self, bytes: &mut [u8; LEN]) {
        for (index, word) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
            *word = self.0[index].to_le_bytes();
        }
    }

    /// Sets the `field` of the header that begins at `start`. It must lie within one word.
    #[inline(always)]
    pub(super) fn set(&mut self, start: usize, field: Range<usize>, value: impl Into<u32>) {
        let (word, shift) = (&mut self.0[(start + field.start) / 4], 8 * (field.start % 4));
        let unused = 32 - 8 * field.len();
        *word = *word & !(u32::MAX >> unused << shift) | value.into().swap_bytes() >> unused << shift;
    }

    /// The Internet checksum of the first `len` bytes.
    #[inline(always)]
    pub(super) fn checksum(&self, len: usize) -> u16 {
        self.0[..len / 4].iter().fold(Sum::default(), |sum, word| sum.bytes(&word.to_le_bytes())).finish()
    }

    #[inline(always)]
    pub(super) fn has_crc(&self, crc: HeaderCrc) -> bool {
        crc.matches_words(&self.0[..LEN / 4])
    }
}
