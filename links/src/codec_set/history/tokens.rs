//! The encoding: tokens, each of some literal bytes and then a copy from the history.

/// A token's top three bits count its literals, the next says whether a reference follows, and the rest give the
/// length of the copy. A count with all its bits set goes on in a varint.
const LITERALS_SHIFT: u8 = 5;
const MORE_LITERALS: usize = 7;
const HAS_REFERENCE: u8 = 0x10;
const MORE_LENGTH: usize = 15;
/// In place of a token with a reference, no literals and the shortest copy: all the rest is literal.
const REST: u8 = HAS_REFERENCE;
/// The shortest copy that continues the last one's alignment, and the shortest that needs a reference.
pub(super) const MIN_CONTINUED: usize = 2;
pub(super) const MIN_REFERENCED: usize = 5;
/// The most that a token takes besides its literals.
pub(super) const MAX_TOKEN_LEN: usize = 13;

/// Where a copy starts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reference {
    /// How many frames before this one its block is.
    pub(super) frames_back: usize,
    /// Its offset in the block, unless that equals its offset in the output.
    pub(super) offset: Option<usize>,
}

pub(super) struct Token<'a> {
    pub(super) literals: &'a [u8],
    /// Without one, the copy lies as far from the previous copy in the history as it does in the output.
    pub(super) reference: Option<Reference>,
    /// Zero only in the last token.
    pub(super) len: usize,
}

impl<'a> Token<'a> {
    #[inline]
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        if self.len == 0 {
            out.push(REST);
            return out.extend_from_slice(self.literals);
        }
        let (count, len) = (self.literals.len(), self.len - Self::length_base(self.reference.is_some()));
        let flag = if self.reference.is_some() { HAS_REFERENCE } else { 0 };
        out.push((count.min(MORE_LITERALS) as u8) << LITERALS_SHIFT | flag | len.min(MORE_LENGTH) as u8);
        count.checked_sub(MORE_LITERALS).inspect(|&more| write_varint(more, out));
        out.extend_from_slice(self.literals);
        len.checked_sub(MORE_LENGTH).inspect(|&more| write_varint(more, out));
        if let Some(Reference { frames_back, offset }) = self.reference {
            write_varint(frames_back << 1 | usize::from(offset.is_some()), out);
            offset.inspect(|&offset| write_varint(offset, out));
        }
    }

    /// Takes a token from the front of `input`, unless it is cut short.
    #[inline]
    pub(super) fn read(input: &mut &'a [u8]) -> Option<Self> {
        let first = *input.split_off_first()?;
        if first == REST {
            return Some(Self { literals: std::mem::take(input), reference: None, len: 0 });
        }
        let extended = |value: usize, most, input: &mut &[u8]| {
            Some(if value == most { most + read_varint(input)? } else { value })
        };
        let count = extended((first >> LITERALS_SHIFT).into(), MORE_LITERALS, input)?;
        let (literals, has_reference) = (input.split_off(..count)?, first & HAS_REFERENCE != 0);
        let len = extended(usize::from(first) & MORE_LENGTH, MORE_LENGTH, input)?
            + Self::length_base(has_reference);
        let mut reference = None;
        if has_reference {
            let value = read_varint(input)?;
            let offset = if value & 1 == 1 { Some(read_varint(input)?) } else { None };
            reference = Some(Reference { frames_back: value >> 1, offset });
        }
        Some(Self { literals, reference, len })
    }

    /// A referenced copy never has a length field of zero, which leaves room for [`REST`].
    fn length_base(has_reference: bool) -> usize {
        if has_reference { MIN_REFERENCED - 1 } else { MIN_CONTINUED }
    }
}

/// The largest value of a varint, which has seven bits in each of up to three bytes, low bits first.
pub(super) const MAX_VARINT: usize = (1 << 21) - 1;

#[inline]
pub(super) fn write_varint(mut value: usize, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
pub(super) fn read_varint(input: &mut &[u8]) -> Option<usize> {
    let mut value = 0;
    for shift in [0, 7, 14] {
        let byte = *input.split_off_first()?;
        value |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}
