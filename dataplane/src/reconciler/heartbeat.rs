//! Tells the BPF programs that every worker is running. When that stops, for whatever reason, the programs leave all
//! packets to the kernel, so a stopped or stalled process fails open with no help from a supervisor.

use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use crate::port::bpf::Heartbeat;
use crate::worker::Shared;

const INTERVAL: Duration = Duration::from_millis(200);
/// How long after a worker's last sign of life the programs go on taking packets.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Runs until the dataplane stops. It has a thread of its own, since the reconciler may be busy for seconds.
pub(crate) fn run(shared: &Shared, mut heartbeats: Vec<Heartbeat>) {
    // Each worker's count of turns, and when that last changed.
    let mut progress = vec![(0, Instant::now()); shared.workers.len()];
    while !shared.stopping.load(Ordering::Relaxed) {
        for (worker, (turns, changed)) in shared.workers.iter().zip(&mut progress) {
            if std::mem::replace(turns, worker.meter.turns.get()) != *turns {
                *changed = Instant::now();
            }
        }
        let longest_silence = progress.iter().map(|(_, changed)| changed.elapsed()).max().unwrap_or_default();
        for heartbeat in &mut heartbeats {
            if let Err(error) = heartbeat.beat(TIMEOUT.saturating_sub(longest_silence)) {
                return tracing::error!("cannot send the BPF programs a heartbeat: {error}");
            }
        }
        thread::park_timeout(INTERVAL);
    }
}
