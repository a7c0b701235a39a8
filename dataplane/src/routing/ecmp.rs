//! Chooses one of a route's next hops for a flow.

use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::quality::FixedState;
use slimwire_codecs::packet::{Ip, protocol};

use crate::host::{Host, Match, NextHop};

/// Every worker must make the same choice.
const HASHER: FixedState = FixedState::with_seed(0);

pub(super) fn hash_of_address(address: IpAddr) -> u64 {
    HASHER.hash_one(address)
}

/// By addresses, protocol and ports. Fragments have no ports, so those of a datagram stay together.
pub(super) fn hash_of_flow(packet: Ip<'_>) -> u64 {
    let transport = packet.transport();
    let has_ports = matches!(transport.protocol, protocol::TCP | protocol::UDP);
    let ports = transport.bytes.first_chunk::<4>().filter(|_| has_ports);
    HASHER.hash_one((packet.source(), packet.destination(), transport.protocol, ports))
}

/// This is weighted rendezvous hashing: when a gateway dies, only its own flows move.
pub(super) fn choose<'a>(host: &'a Host, found: Match<'a>, hash: u64) -> Option<&'a NextHop> {
    let mut hops = host.next_hops(found);
    if found.target.next_hops().len() == 1 {
        return hops.next();
    }
    let score = |hop: &NextHop| {
        let uniform = HASHER.hash_one((hash, hop.interface, hop.gateway)) as f64 / u64::MAX as f64;
        uniform.ln() / f64::from(hop.weight)
    };
    let scored = hops.clone().filter(|hop| answers(host, hop)).map(|hop| (score(hop), hop));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, hop)| hop).or_else(|| hops.next())
}

/// Whether the interface has a carrier and, on Ethernet, the gateway has answered ARP or neighbour discovery.
fn answers(host: &Host, hop: &NextHop) -> bool {
    let is_resolved = |gateway| host.neighbour(hop.interface, gateway).is_some();
    let interface = host.interface(hop.interface);
    interface.is_some_and(|it| it.has_carrier && (it.mac.is_none() || hop.gateway.is_none_or(is_resolved)))
}
