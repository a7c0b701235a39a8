//! The nodes of a running link, as an operator sees them.

use std::any::Any;
use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;

use super::lane::RadioLane;
use super::message::Forwarder;
use crate::Lane;

#[derive(Clone, Debug)]
pub struct NodeInfo {
    pub mac: Address,
    pub addresses: Vec<AddressInfo>,
    /// The gateway that last heard it.
    pub gateway: SocketAddr,
    /// The radio that passed its last frame on, within a mesh.
    pub forwarder: Option<Address>,
    /// Of its last frame, from 0 to 255.
    pub link_quality: u8,
    /// The time since its last frame.
    pub idle: Duration,
}

#[derive(Clone, Debug)]
pub struct AddressInfo {
    pub address: Ipv6Addr,
    /// Whether it was registered, rather than overheard.
    pub is_registered: bool,
    pub expires_in: Duration,
}

pub fn nodes_of(lane: &dyn Lane, now: Time, from: Option<Address>, limit: usize) -> Vec<NodeInfo> {
    let Some(lane) = (lane as &dyn Any).downcast_ref::<RadioLane>() else { return Vec::new() };
    let nodes = lane.nodes.table.starting_at(now, from.unwrap_or(Address::Short(0)));
    nodes
        .take(limit)
        .map(|(mac, node)| NodeInfo {
            mac,
            addresses: Vec::new(),
            gateway: node.route.gateway,
            forwarder: node.route.forwarder.map(|Forwarder(forwarder)| forwarder),
            link_quality: node.link_quality,
            idle: now.since(node.last_heard),
        })
        .collect()
}

/// Adds the addresses that this lane keeps, which may belong to the nodes of any.
pub fn with_addresses(lane: &dyn Lane, now: Time, mut page: Vec<NodeInfo>) -> Vec<NodeInfo> {
    let Some(lane) = (lane as &dyn Any).downcast_ref::<RadioLane>() else { return page };
    for node in &mut page {
        node.addresses.extend(lane.directory.addresses_of(now, node.mac).map(|(address, binding)| {
            AddressInfo {
                address,
                is_registered: binding.owner.is_some(),
                expires_in: binding.lease.expires.since(now),
            }
        }));
    }
    page
}
