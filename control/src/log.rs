//! The daemon's log. Writing to it never blocks, so a full pipe on standard error cannot stall a thread that
//! traffic depends on. Lines queue for a thread of their own, and those that do not fit are dropped and counted.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

/// Enough for a line about each of 10,000 links that go down together.
const MAX_QUEUED_BYTES: usize = 2 << 20;

static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: VecDeque::new(), bytes: 0 });
static QUEUE_CHANGED: Condvar = Condvar::new();
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// It includes the line that is being written.
    bytes: usize,
}

/// A handle to the log. Each call of `write` is one line.
#[derive(Clone, Copy)]
pub struct Log(());

impl Log {
    /// Starts the thread that copies the log to standard error. Call it once.
    pub fn start() -> io::Result<Self> {
        thread::Builder::new().name("log".into()).spawn(copy_to_stderr)?;
        Ok(Self(()))
    }

    /// Waits until the queued lines have been written, or until the timeout.
    pub fn drain(self, timeout: Duration) {
        drop(QUEUE_CHANGED.wait_timeout_while(queue(), timeout, |queue| queue.bytes > 0));
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = queue();
        if queue.bytes + line.len() > MAX_QUEUED_BYTES {
            DROPPED_LINES.fetch_add(1, Ordering::Relaxed);
        } else {
            queue.bytes += line.len();
            queue.lines.push_back(line.to_vec());
            QUEUE_CHANGED.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// How many lines did not fit in the queue, or could not be written.
pub(crate) fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Ordering::Relaxed)
}

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn copy_to_stderr() {
    let mut reported = 0;
    loop {
        let waited = QUEUE_CHANGED.wait_while(queue(), |queue| queue.lines.is_empty());
        let line = waited.unwrap_or_else(PoisonError::into_inner).lines.pop_front().unwrap_or_default();
        let is_written = io::stderr().write_all(&line).is_ok();
        DROPPED_LINES.fetch_add((!is_written).into(), Ordering::Relaxed);
        let is_empty = {
            let mut queue = queue();
            queue.bytes -= line.len();
            queue.bytes == 0
        };
        let dropped = dropped_lines();
        if is_written && is_empty && dropped > reported {
            tracing::warn!(
                "{} log lines were dropped, since standard error did not take them",
                dropped - reported
            );
            reported = dropped;
        }
        QUEUE_CHANGED.notify_all();
    }
}
