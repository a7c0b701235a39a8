//! Stage 5, towards the far end: route a lane's wire packets. This is the worker's side of [`Output`].

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use slimwire_codecs::packet::Ip;
use slimwire_links::{Counters, Direction, DropReason, Egress, Output, Path, PlainRoute, Restored, wire_len};

use super::deliver::Delivery;
use super::ethernet;
use super::forwarder::Forwarder;
use super::shared::LaneId;
use crate::host::Kind;
use crate::port::kernel_path::Action;
use crate::routing::{Hop, RunningLink};
use crate::tap::{Side, Taps};

/// WireGuard's headers and tag over IPv6, or over IPv4 with the most padding.
const WIREGUARD_OVERHEAD: usize = 80;

/// What the worker keeps beside each lane.
pub(super) struct LaneState {
    pub(super) link: Arc<RunningLink>,
    number: usize,
    pub(super) counters: Arc<Counters>,
    /// The last destination of a wire packet, the generation of the tables, and its next hop by those tables.
    /// Most lanes send to one address only.
    last_hop: Option<(IpAddr, u64, Option<Hop>)>,
    uses_ethernet: bool,
    /// The link's, copied so that a frame need not load the link.
    local: Option<IpAddr>,
    pub(super) taps: Taps,
    /// See [`Link::counts_plain_packets`](slimwire_links::Link::counts_plain_packets).
    pub(super) counts_plain_packets: bool,
}

impl LaneState {
    pub(super) fn new(link: Arc<RunningLink>, number: usize) -> Self {
        let counters = link.counters[number].clone();
        let counts_plain_packets = link.opener.counts_plain_packets();
        let uses_ethernet = link.uses_ethernet();
        Self {
            local: link.spec.local,
            link,
            number,
            counters,
            last_hop: None,
            uses_ethernet,
            taps: Taps::default(),
            counts_plain_packets,
        }
    }

    pub(super) fn set_link(&mut self, link: Arc<RunningLink>) {
        (self.local, self.link) = (link.spec.local, link);
    }

    /// The bytes that a wire packet of this lane takes on the wire.
    #[inline]
    pub(super) fn wire_len(&self, packet: &[u8]) -> usize {
        if self.uses_ethernet { wire_len(packet) } else { packet.len() }
    }

    pub(super) fn id(&self) -> LaneId {
        LaneId::new(&self.link, self.number)
    }
}

pub(super) struct LaneOutput<'a> {
    pub(super) state: &'a mut LaneState,
    pub(super) forwarder: &'a mut Forwarder,
}

impl LaneOutput<'_> {
    #[inline(always)]
    fn next_hop(&mut self, to: IpAddr) -> Option<Hop> {
        match self.state.last_hop {
            Some((address, cached_in, hop)) if address == to && cached_in == self.forwarder.generation => hop,
            _ => self.look_up(to),
        }
    }

    #[cold]
    fn look_up(&mut self, to: IpAddr) -> Option<Hop> {
        let Forwarder { tables, generation, routes, .. } = self.forwarder;
        self.state.last_hop.insert((to, *generation, routes.look_up(tables, to).hop)).2
    }

    /// If a wire packet could not be sent, each plain packet that it `carried` counts as a drop.
    #[inline]
    fn count_sent(&mut self, packet: &[u8], carried: u16, outcome: Result<(), DropReason>) {
        match outcome {
            Ok(()) => {
                self.state.counters.wire(Direction::Tx, self.state.wire_len(packet));
                self.state.taps.see(Side::Wire, Direction::Tx, [packet].into_iter());
            }
            Err(reason) => self.state.counters.dropped_many(reason, carried.into()),
        }
    }

    #[inline(always)]
    fn try_send(&mut self, packet: &[u8], carried: u16) -> Result<(), DropReason> {
        let ip = Ip::new(packet).ok_or(DropReason::MalformedIp)?;
        if self.state.uses_ethernet {
            return ethernet::send(&self.forwarder.tables, ip);
        }
        let hop = self.next_hop(ip.destination()).ok_or(DropReason::NoRoute)?;
        self.forwarder.egress.send_by(&self.forwarder.tables, &hop, ip, carried)
    }
}

impl Output for LaneOutput<'_> {
    fn transmit(&mut self, packet: &[u8]) {
        self.transmit_bundle(packet, 1);
    }

    fn transmit_bundle(&mut self, packet: &[u8], carried: u16) {
        let outcome = self.try_send(packet, carried);
        self.count_sent(packet, carried, outcome);
    }

    fn deliver(&mut self, packet: &mut [u8]) {
        self.deliver_batch(packet, &[Restored { start: 0, end: packet.len() as u32, is_checked: false }]);
    }

    fn deliver_batch(&mut self, bytes: &mut [u8], packets: &[Restored]) {
        self.state.taps.see(Side::Plain, Direction::Rx, packets.iter().map(|packet| &bytes[packet.range()]));
        let Forwarder { tables, routes, deliveries, egress, .. } = &mut *self.forwarder;
        let (link, counters) = (&self.state.link, &self.state.counters);
        Delivery { link, counters, tables, routes, cache: deliveries, egress }.deliver(bytes, packets);
    }

    fn give_to_host(&mut self, packet: &[u8]) {
        let outcome =
            self.forwarder.egress.give_to_host(&self.forwarder.tables, self.state.link.slot, packet);
        outcome.unwrap_or_else(|reason| self.state.counters.dropped(reason));
    }

    fn path(&mut self, to: IpAddr) -> Option<Path> {
        let path = self.next_hop(to)?.path;
        let Forwarder { tables, routes, .. } = self.forwarder;
        if self.state.uses_ethernet {
            tables.station_of(to)?;
        }
        match self.state.local.filter(|local| local.is_ipv4() == to.is_ipv4()) {
            Some(source) => routes.look_up(tables, source).is_local.then_some(Path { source, ..path }),
            None => Some(path),
        }
    }

    fn plain_route(&mut self, to: IpAddr) -> Option<PlainRoute> {
        let Forwarder { tables, routes, .. } = self.forwarder;
        tables.plain_route(&self.state.link, to, &routes.look_up(tables, to).hop?)
    }

    fn bypass(&mut self, packet: &[u8]) {
        let (Forwarder { tables, routes, egress, .. }, link) = (&mut *self.forwarder, &self.state.link);
        let hop = Ip::new(packet).and_then(|ip| routes.look_up(tables, ip.destination()).hop);
        let outcome = match hop {
            Some(hop) if packet.len() > hop.path.mtu => Err(DropReason::TooBig),
            Some(Hop { frame: Some((port, macs)), .. }) => egress.transmit(tables, (port, &macs), packet, 1),
            Some(hop) if tables.leaves_by_hook(link, &hop) => {
                egress.give_to_wan(tables, Action::Transmit, link.slot, packet)
            }
            _ => Err(DropReason::NoRoute),
        };
        self.count_sent(packet, 1, outcome);
    }

    fn accepts_plain(&mut self) -> bool {
        let hop = self.state.link.peer.and_then(|peer| self.next_hop(peer));
        hop.is_some_and(|hop| self.forwarder.tables.accepts_plain(&self.state.link, &hop))
    }

    fn egress(&mut self, to: IpAddr) -> Egress {
        let hop = self.next_hop(to);
        let Forwarder { tables, egress, .. } = &*self.forwarder;
        hop.and_then(|hop| tables.host.interfaces.get(&hop.interface)).map_or_else(
            Egress::default,
            |interface| {
                // A WireGuard device in user space is a TUN device, which only its name gives away.
                let is_wireguard = matches!(&interface.kind, Kind::Other(kind) if kind == "wireguard")
                    || interface.mac.is_none() && interface.name.starts_with("wg");
                let limit = egress.shared.port_limits.get(&interface.name).cloned();
                Egress { overhead: if is_wireguard { WIREGUARD_OVERHEAD } else { 0 }, limit }
            },
        )
    }

    fn set_up(&mut self, up: bool) {
        let answers = &self.state.link.answers;
        if answers.load(Ordering::Relaxed) != up {
            answers.store(up, Ordering::Relaxed);
            let shared = &self.forwarder.egress.shared;
            shared.links_changed.store(true, Ordering::Release);
            shared.reconciler.ring();
        }
    }

    #[inline]
    fn counters(&self) -> &Counters {
        &self.state.counters
    }
}
