//! Predicts how a flow's fields will change. A wrong prediction costs bytes, but never correctness.

use super::reference::Coverage;

/// Longer steps are not taken for strides.
const MAX_STRIDE: i64 = 1 << 20;

/// Learns the RTP timestamp's stride.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct StrideLearner {
    /// The last step forward that was not the stride, folded to 16 bits, and how often in a row it came.
    candidate: u16,
    repeats: u8,
    /// Packets in a row that kept their timestamp.
    same_timestamps: u8,
}

impl StrideLearner {
    /// More packets than a DTMF digit or most video frames have.
    const MAX_SAME_TIMESTAMPS: u8 = 48;

    /// The stride that one step between consecutive sequence numbers suggests.
    pub(super) fn suggested_by(step: i64) -> Option<u32> {
        (1..MAX_STRIDE).contains(&step).then_some(step as u32)
    }

    /// The stride to use after the timestamp moved by `step` between consecutive sequence numbers.
    #[inline]
    pub(super) fn observe(&mut self, stride: u32, step: i64, is_new_flow: bool) -> u32 {
        if step == i64::from(stride) {
            *self = Self::default();
            return stride;
        }
        self.same_timestamps = if step == 0 { self.same_timestamps + 1 } else { 0 };
        if self.same_timestamps == Self::MAX_SAME_TIMESTAMPS {
            *self = Self::default();
            return 0;
        }
        let Some(step) = Self::suggested_by(step) else { return stride };
        let candidate = (step ^ step >> 16) as u16;
        self.repeats = if candidate == self.candidate { self.repeats.saturating_add(1) } else { 1 };
        self.candidate = candidate;
        // A multiple of the stride can still be scaled, and may only be a run of comfort noise packets.
        let needed = if step.is_multiple_of(stride) { 5 } else { 2 };
        if is_new_flow || self.repeats >= needed { step } else { stride }
    }
}

/// Learns how UDP-Lite's checksum coverage behaves.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct CoverageLearner {
    regular_packets: u8,
}

impl CoverageLearner {
    const SWITCH_THRESHOLD: u8 = 16;

    /// The behaviour to use for a packet whose coverage is its length, or is unchanged, or neither.
    pub(super) fn observe(&mut self, current: Coverage, is_length: bool, is_unchanged: bool) -> Coverage {
        match current {
            Coverage::Inferred if is_length => return current,
            Coverage::Static if is_unchanged => return current,
            Coverage::Irregular if is_length || is_unchanged => self.regular_packets += 1,
            _ => self.regular_packets = 0,
        }
        match (self.regular_packets >= Self::SWITCH_THRESHOLD, is_length) {
            (false, _) => Coverage::Irregular,
            (true, true) => Coverage::Inferred,
            (true, false) => Coverage::Static,
        }
    }
}
