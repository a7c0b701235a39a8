//! The devices through which workers exchange plain packets with the kernel: the TAP device that the tc programs
//! use, and links' own interfaces.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::ops::Range;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::{ETHERNET_HEADER_LEN, MAX_FRAME};
use crate::batch::BATCH;

/// `enum action` of `tc.c`.
#[derive(Clone, Copy)]
pub(crate) enum Action {
    /// The kernel has routed the packet to the link.
    Taken,
    /// The kernel is to receive it on the link's WAN interface.
    Receive,
    /// It is to leave by that interface, without meeting the firewall again.
    Transmit,
}

const LOCALLY_ADMINISTERED: u8 = 2;
/// Stands for the TAP device among links' slots.
const TAP: u64 = u64::MAX;
const LONGEST_READ: usize = ETHERNET_HEADER_LEN + u16::MAX as usize;

/// The TAP device. In place of a destination address, each frame has an [`Action`] and a link's slot.
pub(crate) struct Tap {
    pub(crate) index: u32,
    /// One for each worker.
    pub(crate) queues: Vec<File>,
}

impl Tap {
    pub(crate) fn write(&self, worker: usize, action: Action, slot: u32, packet: &[u8]) -> io::Result<()> {
        let is_ipv4 = packet.first().is_some_and(|byte| byte >> 4 == 4);
        let [type_high, type_low] =
            (if is_ipv4 { libc::ETH_P_IP } else { libc::ETH_P_IPV6 } as u16).to_be_bytes();
        let [a, b, c, d] = slot.to_ne_bytes();
        let header = [LOCALLY_ADMINISTERED, action as u8, a, b, c, d, 0, 0, 0, 0, 0, 0, type_high, type_low];
        (&self.queues[worker]).write_vectored(&[IoSlice::new(&header), IoSlice::new(packet)]).map(drop)
    }
}

/// The TUN device of a link that has an `interface`.
pub(crate) struct LinkInterface {
    pub(crate) index: u32,
    pub(crate) file: File,
}

/// For each worker, the set of devices that it reads.
pub(crate) struct Readers(Vec<Epoll>);

impl Readers {
    pub(crate) fn new(workers: usize) -> io::Result<Self> {
        Ok(Self((0..workers).map(|_| Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)).collect::<Result<_, _>>()?))
    }

    /// Becomes readable when one of the worker's devices is.
    pub(crate) fn of_worker(&self, worker: usize) -> &Epoll {
        &self.0[worker]
    }

    pub(crate) fn add_tap(&self, tap: &Tap) -> io::Result<()> {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, TAP);
        Ok(self.0.iter().zip(&tap.queues).try_for_each(|(set, queue)| set.add(queue, event))?)
    }

    /// The interface is read by the worker that owns its link's first lane.
    pub(crate) fn add_interface(&self, slot: u32, interface: &LinkInterface) -> io::Result<()> {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, slot.into());
        Ok(self.0[slot as usize % self.0.len()].add(&interface.file, event)?)
    }

    pub(crate) fn remove(&self, device: &File) {
        // At most one set has it.
        self.0.iter().for_each(|set| _ = set.delete(device));
    }
}

/// The packets that one worker has read, each with its link's slot.
#[derive(Default)]
pub(crate) struct Inbox {
    /// Empty until the first read.
    buffer: Vec<u8>,
    packets: Vec<(u32, Range<usize>)>,
}

impl Inbox {
    /// Replaces the last batch with the next, and returns the number of its packets.
    pub(crate) fn refill<'a>(
        &mut self,
        devices: &Epoll,
        tap_queue: Option<&'a File>,
        interface_of: impl Fn(u32) -> Option<&'a File>,
    ) -> usize {
        self.packets.clear();
        let mut events = [EpollEvent::empty(); BATCH / 4];
        let ready = devices.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        for event in &events[..ready] {
            let slot = u32::try_from(event.data()).ok();
            if let Some(device) = slot.map_or(tap_queue, &interface_of) {
                self.read(device, slot, BATCH / ready);
            }
        }
        self.packets.len()
    }

    pub(crate) fn packets(&self) -> impl Iterator<Item = (u32, &[u8])> {
        self.packets.iter().map(|(slot, range)| (*slot, &self.buffer[range.clone()]))
    }

    /// Reads a link's interface, or the TAP device if there is no `slot`.
    fn read(&mut self, mut device: &File, slot: Option<u32>, limit: usize) {
        self.buffer.resize(BATCH * MAX_FRAME + LONGEST_READ, 0);
        for _ in 0..limit {
            let start = self.packets.last().map_or(0, |(_, last)| last.end);
            let Some(room) = self.buffer.get_mut(start..start + LONGEST_READ) else { return };
            let Ok(len) = device.read(room) else { return };
            match (slot, &room[..len]) {
                (Some(slot), _) => self.packets.push((slot, start..start + len)),
                (None, &[LOCALLY_ADMINISTERED, action, a, b, c, d, ..])
                    if action == Action::Taken as u8 && len > ETHERNET_HEADER_LEN =>
                {
                    self.packets
                        .push((u32::from_ne_bytes([a, b, c, d]), start + ETHERNET_HEADER_LEN..start + len));
                }
                // The host's own chatter on the device.
                (None, _) => {}
            }
        }
    }
}
