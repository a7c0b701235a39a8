//! Huffman codes (RFC 1951 §3.2.2).

use std::hint::select_unpredictable;
use std::ops::Range;

use super::BATCH;
use super::alphabet::SYMBOLS;

/// No code is longer.
pub(super) const MAX_CODE_LEN: u8 = 15;

/// Each byte with its bits in the opposite order.
const REVERSED: [u8; 256] = {
    let (mut bytes, mut byte) = ([0; _], 0);
    while byte < 256 {
        bytes[byte] = (byte as u8).reverse_bits();
        byte += 1;
    }
    bytes
};

/// A symbol's code, ready to be written.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Code {
    /// The first to be sent is lowest.
    pub bits: u16,
    /// Zero if the symbol is not used.
    pub len: u8,
    /// With the symbol's extra bits.
    pub total_len: u8,
}

/// The symbols of an alphabet that a block uses, in order. `N` is a power of two, and above their number.
pub(super) struct Used<const N: usize> {
    symbols: [u32; N],
    len: usize,
}

impl<const N: usize> Default for Used<N> {
    fn default() -> Self {
        Self { symbols: [0; N], len: 0 }
    }
}

impl<const N: usize> Used<N> {
    /// Finds the symbols of `alphabet` that have `counts`, and gives them the codes that cost least, with none longer
    /// than `max_len`. If there are fewer than two it counts more, since some decoders reject a code of one symbol.
    #[inline(always)]
    pub(super) fn build(
        &mut self,
        alphabet: Range<usize>,
        counts: &mut [u32; SYMBOLS],
        max_len: u8,
        extra_bits: impl Fn(usize) -> u8,
        codes: &mut [Code; SYMBOLS],
    ) {
        loop {
            self.find(alphabet.clone(), counts);
            if self.len >= 2 {
                break;
            }
            counts[alphabet.start..][..2].iter_mut().for_each(|count| *count = 1.max(*count));
        }
        self.choose_lengths(counts, max_len, codes);
        self.assign_codes(codes, extra_bits);
    }

    #[inline(always)]
    pub(super) fn iter(&self) -> impl Iterator<Item = usize> {
        self.symbols[..self.len].iter().map(|&symbol| symbol as usize % SYMBOLS)
    }

    /// One more than the last symbol.
    pub(super) fn end(&self) -> usize {
        self.symbols[self.len - 1] as usize + 1
    }

    #[inline(never)]
    fn find(&mut self, alphabet: Range<usize>, counts: &[u32; SYMBOLS]) {
        let mut len = 0;
        for (start, &batch) in (alphabet.start..).step_by(BATCH).zip(counts[alphabet].as_chunks::<BATCH>().0)
        {
            if batch == [0; BATCH] {
                continue;
            }
            for (symbol, count) in (start..).zip(batch) {
                self.symbols[len % N] = symbol as u32;
                len += usize::from(count > 0);
            }
        }
        self.len = len;
    }

    #[inline(always)]
    fn choose_lengths(&self, counts: &[u32; SYMBOLS], max_len: u8, codes: &mut [Code; SYMBOLS]) {
        let mut leaves = [u32::MAX; N];
        leaves
            .iter_mut()
            .zip(self.iter())
            .for_each(|(leaf, symbol)| *leaf = counts[symbol] << 16 | symbol as u32);
        leaves[..self.len].sort_unstable();
        // Halving the counts flattens a tree that is too deep, which few are.
        while build_tree(&leaves, self.len, codes) > max_len {
            leaves[..self.len].iter_mut().for_each(|leaf| *leaf = ((*leaf >> 17) + 1) << 16 | *leaf & 0xffff);
        }
    }

    /// Gives each symbol the canonical code of its length.
    #[inline(never)]
    fn assign_codes(&self, codes: &mut [Code; SYMBOLS], extra_bits: impl Fn(usize) -> u8) {
        let mut lengths = [0; N];
        lengths.iter_mut().zip(self.iter()).for_each(|(len, symbol)| *len = codes[symbol].len);
        let mut counts = [0u32; MAX_CODE_LEN as usize + 1];
        lengths[..self.len].iter().for_each(|len| counts[usize::from(len & MAX_CODE_LEN)] += 1);
        let mut next = [0u32; MAX_CODE_LEN as usize + 1];
        for len in 1..next.len() {
            next[len] = (next[len - 1] + counts[len - 1]) << 1;
        }
        for (symbol, &len) in self.iter().zip(&lengths) {
            let code = &mut next[usize::from(len & MAX_CODE_LEN)];
            codes[symbol] = Code::new(*code as u16, len, extra_bits(symbol));
            *code += 1;
        }
    }
}

impl Code {
    /// From a code whose first bit is its highest.
    #[inline(always)]
    pub(super) const fn new(code: u16, len: u8, extra_bits: u8) -> Self {
        let [low, high] = code.to_le_bytes();
        let reversed = u16::from_be_bytes([REVERSED[low as usize], REVERSED[high as usize]]);
        Self { bits: reversed >> (u16::BITS as u8 - len), len, total_len: len + extra_bits }
    }
}

/// Sets the code lengths of the first `count` leaves, and gives the longest. A leaf has a count above its symbol. They
/// are sorted, and those after them are all ones.
#[inline(never)]
fn build_tree<const N: usize>(leaves: &[u32; N], count: usize, codes: &mut [Code; SYMBOLS]) -> u8 {
    // Nodes are made in order of weight, so the two lightest are always at the front of one queue or the other.
    let mut weights = [u32::from(u16::MAX); N];
    let (mut leaf_parents, mut node_parents) = ([0u32; N], [0u32; N]);
    let (mut leaf, mut node) = (0, 0);
    for parent in 0..count - 1 {
        let mut take_lightest = || {
            let (leaf_weight, node_weight) = (leaves[leaf % N] >> 16, weights[node % N]);
            // The parent of the one that is not taken is set again later.
            (leaf_parents[leaf % N], node_parents[node % N]) = (parent as u32, parent as u32);
            let is_leaf = leaf_weight <= node_weight;
            (leaf, node) = (leaf + usize::from(is_leaf), node + usize::from(!is_leaf));
            select_unpredictable(is_leaf, leaf_weight, node_weight)
        };
        let weight = take_lightest() + take_lightest();
        weights[parent % N] = weight;
    }
    let mut depths = [0u8; N];
    for node in (0..count - 2).rev() {
        depths[node % N] = depths[node_parents[node % N] as usize % N] + 1;
    }
    for (leaf, &parent) in leaves[..count].iter().zip(&leaf_parents) {
        codes[*leaf as usize % SYMBOLS].len = depths[parent as usize % N] + 1;
    }
    codes[leaves[0] as usize % SYMBOLS].len
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_that_would_be_too_deep_becomes_a_complete_code_within_the_limit() {
        for max_len in [7, MAX_CODE_LEN] {
            // Fibonacci numbers give a tree with one leaf at each depth.
            let (mut counts, mut codes) = ([1; SYMBOLS], [Code::default(); SYMBOLS]);
            (2..18).for_each(|symbol| counts[symbol] = counts[symbol - 1] + counts[symbol - 2]);
            counts[18..].fill(0);
            Used::<32>::default().build(0..32, &mut counts, max_len, |_| 0, &mut codes);
            assert!(codes[..18].iter().all(|code| (1..=max_len).contains(&code.len)));
            assert_eq!(codes[..18].iter().map(|code| 1 << (max_len - code.len)).sum::<u32>(), 1 << max_len);
        }
    }
}
