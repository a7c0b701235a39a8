//! The symbols of a block (RFC 1951 §3.2.5). The distance symbols follow the others in one numbering.

use std::ops::Range;

pub(super) const END_OF_BLOCK: usize = 256;
pub(super) const LITERALS_AND_LENGTHS: Range<usize> = 0..288;
pub(super) const DISTANCES: Range<usize> = 288..320;
/// A power of two that is above every symbol.
pub(super) const SYMBOLS: usize = 512;

const MIN_LENGTH: usize = 3;
pub(super) const MAX_LENGTH: usize = 258;
/// The symbol of [`MAX_LENGTH`], which has no extra bits.
const LONGEST: usize = 285;

/// A symbol in the low half, and the value of its extra bits in the high half.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Token(u32);

static LENGTHS: [Token; MAX_LENGTH + 1] = {
    let (mut tokens, mut length) = ([Token::of(LONGEST); _], MIN_LENGTH);
    while length < MAX_LENGTH {
        tokens[length] = Token::in_groups(END_OF_BLOCK + 1, 2, (length - MIN_LENGTH) as u32);
        length += 1;
    }
    tokens
};

impl Token {
    /// A symbol without extra bits.
    #[inline(always)]
    pub(super) const fn of(symbol: usize) -> Self {
        Self(symbol as u32)
    }

    #[inline(always)]
    pub(super) const fn with_extra(symbol: usize, extra: u32) -> Self {
        Self(extra << 16 | symbol as u32)
    }

    #[inline(always)]
    pub(super) fn length(length: usize) -> Self {
        LENGTHS[length]
    }

    #[inline(always)]
    pub(super) fn distance(distance: usize) -> Self {
        Self::in_groups(DISTANCES.start, 1, distance as u32 - 1)
    }

    /// Symbols come in groups of two to the power of `group_bits`. After the second group, each has one more extra bit.
    #[inline(always)]
    const fn in_groups(first: usize, group_bits: u32, value: u32) -> Self {
        let extra_bits = (value | 1 << group_bits).ilog2() - group_bits;
        let symbol = (extra_bits << group_bits) + (value >> extra_bits);
        Self::with_extra(first + symbol as usize, value & ((1 << extra_bits) - 1))
    }

    #[inline(always)]
    pub(super) fn symbol(self) -> usize {
        self.0 as usize % SYMBOLS
    }

    #[inline(always)]
    pub(super) fn extra(self) -> u32 {
        self.0 >> 16
    }
}

/// How many extra bits follow a symbol.
pub(super) const fn extra_bits(symbol: usize) -> u8 {
    let group = match symbol {
        _ if symbol >= DISTANCES.start => (symbol - DISTANCES.start) / 2,
        ..=END_OF_BLOCK | LONGEST.. => 0,
        _ => (symbol - END_OF_BLOCK - 1) / 4,
    };
    group.saturating_sub(1) as u8
}

/// The length of a symbol's fixed Huffman code (RFC 1951 §3.2.6).
pub(super) const fn fixed_length(symbol: usize) -> u8 {
    match symbol {
        _ if symbol >= DISTANCES.start => 5,
        144..256 => 9,
        256..280 => 7,
        _ => 8,
    }
}
