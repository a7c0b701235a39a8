//! Stage 2: look up each packet's destination, and choose its link and lane.

use slimwire_links::DropReason;

use super::dispatch::Routed;
use super::egress::Forwarding;
use super::forwarder::Forwarder;
use super::parse::Packet;
use super::shared::LaneId;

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
pub(super) fn route<'a>(
    origin: Origin,
    packets: &'a mut [Packet<'_>],
    forwarder: &mut Forwarder,
    routed: &mut Routed<'a>,
) {
    let packets = packets.iter_mut();
    match origin {
        Origin::Port => packets.for_each(|packet| from_port(packet, forwarder, routed)),
        Origin::Tun => packets.for_each(|packet| from_tun(packet, forwarder, routed)),
        Origin::Socket => packets.for_each(|packet| from_socket(packet, forwarder, routed)),
    }
}

#[inline(always)]
fn from_port<'a>(packet: &'a mut Packet<'_>, forwarder: &mut Forwarder, routed: &mut Routed<'a>) {
    let Forwarder { tables, routes, egress, .. } = forwarder;
    let verdict = routes.look_up(tables, packet.destination());
    if tables.links.may_claim(verdict.is_local)
        && let Some(link) = tables.links.claimant(packet.ip(), verdict.is_local)
    {
        let arrival = packet.ip();
        return routed.arrivals.push((LaneId::new(link, link.opener.lane_for_arrival(arrival)), arrival));
    }
    match verdict.link.and_then(|slot| tables.links.get(slot)) {
        Some(link) if packet.is_forwardable && !verdict.is_protected => {
            packet.decrement_ttl();
            let packet = packet.ip();
            routed.add_plain(LaneId::new(link, link.opener.lane_for_packet(packet)), packet);
        }
        // The XDP program lags the tables by a moment, and a memory port has no such program.
        _ => {
            let outcome = egress.forward(tables, &Forwarding::of(verdict), packet);
            outcome.unwrap_or_else(|reason| egress.shared.counters.dropped(reason));
        }
    }
}

fn from_tun<'a>(packet: &'a Packet<'_>, forwarder: &mut Forwarder, routed: &mut Routed<'a>) {
    let Forwarder { tables, routes, egress, .. } = forwarder;
    let (ip, verdict) = (packet.ip(), routes.look_up(tables, packet.destination()));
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

fn from_socket<'a>(packet: &'a Packet<'_>, forwarder: &Forwarder, routed: &mut Routed<'a>) {
    let arrival = packet.ip();
    match forwarder.tables.links.claimant(arrival, true) {
        Some(link) => {
            routed.arrivals.push((LaneId::new(link, link.opener.lane_for_arrival(arrival)), arrival))
        }
        None => forwarder.egress.shared.counters.dropped(DropReason::ForeignFrame),
    }
}
