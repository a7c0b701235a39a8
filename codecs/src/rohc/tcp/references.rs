//! The values that the decompressor may hold for a field that is sent as its low bits.

use super::Occasion;
use crate::rohc::lsb::Spread;
use crate::rohc::window::{History, Serial};

/// Most of a flow's fields stand still, and then cost no more than a comparison.
#[derive(Clone, Copy, Debug)]
pub(super) struct References<T> {
    history: History<T>,
    /// For how many frames, this one included, some reference may still differ from the last value.
    frames_left: u8,
}

impl<T: Serial + Default> Default for References<T> {
    fn default() -> Self {
        Self { history: History::new(T::default()), frames_left: 0 }
    }
}

impl<T: Serial + PartialEq> References<T> {
    /// How far `new`, which follows `old`, lies from them. It joins them.
    #[inline(always)]
    pub(super) fn add(&mut self, old: T, new: T, occasion: &Occasion) -> Spread {
        let turn = occasion.turn;
        self.frames_left = self.frames_left.saturating_sub(turn.opens_frame.into());
        if self.frames_left == 0 {
            if new == old {
                return Spread::ZERO;
            }
            self.history = History::new(old);
        }
        if new != old {
            self.frames_left = self.frames_left.max(turn.repetitions);
        }
        let step = new.distance_from(old);
        let spread = if occasion.follows {
            Spread { least: step, greatest: step }
        } else {
            self.history.spread(new, turn)
        };
        self.history.record(new, turn);
        spread
    }
}
