//! The thread that reads what the kernel has for us, so that workers need make no system call to find out.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::doorbell::Doorbell;
use crate::port::sockets::Sockets;
use crate::port::{BATCH, Pollable};
use crate::worker::{Message, Shared};
use slimwire_links::DropReason;
use slimwire_links::Envelope;

const BUFFER_LEN: usize = Envelope::HEADROOM + u16::MAX as usize;

/// The sockets that the thread reads, besides the TUN device.
pub(crate) struct Listeners {
    sockets: Mutex<Arc<Sockets>>,
    pub(crate) doorbell: Doorbell,
}

impl Listeners {
    pub(crate) fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self { sockets: Mutex::default(), doorbell: Doorbell::new()? }))
    }

    pub(crate) fn replace(&self, sockets: Arc<Sockets>) {
        *self.sockets.lock().unwrap_or_else(PoisonError::into_inner) = sockets;
        self.doorbell.ring();
    }

    /// Runs until the dataplane stops. All goes to the first worker, which keeps it in order.
    pub(crate) fn run(&self, shared: &Shared) {
        let Some(mut tun) = shared.tun.as_ref() else { return };
        let mailbox = &shared.workers[0].mailbox;
        let pass_on = |message, packet: &[u8]| {
            if !mailbox.put(message, packet) {
                shared.counters.dropped(DropReason::QueueFull);
            }
        };
        let mut buffer = vec![0; BUFFER_LEN];
        while self.doorbell.arm() && !shared.stopping.load(Ordering::Relaxed) {
            let sockets = self.sockets.lock().unwrap_or_else(PoisonError::into_inner).clone();
            let fds =
                sockets.listeners().map(|socket| socket.as_fd()).chain([self.doorbell.fd(), tun.as_fd()]);
            let mut set: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            // An interruption only ends the sleep early.
            let _ = poll(&mut set, PollTimeout::NONE);
            self.doorbell.disarm();

            for (socket, _) in sockets.listeners().zip(&set).filter(|(_, entry)| entry.any() == Some(true)) {
                for _ in 0..BATCH {
                    let Ok(packet) = socket.receive(&mut buffer) else { break };
                    pass_on(Message::FromSocket, packet);
                }
            }
            for _ in 0..BATCH {
                match tun.read(&mut buffer) {
                    Ok(len) => pass_on(Message::FromTun, &buffer[..len]),
                    Err(error) if error.raw_os_error() == Some(libc::EBADFD) => {
                        return tracing::error!("the slow path's TUN device has been deleted");
                    }
                    Err(_) => break,
                }
            }
            mailbox.doorbell.ring();
        }
    }
}
