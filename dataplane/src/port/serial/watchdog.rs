//! Watches the threads of serial lines and radios for stalls.
//!
//! A thread is watched while its device is open, since none of its calls may then block. Opening and closing are
//! not watched: looking up a host or draining a tty can rightly take half a minute, and the link is down meanwhile.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::Wakeup;
use crate::Error;
use crate::stall::StallDetector;

const STALL_LIMIT: Duration = Duration::from_secs(5);

type Watched = Vec<(Arc<Wakeup>, StallDetector)>;

/// Links are built without a dataplane, so there is one list for the process.
fn watched() -> MutexGuard<'static, Watched> {
    static WATCHED: Mutex<Watched> = Mutex::new(Vec::new());
    WATCHED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Watches the calling thread during `work`. If that panics, the thread stays listed, and soon counts as stalled.
pub(super) fn watch<T>(what_it_does: String, wakeup: &Arc<Wakeup>, work: impl FnOnce() -> T) -> T {
    watched().push((wakeup.clone(), StallDetector::new(what_it_does, STALL_LIMIT)));
    let outcome = work();
    watched().retain(|(other, _)| !Arc::ptr_eq(other, wakeup));
    outcome
}

/// Fails if any thread has stalled. Call it several times a second.
pub(crate) fn check_serial_threads(now: Instant) -> Result<(), Error> {
    watched().iter().try_for_each(|(wakeup, detector)| detector.check(&**wakeup, now))
}
