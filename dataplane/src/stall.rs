//! Detects a stalled helper thread: the reconciler, the reader of the slow path, or that of a serial device.
//!
//! Such a thread counts the turns of its loop. When the count stands still, the detector wakes the thread, and
//! expects the count to rise.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::Error;
use crate::doorbell::Doorbell;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// A gap between two checks counts for at most this long, so that a process which was suspended as a whole does not
/// seem to have stalled.
const MAX_GAP: Duration = Duration::from_millis(500);
/// A sleeping thread is woken once this part of its limit has passed, so that idle ones cost little.
const WAKE_AFTER: f32 = 0.2;

/// A thread that sleeps until it has work.
pub(crate) trait Sleeper {
    /// How often it has gone round its loop.
    fn turns(&self) -> u64;

    fn rouse(&self);
}

impl Sleeper for Doorbell {
    fn turns(&self) -> u64 {
        self.times_armed()
    }

    fn rouse(&self) {
        self.ring();
    }
}

pub(crate) struct StallDetector {
    /// What the thread does, to follow "the thread that".
    thread: String,
    limit: Duration,
    last_check: Mutex<Check>,
}

struct Check {
    time: Instant,
    turns: u64,
    stalled_for: Duration,
}

impl StallDetector {
    pub(crate) fn new(thread: impl Into<String>, limit: Duration) -> Self {
        let last_check = Check { time: Instant::now(), turns: 0, stalled_for: Duration::ZERO }.into();
        Self { thread: thread.into(), limit, last_check }
    }

    /// Fails if the thread has not gone round its loop for the whole limit. Call it several times a second.
    pub(crate) fn check(&self, sleeper: &impl Sleeper, now: Instant) -> Result<(), Error> {
        let mut last = self.last_check.lock().unwrap_or_else(PoisonError::into_inner);
        let gap = now.saturating_duration_since(last.time);
        if gap >= CHECK_INTERVAL {
            let turns = sleeper.turns();
            let has_run = turns != last.turns;
            let stalled_for = if has_run { Duration::ZERO } else { last.stalled_for + gap.min(MAX_GAP) };
            *last = Check { time: now, turns, stalled_for };
            if stalled_for >= self.limit.mul_f32(WAKE_AFTER) {
                sleeper.rouse();
            }
        }
        if last.stalled_for < self.limit { Ok(()) } else { Err(Error::ThreadStalled(self.thread.clone())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doorbell::Pollable;

    #[test]
    fn only_a_thread_that_stops_looping_is_stalled() {
        let (detector, doorbell) =
            (StallDetector::new("it", Duration::from_secs(1)), Doorbell::new().unwrap());
        let mut now = Instant::now();
        let mut is_well_after = |millis| {
            now += Duration::from_millis(millis);
            detector.check(&doorbell, now).is_ok()
        };
        for _ in 0..10 {
            doorbell.arm();
            assert!(is_well_after(250));
        }
        assert!(is_well_after(60_000), "a suspended process");
        assert_eq!([250, 250].map(is_well_after), [true, false]);
    }
}
