//! What a radio link reports to an operator.

use std::net::Ipv6Addr;
use std::time::Duration;

use slimwire_codecs::lowpan::mac::Address;

use super::security::SecurityInfo;
use super::settings::{Mode, Objective};

/// A neighbour of the router, or a node that RPL reaches through one.
#[derive(Clone, Debug)]
pub struct NodeInfo {
    /// For a node that is known only through RPL, the address that its IPv6 address derives from.
    pub mac: Address,
    pub addresses: Vec<AddressInfo>,
    /// The gateway or radio that last heard it, or its next hop.
    pub gateway: String,
    /// The node that forwarded its last frame, if that had a mesh header.
    pub forwarder: Option<Address>,
    /// Of the last frame from it, or else from its next hop.
    pub link_quality: u8,
    pub rssi: Option<i8>,
    /// The time since it was last heard of.
    pub idle: Duration,
    /// The neighbour that its RPL route leads through.
    pub next_hop: Option<Address>,
    /// Its RPL parent, where the root can tell. That of a child of the root is the link's own address.
    pub parent: Option<Address>,
    pub hops: Option<u8>,
}

#[derive(Clone, Debug)]
pub struct AddressInfo {
    pub address: Ipv6Addr,
    /// Whether it was registered or advertised in a DAO, rather than learned from traffic.
    pub is_registered: bool,
    pub expires_in: Duration,
}

#[derive(Clone, Debug)]
pub struct NetworkInfo {
    pub mac: Address,
    /// The configured radios. Gateways are not listed.
    pub radios: Vec<RadioInfo>,
    pub dodag: Option<DodagInfo>,
    pub security: Option<SecurityInfo>,
}

#[derive(Clone, Debug)]
pub struct RadioInfo {
    pub name: String,
    pub mac: Address,
    pub state: RadioState,
    /// It stays after the radio has recovered.
    pub last_error: Option<String>,
    pub firmware: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum RadioState {
    Down,
    Starting,
    Ready,
}

#[derive(Clone, Debug)]
pub struct DodagInfo {
    pub id: Ipv6Addr,
    pub instance: u8,
    pub version: u8,
    pub mode: Mode,
    pub objective: Objective,
    pub routes: usize,
}
