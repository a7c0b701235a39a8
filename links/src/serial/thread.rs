//! The thread that keeps a device open, and moves bytes between it and the lane.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Waker;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tracing::{info, warn};

use super::cable::{DeviceEnd, Patch};
use super::device;
use super::settings::Serial;

const REOPEN_MILLIS: u16 = 500;
/// A device that fails sooner than this has not recovered, so its next opening is no news.
const RECOVERY: Duration = Duration::from_secs(60);
/// How often to look for room, while the lane is behind.
const BACKLOG_MILLIS: u16 = 5;

struct Signals {
    bell: EventFd,
    stopping: AtomicBool,
}

/// The lane's hold on the thread. Dropping it ends the thread, but does not wait: closing a tty can take long.
pub(super) struct Handle(Arc<Signals>);

impl Handle {
    /// Says that there are bytes to write.
    pub(crate) fn ring(&self) {
        let _ = self.0.bell.write(1);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.0.stopping.store(true, SeqCst);
        self.ring();
    }
}

pub(super) fn spawn(link: Serial, name: Arc<str>, patch: Patch, lane: Waker) -> io::Result<Handle> {
    let bell = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
    let signals = Arc::new(Signals { bell, stopping: AtomicBool::new(false) });
    let thread = Thread { link, name, patch, lane, signals: signals.clone() };
    std::thread::Builder::new().name("serial".into()).spawn(move || thread.run())?;
    Ok(Handle(signals))
}

struct Thread {
    link: Serial,
    name: Arc<str>,
    patch: Patch,
    lane: Waker,
    signals: Arc<Signals>,
}

impl Thread {
    fn run(self) {
        let (link, path) = (&*self.name, &self.link.device);
        let (mut last_complaint, mut is_flapping) = (String::new(), false);
        while !self.is_stopping() {
            let outcome = device::open(&self.link).and_then(|device| {
                if !is_flapping {
                    info!(link, "opened {path}");
                }
                let opened = Instant::now();
                let outcome = self.serve(&device, self.patch.connect());
                is_flapping = opened.elapsed() < RECOVERY;
                if !is_flapping {
                    last_complaint.clear();
                }
                outcome
            });
            self.lane.wake_by_ref();
            if let Err(error) = outcome
                && last_complaint != error.to_string()
            {
                warn!(link, "cannot use {path}, and will keep trying: {error}");
                last_complaint = error.to_string();
            }
            if !self.is_stopping() {
                let _ = poll(&mut [self.bell()], REOPEN_MILLIS);
                let _ = self.signals.bell.read();
            }
        }
    }

    /// Runs until the device fails or the lane goes.
    fn serve(&self, device: &File, mut cable: DeviceEnd) -> io::Result<()> {
        self.lane.wake_by_ref();
        while !self.is_stopping() {
            let ready = self.wait(device, &cable)?;
            if ready.contains(PollFlags::POLLIN) {
                if unless_busy(cable.read_from(device))? == Some(0) {
                    return Err(io::Error::other("the far end closed it"));
                }
                self.lane.wake_by_ref();
            } else if ready.intersects(PollFlags::POLLHUP | PollFlags::POLLERR) {
                return Err(io::Error::other("it hung up"));
            }
            if ready.contains(PollFlags::POLLOUT) && unless_busy(cable.write_to(device))? == Some(true) {
                self.lane.wake_by_ref();
            }
        }
        // The lane's last words, if the device takes them at once.
        while unless_busy(cable.write_to(device))? == Some(false) {}
        Ok(())
    }

    fn wait(&self, device: &File, cable: &DeviceEnd) -> io::Result<PollFlags> {
        let (mut wanted, has_room) = (PollFlags::empty(), cable.has_room());
        wanted.set(PollFlags::POLLIN, has_room);
        wanted.set(PollFlags::POLLOUT, cable.is_sending());
        let mut watched = [PollFd::new(device.as_fd(), wanted), self.bell()];
        match poll(&mut watched, if has_room { PollTimeout::NONE } else { BACKLOG_MILLIS.into() }) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        if watched[1].any() == Some(true) {
            let _ = self.signals.bell.read();
        }
        Ok(watched[0].revents().unwrap_or(PollFlags::empty()))
    }

    fn bell(&self) -> PollFd<'_> {
        PollFd::new(self.signals.bell.as_fd(), PollFlags::POLLIN)
    }

    fn is_stopping(&self) -> bool {
        self.signals.stopping.load(SeqCst)
    }
}

fn unless_busy<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        other => other.map(Some),
    }
}
