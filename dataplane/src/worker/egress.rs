//! Stage 6: the ways out of a worker, which are ports, other workers, the kernel and an application.

use std::io::{self, Write};
use std::sync::Arc;

use slimwire_codecs::packet::Ip;
use slimwire_links::DropReason;

use super::parse::Packet;
use super::shared::{LaneId, Message, Shared, Task};
use crate::Application;
use crate::mailbox::Sender;
use crate::port::kernel_path::Action;
use crate::port::{Macs, Transmitter};
use crate::routing::{Hop, Tables, Verdict};

/// Where a forwardable plain packet goes next.
#[derive(Clone, Copy)]
pub(super) enum Forwarding {
    /// Into the link with this slot.
    Link(u32),
    /// Out of a port, if it is no longer than `mtu`.
    Port { port: u8, macs: Macs, mtu: u32 },
    /// By the next hop that its flow's hash chooses.
    Multipath,
    /// Into the kernel, through the slow path's device.
    Kernel,
    /// Into the kernel, as if it had arrived on the WAN interface of the link with this slot.
    Wan(u32),
    /// Into the kernel, through the own interface of the link with this slot.
    Interface(u32),
}

impl Forwarding {
    pub(super) fn of(verdict: &Verdict) -> Self {
        match (verdict.link, verdict.hop.and_then(|hop| Some((hop.frame?, hop.path.mtu)))) {
            (Some(slot), _) if !verdict.is_protected => Self::Link(slot),
            _ if verdict.is_multipath => Self::Multipath,
            (None, Some(((port, macs), mtu))) => Self::Port { port, macs, mtu: mtu as u32 },
            _ => Self::Kernel,
        }
    }
}

/// This worker's transmit queue on a port.
pub(super) struct TxQueue {
    transmitter: Box<dyn Transmitter>,
    /// The frames queued since the last flush.
    frames: u64,
    /// Whether the last flush left frames that the driver had not taken.
    is_behind: bool,
}

impl TxQueue {
    #[inline(always)]
    pub(super) fn send(&mut self, macs: &Macs, packet: &[u8]) -> Result<(), DropReason> {
        if !self.transmitter.send(macs, packet) {
            self.is_behind = true;
            return Err(DropReason::PortFull);
        }
        self.frames += 1;
        Ok(())
    }
}

pub(super) struct Egress {
    pub(super) me: usize,
    pub(super) shared: Arc<Shared>,
    pub(super) application: Option<Box<dyn Application>>,
    /// By port.
    queues: Vec<Option<TxQueue>>,
    /// By worker, this one included.
    mailboxes: Vec<Sender<Message>>,
}

impl Egress {
    pub(super) fn new(me: usize, shared: Arc<Shared>) -> Self {
        let mailboxes = (0..shared.workers.len()).map(|worker| shared.connect(worker)).collect();
        Self { me, shared, application: None, queues: Vec::new(), mailboxes }
    }

    pub(super) fn set_transmitter(&mut self, port: usize, transmitter: Option<Box<dyn Transmitter>>) {
        self.queues.resize_with(self.queues.len().max(port + 1), || None);
        self.queues[port] =
            transmitter.map(|transmitter| TxQueue { transmitter, frames: 0, is_behind: false });
    }

    /// Forwards a plain packet by one hop, or leaves it to the kernel if it needs more than that.
    #[inline(always)]
    pub(super) fn forward(
        &mut self,
        tables: &Tables,
        forwarding: &Forwarding,
        packet: &mut Packet<'_>,
    ) -> Result<(), DropReason> {
        match forwarding {
            Forwarding::Port { port, macs, mtu }
                if packet.is_forwardable && packet.bytes().len() <= *mtu as usize =>
            {
                packet.decrement_ttl();
                self.transmit(tables, (*port, macs), packet.bytes(), 1)
            }
            Forwarding::Link(slot) if packet.is_forwardable => {
                packet.decrement_ttl();
                self.send_into_link(tables, *slot, packet.ip())
            }
            _ => self.forward_slowly(tables, forwarding, packet),
        }
    }

    #[inline(never)]
    fn forward_slowly(
        &mut self,
        tables: &Tables,
        forwarding: &Forwarding,
        packet: &mut Packet<'_>,
    ) -> Result<(), DropReason> {
        match *forwarding {
            Forwarding::Multipath => {
                self.forward(tables, &Forwarding::of(&tables.look_up_flow(packet.ip())), packet)
            }
            Forwarding::Wan(slot) => self.give_to_wan(tables, Action::Receive, slot, packet.bytes()),
            Forwarding::Interface(slot) => self.give_to_host(tables, slot, packet.bytes()),
            _ => self.give_to_kernel(packet.bytes()),
        }
    }

    /// Even a lane of this worker gets the packet by mailbox, since the caller may be a lane too.
    #[inline(never)]
    fn send_into_link(&mut self, tables: &Tables, slot: u32, packet: Ip<'_>) -> Result<(), DropReason> {
        let link = tables.links.get(slot).ok_or(DropReason::LinkChanged)?;
        self.hand_over(
            tables,
            LaneId::new(link, link.opener.lane_for_packet(packet)),
            Task::Send,
            [packet.bytes()],
        );
        Ok(())
    }

    /// Sends a packet of our own to its next hop: out of a port if it can, and else through a kernel socket.
    #[inline(always)]
    pub(super) fn send_by(
        &mut self,
        tables: &Tables,
        hop: &Hop,
        packet: Ip<'_>,
        carried: u16,
    ) -> Result<(), DropReason> {
        match &hop.frame {
            Some((port, macs)) if packet.bytes().len() <= hop.path.mtu => {
                self.transmit(tables, (*port, macs), packet.bytes(), carried)
            }
            _ => tables
                .sockets
                .send(packet, tables.socket_interface(packet.destination(), hop))
                .map_err(refusal),
        }
    }

    /// Says whether the application takes a packet to this host.
    pub(super) fn offer_to_application(&mut self, packet: Ip<'_>) -> bool {
        self.application.as_mut().is_some_and(|application| application.receive(packet))
    }

    /// Queues a frame on a port, through another worker if this one has no queue there. The frame holds `carried`
    /// plain packets, which that worker counts as drops if it cannot send it.
    #[inline(always)]
    pub(super) fn transmit(
        &mut self,
        tables: &Tables,
        (port, macs): (u8, &Macs),
        packet: &[u8],
        carried: u16,
    ) -> Result<(), DropReason> {
        match self.queue(port) {
            Some(queue) => queue.send(macs, packet),
            None => self.transmit_elsewhere(tables, (port, macs), packet, carried),
        }
    }

    /// This worker's own queue on a port, if it has one.
    #[inline(always)]
    pub(super) fn queue(&mut self, port: u8) -> Option<&mut TxQueue> {
        self.queues.get_mut(usize::from(port))?.as_mut()
    }

    #[inline(never)]
    fn transmit_elsewhere(
        &mut self,
        tables: &Tables,
        (port, macs): (u8, &Macs),
        packet: &[u8],
        carried: u16,
    ) -> Result<(), DropReason> {
        // Queues are assigned round-robin, so each of the first workers has one.
        let queues = tables.ports.get(usize::from(port)).map_or(0, |port| port.queues);
        if !(1..=self.me).contains(&queues) {
            return Err(DropReason::PortAbsent);
        }
        let has_room = self.mailboxes[self.me % queues].push(Message::Transmit(port, *macs, carried), packet);
        has_room.then_some(()).ok_or(DropReason::QueueFull)
    }

    /// The mailbox of the worker that owns a lane.
    pub(super) fn mailbox_of(&mut self, lane: LaneId) -> &mut Sender<Message> {
        &mut self.mailboxes[self.shared.owner(lane)]
    }

    /// Passes packets to a lane through its worker's mailbox. Those that do not fit are the link's drops.
    #[inline]
    pub(super) fn hand_over<'a>(
        &mut self,
        tables: &Tables,
        lane: LaneId,
        task: Task,
        packets: impl IntoIterator<Item = &'a [u8]>,
    ) {
        if let refused @ 1.. = self.mailbox_of(lane).push_all(Message::Lane(lane, task), packets) {
            let link = tables.links.get(lane.slot());
            link.map_or(&self.shared.counters, |link| &link.other_counters)
                .dropped_many(DropReason::QueueFull, refused);
        }
    }

    /// Whether a worker to which this one hands packets has fallen behind.
    #[inline]
    pub(super) fn is_congested(&mut self) -> bool {
        self.mailboxes.iter_mut().any(Sender::is_half_full)
    }

    /// Has the kernel receive or transmit a packet on a link's WAN interface.
    pub(super) fn give_to_wan(
        &self,
        tables: &Tables,
        action: Action,
        slot: u32,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let tap = tables.tap.as_ref().ok_or(DropReason::NoRoute)?;
        tap.write(self.me, action, slot, packet).map_err(|_| DropReason::KernelRefused)
    }

    /// Gives the kernel a packet through a link's own interface, if it has one, and else through the slow path.
    pub(super) fn give_to_host(&self, tables: &Tables, slot: u32, packet: &[u8]) -> Result<(), DropReason> {
        match &tables.attachment(slot).interface {
            Some(interface) => {
                (&interface.file).write(packet).map(drop).map_err(|_| DropReason::KernelRefused)
            }
            None => self.give_to_kernel(packet),
        }
    }

    fn give_to_kernel(&self, packet: &[u8]) -> Result<(), DropReason> {
        let mut tun = self.shared.tun.as_ref().ok_or(DropReason::NoRoute)?;
        tun.write(packet).map(drop).map_err(|_| DropReason::KernelRefused)
    }

    /// Ends a turn, and says whether the drivers have taken every frame.
    pub(super) fn flush(&mut self) -> bool {
        self.mailboxes.iter_mut().for_each(Sender::flush);
        let mut is_done = true;
        for (queue, sent) in self.queues.iter_mut().zip(&self.shared.workers[self.me].meter.tx_frames) {
            if let Some(queue) = queue.as_mut().filter(|queue| queue.frames > 0 || queue.is_behind) {
                sent.add(std::mem::take(&mut queue.frames));
                queue.is_behind = !queue.transmitter.flush();
                is_done &= !queue.is_behind;
            }
        }
        is_done
    }
}

/// Why a kernel socket did not take a packet.
pub(super) fn refusal(error: io::Error) -> DropReason {
    if error.raw_os_error() == Some(libc::EMSGSIZE) { DropReason::TooBig } else { DropReason::KernelRefused }
}
