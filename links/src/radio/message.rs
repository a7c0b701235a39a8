//! What the lanes of a radio link pass to each other. A message is followed by a frame or a packet.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};
use slimwire_codecs::lowpan::mac::Address;

use super::nd::Registration;
use super::network::Abilities;

/// More than any message takes, without what follows it.
pub(crate) const MAX_LEN: usize = 128;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Gateway(ToGateway),
    Node(#[serde(with = "Mac")] Address, ToNode),
    Directory(Ipv6Addr, ToDirectory),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ToGateway {
    /// Send the packet through one gateway.
    One(Route, #[serde(with = "Mac")] Address, Abilities),
    /// Send the packet through each of the lane's gateways.
    All(#[serde(with = "Mac")] Address),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ToNode {
    /// A gateway heard this frame from the node.
    Heard { gateway: SocketAddr, link_quality: u8 },
    /// Send it this packet.
    Send,
    /// Send it this packet, and remember the node for as long as the registration that it answers.
    Accepted { minutes: u16 },
    /// Send this refusal to the registering node's EUI-64, which may not be the address that it used.
    Refused { owner: u64 },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ToDirectory {
    /// Send the packet to whoever has the address.
    Route,
    /// What a node said about the address.
    From(#[serde(with = "Mac")] Address, Statement),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Statement {
    /// It uses the address.
    Uses,
    /// It will use the address unless someone objects.
    Probes,
    /// It wants to know who has the address.
    Seeks { source: Ipv6Addr },
    /// It registers the address, in a solicitation for `target`.
    Registers { registration: Registration, target: Ipv6Addr },
    /// It passes on a duplicate address request that `router` sent to `destination`.
    Relays { registration: Registration, router: Ipv6Addr, destination: Ipv6Addr },
}

/// The way to a node.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Route {
    pub gateway: SocketAddr,
    pub forwarder: Option<Forwarder>,
}

/// The radio that passes frames on to a node within a mesh.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Forwarder(#[serde(with = "Mac")] pub Address);

#[derive(Serialize, Deserialize)]
#[serde(remote = "Address")]
enum Mac {
    Short(u16),
    Long(u64),
}

/// What chooses a lane. A node and the addresses that derive from its MAC address share one.
#[derive(Clone, Copy)]
pub(crate) struct Key(u64);

impl Key {
    pub(crate) fn lane(self, lanes: usize) -> usize {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        ((u128::from(self.0.wrapping_mul(GOLDEN_RATIO)) * lanes as u128) >> u64::BITS) as usize
    }
}

impl From<Address> for Key {
    fn from(node: Address) -> Self {
        Self(node.iid())
    }
}

impl From<Ipv6Addr> for Key {
    fn from(address: Ipv6Addr) -> Self {
        Self(address.to_bits() as u64)
    }
}

impl From<SocketAddr> for Key {
    fn from(gateway: SocketAddr) -> Self {
        let host = match gateway.ip() {
            IpAddr::V4(host) => host.to_bits().into(),
            IpAddr::V6(host) => host.to_bits() as u64,
        };
        Self(host.wrapping_add(gateway.port().into()))
    }
}
