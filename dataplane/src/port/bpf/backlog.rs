//! Counts, in memory shared with the XDP program, the frames that wait in each AF_XDP socket.
//!
//! In zero-copy mode a NIC receives everything into the socket's frames, ARP and SSH included. So the program stops
//! redirecting while too many wait, and a stopped or overloaded worker cannot silence the queue.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

/// `MAX_BACKLOG`.
pub(crate) const MAX_BACKLOG: u32 = 2048;

/// `struct backlog`.
#[repr(C, align(64))]
struct Counts {
    redirected: AtomicU32,
    released: AtomicU32,
    dropped: AtomicU64,
}

/// The `backlogs` map.
pub(super) struct Backlogs(NonNull<[Counts]>);

// SAFETY: it points at atomics, which stay mapped until it is dropped.
unsafe impl Send for Backlogs {}
// SAFETY: as above.
unsafe impl Sync for Backlogs {}

impl Backlogs {
    /// The kernel refuses a length that the map does not have.
    pub(super) fn map(fd: BorrowedFd<'_>, sockets: usize) -> io::Result<Arc<Self>> {
        let len = NonZeroUsize::new(sockets * size_of::<Counts>()).ok_or(io::ErrorKind::InvalidInput)?;
        // SAFETY: the kernel chooses the address, so the mapping replaces nothing.
        let start = unsafe {
            mmap(None, len, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED, fd, 0)
        }?;
        Ok(Arc::new(Self(NonNull::slice_from_raw_parts(start.cast(), sockets))))
    }
}

impl Drop for Backlogs {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and every reference into it borrows `self`.
        let _ = unsafe { munmap(self.0.cast(), self.0.len() * size_of::<Counts>()) };
    }
}

/// The counts of one socket.
#[derive(Clone)]
pub(crate) struct Backlog {
    all: Arc<Backlogs>,
    socket: usize,
}

impl Backlog {
    /// Starts afresh, for a new socket.
    pub(super) fn new(all: Arc<Backlogs>, socket: usize) -> Self {
        let backlog = Self { all, socket };
        backlog.clear();
        backlog.counts().dropped.store(0, Relaxed);
        backlog
    }

    /// The worker has given this many frames back to the kernel.
    #[inline]
    pub(crate) fn release(&self, frames: usize) {
        let released = &self.counts().released;
        released.store(released.load(Relaxed).wrapping_add(frames as u32), Relaxed);
    }

    /// The socket is empty. This also forgets any frame that the kernel dropped after it was counted.
    #[inline]
    pub(crate) fn clear(&self) {
        let Counts { redirected, released, .. } = self.counts();
        if released.load(Relaxed) != redirected.load(Relaxed) {
            released.store(redirected.load(Relaxed), Relaxed);
        }
    }

    /// How many frames the program has dropped because the backlog was full.
    pub(crate) fn dropped(&self) -> u64 {
        self.counts().dropped.load(Relaxed)
    }

    #[inline]
    fn counts(&self) -> &Counts {
        // SAFETY: the mapping is page-aligned and lives as long as `all`, and any bytes are valid counts.
        unsafe { &self.all.0.as_ref()[self.socket] }
    }
}
