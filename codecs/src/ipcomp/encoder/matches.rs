//! Turns a packet into literals, and matches with its own earlier bytes.
//!
//! Whether a byte starts a match is the branch that a processor cannot predict. So all places are hashed first, without
//! a branch, and the parser then jumps from one place that has a candidate to the next.

use std::ops::Range;

use super::alphabet::{END_OF_BLOCK, MAX_LENGTH, Token};
use super::lanes::{LANES, common_prefix, leading_negatives};
use super::{BATCH, MAX_INPUT_LEN};
use crate::packet::get;

const HASH_BITS: u32 = 13;
/// A large odd number, whose product with a word has all of the word's bits mixed into its high bits.
const HASH_FACTOR: u32 = 0x9e37_79b1;
/// Shorter matches seldom cost less than their literals.
const MIN_MATCH: usize = 4;
/// In a chain, this or any other negative number means that there is no earlier place.
const NONE: i16 = -1;

/// Each array by place has room for a vector that starts at the last place.
const ROOM: usize = MAX_INPUT_LEN + LANES;

pub(super) struct Matcher {
    input: [u8; ROOM],
    /// The last place at which each hash of [`MIN_MATCH`] bytes was seen, plus the `base` of its packet.
    latest: [i32; 1 << HASH_BITS],
    /// It rises with each packet, so that the places of earlier packets are out of range, and need not be cleared.
    base: i32,
    /// For each place, the one before it with the same hash.
    earlier: [i16; ROOM],
    tokens: [Token; ROOM],
}

impl Default for Matcher {
    fn default() -> Self {
        Self { input: [0; _], latest: [0; _], base: 0, earlier: [NONE; _], tokens: [Token::default(); _] }
    }
}

/// The vector that starts at `place`.
#[inline(always)]
fn lanes_at<T>(values: &[T; ROOM], place: usize) -> &[T; LANES] {
    &values[place % MAX_INPUT_LEN..].as_chunks().0[0]
}

impl Matcher {
    /// The tokens of a whole block. Each match is the best among the last `DEPTH` places with the same hash.
    #[inline(never)]
    pub(super) fn parse<const DEPTH: usize>(&mut self, input: &[u8]) -> &[Token] {
        self.input[..input.len()].copy_from_slice(input);
        self.input[input.len()..][..LANES].fill(0);
        let starts = (input.len() + 1).saturating_sub(MIN_MATCH);
        self.link(starts);

        let (mut count, mut literals, mut place) = (0, 0, 0);
        while place < starts {
            let skipped = leading_negatives(lanes_at(&self.earlier, place));
            place += skipped;
            if skipped == LANES {
                continue;
            }
            let (length, from) = self.best_match::<DEPTH>(place, input.len());
            if length < MIN_MATCH {
                place += 1;
                continue;
            }
            count = self.push_literals(count, literals..place);
            self.tokens[count..][..2]
                .copy_from_slice(&[Token::length(length), Token::distance(place - from)]);
            (count, place) = (count + 2, place + length);
            literals = place;
        }
        count = self.push_literals(count, literals..input.len());
        self.tokens[count] = Token::of(END_OF_BLOCK);
        &self.tokens[..=count]
    }

    /// Chains the first `starts` places by their hashes.
    #[inline(never)]
    fn link(&mut self, starts: usize) {
        if self.base > i32::MAX - 2 * ROOM as i32 {
            (self.latest, self.base) = ([0; _], 0);
        }
        self.base += ROOM as i32;
        for (start, earlier) in (0..starts).step_by(BATCH).zip(self.earlier.as_chunks_mut::<BATCH>().0) {
            let bytes = lanes_at(&self.input, start);
            let hashes: [u32; BATCH] = std::array::from_fn(|offset| {
                u32::from_le_bytes(get(bytes, offset..offset + MIN_MATCH)).wrapping_mul(HASH_FACTOR)
                    >> (u32::BITS - HASH_BITS)
            });
            let found: [i32; BATCH] = std::array::from_fn(|offset| {
                std::mem::replace(
                    &mut self.latest[hashes[offset] as usize],
                    self.base + (start + offset) as i32,
                )
            });
            *earlier = found.map(|found| (found - self.base).clamp(i16::MIN.into(), i16::MAX.into()) as i16);
        }
        self.earlier[starts..][..LANES].fill(NONE);
    }

    /// The length and the start of the best match at `place`. Candidates are compared by their first [`LANES`] bytes,
    /// and the nearest wins a tie.
    #[inline(always)]
    fn best_match<const DEPTH: usize>(&self, place: usize, end: usize) -> (usize, usize) {
        let (bytes, mut from, mut best) = (lanes_at(&self.input, place), usize::MAX, 0);
        let mut last = place;
        for _ in 0..DEPTH {
            // At the end of the chain, the last place is compared again, which is cheaper than a branch.
            from = from.min(self.earlier[last % MAX_INPUT_LEN] as usize);
            best = best.max(common_prefix(lanes_at(&self.input, from), bytes) * MAX_INPUT_LEN + from);
            last = from;
        }
        let (mut length, from, most) =
            (best / MAX_INPUT_LEN, best % MAX_INPUT_LEN, (end - place).min(MAX_LENGTH));
        let mut common = length;
        while common == LANES && length < most {
            common =
                common_prefix(lanes_at(&self.input, from + length), lanes_at(&self.input, place + length));
            length += common;
        }
        (length.min(most), from)
    }

    /// Adds these bytes after the first `count` tokens, and gives the new count.
    #[inline(always)]
    fn push_literals(&mut self, count: usize, places: Range<usize>) -> usize {
        let mut done = 0;
        loop {
            let (bytes, tokens) =
                (*lanes_at(&self.input, places.start + done), &mut self.tokens[count + done..][..LANES]);
            tokens.iter_mut().zip(bytes).for_each(|(token, byte)| *token = Token::of(byte.into()));
            done += LANES;
            if done >= places.len() {
                return count + places.len();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_base_starts_again_before_it_overflows() {
        let input = b"one two one two three one two";
        let expected = format!("{:?}", Matcher::default().parse::<3>(input));
        let mut matcher = Matcher { base: i32::MAX - 5 * ROOM as i32, ..Matcher::default() };
        (0..10).for_each(|_| assert_eq!(format!("{:?}", matcher.parse::<3>(input)), expected));
    }
}
