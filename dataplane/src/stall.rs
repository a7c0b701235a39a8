//! Detects a stalled helper thread: the reconciler, or the reader of the slow path.
//!
//! Such a thread arms its doorbell each time round its loop. So the detector rings the doorbell, and expects it to
//! be armed again.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::Error;
use crate::doorbell::Doorbell;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// A gap between two checks counts for at most this long, so that a process which was suspended as a whole does not
/// seem to have stalled.
const MAX_GAP: Duration = Duration::from_millis(500);

pub(crate) struct StallDetector {
    thread: &'static str,
    limit: Duration,
    last_check: Mutex<Check>,
}

struct Check {
    time: Instant,
    times_armed: u64,
    stalled_for: Duration,
}

impl StallDetector {
    pub(crate) fn new(thread: &'static str, limit: Duration) -> Self {
        let last_check = Check { time: Instant::now(), times_armed: 0, stalled_for: Duration::ZERO }.into();
        Self { thread, limit, last_check }
    }

    /// Fails if the thread has not gone round its loop for the whole limit. Call it several times a second.
    pub(crate) fn check(&self, doorbell: &Doorbell, now: Instant) -> Result<(), Error> {
        let mut last = self.last_check.lock().unwrap_or_else(PoisonError::into_inner);
        let gap = now.saturating_duration_since(last.time);
        if gap >= CHECK_INTERVAL {
            let times_armed = doorbell.times_armed();
            let has_run = times_armed != last.times_armed;
            let stalled_for = if has_run { Duration::ZERO } else { last.stalled_for + gap.min(MAX_GAP) };
            *last = Check { time: now, times_armed, stalled_for };
            doorbell.ring();
        }
        if last.stalled_for < self.limit { Ok(()) } else { Err(Error::ThreadStalled(self.thread)) }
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
