//! Ports in memory, for tests, benchmarks and the demo. They need no privileges.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::{BATCH, Macs, Pollable, Queue, Receiver, Transmitter};
use crate::mailbox::{Batch, Draft, Mailbox};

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
    /// Packets that arrive over and over, as fast as they are taken.
    tape: Option<Arc<[Vec<u8>]>>,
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
        Self { tape: Some(packets), ..Self::pair().0 }
    }

    /// Sends a packet, and says whether there was room.
    pub fn send(&mut self, packet: &[u8]) -> bool {
        self.send_batch([packet]) == 1
    }

    /// Sends packets until there is no room, and returns their number.
    pub fn send_batch<'a>(&mut self, packets: impl IntoIterator<Item = &'a [u8]>) -> usize {
        let mut draft = Draft::default();
        let sent = packets.into_iter().take_while(|packet| self.outgoing.add(&mut draft, (), packet)).count();
        self.outgoing.send(&mut draft);
        sent
    }

    /// Passes a batch of the packets that have arrived to `each`, and returns their number.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        let mut batch = Batch::default();
        let count = self.incoming.refill(&mut batch);
        batch.for_each(|(), packet| each(packet));
        self.incoming.give_back(&mut batch);
        count
    }

    /// Sleeps until a packet arrives, or for `timeout`.
    pub fn wait(&self, timeout: Duration) {
        if self.incoming.arm() {
            // An interruption only ends the sleep early.
            let _ =
                ppoll(&mut [PollFd::new(self.incoming.fd(), PollFlags::POLLIN)], Some(timeout.into()), None);
        }
        self.incoming.disarm();
    }

    pub(crate) fn into_queue(self) -> Queue {
        let Self { incoming, outgoing, tape } = self;
        match tape {
            Some(packets) => Queue {
                receiver: Box::new(Tape { silence: incoming, packets, batch: 0..0, frame: Vec::new() }),
                transmitter: Box::new(Bin(Vec::new())),
            },
            None => Queue {
                receiver: Box::new(Inlet(incoming, Batch::default())),
                transmitter: Box::new(Outlet(outgoing, Draft::default())),
            },
        }
    }
}

struct Inlet(Arc<Mailbox<()>>, Batch<()>);

impl Pollable for Inlet {
    fn fd(&self) -> BorrowedFd<'_> {
        self.0.fd()
    }

    fn arm(&self) -> bool {
        self.0.arm()
    }

    fn disarm(&self) {
        self.0.disarm();
    }
}

impl Receiver for Inlet {
    fn refill(&mut self) -> usize {
        self.0.refill(&mut self.1)
    }

    fn for_each(&mut self, each: &mut dyn FnMut(&mut [u8])) {
        self.1.for_each(|(), packet| each(packet));
    }

    fn has_backlog(&mut self) -> bool {
        self.0.has_backlog()
    }
}

struct Outlet(Arc<Mailbox<()>>, Draft<()>);

impl Transmitter for Outlet {
    fn send(&mut self, _macs: &Macs, packet: &[u8]) -> bool {
        self.0.add(&mut self.1, (), packet)
    }

    fn flush(&mut self) -> bool {
        self.0.send(&mut self.1);
        true
    }
}

struct Tape {
    /// What to sleep on if there are no packets.
    silence: Arc<Mailbox<()>>,
    packets: Arc<[Vec<u8>]>,
    batch: Range<usize>,
    /// Stands for the frame that a NIC would write.
    frame: Vec<u8>,
}

impl Pollable for Tape {
    fn fd(&self) -> BorrowedFd<'_> {
        self.silence.fd()
    }
}

impl Receiver for Tape {
    fn refill(&mut self) -> usize {
        let start = self.batch.end.checked_rem(self.packets.len()).unwrap_or(0);
        self.batch = start..self.packets.len().min(start + BATCH);
        self.batch.len()
    }

    fn for_each(&mut self, each: &mut dyn FnMut(&mut [u8])) {
        for packet in &self.packets[self.batch.clone()] {
            self.frame.clone_from(packet);
            each(&mut self.frame);
        }
    }

    fn has_backlog(&mut self) -> bool {
        false
    }
}

/// Stands for the frame that a NIC would read.
struct Bin(Vec<u8>);

impl Transmitter for Bin {
    fn send(&mut self, _macs: &Macs, packet: &[u8]) -> bool {
        packet.clone_into(&mut self.0);
        true
    }

    fn flush(&mut self) -> bool {
        true
    }
}
