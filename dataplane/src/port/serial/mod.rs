//! The serial port: a thread for each tty or TCP byte stream, which keeps the device open and moves its bytes.

mod device;
#[cfg(test)]
mod tests;
mod watchdog;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use slimwire_links::stream::{Connector, DeviceEnd, Driver, Settings, Stream};
use slimwire_links::{Counter, Setup};
use tracing::{error, info, warn};

use crate::stall::Sleeper;
pub(crate) use watchdog::check_serial_threads;

const REOPEN_DELAY: Duration = Duration::from_millis(500);
/// A device that fails sooner than this has not recovered, so its next opening is not logged.
const RECOVERY: Duration = Duration::from_secs(60);
/// How often to look for room, while the lane is behind.
const BACKLOG_MILLIS: u16 = 5;

/// The driver of real devices. Dropping a stream ends its thread without waiting, since closing a tty can be slow.
#[derive(Clone, Copy, Debug)]
pub struct SerialPort;

impl Driver for SerialPort {
    fn open(&self, settings: &Settings, setup: &Setup) -> Stream {
        spawn(settings, setup).unwrap_or_else(|cause| {
            error!(link = %setup.name, "cannot start the thread for {}: {cause}", settings.device);
            let connector = Connector::new(Waker::noop().clone());
            connector.set_error(Some(cause.to_string()));
            connector.stream()
        })
    }
}

fn spawn(settings: &Settings, setup: &Setup) -> io::Result<Stream> {
    let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
    let wakeup = Arc::new(Wakeup { event, turns: Counter::default() });
    let connector = Connector::new(wakeup.clone().into());
    let stream = connector.stream();
    let thread = Thread {
        settings: settings.clone(),
        name: setup.name.clone(),
        connector,
        lane: setup.waker.clone(),
        wakeup,
    };
    std::thread::Builder::new().name("serial".into()).spawn(move || thread.run())?;
    Ok(stream)
}

/// Interrupts the thread's `poll`.
struct Wakeup {
    event: EventFd,
    /// How often the thread has polled an open device.
    turns: Counter,
}

impl Sleeper for Wakeup {
    fn turns(&self) -> u64 {
        self.turns.get()
    }

    fn rouse(&self) {
        let _ = self.event.write(1);
    }
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.rouse();
    }
}

struct Thread {
    settings: Settings,
    name: Arc<str>,
    connector: Connector,
    lane: Waker,
    wakeup: Arc<Wakeup>,
}

impl Thread {
    fn run(self) {
        let (link, path) = (&*self.name, &self.settings.device);
        let (mut last_logged, mut is_flapping) = (String::new(), false);
        while !self.connector.is_released() {
            let outcome = device::open(&self.settings).and_then(|device| {
                if !is_flapping {
                    info!(link, "opened {path}");
                }
                let opened = Instant::now();
                let serve = || self.serve(&device, self.connector.connect());
                let outcome =
                    watchdog::watch(format!("serves {path} for link {link:?}"), &self.wakeup, serve);
                is_flapping = opened.elapsed() < RECOVERY;
                if !is_flapping {
                    last_logged.clear();
                }
                outcome
            });
            if let Err(error) = outcome {
                self.connector.set_error(Some(error.to_string()));
                if last_logged != error.to_string() {
                    warn!(link, "cannot use {path}, and will keep trying: {error}");
                    last_logged = error.to_string();
                }
            }
            self.lane.wake_by_ref();
            self.pause();
        }
    }

    fn pause(&self) {
        let started = Instant::now();
        while !self.connector.is_released()
            && let Some(left) = REOPEN_DELAY.checked_sub(started.elapsed())
        {
            let _ = poll(&mut [self.wakeup()], left.as_millis() as u16 + 1);
            let _ = self.wakeup.event.read();
        }
    }

    /// Runs until the device fails or the lane lets go of it.
    fn serve(&self, device: &File, mut rings: DeviceEnd) -> io::Result<()> {
        self.lane.wake_by_ref();
        while !self.connector.is_released() && !rings.is_hung_up() {
            self.wakeup.turns.add(1);
            let ready = self.wait(device, &rings)?;
            if ready.contains(PollFlags::POLLIN) {
                if unless_busy(rings.read_from(device))? == Some(0) {
                    return Err(io::Error::other("the far end closed it"));
                }
                self.lane.wake_by_ref();
            } else if ready.intersects(PollFlags::POLLHUP | PollFlags::POLLERR) {
                return Err(io::Error::other("it hung up"));
            }
            if ready.contains(PollFlags::POLLOUT) && unless_busy(rings.write_to(device))? == Some(true) {
                self.lane.wake_by_ref();
            }
        }
        // Send the lane's last bytes, such as a Terminate-Request, if the device takes them at once.
        while unless_busy(rings.write_to(device))? == Some(false) {}
        Ok(())
    }

    fn wait(&self, device: &File, rings: &DeviceEnd) -> io::Result<PollFlags> {
        let (mut wanted, has_room) = (PollFlags::empty(), rings.has_room());
        wanted.set(PollFlags::POLLIN, has_room);
        wanted.set(PollFlags::POLLOUT, rings.is_sending());
        let mut watched = [PollFd::new(device.as_fd(), wanted), self.wakeup()];
        match poll(&mut watched, if has_room { PollTimeout::NONE } else { BACKLOG_MILLIS.into() }) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        if watched[1].any() == Some(true) {
            let _ = self.wakeup.event.read();
        }
        Ok(watched[0].revents().unwrap_or(PollFlags::empty()))
    }

    fn wakeup(&self) -> PollFd<'_> {
        PollFd::new(self.wakeup.event.as_fd(), PollFlags::POLLIN)
    }
}

fn unless_busy<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        other => other.map(Some),
    }
}
