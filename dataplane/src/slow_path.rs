//! The thread that reads what the kernel has for us, so that workers need make no system call to find out.

use std::hash::BuildHasher;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError};

use foldhash::fast::RandomState;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use slimwire_codecs::packet::{Flow, Ip};
use slimwire_links::{DropReason, Envelope};

use crate::batch::BATCH;
use crate::doorbell::{Doorbell, Pollable};
use crate::mailbox::Sender;
use crate::port::sockets::Sockets;
use crate::worker::{ETHERNET_HEADROOM, Message, Shared};

const BUFFER_LEN: usize = Envelope::HEADROOM + u16::MAX as usize;
/// So that the length of the payload and an IP header fits in 16 bits.
const MAX_ETHERNET_PAYLOAD: usize = u16::MAX as usize - ETHERNET_HEADROOM;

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

    /// Runs until the dataplane stops.
    pub(crate) fn run(&self, shared: &Shared) {
        let Some(mut tun) = shared.tun.as_ref() else { return };
        let mut workers = Distributor::new(shared);
        let mut buffer = vec![0; BUFFER_LEN];
        while self.doorbell.arm() && !shared.stopping.load(Ordering::Relaxed) {
            let sockets = self.sockets.lock().unwrap_or_else(PoisonError::into_inner).clone();
            let fds =
                sockets.listeners().map(|socket| socket.as_fd()).chain([self.doorbell.fd(), tun.as_fd()]);
            let fds = fds.chain(sockets.ethernet().map(AsFd::as_fd));
            let mut set: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            // An interruption only ends the sleep early.
            let _ = poll(&mut set, PollTimeout::NONE);
            self.doorbell.disarm();

            for (socket, entry) in sockets.listeners().zip(&set) {
                let is_ready = |event| entry.revents().is_some_and(|events| events.contains(event));
                for _ in (0..BATCH).take_while(|_| is_ready(PollFlags::POLLERR)) {
                    let mut headers = [0; Envelope::HEADROOM];
                    let Ok(report) = socket.receive_error(&mut headers) else { break };
                    report.inspect(|&(error, headers)| workers.push(Message::PathError(error), headers));
                }
                // A receive also clears an error for which the kernel's queue had no room.
                for _ in (0..BATCH).take_while(|_| entry.any() == Some(true)) {
                    let Ok(packet) = socket.receive(&mut buffer) else { break };
                    workers.push(Message::FromSocket, packet);
                }
            }
            for socket in sockets.ethernet().into_iter().cycle().take(BATCH) {
                let Ok(frame) = socket.receive(&mut buffer[ETHERNET_HEADROOM..][..MAX_ETHERNET_PAYLOAD])
                else {
                    break;
                };
                if let Some((from, len)) = frame {
                    workers.push(Message::FromEthernet(from), &buffer[..ETHERNET_HEADROOM + len]);
                }
            }
            for _ in 0..BATCH {
                match tun.read(&mut buffer) {
                    Ok(len) => workers.push(Message::FromTun, &buffer[..len]),
                    Err(error) if error.raw_os_error() == Some(libc::EBADFD) => {
                        return tracing::error!("the slow path's TUN device has been deleted");
                    }
                    Err(_) => break,
                }
            }
            workers.flush();
        }
    }
}

/// Spreads packets over the workers by flow, as a NIC's RSS does, so that each flow stays in order.
struct Distributor<'a> {
    shared: &'a Shared,
    /// By worker.
    mailboxes: Vec<Sender<Message>>,
    hasher: RandomState,
}

impl<'a> Distributor<'a> {
    fn new(shared: &'a Shared) -> Self {
        let mailboxes = (0..shared.workers.len()).map(|worker| shared.connect(worker)).collect();
        Self { shared, mailboxes, hasher: RandomState::default() }
    }

    fn push(&mut self, message: Message, packet: &[u8]) {
        let hash = match message {
            Message::FromEthernet(from) => self.hasher.hash_one(from),
            _ => Ip::new(packet).map_or(0, |ip| self.hasher.hash_one(Flow::of(ip))),
        };
        let worker = hash as usize % self.mailboxes.len();
        if !self.mailboxes[worker].push(message, packet) {
            self.shared.counters.dropped(DropReason::QueueFull);
        }
    }

    fn flush(&mut self) {
        self.mailboxes.iter_mut().for_each(Sender::flush);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

    use super::*;

    /// How many packets of some calls each of three workers is sent.
    fn spread(calls: usize) -> Vec<usize> {
        let shared = Shared::new(&[None; 3], None).unwrap();
        let mut workers = Distributor::new(&shared);
        let packets =
            Traffic::new(1).add(calls, Hosts::EXAMPLE, &Voice::default()).collect(Duration::from_millis(100));
        packets.iter().for_each(|(_, packet)| workers.push(Message::FromTun, packet));
        workers.flush();
        shared.workers.iter().map(|worker| worker.queued()).collect()
    }

    #[test]
    fn flows_are_spread_over_the_workers_and_each_keeps_to_one() {
        assert!(spread(300).iter().all(|&packets| packets > 200));
        assert_eq!(spread(1).iter().filter(|&&packets| packets > 0).count(), 1);
    }
}
