//! A bounded lock-free queue of packets between threads, whose reader can sleep.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::port::{BATCH, Pollable};

const CAPACITY: usize = 2048;
/// A longer packet grows its buffer, once.
const BUFFER_LEN: usize = 2048;

/// Wakes a thread that sleeps in `poll`, and costs no system call while it is awake.
pub(crate) struct Doorbell {
    event: EventFd,
    armed: CachePadded<AtomicBool>,
}

impl Doorbell {
    pub(crate) fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self { event, armed: CachePadded::default() })
    }

    /// To be called after the work is in place.
    pub(crate) fn ring(&self) {
        // With the fence in `arm`: either the sleeper sees the work, or we see the sleeper.
        fence(Ordering::SeqCst);
        if self.armed.load(Ordering::Relaxed) && self.armed.swap(false, Ordering::Relaxed) {
            // It fails only when the count is full, and then the sleeper wakes anyway.
            let _ = self.event.write(1);
        }
    }
}

impl Pollable for Doorbell {
    fn fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }

    fn arm(&self) -> bool {
        self.armed.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        true
    }

    fn disarm(&self) {
        self.armed.store(false, Ordering::Relaxed);
        // Even if nobody rang this time: a late ring may have landed after the last read.
        let _ = self.event.read();
    }
}

/// Packets, each with a label. Buffers go round, so nothing is allocated.
pub(crate) struct Mailbox<Label> {
    full: ArrayQueue<(Label, Vec<u8>)>,
    empty: ArrayQueue<Vec<u8>>,
    pub(crate) doorbell: Doorbell,
}

impl<Label> Mailbox<Label> {
    pub(crate) fn new() -> io::Result<Self> {
        let empty = ArrayQueue::new(CAPACITY);
        while empty.push(Vec::with_capacity(BUFFER_LEN)).is_ok() {}
        Ok(Self { full: ArrayQueue::new(CAPACITY), empty, doorbell: Doorbell::new()? })
    }

    /// Queues a copy of `packet`, and says whether there was room. Ring the doorbell after a batch.
    pub(crate) fn put(&self, label: Label, packet: &[u8]) -> bool {
        let Some(mut buffer) = self.empty.pop() else { return false };
        buffer.clear();
        buffer.extend_from_slice(packet);
        // There are as many places as buffers.
        self.full.push((label, buffer)).is_ok()
    }

    /// Passes a batch to `each`, and returns its size.
    pub(crate) fn take(&self, mut each: impl FnMut(Label, &mut [u8])) -> usize {
        let mut count = 0;
        while count < BATCH
            && let Some((label, mut buffer)) = self.full.pop()
        {
            each(label, &mut buffer);
            let _ = self.empty.push(buffer);
            count += 1;
        }
        count
    }

    pub(crate) fn len(&self) -> usize {
        self.full.len()
    }
}

impl<Label> Pollable for Mailbox<Label> {
    fn fd(&self) -> BorrowedFd<'_> {
        self.doorbell.fd()
    }

    fn arm(&self) -> bool {
        self.doorbell.arm() && self.full.is_empty()
    }

    fn disarm(&self) {
        self.doorbell.disarm();
    }
}
