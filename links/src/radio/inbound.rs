//! Where a packet from a node goes: onward, to the host, or to the border router itself.

use std::net::IpAddr;

use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::{Ip, Ipv6};

use super::call::Call;
use super::nd::{ALL_NODES, ALL_ROUTERS, Icmp};
use super::packet::{closed_port, echo_reply, stays_on_link, whole};
use super::router::Router;
use super::settings::MTU;
use crate::DropReason;
use crate::icmp::Problem;

impl Router {
    /// Takes a packet from the neighbour `node`, which may have forwarded it.
    pub(super) fn take_packet(
        &mut self,
        call: &mut Call,
        node: Address,
        packet: &mut [u8],
    ) -> Result<(), DropReason> {
        whole(packet)?;
        let packet = self.leave_rpl_domain(call, node, packet)?;
        let (ip, network) = (whole(packet)?, &self.network);
        let (source, destination) = (ip.source(), ip.destination());
        let is_routable = !stays_on_link(source);
        // A node that tries to register one of our addresses must be told that it is taken.
        let uses_our_address =
            network.is_own(source) && !(network.is_own(destination) && is_registration(ip));
        if source.is_multicast() || uses_our_address || (is_routable && !network.contains(source)) {
            return Err(DropReason::ForeignSource);
        }
        if is_routable && !stays_on_link(destination) && !network.is_own(destination) {
            // The packets that an RPL router forwards say nothing about its own addresses.
            let forwards = self.nodes.get(call.now, node).is_some_and(|node| node.speaks_rpl);
            if !forwards || Address::of(source) == node {
                self.learn_address(call, source, node);
            }
            call.out.deliver(packet);
            return Ok(());
        }
        if let Some(outcome) = self.take_rpl(call, node, ip) {
            return outcome;
        }
        let is_for_router =
            self.network.is_own(destination) || [ALL_NODES, ALL_ROUTERS].contains(&destination);
        match Icmp::parse(ip)? {
            Some(Icmp::EchoRequest { body }) if is_for_router => {
                let own =
                    if destination.is_multicast() { self.link_local_for(call, node) } else { destination };
                self.reply(
                    call,
                    node,
                    echo_reply(ip, body).ok_or(DropReason::NotForRouter)?.finish(own, source),
                );
            }
            None | Some(Icmp::EchoRequest { .. }) => self.pass_to_host(call, node, ip),
            Some(message) => self.take_discovery(call, node, ip, message),
        }
        Ok(())
    }

    /// Takes a packet that may not be routed.
    fn pass_to_host(&mut self, call: &mut Call, node: Address, ip: Ipv6) {
        let destination = ip.destination();
        let is_own = self.network.is_own(destination);
        let is_the_hosts = |call: &mut Call| {
            call.out.path(destination.into()).is_some_and(|path| path.source == IpAddr::V6(destination))
        };
        let (reason, problem) = match stays_on_link(destination) {
            _ if is_own => (DropReason::NotForRouter, closed_port(ip)),
            true if destination.is_multicast() => return call.out.give_to_host(ip.bytes()),
            true => (DropReason::BeyondScope, Some(Problem::AddressUnreachable)),
            false if is_the_hosts(call) => return call.out.give_to_host(ip.bytes()),
            false => (DropReason::BeyondScope, Some(Problem::BeyondScope)),
        };
        call.dropped(reason);
        let own = if is_own { destination } else { self.link_local_for(call, node) };
        let mut buffer = [0; MTU];
        if let Some(error) =
            problem.and_then(|it| self.errors.error(call.now, it, Ip::V6(ip), own.into(), &mut buffer))
        {
            self.reply(call, node, error);
        }
    }
}

fn is_registration(ip: Ipv6) -> bool {
    matches!(Icmp::parse(ip), Ok(Some(Icmp::NeighborSolicitation { registration: Some(_), .. })))
}
