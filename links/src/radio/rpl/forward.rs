//! The root's data plane: packets enter and leave the RPL domain here (RFC 9008 §7 and §8).

use std::net::Ipv6Addr;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::{Ipv6, ipv6, protocol};

use super::headers::{self, Downward};
use super::routes::{Hops, Route, Target};
use crate::DropReason;
use crate::icmp::Problem;
use crate::radio::advertised::HOP_LIMIT;
use crate::radio::call::Call;
use crate::radio::packet::{stays_on_link, whole};
use crate::radio::router::Router;
use crate::radio::settings::{MTU, Mode};
use crate::radio::table::LastHeard;

impl Router {
    /// Removes the RPL headers and any tunnel to the root from a whole packet that the neighbour `node` sent.
    pub(in crate::radio) fn leave_rpl_domain<'a>(
        &mut self,
        call: &Call,
        node: Address,
        packet: &'a mut [u8],
    ) -> Result<&'a mut [u8], DropReason> {
        let Some(dodag) = &mut self.dodag else { return Ok(packet) };
        let (mut packet, flags) = headers::strip(packet)?;
        let outer = whole(packet)?;
        if let Some(observed) = dodag.routes.observed(call.now, outer.source()) {
            observed.last_heard = LastHeard::at(call.now);
            observed.sends_rpl_option |= flags.is_some();
            observed.hops = hops_travelled(outer.hop_limit()).or(observed.hops);
        }
        if outer.next_header() == protocol::IPV6 && self.network.is_own(outer.destination()) {
            packet = decapsulate(packet)?;
        }

        // In storing mode, a packet for a neighbour's own sub-DODAG comes up only if that neighbour has no route.
        let route = dodag.routes.look_up(call.now, whole(packet)?.destination());
        let is_storing = dodag.identity.mode == Mode::Storing;
        let returned =
            route.filter(|(target, route)| is_storing && route.via == node && target.node.is_some());
        if let Some((target, _)) = returned {
            // RFC 6550 §11.2.2.3.
            if flags.is_some_and(|flags| flags.is_returned()) {
                dodag.routes.remove(target);
                self.unsaved.note(true);
            }
            return Err(DropReason::RoutingLoop);
        } else if flags.is_some_and(|flags| flags.shows_loop()) {
            // RFC 6550 §11.2.2.2.
            dodag.announce(call.now);
            return Err(DropReason::RoutingLoop);
        }
        Ok(packet)
    }

    /// Sends a packet by its RPL route, or refuses it. Returns false if RPL has no say in it.
    pub(in crate::radio) fn send_down_dodag(&mut self, call: &mut Call, ip: Ipv6) -> bool {
        let Some(dodag) = &self.dodag else { return false };
        if headers::has_source_route(ip.bytes()) {
            call.dropped(DropReason::ForeignSourceRoute);
            return true;
        }
        // A neighbour's own address is more specific than a prefix.
        let is_best = |target: Target| {
            target.node.is_some() || self.directory.get(call.now, ip.destination()).is_none()
        };
        let Some((target, &route)) =
            dodag.routes.look_up(call.now, ip.destination()).filter(|it| is_best(it.0))
        else {
            return false;
        };
        if let Err(reason) = self.send_by_route(call, ip, target, &route) {
            match self.network.is_own(ip.source()) {
                true => call.dropped(reason),
                false => self.refuse(call, reason, Problem::AddressUnreachable, ip),
            }
        }
        true
    }

    fn send_by_route(
        &mut self,
        call: &mut Call,
        ip: Ipv6,
        target: Target,
        route: &Route,
    ) -> Result<(), DropReason> {
        let (destination, owner) = (ip.destination(), Address::of(target.prefix.addr()));
        let (mut hops, next_hop) = self.path(call.now, route)?;
        let dodag = self.dodag.as_mut().ok_or(DropReason::UnknownNode)?;
        let (identity, observed) = (dodag.identity, route.observed);
        // A tunnel ends at the last node that speaks RPL: the router of a prefix, or the parent of an external target.
        let prefix_router =
            route.advertiser.filter(|it| target.node.is_none() && !route.is_external && !stays_on_link(*it));
        let ends_at_destination = hops.is_empty() || (target.node.is_some() && !route.is_external);
        for hop in prefix_router
            .into_iter()
            .chain(Some(destination).filter(|_| ends_at_destination && prefix_router.is_none()))
        {
            push_hop(&mut hops, hop)?;
        }

        // RIOT drops packets that have the RPL option, so without a source route only nodes that send it get it.
        let is_source_routed = hops.len() > 1 || hops[0] != destination;
        let has_option = is_source_routed || observed.sends_rpl_option;
        if !has_option {
            self.send_through(call, next_hop, owner, ip.bytes());
            return Ok(());
        }
        let may_tunnel = self.network.settings.rpl.is_some_and(|rpl| rpl.tunnel);
        let option = Some((identity.instance, identity.rank()));
        if self.network.is_own(ip.source()) || !may_tunnel {
            let mut hops = hops.clone();
            if hops.last() != Some(&destination) {
                push_hop(&mut hops, destination)?;
            }
            let packet = Downward { option, hops: &hops }.insert(ip)?;
            if packet.len() <= MTU || !may_tunnel {
                self.send_through(call, next_hop, owner, &packet);
                return Ok(());
            }
        }
        dodag.fragment_id = dodag.fragment_id.wrapping_add(1);
        let id = dodag.fragment_id;
        let send = |packet: &[u8]| self.send_through(call, next_hop, owner, packet);
        Downward { option, hops: &hops }.tunnel(identity.id, ip, id, send)
    }

    /// The routers above a route's target, which only non-storing mode knows, and the neighbour to send to.
    pub(in crate::radio) fn path(&self, now: Time, route: &Route) -> Result<(Hops, Address), DropReason> {
        let routes = &self.dodag.as_ref().ok_or(DropReason::UnknownNode)?.routes;
        let (hops, topmost) = routes.ancestors(now, route, |address| self.network.is_own(address))?;
        Ok((hops, topmost.via))
    }
}

/// RFC 6554 §3: a source route visits no address twice.
fn push_hop(hops: &mut Hops, hop: Ipv6Addr) -> Result<(), DropReason> {
    if hops.contains(&hop) {
        return Err(DropReason::RoutingLoop);
    }
    hops.try_push(hop).map_err(|_| DropReason::RouteTooLong)
}

/// Assumes that a packet started with the advertised hop limit. A higher one says nothing.
fn hops_travelled(hop_limit: u8) -> Option<u8> {
    HOP_LIMIT.checked_sub(hop_limit).map(|routers| routers + 1)
}

/// Returns the packet within a tunnel, without RPL headers of its own.
fn decapsulate(tunnel: &mut [u8]) -> Result<&mut [u8], DropReason> {
    /// Both ECN bits, in the second byte of the header: Congestion Experienced.
    const CE: u8 = 0b11 << 4;
    let (outer, inner) = tunnel.split_at_mut(ipv6::HEADER_LEN);
    let ip = whole(inner)?;
    // Otherwise a distant node could pose as a neighbour.
    if stays_on_link(ip.source()) || stays_on_link(ip.destination()) {
        return Err(DropReason::BeyondScope);
    }
    // RFC 6040 §4.2.
    if outer[1] & CE == CE {
        if inner[1] & CE == 0 {
            return Err(DropReason::MalformedIp);
        }
        inner[1] |= CE;
    }
    headers::strip(inner).map(|(inner, _)| inner)
}
