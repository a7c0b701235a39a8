//! The unit in which packets move through a worker.

use arrayvec::ArrayVec;

/// The most packets that a worker takes from one source before it turns to the next.
pub(crate) const BATCH: usize = 64;

/// One item for each packet of a batch. It lives on the stack.
pub(crate) type Batch<T> = ArrayVec<T, BATCH>;

/// Whether a queue that holds `capacity` packets is about to overflow.
pub(crate) fn is_backlog(waiting: usize, capacity: usize) -> bool {
    waiting > capacity / 4 * 3
}
