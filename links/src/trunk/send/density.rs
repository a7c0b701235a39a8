//! Estimates how many packets would share a bundle, whether or not they are made to wait.

use std::time::Duration;

use slimwire_codecs::Time;

/// The average is kept in parts of this many to a packet.
const SCALE: usize = 256;
/// Each window counts for one part in this many.
const SMOOTHING: usize = 8;
/// More packets than this in a window change no decision.
const MAX_COUNT: usize = 64;

pub(super) struct Density {
    /// The window opens with a packet, and lasts as long as that packet may be held.
    window_end: Time,
    count: usize,
    average: usize,
}

impl Density {
    pub(super) fn new() -> Self {
        Self { window_end: Time::ZERO, count: 1, average: SCALE }
    }

    pub(super) fn note(&mut self, now: Time, packets: usize, hold: Duration) {
        if now >= self.window_end {
            self.average = (self.average * (SMOOTHING - 1) + self.count.min(MAX_COUNT) * SCALE) / SMOOTHING;
            (self.window_end, self.count) = (now + hold, 0);
        }
        self.count += packets;
    }

    /// Whether a packet that waits has a fair chance of company.
    pub(super) fn is_worth_waiting(&self) -> bool {
        self.average >= SCALE + SCALE / 16
    }

    /// One packet's share of this many bytes for each bundle.
    pub(super) fn share_of(&self, bytes: usize) -> usize {
        (bytes * SCALE).div_ceil(self.average.max(SCALE))
    }
}
