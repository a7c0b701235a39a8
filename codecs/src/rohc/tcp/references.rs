//! The values that the decompressor may hold for a field that is sent as its low bits.

use super::PacketInfo;
use crate::rohc::lsb::Spread;
use crate::rohc::window::{History, Serial};

/// The history is skipped for a field that does not change, so most fields cost only a comparison.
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

impl<T: Serial> References<T> {
    /// Records `new`, which follows `old`, and returns how far it lies from the possible references.
    #[inline(always)]
    pub(super) fn add(&mut self, old: T, new: T, packet_info: &PacketInfo) -> Spread {
        let position = packet_info.position;
        self.frames_left = self.frames_left.saturating_sub(position.opens_frame.into());
        if self.frames_left == 0 {
            if new == old {
                return Spread::ZERO;
            }
            self.history = History::new(old);
        }
        if new != old {
            self.frames_left = self.frames_left.max(position.repetitions);
        }
        let step = new.distance_from(old);
        let spread = if packet_info.follows {
            Spread { least: step, greatest: step }
        } else {
            self.history.spread(new, position)
        };
        self.history.record(new, position);
        spread
    }
}
