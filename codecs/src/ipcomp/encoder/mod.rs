//! A DEFLATE encoder (RFC 1951) for single packets.
//!
//! General libraries are built for streams of megabytes. On one packet they spend much of their time clearing tables
//! and mispredicting branches. This one has tables the size of a packet, and writes one block.

mod alphabet;
mod block;
mod huffman;
mod lanes;
mod matches;

use block::Output;
use matches::Matcher;

/// The longest input. It is a power of two, so that masking an index takes the place of checking it.
pub(super) const MAX_INPUT_LEN: usize = 4096;

/// Loops that write to computed places first read this many items. A processor that may not speculate past a write, as
/// is common in virtual machines, would otherwise wait for each place before it reads the next item.
const BATCH: usize = 8;

/// How many earlier places [`Effort::Usual`] compares.
const DEPTH: usize = 3;

/// How much time to spend on a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effort {
    /// It takes the first match that it finds, and uses the fixed Huffman codes.
    Least,
    /// It compares a few matches, and builds Huffman codes for the packet if they save anything.
    Usual,
}

/// The working memory. No packet affects what another becomes.
#[derive(Default)]
pub(super) struct Encoder {
    matcher: Matcher,
    output: Output,
}

impl Encoder {
    /// The DEFLATE stream for `input`, unless that would be longer than `limit`. The input must have at most
    /// [`MAX_INPUT_LEN`] bytes.
    pub(super) fn encode(&mut self, effort: Effort, input: &[u8], limit: usize) -> Option<&[u8]> {
        match effort {
            Effort::Least => self.output.fixed_block(self.matcher.parse::<1>(input), limit),
            Effort::Usual => self.output.best_block(self.matcher.parse::<DEPTH>(input), limit),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::ipcomp::inflate;

    /// Literals from a skewed alphabet, runs, and copies of any length from any distance.
    fn any_input(random: &mut Rng) -> Vec<u8> {
        let len =
            [random.usize(..40), random.usize(..1500), MAX_INPUT_LEN - random.usize(..3)][random.usize(..3)];
        let (skew, copies) = (random.u8(..4), random.choice([0, 1, 10, 50]).unwrap());
        let mut input = Vec::new();
        while input.len() < len {
            if random.u8(..100) < copies && !input.is_empty() {
                let from = input.len() - 1 - (random.usize(..input.len()) >> random.u8(..12));
                (from..from + (random.usize(..600) >> random.u8(..8)))
                    .for_each(|place| input.push(input[place]));
            } else {
                // Counts that halve from one symbol to the next make the deepest trees.
                let rare = random.u32(..).trailing_zeros() as u8;
                input.push(
                    [random.u8(..), rare, rare.wrapping_mul(37) ^ random.u8(..8), 0][usize::from(skew)],
                );
            }
        }
        input.truncate(len);
        input
    }

    #[test]
    fn another_decoder_restores_every_stream_and_the_limit_is_exact() {
        let (mut random, mut encoder, mut restored) =
            (Rng::with_seed(1), Box::<Encoder>::default(), [0; MAX_INPUT_LEN]);
        for round in 0..1500 {
            let input = any_input(&mut random);
            let lengths = [Effort::Least, Effort::Usual].map(|effort| {
                let stream = encoder.encode(effort, &input, 2 * MAX_INPUT_LEN).unwrap().to_vec();
                assert_eq!(
                    inflate(&stream, &mut restored).map(|len| &restored[..len]),
                    Ok(&input[..]),
                    "round {round}"
                );
                // Nothing is left over from the last packet.
                assert_eq!(Encoder::default().encode(effort, &input, stream.len()), Some(&stream[..]));
                assert_eq!(encoder.encode(effort, &input, stream.len() - 1), None, "round {round}");
                stream.len()
            });
            assert!(lengths[1] <= lengths[0] + input.len() / 50 + 2, "round {round}: {lengths:?}");
        }
    }
}
