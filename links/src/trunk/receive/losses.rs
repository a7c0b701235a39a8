//! Counts a missing bundle as lost only once it can no longer be merely late.

use std::time::Duration;

use slimwire_codecs::Time;

use crate::{Counters, Event};

/// A missing bundle is counted after one to two of these.
const PATIENCE: Duration = Duration::from_millis(250);
/// Loss is reported in packets of a call, which sends this often.
const VOICE_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(in crate::trunk) struct Losses {
    /// The bundles that went missing before and since `aged`.
    missing: [u64; 2],
    aged: Time,
    last_bundle: Time,
}

impl Losses {
    #[inline]
    pub(super) fn note_bundle(&mut self, now: Time) {
        self.last_bundle = now;
    }

    pub(super) fn silence_before(&self, arrived: Time) -> Duration {
        arrived.since(self.last_bundle)
    }

    /// Returns the length of the loss: in bundles or in packets of a call, whichever is fewer.
    pub(super) fn note_missing(&mut self, missing: u32, silence: Duration) -> u8 {
        self.missing[1] += u64::from(missing);
        let packets = silence.as_micros().div_ceil(VOICE_INTERVAL.as_micros());
        packets.min(missing.into()).clamp(1, u8::MAX.into()) as u8
    }

    pub(super) fn note_found(&mut self) {
        if let Some(missing) = self.missing.iter_mut().rev().find(|missing| **missing > 0) {
            *missing -= 1;
        }
    }

    pub(in crate::trunk) fn is_settled(&self) -> bool {
        self.missing == [0; 2]
    }

    /// Counts what has been missing for long enough. Call it a few times a second.
    pub(in crate::trunk) fn age(&mut self, now: Time, counters: &Counters) {
        if now >= self.aged + PATIENCE {
            if self.missing[0] > 0 {
                counters.event(Event::BundlesLost, self.missing[0]);
            }
            (self.missing, self.aged) = ([self.missing[1], 0], now);
        }
    }
}
