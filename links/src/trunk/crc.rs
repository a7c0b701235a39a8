//! CRC-32C. The crate is made for inputs far longer than a bundle, and takes three to five times the instructions.

pub(super) const LEN: usize = 4;

#[inline]
pub(super) fn of(bytes: &[u8]) -> u32 {
    append(0, bytes)
}

/// The CRC of whatever had `crc`, followed by `bytes`.
#[inline]
pub(super) fn append(crc: u32, bytes: &[u8]) -> u32 {
    append_all(crc, bytes.len(), [bytes].into_iter())
}

/// Like [`append`], for several inputs in a row that all have the length `len`.
#[inline(always)]
pub(super) fn append_all<'a>(crc: u32, len: usize, inputs: impl Iterator<Item = &'a [u8]>) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse4.2") && is_x86_feature_detected!("pclmulqdq") {
        // SAFETY: the processor has just been seen to have the instructions.
        return unsafe { x86::append_all(crc, len, inputs) };
    }
    inputs.fold(crc, crc32c::crc32c_append)
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{
        _mm_clmulepi64_si128, _mm_crc32_u8, _mm_crc32_u32, _mm_crc32_u64, _mm_cvtsi64_si128,
        _mm_cvtsi128_si64,
    };

    /// The CRC instruction takes three cycles, so a long input is cut into three streams of this length at a time.
    const STREAM: usize = 128;
    /// With its bits reflected.
    const POLYNOMIAL: u32 = 0x82f6_3b78;

    #[target_feature(enable = "sse4.2,pclmulqdq")]
    pub(super) fn append_all<'a>(crc: u32, len: usize, inputs: impl Iterator<Item = &'a [u8]>) -> u32 {
        let mut state = u64::from(!crc);
        for input in inputs {
            let mut rest = &input[..len];
            if rest.len() >= 64 {
                let blocks;
                (blocks, rest) = rest.split_at(rest.len() & !63);
                state = append_blocks(state, blocks);
            }
            // Parts of a fixed length compile to straight code, with no loop for a voice packet.
            for part_len in [32, 16, 8] {
                if let Some((part, tail)) = rest.split_at_checked(part_len) {
                    (state, rest) = (words(state, part), tail);
                }
            }
            if let Some((half, tail)) = rest.split_first_chunk() {
                (state, rest) = (_mm_crc32_u32(state as u32, u32::from_le_bytes(*half)).into(), tail);
            }
            for &byte in rest {
                state = _mm_crc32_u8(state as u32, byte).into();
            }
        }
        !(state as u32)
    }

    /// Takes a multiple of 64 bytes.
    #[inline(never)]
    #[target_feature(enable = "sse4.2,pclmulqdq")]
    fn append_blocks(mut state: u64, bytes: &[u8]) -> u64 {
        let (rounds, rest) = bytes.as_chunks::<{ 3 * STREAM }>();
        for round in rounds {
            let mut streams = [state, 0, 0];
            for offset in (0..STREAM / 8).map(|word| 8 * word) {
                for (number, stream) in streams.iter_mut().enumerate() {
                    *stream = words(*stream, &round[number * STREAM + offset..][..8]);
                }
            }
            let shifted = multiply(streams[0], const { shift_by(2 * STREAM) })
                ^ multiply(streams[1], const { shift_by(STREAM) });
            state = _mm_crc32_u64(0, shifted) ^ streams[2];
        }
        for block in rest.as_chunks::<64>().0 {
            state = words(state, block);
        }
        state
    }

    #[inline]
    #[target_feature(enable = "sse4.2")]
    fn words(mut state: u64, bytes: &[u8]) -> u64 {
        for word in bytes.as_chunks().0 {
            state = _mm_crc32_u64(state, u64::from_le_bytes(*word));
        }
        state
    }

    #[inline]
    #[target_feature(enable = "pclmulqdq")]
    fn multiply(state: u64, factor: u32) -> u64 {
        let (state, factor) = (_mm_cvtsi64_si128(state.cast_signed()), _mm_cvtsi64_si128(factor.into()));
        _mm_cvtsi128_si64(_mm_clmulepi64_si128::<0>(state, factor)).cast_unsigned()
    }

    /// The factor that moves a state past `len` bytes: x^(8 len − 33), since multiplying and reducing add x^33.
    const fn shift_by(len: usize) -> u32 {
        let (mut factor, mut power) = (1 << 31, 0);
        while power < 8 * len - 33 {
            factor = (factor >> 1) ^ (POLYNOMIAL * (factor & 1));
            power += 1;
        }
        factor
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn equals_the_crate_at_every_length() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..1300 {
            let (crc, bytes) = (random.u32(..), (0..len).map(|_| random.u8(..)).collect::<Vec<_>>());
            let expected = crc32c::crc32c_append(crc, &bytes);
            assert_eq!(super::append(crc, &bytes), expected, "{len}");
            let twice = crc32c::crc32c_append(expected, &bytes);
            assert_eq!(super::append_all(crc, len, [&bytes[..]; 2].into_iter()), twice, "{len}");
        }
    }
}
