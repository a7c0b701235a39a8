//! Stage 2: look up each packet's destination, and choose its link.

use slimwire_codecs::packet::Ip;
use slimwire_links::DropReason;

use super::dispatch::Routed;
use super::egress::{Egress, Forwarding};
use super::forwarder::Forwarder;
use super::keyed;
use super::parse::{Packet, Parser};
use super::shared::LaneId;
use crate::batch::BATCH;
use crate::routing::cache::{Cache, RouteCache, Shortcut};
use crate::routing::{Tables, Verdict};

/// Where a batch came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// XDP redirected it, and nothing has routed it yet.
    Port,
    /// The kernel routed it to the TUN device, and has already decremented its TTL.
    Tun,
    /// The kernel received it on one of our sockets.
    Socket,
}

/// Adds the packets that belong to a link to `routed`, and forwards or drops the rest.
#[inline(always)]
pub(super) fn route<'a>(
    origin: Origin,
    packets: Parser<'a, '_>,
    forwarder: &mut Forwarder,
    routed: &mut Routed<'a>,
) {
    match origin {
        Origin::Port if forwarder.tables.guard.is_empty() => from_port::<false>(packets, forwarder, routed),
        Origin::Port => from_port::<true>(packets, forwarder, routed),
        Origin::Tun => packets.for_each(|packet| from_tun(packet, forwarder, routed)),
        Origin::Socket => packets.for_each(|packet| from_socket(packet, forwarder, routed)),
    }
}

#[inline(never)]
fn from_port<'a, const HAS_KEYED_LINKS: bool>(
    mut packets: Parser<'a, '_>,
    forwarder: &mut Forwarder,
    routed: &mut Routed<'a>,
) {
    let Forwarder { tables, routes, egress, .. } = forwarder;
    let mut slots = [0; BATCH];
    while let Some(packet) = packets.next() {
        if HAS_KEYED_LINKS && keyed::is_spoofed(packet.ip(), tables, routes) {
            egress.shared.counters.dropped(DropReason::Unencrypted);
            continue;
        }
        let Some((slot, packet)) = look_up(packet, tables, routes, egress, routed) else { continue };
        slots[routed.push(packet)] = slot;
        routes.add_shortcut(tables, packet.destination());
        if HAS_KEYED_LINKS {
            routes.add_shortcut(tables, packet.source());
        }
        if matches!(packet, Ip::V4(_)) {
            take_shortcuts::<HAS_KEYED_LINKS>(&mut packets, &routes.shortcuts, &mut slots, routed);
        }
    }
    routed.choose_lanes(&slots, tables);
}

/// The fast path: adds the packets that come next, for as long as their addresses are known to lead into links.
#[inline(never)]
fn take_shortcuts<'a, const HAS_KEYED_LINKS: bool>(
    packets: &mut Parser<'a, '_>,
    shortcuts: &Cache<u32, Shortcut>,
    slots: &mut [u32; BATCH],
    routed: &mut Routed<'a>,
) {
    packets.take_usual(
        #[inline(always)]
        |source, destination| {
            if HAS_KEYED_LINKS && shortcuts.peek(source)?.is_guarded {
                return None;
            }
            shortcuts.peek(destination).filter(|it| it.has_link).map(|it| it.link)
        },
        #[inline(always)]
        |slot, packet| slots[routed.push(packet)] = slot,
    );
}

/// Routes a packet from a port. One that a link must carry is returned with that link's slot, its TTL decremented.
#[inline(always)]
fn look_up<'a>(
    mut packet: Packet<'a>,
    tables: &Tables,
    routes: &mut RouteCache,
    egress: &mut Egress,
    routed: &mut Routed<'a>,
) -> Option<(u32, Ip<'a>)> {
    let verdict = routes.look_up(tables, packet.destination());
    if tables.links.may_claim(verdict.is_local)
        && let Some(link) = tables.links.claimant(packet.ip(), verdict.is_local)
    {
        keyed::add_arrival(link, packet.into_ip(), tables, &egress.shared, routed);
        return None;
    }
    match verdict.link {
        Some(slot) if packet.is_forwardable && !verdict.is_protected => {
            packet.decrement_ttl();
            Some((slot, packet.into_ip()))
        }
        // The XDP program lags the tables by a moment, and a memory port has no such program.
        _ => {
            forward(packet, verdict, tables, egress);
            None
        }
    }
}

#[inline(never)]
fn forward(mut packet: Packet<'_>, verdict: &Verdict, tables: &Tables, egress: &mut Egress) {
    if verdict.is_local && egress.offer_to_application(packet.ip()) {
        return;
    }
    let outcome = egress.forward(tables, &Forwarding::of(verdict), &mut packet);
    outcome.unwrap_or_else(|reason| egress.shared.counters.dropped(reason));
}

fn from_tun<'a>(packet: Packet<'a>, forwarder: &mut Forwarder, routed: &mut Routed<'a>) {
    let Forwarder { tables, routes, egress, .. } = forwarder;
    let (verdict, ip) = (routes.look_up(tables, packet.destination()), packet.into_ip());
    if let Some(link) = verdict.link.and_then(|slot| tables.links.get(slot)) {
        return routed.add_plain(LaneId::new(link, link.opener.lane_for_packet(ip)), ip);
    }
    match verdict.hop.filter(|hop| ip.bytes().len() <= hop.path.mtu).and_then(|hop| hop.frame) {
        // Its link has just gone down.
        Some((port, macs)) => {
            let outcome = egress.transmit(tables, (port, &macs), ip.bytes(), 1);
            outcome.unwrap_or_else(|reason| egress.shared.counters.dropped(reason));
        }
        // The kernel announces its multicast groups on every interface.
        None if ip.destination().is_multicast() => {}
        None => egress.shared.counters.dropped(DropReason::NoRoute),
    }
}

fn from_socket<'a>(packet: Packet<'a>, forwarder: &mut Forwarder, routed: &mut Routed<'a>) {
    let arrival = packet.into_ip();
    match forwarder.tables.links.claimant(arrival, true) {
        Some(link) => keyed::add_arrival(link, arrival, &forwarder.tables, &forwarder.egress.shared, routed),
        None if forwarder.egress.offer_to_application(arrival) => {}
        None => {
            forwarder.egress.shared.latest_foreign_frame.record(arrival);
            forwarder.egress.shared.counters.dropped(DropReason::ForeignFrame);
        }
    }
}
