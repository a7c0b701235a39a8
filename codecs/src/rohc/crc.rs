//! The CRCs of RFC 5795 §5.3.1.
//!
//! The 7-bit polynomial is (x + 1) times the square of the 3-bit one, and so both divide x¹⁴ + 1. Bits that lie
//! 14 apart therefore count alike, and a header folds into 14 bits by XOR, seven bytes at a time.

use crate::packet::get;

// The polynomials, with the lowest power in the highest bit.
const POLYNOMIAL_3: u8 = 0x06;
const POLYNOMIAL_7: u8 = 0x79;
const POLYNOMIAL_8: u8 = 0xe0;

const ONES_3: u8 = 0x07;
const ONES_7: u8 = 0x7f;

const CRC3_AFTER_7_BITS: [u8; 128] = table(POLYNOMIAL_3, 7);
static CRC3_AFTER_8_BITS: [u8; 256] = table(POLYNOMIAL_3, 8);
static CRC7_AFTER_7_BITS: [u8; 128] = table(POLYNOMIAL_7, 7);
/// After one byte, two, three and four.
static CRC8_AFTER_BYTES: [[u8; 256]; 4] =
    [table(POLYNOMIAL_8, 8), table(POLYNOMIAL_8, 16), table(POLYNOMIAL_8, 24), table(POLYNOMIAL_8, 32)];

/// The CRC in a compressed header, over the header that it stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HeaderCrc {
    Three(u8),
    Seven(u8),
}

impl HeaderCrc {
    #[inline(always)]
    pub(super) fn matches(self, header: &[u8]) -> bool {
        match self {
            Self::Three(crc) => agrees(crc, crc3(header)),
            Self::Seven(crc) => agrees(crc, crc7(header)),
        }
    }
}

/// The CRC input of a header of `LEN` bytes, to which fields can be added in any order. Each bit keeps its distance
/// from the header's end, modulo 14.
#[derive(Clone, Copy, Debug)]
pub(super) struct PartialCrc<const LEN: usize>(u64);

impl<const LEN: usize> PartialCrc<LEN> {
    #[inline(always)]
    pub(super) fn of(header: &[u8; LEN]) -> Self {
        Self(fold(header, 0) as u64 & 0x3fff)
    }

    /// The 14 bits that hold it.
    #[inline(always)]
    pub(super) fn stored(self) -> u16 {
        fold_56_bits(self.0) as u16 & 0x3fff
    }

    #[inline(always)]
    pub(super) fn from_stored(bits: u16) -> Self {
        Self(bits.into())
    }

    /// Adds a little-endian word at byte `place`, where the header was zero.
    #[inline(always)]
    pub(super) fn add(&mut self, place: usize, word: u32) {
        self.0 ^= u64::from(word) << ((14 - 8 * (LEN - place) % 14) % 14);
    }

    #[inline(always)]
    pub(super) fn matches(mut self, crc: HeaderCrc) -> bool {
        match crc {
            HeaderCrc::Three(crc) => {
                self.add(0, ONES_3.into());
                agrees(crc, finish_crc3(fold_56_bits(self.0)))
            }
            HeaderCrc::Seven(crc) => {
                self.add(0, ONES_7.into());
                agrees(crc, finish_crc7(fold_56_bits(self.0)))
            }
        }
    }
}

/// Whether a received CRC is correct. Fuzzing builds accept half of all wrong CRCs, so that the fuzzer gets past them.
#[inline(always)]
pub(super) fn agrees(received: u8, computed: u8) -> bool {
    received == computed || cfg!(fuzzing) && received & 1 == 0
}

/// The 3-bit CRC of a header, which is at least eight bytes long.
#[inline(always)]
pub(super) fn crc3(header: &[u8]) -> u8 {
    finish_crc3(fold(header, ONES_3))
}

#[inline(always)]
fn finish_crc3(folded: usize) -> u8 {
    CRC3_AFTER_7_BITS[(folded ^ folded >> 7) & 0x7f]
}

/// The 7-bit CRC of a header, which is at least eight bytes long.
#[inline(always)]
pub(super) fn crc7(header: &[u8]) -> u8 {
    finish_crc7(fold(header, ONES_7))
}

#[inline(always)]
fn finish_crc7(folded: usize) -> u8 {
    let halfway = CRC7_AFTER_7_BITS[folded & 0x7f];
    CRC7_AFTER_7_BITS[(usize::from(halfway) ^ folded >> 7) & 0x7f]
}

/// The 3-bit CRC of a few control fields.
pub(super) fn control_crc3(fields: &[u8]) -> u8 {
    fields.iter().fold(ONES_3, |crc, byte| CRC3_AFTER_8_BITS[usize::from(crc ^ byte)])
}

/// The 8-bit CRC of `bytes`.
pub(super) fn crc8(bytes: &[u8]) -> u8 {
    continue_crc8(u8::MAX, bytes)
}

/// The 8-bit CRC of `bytes`, which hold that very CRC at `place`: it counts as zero.
pub(super) fn crc8_around(bytes: &[u8], place: usize) -> u8 {
    continue_crc8(continue_crc8(crc8(&bytes[..place]), &[0]), &bytes[place + 1..])
}

fn continue_crc8(crc: u8, bytes: &[u8]) -> u8 {
    let after = |count: usize, byte: u8| CRC8_AFTER_BYTES[count - 1][usize::from(byte)];
    // Of four bytes, only the first has to wait for the CRC so far.
    let (words, rest) = bytes.as_chunks();
    let crc = words
        .iter()
        .fold(crc, |crc, &[a, b, c, d]| after(1, d) ^ after(2, c) ^ after(3, b) ^ after(4, crc ^ a));
    rest.iter().fold(crc, |crc, byte| after(1, crc ^ byte))
}

/// Folds `header` into 14 bits. Their CRC from a register of zero equals the header's CRC from `initial`.
#[inline(always)]
fn fold(header: &[u8], initial: u8) -> usize {
    let word_before = |end: usize| u64::from_le_bytes(get(header, end - 8..end));
    // Each word's first byte belongs to the word before, and is shifted out at the end.
    let (mut sum, mut end) = (0, header.len());
    // Most headers have this many words, so they are taken without a loop.
    if end >= 36 {
        sum = word_before(end) ^ word_before(end - 7) ^ word_before(end - 14);
        sum ^= word_before(end - 21) ^ word_before(end - 28);
        end -= 35;
    }
    while end >= 8 {
        sum ^= word_before(end);
        end -= 7;
    }
    sum ^= (word_before(8) ^ u64::from(initial)) << (8 * (8 - end));
    fold_56_bits(sum >> 8)
}

#[inline(always)]
fn fold_56_bits(sum: u64) -> usize {
    let sum = (sum ^ sum >> 28) as usize;
    sum ^ sum >> 14
}

/// The register after each value has been shifted through it.
const fn table<const N: usize>(polynomial: u8, shifts: usize) -> [u8; N] {
    let mut table = [0; N];
    let mut value = 0;
    while value < N {
        let (mut register, mut shift) = (value as u8, 0);
        while shift < shifts {
            register = register >> 1 ^ if register & 1 == 1 { polynomial } else { 0 };
            shift += 1;
        }
        table[value] = register;
        value += 1;
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_the_catalogued_check_values() {
        let check = b"123456789";
        assert_eq!((crc3(check), control_crc3(check), crc7(check), crc8(check)), (0x6, 0x6, 0x53, 0xd0));
    }

    #[test]
    fn folding_equals_division_at_every_length() {
        let by_bytes: [u8; 256] = table(POLYNOMIAL_7, 8);
        let mut random = fastrand::Rng::with_seed(1);
        for len in 8..300 {
            let header: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
            assert_eq!(crc3(&header), control_crc3(&header));
            assert_eq!(
                crc7(&header),
                header.iter().fold(ONES_7, |crc, byte| by_bytes[usize::from(crc ^ byte)])
            );
        }
    }

    #[test]
    fn a_field_can_be_added_at_any_place() {
        let mut random = fastrand::Rng::with_seed(1);
        for place in 0..=56 {
            let mut header: [u8; 60] = std::array::from_fn(|_| random.u8(..));
            header[place..][..4].fill(0);
            let (mut partial, word) =
                (PartialCrc::<60>::from_stored(PartialCrc::of(&header).stored()), random.u32(..));
            partial.add(place, word);
            header[place..][..4].copy_from_slice(&word.to_le_bytes());
            for crc in (0..8).map(HeaderCrc::Three).chain((0..128).map(HeaderCrc::Seven)) {
                assert_eq!(partial.matches(crc), crc.matches(&header));
            }
        }
    }
}
