//! Ports in memory, for tests, benchmarks and the demo. They need no privileges.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::{BATCH, Macs, Pollable, Queue, Receiver, Transmitter};
use crate::mailbox::Mailbox;

/// An interface of a router that exists only in memory.
pub struct MemoryInterface {
    pub name: String,
    /// The router's addresses, each with the length of its subnet.
    pub addresses: Vec<IpNet>,
    /// What else is reached through it.
    pub routes: Vec<IpNet>,
    pub mtu: usize,
    /// They are dealt to the workers in turn.
    pub queues: Vec<MemoryPort>,
}

/// One end of a cable that carries IP packets. A clone is the same end.
#[derive(Clone)]
pub struct MemoryPort {
    incoming: Arc<Mailbox<()>>,
    outgoing: Arc<Mailbox<()>>,
    tape: Option<Tape>,
}

/// Packets that arrive over and over, as fast as they are taken.
#[derive(Clone)]
struct Tape {
    packets: Arc<[Vec<u8>]>,
    next: usize,
    /// Stands for the frame that a NIC would write or read.
    frame: Vec<u8>,
}

impl Tape {
    fn load(&mut self, packet: &[u8]) {
        self.frame.clear();
        self.frame.extend_from_slice(packet);
    }

    fn play(&mut self, each: &mut dyn FnMut(&mut [u8])) -> usize {
        let packets = self.packets.clone();
        let batch = &packets[self.next..packets.len().min(self.next + BATCH)];
        for packet in batch {
            self.load(packet);
            each(&mut self.frame);
        }
        self.next = (self.next + batch.len()).checked_rem(packets.len()).unwrap_or(0);
        batch.len()
    }
}

impl MemoryPort {
    /// The two ends of a new cable.
    ///
    /// # Panics
    /// If the process has no file descriptor left.
    pub fn pair() -> (Self, Self) {
        let [one, other] = [(); 2].map(|()| Arc::new(Mailbox::new().expect("an eventfd")));
        (
            Self { incoming: one.clone(), outgoing: other.clone(), tape: None },
            Self { incoming: other, outgoing: one, tape: None },
        )
    }

    /// For benchmarks: a router's queue on which `packets` arrive without end, and which discards what it is sent.
    pub fn endless(packets: Arc<[Vec<u8>]>) -> Self {
        Self { tape: Some(Tape { packets, next: 0, frame: Vec::new() }), ..Self::pair().0 }
    }

    /// Sends a packet, and says whether there was room.
    pub fn send(&mut self, packet: &[u8]) -> bool {
        self.send_batch([packet]) == 1
    }

    /// Sends packets until there is no room, and returns their number.
    pub fn send_batch<'a>(&mut self, packets: impl IntoIterator<Item = &'a [u8]>) -> usize {
        let sent = packets.into_iter().take_while(|packet| self.outgoing.put((), packet)).count();
        self.outgoing.doorbell.ring();
        sent
    }

    /// Passes a batch of the packets that have arrived to `each`, and returns their number.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        self.incoming.take(|(), packet| each(packet))
    }

    /// Sleeps until a packet arrives, or for `timeout`.
    pub fn wait(&self, timeout: Duration) {
        if self.arm() {
            // An interruption only ends the sleep early.
            let _ = ppoll(&mut [PollFd::new(self.fd(), PollFlags::POLLIN)], Some(timeout.into()), None);
        }
        self.disarm();
    }

    pub(crate) fn into_queue(self) -> Queue {
        Queue { receiver: Box::new(self.clone()), transmitter: Box::new(self) }
    }
}

impl Pollable for MemoryPort {
    fn fd(&self) -> BorrowedFd<'_> {
        self.incoming.fd()
    }

    fn arm(&self) -> bool {
        self.incoming.arm()
    }

    fn disarm(&self) {
        self.incoming.disarm();
    }
}

impl Receiver for MemoryPort {
    fn receive(&mut self, each: &mut dyn FnMut(&mut [u8])) -> usize {
        match &mut self.tape {
            Some(tape) => tape.play(each),
            None => self.incoming.take(|(), packet| each(packet)),
        }
    }
}

impl Transmitter for MemoryPort {
    fn send(&mut self, _macs: &Macs, packet: &[u8]) -> bool {
        self.tape.as_mut().map(|tape| tape.load(packet)).is_some() || self.outgoing.put((), packet)
    }

    fn flush(&mut self) -> bool {
        self.outgoing.doorbell.ring();
        true
    }
}
