//! Where packets enter and leave.

pub(crate) mod ethtool;
mod memory;
mod serial;
pub(crate) mod sockets;
pub(crate) mod tun;
pub(crate) mod xdp;
pub(crate) mod xsk;

pub use memory::{MemoryInterface, MemoryPort};
pub use serial::SerialPort;

use crate::batch::Batch;
use crate::doorbell::Pollable;

pub(crate) type Mac = [u8; 6];

pub(crate) const ETHERNET_HEADER_LEN: usize = 14;
/// What a UMEM chunk of 2 kB holds, after the kernel's headroom. Longer frames take the slow path.
pub(crate) const MAX_FRAME: usize = 2048 - 256;
pub(crate) const MAX_PACKET: usize = MAX_FRAME - ETHERNET_HEADER_LEN;

/// The start of an Ethernet header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Macs {
    pub(crate) destination: Mac,
    pub(crate) source: Mac,
}

/// The receiving half of one queue of a port.
pub(crate) trait Receiver: Pollable + Send {
    /// Gives up the last batch, takes the next, and returns the number of its packets.
    fn refill(&mut self) -> usize;

    /// Adds the batch's IP packets, with any link padding, to `batch`.
    fn packets<'a>(&'a mut self, batch: &mut Batch<&'a mut [u8]>);

    /// Whether so much more waits that packets will soon be lost.
    fn has_backlog(&mut self) -> bool;
}

/// The transmitting half of one queue of a port.
pub(crate) trait Transmitter: Send {
    /// Queues an IP packet of up to [`MAX_PACKET`] bytes, and says whether there was room.
    fn send(&mut self, macs: &Macs, packet: &[u8]) -> bool;

    /// Sends what is queued, and says whether all of it has gone.
    fn flush(&mut self) -> bool;
}

/// One queue of a port, which one worker owns.
pub(crate) struct Queue {
    pub(crate) receiver: Box<dyn Receiver>,
    pub(crate) transmitter: Box<dyn Transmitter>,
}
