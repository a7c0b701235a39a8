//! The reconciler's thread: it waits for changes of the host and the links, and detects stalled workers.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

use super::Reconciler;
use crate::doorbell::Pollable;
use crate::host::events::Events;
use crate::worker::Shared;

const TICK: Duration = Duration::from_millis(250);
/// Counted in our own ticks, so that a process that was stopped as a whole does not seem to have stalled.
const STALL_TICKS: u32 = 20;
/// Lets a burst of events become one update.
const SETTLE: Duration = Duration::from_millis(2);

/// The reconciler, for both its thread and the dataplane's callers.
pub(crate) struct Watched {
    reconciler: Mutex<Reconciler>,
    /// The first worker to crash or stall.
    pub(crate) failed_worker: OnceLock<usize>,
}

impl Watched {
    pub(crate) fn new(reconciler: Reconciler) -> Arc<Self> {
        Arc::new(Self { reconciler: reconciler.into(), failed_worker: OnceLock::new() })
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Reconciler> {
        self.reconciler.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Fails open.
    pub(crate) fn fail(&self, worker: usize) {
        if self.failed_worker.set(worker).is_ok() {
            // Before the log, which may be the very thing that the worker is stuck in.
            self.lock().let_go();
            tracing::error!("{}", crate::Error::WorkerFailed(worker));
        }
    }

    /// Runs until the dataplane stops.
    pub(crate) fn run(&self, shared: &Shared, events: Option<&Events>) {
        let mut progress = vec![(0, 0); shared.workers.len()];
        let (mut last_tick, mut last_error) = (Instant::now(), None);
        while sleep(shared, events, TICK.saturating_sub(last_tick.elapsed())) {
            let batch = events.map(Events::drain).unwrap_or_default();
            let mut outcome = self.lock().follow_host(batch);
            if shared.take_link_news() {
                outcome = outcome.and(self.lock().follow_links());
            }
            let is_tick = last_tick.elapsed() >= TICK;
            if is_tick {
                last_tick = Instant::now();
                self.check_progress(shared, &mut progress);
                outcome = outcome.and(self.lock().tick());
            }
            // What failed is tried again at each tick, but reported once.
            match outcome.map_err(|error| error.to_string()) {
                Err(error) if last_error.as_ref() != Some(&error) => {
                    tracing::warn!("{}", last_error.insert(error))
                }
                Ok(()) if is_tick => last_error = None,
                _ => {}
            }
        }
    }

    /// `progress` has each worker's count of turns, and the number of ticks for which that has not changed.
    fn check_progress(&self, shared: &Shared, progress: &mut [(u64, u32)]) {
        for (worker, (handle, (turns, still))) in shared.workers.iter().zip(progress).enumerate() {
            let now = handle.meter.turns.get();
            *still = if std::mem::replace(turns, now) == now { still.saturating_add(1) } else { 0 };
            if *still >= STALL_TICKS {
                self.fail(worker);
            }
        }
    }
}

/// Waits for a change, and returns whether to go on.
fn sleep(shared: &Shared, events: Option<&Events>, timeout: Duration) -> bool {
    let is_stopping = || shared.stopping.load(Ordering::Relaxed);
    if shared.reconciler.arm() && !is_stopping() && !shared.links_changed.load(Ordering::Relaxed) {
        let fds = events.into_iter().flat_map(Events::fds).chain([shared.reconciler.fd()]);
        // An interruption only ends the sleep early.
        let _ = ppoll(
            &mut fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect::<Vec<_>>(),
            Some(timeout.into()),
            None,
        );
    }
    shared.reconciler.disarm();
    std::thread::sleep(SETTLE);
    !is_stopping()
}
