//! Copying and summing a payload. Most speech codecs for thin links make payloads of 17 to 32 bytes, which are handled
//! here without a loop or a call.

use crate::packet::get;

/// Whether a payload of this length needs no loop. Code that has checked this calls no function, and so keeps its
/// values in registers.
#[inline(always)]
pub(super) fn is_short(len: usize) -> bool {
    (17..=32).contains(&len)
}

/// A one's-complement sum of little-endian words (RFC 1071), which takes eight bytes at a time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WordSum(u64);

impl WordSum {
    #[inline(always)]
    pub(crate) fn of(payload: &[u8]) -> Self {
        let len = payload.len();
        if !is_short(len) {
            return Self::of_any(payload);
        }
        let sum = Self::default().words(&payload[..16]);
        let sum = if len > 24 { sum.words(&payload[16..24]) } else { sum };
        // The last word overlaps the one before, so the bytes that were already added are shifted out.
        sum.add(u64::from_le_bytes(get(payload, len - 8..len)) >> (len.wrapping_neg() % 8 * 8))
    }

    #[inline(never)]
    fn of_any(payload: &[u8]) -> Self {
        let (blocks, rest) = payload.as_chunks::<32>();
        let (words, rest) = rest.split_at(rest.len() & !3);
        let last = rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        blocks.iter().fold(Self(last), |sum, block| sum.words(block)).words(words)
    }

    #[inline(always)]
    pub(super) fn add(self, word: u64) -> Self {
        let (sum, carry) = self.0.overflowing_add(word);
        Self(sum + u64::from(carry))
    }

    /// Adds bytes whose number is a multiple of four.
    #[inline(always)]
    pub(super) fn words(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let sum = words.iter().fold(self, |sum, word| sum.add(u64::from_le_bytes(*word)));
        rest.first_chunk().map_or(sum, |word| sum.add(u32::from_le_bytes(*word).into()))
    }

    /// Whether the words, which are not all zero, include a correct checksum.
    #[inline(always)]
    pub(super) fn verifies(self) -> bool {
        self.0.is_multiple_of(0xffff)
    }

    /// The value for a UDP checksum field that was summed as zero. It is never zero (RFC 768).
    #[inline(always)]
    pub(super) fn udp_checksum(self) -> u16 {
        (!(self.0 % 0xffff) as u16).swap_bytes()
    }
}

/// Copies `payload` to `room`, which has the same length.
#[inline(always)]
pub(crate) fn copy(payload: &[u8], room: &mut [u8]) {
    let len = payload.len();
    if is_short(len) {
        room[..16].copy_from_slice(&payload[..16]);
        room[len - 16..len].copy_from_slice(&payload[len - 16..]);
    } else {
        room.copy_from_slice(payload);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::checksum;

    #[test]
    fn every_length_is_summed_and_copied_as_by_the_plain_code() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in (0..70).cycle().take(2000) {
            let payload: Vec<u8> =
                (0..len).map(|_| random.u8(..) | (0xff * u8::from(random.bool()))).collect();
            let expected = Some(checksum::of(&payload)).filter(|&sum| sum != 0).unwrap_or(0xffff);
            assert_eq!(WordSum::of(&payload).udp_checksum(), expected, "{payload:02x?}");
            let mut room = vec![0; len];
            copy(&payload, &mut room);
            assert_eq!(room, payload);
        }
    }
}
