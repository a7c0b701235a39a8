//! A radio link as it is configured.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::Ipv6Net;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::lowpan::{ContextId, zep};

/// The longest packet that is sent to a node (RFC 4944 §4).
pub const MTU: usize = 1280;
pub const MAX_LANES: usize = 64;
/// With every context, this many still fit in one advertisement.
pub const MAX_PREFIXES: usize = 8;
/// A change takes one version at once, and one at each of at most three later steps.
pub const VERSIONS_PER_CHANGE: u32 = 4;

#[derive(Clone, Debug)]
pub struct Settings {
    /// The hosts that may send ZEP. Each may run several gateways, from different ports.
    pub gateways: Vec<IpAddr>,
    /// Our UDP port.
    pub port: u16,
    pub pan: u16,
    pub channel: u8,
    /// Our address on the air, from which our IPv6 addresses there derive.
    pub mac: Address,
    /// At least one, and none longer than 64 bits. The first /64 of each is advertised.
    pub prefixes: Vec<Ipv6Net>,
    pub contexts: BTreeMap<ContextId, Ipv6Net>,
    /// How long a context is decompress-only as it comes and as it goes.
    pub context_delay: Duration,
    /// Whether the gateways' radios acknowledge frames, and send ours again, by themselves.
    pub gateways_acknowledge: bool,
    pub elide_udp_checksums: bool,
    pub restore_udp_checksums: bool,
    pub lanes: usize,
    /// Reserves [`VERSIONS_PER_CHANGE`] ABRO versions above all earlier ones, and returns the first. It is
    /// called once, when these settings come into use.
    pub reserve_versions: fn() -> u32,
}

impl Settings {
    pub fn new(gateways: Vec<IpAddr>, prefixes: Vec<Ipv6Net>, reserve_versions: fn() -> u32) -> Self {
        Self {
            gateways,
            port: zep::PORT,
            pan: 0x0023,
            channel: 26,
            // Locally administered, and unlike what people give their nodes.
            mac: Address::Long(u64::from_be_bytes(*b"\x02slimwir")),
            prefixes,
            contexts: BTreeMap::new(),
            // RFC 6775 §9: MIN_CONTEXT_CHANGE_DELAY.
            context_delay: Duration::from_secs(300),
            gateways_acknowledge: false,
            elide_udp_checksums: false,
            restore_udp_checksums: false,
            lanes: 4,
            reserve_versions,
        }
    }
}
