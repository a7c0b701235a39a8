//! A compressor and a decompressor with a bad link between them.

use std::collections::VecDeque;
use std::time::Duration;

use slimwire_codecs::Time;

use super::ends::{Compress, Decompress, Outcome};

pub(super) struct Path<C, D> {
    pub compressor: C,
    pub decompressor: D,
    /// How long feedback takes to act. Without it, feedback is lost.
    round_trip: Option<Duration>,
    feedback: VecDeque<(Time, Vec<u8>)>,
    pub outcome: Outcome,
}

impl<C: Compress, D: Decompress> Path<C, D> {
    pub(super) fn new(compressor: C, decompressor: D, round_trip: Option<Duration>) -> Self {
        Self { compressor, decompressor, round_trip, feedback: VecDeque::new(), outcome: Outcome::default() }
    }

    pub(super) fn send(&mut self, now: Time, packet: &[u8], is_lost: bool) {
        while let Some((_, elements)) = self.feedback.pop_front_if(|(due, _)| *due <= now) {
            match self.compressor.feedback(now, &elements) {
                true => self.outcome.feedback_accepted += 1,
                false => self.outcome.feedback_refused += 1,
            }
        }
        let (mut wire, mut restored) = ([0; 4096], [0; 4096]);
        let len = self.compressor.compress(now, packet, &mut wire).unwrap_or(0);
        if is_lost {
            return;
        }
        match self.decompressor.decompress(now, &wire[..len], &mut restored) {
            None | Some(0) => self.outcome.discarded += 1,
            Some(len) if restored[..len] == *packet => self.outcome.right += 1,
            Some(_) => self.outcome.wrong += 1,
        }
        let elements = self.decompressor.take_feedback(now);
        if let Some(round_trip) = self.round_trip.filter(|_| !elements.is_empty()) {
            self.feedback.push_back((now + round_trip, elements));
        }
    }
}
