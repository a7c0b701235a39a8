//! Waking a thread that sleeps in `poll`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam::utils::CachePadded;
use nix::sys::eventfd::{EfdFlags, EventFd};
use slimwire_links::Counter;

/// Something that a thread can sleep on.
pub(crate) trait Pollable {
    /// Becomes readable when there is work, once armed.
    fn fd(&self) -> BorrowedFd<'_>;

    /// Prepares for sleep, and says whether there is still no work.
    fn arm(&self) -> bool {
        true
    }

    /// Undoes [`arm`](Self::arm).
    fn disarm(&self) {}
}

/// Wakes one thread. Ringing it costs no system call while that thread is awake.
pub(crate) struct Doorbell {
    event: EventFd,
    armed: CachePadded<AtomicBool>,
    times_armed: Counter,
}

impl Doorbell {
    pub(crate) fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self { event, armed: CachePadded::default(), times_armed: Counter::default() })
    }

    /// How often the thread has been about to sleep.
    pub(crate) fn times_armed(&self) -> u64 {
        self.times_armed.get()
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
        self.times_armed.add(1);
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
