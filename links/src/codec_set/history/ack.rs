//! The decoder's acknowledgement: the last few runs of frames whose blocks it holds.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use arrayvec::ArrayVec;

const MAX_RUNS: usize = 4;
/// A run that has ended is sent this many times, so that losing an acknowledgement costs little.
const REPETITIONS: u8 = 2;
/// Longer runs and gaps are cut short, to keep each to two bytes.
const LONGEST: u32 = (1 << 14) - 1;
pub(super) const MAX_ACK_LEN: usize = 4 * MAX_RUNS;

/// An acknowledgement as it is sent, or nothing.
pub(crate) type Ack = ArrayVec<u8, MAX_ACK_LEN>;

struct Run {
    first: u32,
    last: u32,
    /// How often it has been sent since it last grew.
    sent: u8,
}

/// Newest first.
#[derive(Default)]
pub(super) struct Runs(VecDeque<Run>);

impl Runs {
    #[inline]
    pub(super) fn add(&mut self, sequence: u32) {
        match self.0.front_mut() {
            Some(run) if run.last.wrapping_add(1) == sequence => (run.last, run.sent) = (sequence, 0),
            _ => {
                self.0.truncate(MAX_RUNS - 1);
                self.0.push_front(Run { first: sequence, last: sequence, sent: 0 });
            }
        }
    }

    /// The low 16 bits of the newest number, then how far back each run and each gap reaches.
    pub(super) fn ack(&self) -> Ack {
        let (mut ack, mut previous) = (Ack::new(), None);
        for &Run { first, last, .. } in &self.0 {
            match previous.map(|previous: u32| previous.wrapping_sub(last)) {
                None => ack.extend((last as u16).to_be_bytes()),
                Some(gap @ ..=LONGEST) => write_varint(gap, &mut ack),
                Some(_) => break,
            }
            let len = last.wrapping_sub(first).min(LONGEST);
            write_varint(len, &mut ack);
            previous = Some(last.wrapping_sub(len));
        }
        ack
    }

    pub(super) fn note_sent(&mut self) {
        self.0.iter_mut().for_each(|run| run.sent = run.sent.saturating_add(1));
        while self.0.len() > 1 && self.0.pop_back_if(|run| run.sent >= REPETITIONS).is_some() {}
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

/// Seven bits in the first byte, whose top bit says that a byte with the higher bits follows.
fn write_varint(value: u32, ack: &mut Ack) {
    match value {
        ..0x80 => ack.push(value as u8),
        _ => ack.extend([value as u8 | 0x80, (value >> 7) as u8]),
    }
}

fn read_varint(ack: &mut &[u8]) -> Option<usize> {
    let low = usize::from(*ack.split_off_first()?);
    Some(if low < 0x80 { low } else { low - 0x80 + (usize::from(*ack.split_off_first()?) << 7) })
}
