//! Ports in memory, for tests, benchmarks and the demo. They need no privileges.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ipnet::IpNet;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::{Macs, Queue, Receiver, Transmitter};
use crate::batch::{BATCH, Batch};
use crate::doorbell::{Doorbell, Pollable};
use crate::mailbox::{self, Mail, mailbox};

/// An interface of a router that exists only in memory.
pub struct MemoryInterface {
    pub name: String,
    /// The router's addresses, each with the length of its subnet.
    pub addresses: Vec<IpNet>,
    /// What else is reached through it.
    pub routes: Vec<IpNet>,
    pub mtu: usize,
    /// They are assigned to workers round-robin.
    pub queues: Vec<MemoryPort>,
}

/// One end of a cable that carries IP packets. A clone is the same end.
#[derive(Clone)]
pub struct MemoryPort {
    incoming: Arc<Wire>,
    outgoing: Arc<Wire>,
    /// Packets that arrive over and over, as fast as they are taken.
    tape: Option<Arc<[Vec<u8>]>>,
}

impl MemoryPort {
    /// The two ends of a new cable.
    ///
    /// # Panics
    /// If the process has no file descriptor left.
    pub fn pair() -> (Self, Self) {
        let [one, other] = [(); 2].map(|()| Arc::new(Wire::new()));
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
        let mut sender = self.outgoing.sender();
        let sent = packets.into_iter().take_while(|packet| sender.push((), packet)).count();
        sender.flush();
        sent
    }

    /// Passes a batch of the packets that have arrived to `each`, and returns their number.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        let mut mail = Mail::default();
        let count = self.incoming.receiver().take(&mut mail);
        mail.for_each(|(), packet| each(packet));
        self.incoming.receiver().release(&mut mail);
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
            Some(packets) => {
                let frame_len = packets.iter().map(Vec::len).fold(1, usize::max);
                let frames = vec![0; BATCH * frame_len];
                Queue {
                    receiver: Box::new(Tape { silence: incoming, packets, batch: 0..0, frames, frame_len }),
                    transmitter: Box::new(Sink(vec![0; u16::MAX.into()])),
                }
            }
            None => Queue {
                receiver: Box::new(Inlet(incoming, Mail::default())),
                transmitter: Box::new(Outlet(outgoing)),
            },
        }
    }
}

/// One direction of a cable. Its ends are locked, since the clones of a port share them.
struct Wire {
    sender: Mutex<mailbox::Sender<()>>,
    receiver: Mutex<mailbox::Receiver<()>>,
    doorbell: Arc<Doorbell>,
}

impl Wire {
    fn new() -> Self {
        let doorbell = Arc::new(Doorbell::new().expect("an eventfd"));
        let (sender, receiver) = mailbox(doorbell.clone());
        Self { sender: sender.into(), receiver: receiver.into(), doorbell }
    }

    fn sender(&self) -> MutexGuard<'_, mailbox::Sender<()>> {
        self.sender.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn receiver(&self) -> MutexGuard<'_, mailbox::Receiver<()>> {
        self.receiver.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Pollable for Wire {
    fn fd(&self) -> BorrowedFd<'_> {
        self.doorbell.fd()
    }

    fn arm(&self) -> bool {
        self.doorbell.arm() && self.receiver().is_empty()
    }

    fn disarm(&self) {
        self.doorbell.disarm();
    }
}

struct Inlet(Arc<Wire>, Mail<()>);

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
        let mut receiver = self.0.receiver();
        receiver.release(&mut self.1);
        receiver.take(&mut self.1)
    }

    fn packets<'a>(&'a mut self, batch: &mut Batch<&'a mut [u8]>) {
        self.1.for_each(|(), packet| batch.push(packet));
    }

    fn has_backlog(&mut self) -> bool {
        self.0.receiver().has_backlog()
    }
}

struct Outlet(Arc<Wire>);

impl Transmitter for Outlet {
    fn send(&mut self, _macs: &Macs, packet: &[u8]) -> bool {
        self.0.sender().push((), packet)
    }

    fn flush(&mut self) -> bool {
        self.0.sender().flush();
        true
    }
}

struct Tape {
    /// What to sleep on if there are no packets.
    silence: Arc<Wire>,
    packets: Arc<[Vec<u8>]>,
    batch: Range<usize>,
    /// These stand for the frames that a NIC would write.
    frames: Vec<u8>,
    frame_len: usize,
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

    fn packets<'a>(&'a mut self, batch: &mut Batch<&'a mut [u8]>) {
        let frames = self.frames.chunks_exact_mut(self.frame_len);
        batch.extend(frames.zip(&self.packets[self.batch.clone()]).map(|(frame, packet)| {
            let frame = &mut frame[..packet.len()];
            frame.copy_from_slice(packet);
            frame
        }));
    }

    fn has_backlog(&mut self) -> bool {
        false
    }
}

/// Stands for the frame that a NIC would read.
struct Sink(Vec<u8>);

impl Transmitter for Sink {
    fn send(&mut self, _macs: &Macs, packet: &[u8]) -> bool {
        self.0.get_mut(..packet.len()).map(|frame| frame.copy_from_slice(packet)).is_some()
    }

    fn flush(&mut self) -> bool {
        true
    }
}
