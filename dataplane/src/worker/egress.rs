//! The ways out of a worker: ports, other workers and the kernel.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use slimwire_codecs::packet::protocol::HOP_BY_HOP;
use slimwire_codecs::packet::{Ip, checksum, get_u16, ipv4, ipv6, set_u16};
use slimwire_links::DropReason;

use super::shared::{LaneId, Message, Shared, Task};
use crate::Counters;
use crate::mailbox::Draft;
use crate::port::{Macs, Transmitter};
use crate::routing::cache::Cache;
use crate::routing::{RunningLink, Tables, Verdict};

pub(super) struct Egress {
    pub(super) me: usize,
    pub(super) shared: Arc<Shared>,
    pub(super) cache: Cache,
    /// By port: one of this worker's queues of it, if it has any.
    pub(super) transmitters: Vec<Option<Box<dyn Transmitter>>>,
    /// A bit for each port that has frames to flush.
    unflushed: u64,
    /// By worker: what it has been sent since the last flush, if anything.
    drafts: Vec<Option<Draft<Message>>>,
}

impl Egress {
    pub(super) fn new(me: usize, shared: Arc<Shared>) -> Self {
        let drafts = shared.workers.iter().map(|_| None).collect();
        Self { me, shared, cache: Cache::new(), transmitters: Vec::new(), unflushed: 0, drafts }
    }

    /// Routes a plain packet one hop on, or leaves it to the kernel if it needs more than that.
    #[inline(always)]
    pub(super) fn forward(
        &mut self,
        tables: &Tables,
        verdict: Verdict,
        packet: &mut [u8],
        may_hop: bool,
        counters: &Counters,
    ) {
        let link = verdict.link.and_then(|slot| tables.links.get(slot));
        let frame = verdict.hop.filter(|hop| packet.len() <= hop.path.mtu).and_then(|hop| hop.frame);
        match (link, frame) {
            (Some(link), _) if may_hop && !verdict.is_protected => {
                take_hop(packet);
                self.hand_over(
                    link,
                    Ip::new(packet).map_or(0, |ip| link.opener.lane_for_packet(ip)),
                    Task::Send,
                    packet,
                );
            }
            (None, Some((port, macs))) if may_hop => {
                take_hop(packet);
                self.transmit(tables, (port, &macs), packet, 1, counters);
            }
            _ => self.give_to_kernel(packet, counters),
        }
    }

    /// Queues a frame on a port, through another worker if this one has no queue of it. Says whether it could.
    /// If not, each packet that the frame `carried` is a drop.
    #[inline(always)]
    pub(super) fn transmit(
        &mut self,
        tables: &Tables,
        (port, macs): (u8, &Macs),
        packet: &[u8],
        carried: u16,
        counters: &Counters,
    ) -> bool {
        let queues = || tables.ports.get(usize::from(port)).map_or(0, |port| port.queues);
        let outcome = match self.transmitters.get_mut(usize::from(port)) {
            Some(Some(transmitter)) => {
                self.unflushed |= 1 << port;
                let sent = transmitter.send(macs, packet);
                self.shared.workers[self.me].meter.tx_frames[usize::from(port)].add(sent.into());
                sent.then_some(()).ok_or(DropReason::PortFull)
            }
            // Queues are dealt in turn, so the first workers have one each.
            _ if (1..=self.me).contains(&queues()) => self
                .post(self.me % queues(), Message::Transmit(port, *macs, carried), packet)
                .then_some(())
                .ok_or(DropReason::QueueFull),
            _ => Err(DropReason::PortAbsent),
        };
        outcome.map_err(|reason| counters.dropped_many(reason, carried.into())).is_ok()
    }

    /// Passes bytes to a lane through its worker's mailbox, even if that is ours.
    pub(super) fn hand_over(&mut self, link: &RunningLink, lane: usize, task: Task, bytes: &[u8]) {
        let id = LaneId::new(link, lane);
        if !self.post(self.shared.owner(id), Message::Lane(id, task), bytes) {
            link.other_counters.dropped(DropReason::QueueFull);
        }
    }

    pub(super) fn give_to_kernel(&self, packet: &[u8], counters: &Counters) {
        match self.shared.tun.as_ref().map(|mut tun| tun.write(packet)) {
            Some(Ok(_)) => {}
            Some(Err(_)) => counters.dropped(DropReason::KernelRefused),
            None => counters.dropped(DropReason::NoRoute),
        }
    }

    /// Ends a batch, and says whether every frame has gone.
    pub(super) fn flush(&mut self) -> bool {
        let mut ports = std::mem::take(&mut self.unflushed);
        while ports != 0 {
            let port = ports.trailing_zeros();
            ports &= ports - 1;
            if self.transmitters[port as usize].as_mut().is_some_and(|transmitter| !transmitter.flush()) {
                self.unflushed |= 1 << port;
            }
        }
        for (handle, draft) in self.shared.workers.iter().zip(&mut self.drafts) {
            if let Some(mut draft) = draft.take() {
                handle.mailbox.send(&mut draft);
            }
        }
        self.unflushed == 0
    }

    fn post(&mut self, worker: usize, message: Message, bytes: &[u8]) -> bool {
        self.shared.workers[worker].mailbox.add(self.drafts[worker].get_or_insert_default(), message, bytes)
    }
}

/// Not if the packet would expire, has options that a router must read, or has a source that may not be forwarded
/// (RFC 1812 §5.3.7, RFC 4291 §2.5.6).
#[inline(always)]
pub(super) fn may_hop(ip: Ip<'_>) -> bool {
    match ip {
        Ip::V4(ip) => ip.ttl() > 1 && ip.header_len() == ipv4::HEADER_LEN && is_unicast(ip.source()),
        Ip::V6(ip) => ip.hop_limit() > 1 && ip.next_header() != HOP_BY_HOP && leaves_link(ip.source()),
    }
}

/// Lowers the TTL or hop limit of a packet that [may hop](may_hop).
#[inline(always)]
pub(super) fn take_hop(packet: &mut [u8]) {
    const TTL_AND_PROTOCOL: std::ops::Range<usize> = ipv4::TTL..ipv4::TTL + 2;
    if packet[ipv4::VERSION_IHL] == ipv4::NO_OPTIONS {
        let (sum, before) = (get_u16(packet, ipv4::CHECKSUM), get_u16(packet, TTL_AND_PROTOCOL));
        packet[ipv4::TTL] -= 1;
        set_u16(packet, ipv4::CHECKSUM, checksum::update(sum, before, before - 0x100));
    } else {
        packet[ipv6::HOP_LIMIT] -= 1;
    }
}

#[inline]
fn is_unicast(source: Ipv4Addr) -> bool {
    !matches!(source.octets()[0], 0 | 127 | 224..)
}

#[inline]
fn leaves_link(source: Ipv6Addr) -> bool {
    !(source.is_unicast_link_local()
        || source.is_multicast()
        || source.is_unspecified()
        || source.is_loopback())
}

/// The packet at the start of `bytes`, if a router may forward it (RFC 1812 §5.2.2).
#[inline(always)]
pub(super) fn check(bytes: &[u8]) -> Result<Ip<'_>, DropReason> {
    // Summing is quicker where the length is a constant.
    let sum = |header: &[u8]| match <&[u8; ipv4::HEADER_LEN]>::try_from(header) {
        Ok(usual) => checksum::of(usual),
        Err(_) => checksum::of(header),
    };
    match Ip::trimmed(bytes) {
        Some(Ip::V4(ip)) if sum(ip.header()) != 0 => Err(DropReason::BadIpChecksum),
        packet => packet.ok_or(DropReason::MalformedIp),
    }
}
