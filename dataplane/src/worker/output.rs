//! A worker's side of [`Output`].

use std::net::IpAddr;
use std::sync::atomic::Ordering;

use slimwire_codecs::packet::Ip;
use slimwire_links::DropReason;

use super::egress::{self, Egress};
use super::shared::Task;
use crate::routing::{RunningLink, Tables};
use crate::shaper::Queues;
use crate::{Counters, Direction};
use slimwire_links::{Output, Path};

pub(super) struct LaneOutput<'a> {
    pub(super) wire: Wire<'a>,
    pub(super) queues: &'a mut Queues,
}

/// The way out for a lane, past the shaper.
pub(super) struct Wire<'a> {
    pub(super) tables: &'a Tables,
    pub(super) egress: &'a mut Egress,
    pub(super) link: &'a RunningLink,
    pub(super) counters: &'a Counters,
}

impl Wire<'_> {
    /// If it cannot, each plain packet that `packet` has `carried` is a drop.
    pub(super) fn send(&mut self, packet: &[u8], carried: u16) {
        let counters = self.counters;
        let drop = |reason| counters.dropped_many(reason, carried.into());
        let Some(ip) = Ip::new(packet) else { return drop(DropReason::MalformedIp) };
        let Some(hop) = self.egress.cache.look_up(self.tables, ip.destination()).hop else {
            return drop(DropReason::NoRoute);
        };
        let sent = match hop.frame.filter(|_| packet.len() <= hop.path.mtu) {
            Some((port, macs)) => self.egress.transmit(self.tables, (port, &macs), packet, carried, counters),
            None => {
                let outcome = self.tables.sockets.send(ip, hop.interface);
                let is_too_big = |error: std::io::Error| error.raw_os_error() == Some(libc::EMSGSIZE);
                let reason = outcome.err().map(|error| {
                    if is_too_big(error) { DropReason::TooBig } else { DropReason::KernelRefused }
                });
                reason.map(drop).is_none()
            }
        };
        if sent {
            self.counters.wire(Direction::Tx, packet.len());
        }
    }

    /// Whether the far end may send packets from `source`.
    #[inline]
    fn accepts(&mut self, source: IpAddr) -> bool {
        let verdict = self.egress.cache.look_up(self.tables, source);
        verdict.link == Some(self.link.slot)
            || !verdict.is_local
                && (self.link.peer == Some(source)
                    || self.link.spec.prefixes.iter().any(|prefix| prefix.contains(&source)))
    }
}

impl Output for LaneOutput<'_> {
    fn transmit(&mut self, packet: &[u8]) {
        self.transmit_bundle(packet, 1);
    }

    fn transmit_bundle(&mut self, packet: &[u8], carried: u16) {
        match &self.wire.link.bucket {
            None => self.wire.send(packet, carried),
            Some(bucket) if self.queues.push(bucket, packet, carried) => {}
            Some(_) => self.wire.counters.dropped_many(DropReason::OverRate, carried.into()),
        }
    }

    fn deliver(&mut self, packet: &mut [u8]) {
        let wire = &mut self.wire;
        wire.counters.plain(Direction::Rx, packet.len());
        let ip = match egress::check(packet) {
            Ok(ip) if wire.accepts(ip.source()) => ip,
            Ok(_) => return wire.counters.dropped(DropReason::ForeignSource),
            Err(reason) => return wire.counters.dropped(reason),
        };
        let verdict = *wire.egress.cache.look_up(wire.tables, ip.destination());
        let (len, may_hop) = (ip.bytes().len(), egress::may_hop(ip));
        wire.egress.forward(wire.tables, verdict, &mut packet[..len], may_hop, wire.counters);
    }

    fn give_to_host(&mut self, packet: &[u8]) {
        self.wire.egress.give_to_kernel(packet, self.wire.counters);
    }

    fn hand_over(&mut self, lane: usize, message: &[u8]) {
        self.wire.egress.hand_over(self.wire.link, lane, Task::TakeOver, message);
    }

    fn path(&mut self, to: IpAddr) -> Option<Path> {
        let Wire { tables, egress, link, .. } = &mut self.wire;
        let path = egress.cache.look_up(tables, to).hop?.path;
        match link.spec.local.filter(|local| local.is_ipv4() == to.is_ipv4()) {
            Some(source) => egress.cache.look_up(tables, source).is_local.then_some(Path { source, ..path }),
            None => Some(path),
        }
    }

    fn plain_route(&mut self, to: IpAddr) -> Option<slimwire_links::PlainRoute> {
        let Wire { tables, egress, link, .. } = &mut self.wire;
        let hop = egress.cache.look_up(tables, to).hop.filter(|hop| hop.frame.is_some())?;
        let to_peer = egress.cache.look_up(tables, link.peer?).hop?;
        let prefix = *link.spec.prefixes.iter().find(|prefix| prefix.contains(&to))?;
        let is_on_link =
            |(_, route)| matches!(route, crate::host::Route::Via(next) if next.gateway.is_none());
        let is_via_peer = hop.frame == to_peer.frame && tables.host.route(link.peer?).is_some_and(is_on_link);
        Some(slimwire_links::PlainRoute { prefix, is_via_peer, mtu: hop.path.mtu })
    }

    fn accepts_plain(&mut self) -> bool {
        let Wire { tables, egress, link, .. } = &mut self.wire;
        let hop = link.peer.and_then(|peer| egress.cache.look_up(tables, peer).hop);
        hop.and_then(|hop| tables.host.interfaces.get(&hop.interface))
            .is_some_and(|it| !it.has_strict_rp_filter)
    }

    fn set_up(&mut self, up: bool) {
        let answers = &self.wire.link.answers;
        if answers.load(Ordering::Relaxed) != up {
            answers.store(up, Ordering::Relaxed);
            let shared = &self.wire.egress.shared;
            shared.links_changed.store(true, Ordering::Release);
            shared.reconciler.ring();
        }
    }

    fn counters(&self) -> &Counters {
        self.wire.counters
    }
}
