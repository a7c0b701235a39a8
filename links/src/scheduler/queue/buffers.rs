//! The memory of queued packets: reused within a queue, and bounded across the process.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The memory that the packets of all queues together may take.
const PROCESS_LIMIT: usize = 256 << 20;
/// A queue may take this much even when the process is at its limit, so that no link stops.
const GUARANTEED: usize = 16 << 10;
/// Queues report their use in steps of this size, so that workers seldom write the shared counter.
const STEP: usize = 16 << 10;
/// Buffers up to 2 kB are reused. Their capacities are powers of two.
const SIZES: usize = 12;
const MAX_SPARES: usize = 256;

static PROCESS_USE: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub(super) struct Buffers {
    /// By the base-2 logarithm of their capacity.
    spares: [Vec<Vec<u8>>; SIZES],
    in_use: usize,
    /// This queue's part of `PROCESS_USE`.
    reported: usize,
}

impl Buffers {
    pub(super) fn copy(&mut self, bytes: &[u8]) -> Vec<u8> {
        let capacity = bytes.len().next_power_of_two();
        let spare = self.spares.get_mut(capacity.ilog2() as usize).and_then(Vec::pop);
        let mut buffer = spare.unwrap_or_else(|| Vec::with_capacity(capacity));
        buffer.extend_from_slice(bytes);
        self.in_use += buffer.capacity();
        self.report();
        buffer
    }

    pub(super) fn recycle(&mut self, mut buffer: Vec<u8>) {
        self.in_use = self.in_use.saturating_sub(buffer.capacity());
        self.report();
        let spares = self.spares.get_mut(buffer.capacity().max(1).ilog2() as usize);
        if let Some(spares) = spares.filter(|spares| spares.len() < MAX_SPARES) {
            buffer.clear();
            spares.push(buffer);
        }
    }

    pub(super) fn exceeds_process_limit(&self) -> bool {
        self.in_use > GUARANTEED && PROCESS_USE.load(Relaxed) > PROCESS_LIMIT
    }

    fn report(&mut self) {
        if self.in_use.abs_diff(self.reported) >= STEP {
            PROCESS_USE.fetch_add(self.in_use.wrapping_sub(self.reported), Relaxed);
            self.reported = self.in_use;
        }
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        PROCESS_USE.fetch_sub(self.reported, Relaxed);
    }
}
