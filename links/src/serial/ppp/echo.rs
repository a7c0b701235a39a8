//! Decides whether the peer is still there, with LCP echoes (RFC 1661 §5.8).

use std::time::Duration;

use slimwire_codecs::Time;

/// The peer is gone once this many echoes in a row have passed without a sign of it.
const MAX_MISSED: u8 = 3;

pub(super) struct Echoes {
    pub(super) due: Time,
    missed: u8,
    /// Our own echo has come back, so a valid frame may be our own too.
    is_looped_back: bool,
}

impl Echoes {
    pub(super) const OFF: Self = Self::starting_at(Time::NEVER);

    pub(super) const fn starting_at(due: Time) -> Self {
        Self { due, missed: 0, is_looped_back: false }
    }

    /// Any valid frame proves that the peer is alive: on a busy line, its echo replies may wait behind its data.
    pub(super) fn note_frame(&mut self) {
        if !self.is_looped_back {
            self.missed = 0;
        }
    }

    pub(super) fn note_reply(&mut self) {
        (self.missed, self.is_looped_back) = (0, false);
    }

    pub(super) fn note_loop(&mut self) {
        self.is_looped_back = true;
    }

    /// Called when an echo is due. It returns false if the peer is gone.
    pub(super) fn advance(&mut self, now: Time, interval: Duration) -> bool {
        self.due = now + interval;
        self.missed = self.missed.saturating_add(1);
        self.missed <= MAX_MISSED
    }
}
