//! The newest bytes of a stream, within a limit on memory for the whole process.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// With their indexes, this many windows take at most 512 MB. Lanes that find none free go without history.
const MAX_WINDOWS: usize = 1600;
static WINDOWS: AtomicUsize = AtomicUsize::new(0);

/// Positions count the bytes of the stream.
pub(super) struct Window {
    bytes: Vec<u8>,
    /// The position of the first byte held.
    start: usize,
    size: usize,
}

impl Window {
    /// A window that holds at least the last `size` bytes, unless the process has too many.
    pub(super) fn new(size: usize) -> Option<Self> {
        WINDOWS.fetch_update(Relaxed, Relaxed, |count| (count < MAX_WINDOWS).then_some(count + 1)).ok()?;
        Some(Self { bytes: Vec::with_capacity(2 * size.max(super::MAX_INPUT_LEN)), start: 0, size })
    }

    /// The positions of the last `size` bytes.
    #[inline]
    pub(super) fn range(&self) -> Range<usize> {
        let end = self.start + self.bytes.len();
        end.saturating_sub(self.size)..end
    }

    /// All from a position in [`range`](Self::range) on.
    #[inline]
    pub(super) fn from(&self, position: usize) -> &[u8] {
        &self.bytes[position - self.start..]
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        if self.bytes.len() + bytes.len() > self.bytes.capacity() {
            let kept = self.range().start;
            self.bytes.drain(..kept - self.start);
            self.start = kept;
        }
        self.bytes.extend_from_slice(bytes);
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        WINDOWS.fetch_sub(1, Relaxed);
    }
}
