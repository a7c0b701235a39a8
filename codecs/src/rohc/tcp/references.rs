//! The values that the decompressor may hold for a field that is sent as its low bits.

use super::PacketInfo;
use crate::rohc::lsb::Spread;
use crate::rohc::window::{BUCKETS, History, Serial, WindowPosition};

/// The history is skipped for a field that does not change, so most fields cost only a comparison.
#[derive(Clone, Copy, Debug)]
pub(super) struct References<T> {
    history: History<T>,
    /// For how many frames, this one included, some reference may still differ from the last value.
    frames_left: u8,
    /// How many more buckets must open before the field has only risen within the history, as most fields do.
    unordered_buckets: u8,
}

impl<T: Serial + Default> Default for References<T> {
    fn default() -> Self {
        Self { history: History::new(T::default()), frames_left: 0, unordered_buckets: 0 }
    }
}

impl<T: Serial> References<T> {
    /// Records `new`, which follows `old`, and returns how far it lies from the possible references.
    #[inline(always)]
    pub(super) fn add(&mut self, old: T, new: T, packet_info: &PacketInfo) -> Spread {
        let position = packet_info.position;
        let is_settled = self.frames_left <= position.opens_frame.into();
        if is_settled && new == old {
            self.frames_left = 0;
            return Spread::ZERO;
        } else if is_settled {
            *self =
                Self { history: History::new(old), frames_left: position.repetitions, unordered_buckets: 0 };
        } else {
            let frames_left = self.frames_left - u8::from(position.opens_frame);
            self.frames_left = if new == old { frames_left } else { frames_left.max(position.repetitions) };
        }
        let (step, rise) = (new.above(old), new.above(self.history.oldest(position)));
        let has_risen = step | rise < T::QUARTER;
        let mut spread = Spread { least: step, greatest: rise };
        if !has_risen || self.unordered_buckets > 0 {
            std::hint::cold_path();
            spread = self.unordered_spread(new, has_risen, position);
        }
        self.history.record(new, position);
        let step = new.distance_from(old);
        if packet_info.follows { Spread { least: step, greatest: step } } else { spread }
    }

    #[inline(always)]
    fn unordered_spread(&mut self, new: T, has_risen: bool, position: WindowPosition) -> Spread {
        self.unordered_buckets = match has_risen {
            true => self.unordered_buckets - u8::from(position.opens_bucket),
            false => BUCKETS as u8,
        };
        self.history.spread(new, position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rohc::window::{FrameCounter, Refresh};

    #[test]
    fn the_shortcut_for_a_rising_field_gives_the_historys_spread() {
        let mut random = fastrand::Rng::with_seed(1);
        for repetitions in [1, 3, 4, 16] {
            let (mut references, mut frames, mut old) =
                (References::<u16>::default(), FrameCounter::default(), 0u16);
            for _ in 0..20_000 {
                let position = frames.position(random.bool(), repetitions);
                frames.take(position);
                let step = if random.u8(..30) == 0 { random.u16(1..) } else { random.u16(1..3000) };
                let new = old.wrapping_add(step);
                let is_settled = references.frames_left <= position.opens_frame.into();
                let expected =
                    if is_settled { History::new(old) } else { references.history }.spread(new, position);
                let packet_info = PacketInfo {
                    position,
                    refresh: Refresh::Nothing,
                    follows: false,
                    has_stalled: false,
                    may_omit_checksum: false,
                    base: None,
                };
                assert_eq!(references.add(old, new, &packet_info), expected);
                old = new;
            }
        }
    }
}
