//! The decoder's acknowledgement: the last few runs of frames whose blocks it holds.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::tokens::{read_varint, write_varint};

/// Each acknowledgement repeats this many runs, so that losing one acknowledgement costs little.
const MAX_RUNS: usize = 4;
/// Longer runs and gaps are cut short, to keep each to two bytes.
const LONGEST: u32 = (1 << 14) - 1;

/// The first and last sequence numbers of each run, newest first.
#[derive(Default)]
pub(super) struct Runs(VecDeque<[u32; 2]>);

impl Runs {
    #[inline]
    pub(super) fn add(&mut self, sequence: u32) {
        match self.0.front_mut() {
            Some([_, last]) if last.wrapping_add(1) == sequence => *last = sequence,
            _ => {
                self.0.truncate(MAX_RUNS - 1);
                self.0.push_front([sequence; 2]);
            }
        }
    }

    /// The low 16 bits of the newest number, then how far back each run and each gap reaches.
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let mut previous = None;
        for &[first, last] in &self.0 {
            match previous.map(|previous: u32| previous.wrapping_sub(last)) {
                None => out.extend((last as u16).to_be_bytes()),
                Some(gap @ ..=LONGEST) => write_varint(gap as usize, out),
                Some(_) => break,
            }
            let len = last.wrapping_sub(first).min(LONGEST);
            write_varint(len as usize, out);
            previous = Some(last.wrapping_sub(len));
        }
    }
}

/// The runs of an acknowledgement, each as its distances back from `next`, the number of the sender's next frame.
pub(super) fn read(mut ack: &[u8], next: u32) -> impl Iterator<Item = RangeInclusive<usize>> {
    let mut newest = ack
        .split_off(..2)
        .map(|low| usize::from((next as u16).wrapping_sub(u16::from_be_bytes([low[0], low[1]]))));
    std::iter::from_fn(move || {
        let (start, len) = (newest?, read_varint(&mut ack)?);
        newest = read_varint(&mut ack).map(|gap| start + len + gap);
        Some(start..=start + len)
    })
    .take(MAX_RUNS)
}
