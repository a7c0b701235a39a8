//! When to change the control fields that the compressor is free to choose. Each change costs several long headers.

/// Finds the step by which the acknowledgement number moves (RFC 6846 §6.4.8.2).
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct StrideLearner {
    candidate: u16,
    votes: u8,
}

impl StrideLearner {
    /// The scaled number reaches 12 strides ahead, which must last for three packets.
    const MAX_STRIDES: u16 = 4;
    const SWITCH_THRESHOLD: u8 = 4;

    /// The stride to use after an acknowledgement that moved by `step`.
    #[inline(always)]
    pub(super) fn observe(&mut self, stride: u16, step: i64) -> u16 {
        let Ok(step @ 1..) = u16::try_from(step) else { return stride };
        let measures = |unit: u16, step: u16| {
            step.checked_rem(unit) == Some(0) && (1..=Self::MAX_STRIDES).contains(&(step / unit))
        };
        if step == stride || measures(stride, step) {
            self.votes = self.votes.saturating_sub(1);
            return stride;
        }
        if measures(self.candidate, step) || measures(step, self.candidate) {
            *self = Self { candidate: self.candidate.min(step), votes: self.votes + 1 };
        } else {
            *self = Self { candidate: step, votes: 1 };
        }
        if self.votes < Self::SWITCH_THRESHOLD { stride } else { std::mem::take(self).candidate }
    }
}

/// Keeps `ecn_used` on while the ECN bits change. Bits that stay as they are cost nothing without it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct EcnLearner {
    packets_left: u8,
}

impl EcnLearner {
    /// How many packets without a change turn `ecn_used` off. It costs a byte a packet, and turning it off and on again
    /// costs about 30 bytes.
    const IDLE_PACKETS: u8 = 24;

    /// Whether to use it. It must be used while a change is repeated.
    #[inline]
    pub(super) fn observe(&mut self, has_changed: bool, is_repeated: bool) -> bool {
        self.packets_left =
            if has_changed { Self::IDLE_PACKETS } else { self.packets_left.saturating_sub(1) };
        self.packets_left > 0 || is_repeated
    }
}
