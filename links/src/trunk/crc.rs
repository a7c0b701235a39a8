//! CRC-32C. The crate is made for long inputs, and takes five times the instructions over a voice packet.

pub(super) const LEN: usize = 4;

/// Longer inputs repay the crate's three streams.
#[cfg(target_arch = "x86_64")]
const SHORT: usize = 1024;

#[inline]
pub(super) fn of(bytes: &[u8]) -> u32 {
    append(0, bytes)
}

/// The CRC of whatever had `crc`, followed by `bytes`.
#[inline]
pub(super) fn append(crc: u32, bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if bytes.len() <= SHORT && is_x86_feature_detected!("sse4.2") {
        // SAFETY: the processor has just been seen to have the instructions.
        return unsafe { append_by_instruction(crc, bytes) };
    }
    crc32c::crc32c_append(crc, bytes)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn append_by_instruction(crc: u32, bytes: &[u8]) -> u32 {
    use std::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u32, _mm_crc32_u64};

    let words = |crc, bytes: &[u8]| {
        bytes.as_chunks().0.iter().fold(crc, |crc, word| _mm_crc32_u64(crc, u64::from_le_bytes(*word)))
    };
    let (mut crc, mut rest) = (u64::from(!crc), bytes);
    // Blocks of a fixed length compile to straight code, with no loop for a voice packet.
    while let Some((block, tail)) = rest.split_at_checked(64) {
        (crc, rest) = (words(crc, block), tail);
    }
    for len in [32, 16, 8] {
        if let Some((block, tail)) = rest.split_at_checked(len) {
            (crc, rest) = (words(crc, block), tail);
        }
    }
    let mut crc = crc as u32;
    if let Some((half, last)) = rest.split_first_chunk() {
        (crc, rest) = (_mm_crc32_u32(crc, u32::from_le_bytes(*half)), last);
    }
    !rest.iter().fold(crc, |crc, byte| _mm_crc32_u8(crc, *byte))
}

#[cfg(test)]
mod tests {
    #[test]
    fn equals_the_crate_at_every_length() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..1100 {
            let (crc, bytes) = (random.u32(..), (0..len).map(|_| random.u8(..)).collect::<Vec<_>>());
            assert_eq!(super::append(crc, &bytes), crc32c::crc32c_append(crc, &bytes), "{len}");
        }
    }
}
