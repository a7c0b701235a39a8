//! Operations on 16 bytes at once. On x86-64 they use SSE2, which every such processor has.

/// How many bytes each operation takes.
pub(super) const LANES: usize = 16;

#[cfg(not(target_arch = "x86_64"))]
pub(super) use plain::{common_prefix, leading_negatives};
#[cfg(target_arch = "x86_64")]
pub(super) use sse2::{common_prefix, leading_negatives};

#[cfg(any(test, not(target_arch = "x86_64")))]
mod plain {
    use super::LANES;

    /// How many bytes are equal before the first that differs.
    #[inline(always)]
    pub(crate) fn common_prefix(one: &[u8; LANES], other: &[u8; LANES]) -> usize {
        (u128::from_le_bytes(*one) ^ u128::from_le_bytes(*other)).trailing_zeros() as usize / 8
    }

    /// How many values are negative before the first that is not.
    #[inline(always)]
    pub(crate) fn leading_negatives(values: &[i16; LANES]) -> usize {
        values.iter().take_while(|&&value| value < 0).count()
    }
}

#[cfg(target_arch = "x86_64")]
mod sse2 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_packs_epi16};

    use super::LANES;

    #[inline(always)]
    pub(crate) fn common_prefix(one: &[u8; LANES], other: &[u8; LANES]) -> usize {
        // SAFETY: each load reads its own array, and needs no alignment.
        let equal = unsafe {
            _mm_movemask_epi8(_mm_cmpeq_epi8(
                _mm_loadu_si128(one.as_ptr().cast()),
                _mm_loadu_si128(other.as_ptr().cast()),
            ))
        };
        equal.trailing_ones() as usize
    }

    #[inline(always)]
    pub(crate) fn leading_negatives(values: &[i16; LANES]) -> usize {
        let (low, high) = values.split_at(LANES / 2);
        // SAFETY: each load reads its own half of the array, and needs no alignment.
        let negative = unsafe {
            _mm_movemask_epi8(_mm_packs_epi16(
                _mm_loadu_si128(low.as_ptr().cast()),
                _mm_loadu_si128(high.as_ptr().cast()),
            ))
        };
        negative.trailing_ones() as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_code_does_what_the_plain_code_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let one: [u8; LANES] = std::array::from_fn(|_| random.u8(..));
            let other = one.map(|byte| if random.u8(..10) == 0 { random.u8(..) } else { byte });
            assert_eq!(common_prefix(&one, &other), plain::common_prefix(&one, &other));
            let values = std::array::from_fn(|_| random.i16(..4000));
            assert_eq!(leading_negatives(&values), plain::leading_negatives(&values));
        }
    }
}
