//! Where packets enter and leave.

pub(crate) mod bpf;
pub(crate) mod ethtool;
pub(crate) mod kernel_path;
mod memory;
mod serial;
pub(crate) mod sockets;
pub(crate) mod tun;
pub(crate) mod xsk;

pub use memory::{MemoryInterface, MemoryPort};
pub use serial::SerialPort;
pub(crate) use serial::check_serial_threads;

use crate::batch::Batch;
use crate::doorbell::Pollable;

pub(crate) type Mac = [u8; 6];

pub(crate) const ETHERNET_HEADER_LEN: usize = 14;
/// What a UMEM chunk of 2 kB holds, after the kernel's headroom. Longer frames take the slow path.
pub(crate) const MAX_FRAME: usize = 2048 - 256;
pub(crate) const MAX_PACKET: usize = MAX_FRAME - ETHERNET_HEADER_LEN;

/// The name of the interface with this index, if there is one now.
pub(crate) fn interface_name(index: u32) -> Option<String> {
    // nix reports a missing interface as an empty name.
    nix::net::if_::if_indextoname(index).ok()?.into_string().ok().filter(|name| !name.is_empty())
}

/// The start of an Ethernet header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Macs {
    pub(crate) destination: Mac,
    pub(crate) source: Mac,
    pub(crate) tags: VlanTags,
}

/// An 802.1Q or 802.1ad tag, with priority zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub(crate) struct VlanTag {
    pub(crate) ethertype: u16,
    pub(crate) id: u16,
}

impl VlanTag {
    pub(crate) const LEN: usize = 4;
}

/// Up to two tags, the outer one first. An unused place is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub(crate) struct VlanTags([VlanTag; 2]);

impl VlanTags {
    /// These tags within an `outer` one, if there is room for it.
    pub(crate) fn inside(self, outer: VlanTag) -> Option<Self> {
        (self.0[1] == VlanTag::default()).then_some(Self([outer, self.0[0]]))
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &VlanTag> {
        self.0.iter().take_while(|tag| tag.ethertype != 0)
    }

    pub(crate) fn wire_len(&self) -> usize {
        self.iter().count() * VlanTag::LEN
    }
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
