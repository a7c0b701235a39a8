//! Where a packet from a node goes: on its way, to the host, or to the border router itself.

use std::net::{IpAddr, Ipv6Addr};

use crate::Event;
use slimwire_codecs::packet::{Ip, Ipv6, protocol};

use super::draft::Draft;
use super::message::Statement;
use super::nd::{ALL_NODES, ALL_ROUTERS, Icmp, flag, kind};
use super::network::Network;
use super::node::Node;
use super::settings::MTU;
use super::step::Step;
use crate::DropReason;
use crate::icmp::Problem;

pub(crate) fn take(step: &mut Step, node: &mut Node, packet: &mut [u8]) {
    let Some(ip) = Ipv6::new(packet).filter(|ip| ip.payload_len() == ip.payload().len()) else {
        return step.lose(DropReason::MalformedIp);
    };
    let (source, destination) = (ip.source(), ip.destination());
    let is_routable = !stays_on_link(source);
    // A node that wants one of our addresses must hear that it is taken.
    let poses_as_us =
        step.network.is_own(source) && !(step.network.is_own(destination) && is_registration(ip));
    if source.is_multicast() || poses_as_us || (is_routable && !step.network.contains(source)) {
        return step.lose(DropReason::ForeignSource);
    }
    if is_routable && !stays_on_link(destination) && !step.network.is_own(destination) {
        node.report(step, source);
        return step.out.deliver(packet);
    }
    match Icmp::parse(ip) {
        Err(reason) => step.lose(reason),
        Ok(Some(Icmp::EchoRequest { body })) if answers_at(step.network, destination) => {
            match echo_reply(step.network, ip, body) {
                Some((mut reply, own)) => node.send(step, reply.seal(own, source)),
                None => step.lose(DropReason::NotForRouter),
            }
        }
        Ok(None | Some(Icmp::EchoRequest { .. })) => pass_to_host(step, node, ip),
        Ok(Some(message)) => discover(step, node, ip, message),
    }
}

fn is_registration(ip: Ipv6) -> bool {
    matches!(Icmp::parse(ip), Ok(Some(Icmp::NeighborSolicitation { registration: Some(_), .. })))
}

fn stays_on_link(address: Ipv6Addr) -> bool {
    const LINK_SCOPE: u16 = 2;
    let is_link_group = address.is_multicast() && address.segments()[0] & 0xf <= LINK_SCOPE;
    address.is_unspecified() || address.is_unicast_link_local() || is_link_group
}

fn answers_at(network: &Network, destination: Ipv6Addr) -> bool {
    network.is_own(destination) || [ALL_NODES, ALL_ROUTERS].contains(&destination)
}

/// The reply and its source, unless the request is anonymous or longer than the MTU.
pub(crate) fn echo_reply(network: &Network, request: Ipv6, body: &[u8]) -> Option<(Draft, Ipv6Addr)> {
    if request.source().is_unspecified() || request.bytes().len() > MTU {
        return None;
    }
    let mut reply = Draft::new(kind::ECHO_REPLY);
    reply.put(body);
    Some((
        reply,
        if request.destination().is_multicast() { network.link_local() } else { request.destination() },
    ))
}

/// Why a packet for one of our addresses on the radio goes no further: nothing listens there.
pub(crate) fn closed_port(packet: Ipv6) -> Option<Problem> {
    matches!(Ip::V6(packet).transport().protocol, protocol::UDP | protocol::TCP)
        .then_some(Problem::PortUnreachable)
}

/// Takes a packet that may not be routed.
fn pass_to_host(step: &mut Step, node: &mut Node, ip: Ipv6) {
    let destination = ip.destination();
    let is_the_hosts = |step: &mut Step| {
        step.out.path(destination.into()).is_some_and(|path| path.source == IpAddr::V6(destination))
    };
    let (reason, problem) = match stays_on_link(destination) {
        _ if step.network.is_own(destination) => (DropReason::NotForRouter, closed_port(ip)),
        true if destination.is_multicast() => return step.out.give_to_host(ip.bytes()),
        true => (DropReason::BeyondScope, Some(Problem::AddressUnreachable)),
        false if is_the_hosts(step) => return step.out.give_to_host(ip.bytes()),
        false => (DropReason::BeyondScope, Some(Problem::BeyondScope)),
    };
    step.lose(reason);
    let own = if step.network.is_own(destination) { destination } else { step.network.link_local() };
    let mut buffer = [0; MTU];
    if let Some(error) =
        problem.and_then(|it| step.errors.error(step.now, it, Ip::V6(ip), own.into(), &mut buffer))
    {
        node.send(step, error);
    }
}

fn discover(step: &mut Step, node: &mut Node, ip: Ipv6, message: Icmp) {
    let (network, source, destination) = (step.network, ip.source(), ip.destination());
    step.count(Event::DiscoveryReceived);
    let is_anonymous = source.is_unspecified();
    let sender = if is_anonymous { ALL_NODES } else { source };
    match message {
        Icmp::RouterSolicitation => node.advertise(step, sender),
        Icmp::NeighborSolicitation { target, registration: Some(registration) } => {
            node.state(step, source, Statement::Registers { registration, target });
        }
        Icmp::NeighborSolicitation { target, .. } if network.is_own(target) => {
            let flags = flag::ROUTER | flag::OVERRIDE | if is_anonymous { 0 } else { flag::SOLICITED };
            node.send(step, network.answer_for(target, flags).seal(target, sender));
        }
        Icmp::NeighborSolicitation { target, .. } if network.contains(target) => {
            node.state(
                step,
                target,
                if is_anonymous { Statement::Probes } else { Statement::Seeks { source } },
            );
        }
        Icmp::NeighborAdvertisement { target, .. } if network.contains(target) => {
            node.state(step, target, Statement::Uses);
        }
        Icmp::DuplicateAddressRequest { address, registration } => {
            if network.is_own(destination) && network.contains(address) {
                node.state(step, address, Statement::Relays { registration, router: source, destination });
            } else {
                step.lose(DropReason::ForeignSource);
            }
        }
        // What nodes say among themselves is none of the host's business, least of all their advertisements.
        _ => {}
    }
}
