//! Weighs the heap.

use std::alloc::System;

#[global_allocator]
static HEAP: cap::Cap<System> = cap::Cap::new(System, usize::MAX);

/// What `work` gives, and how many more bytes are allocated after it.
pub(crate) fn growth<R>(work: impl FnOnce() -> R) -> (R, isize) {
    let before = HEAP.allocated();
    let result = work();
    (result, HEAP.allocated() as isize - before as isize)
}
