//! A 6LoWPAN border router (RFC 6775) for radios behind ZEP gateways.
//!
//! Three kinds of state are spread over the lanes, each by its own key, and packets pass between them as
//! [messages](message):
//!
//! | State | Key | Job |
//! | --- | --- | --- |
//! | [`gateways`] | UDP address | ZEP, acknowledgements, compression and pacing |
//! | [`nodes`] | MAC address | duplicates, reassembly, and which gateway reaches the node |
//! | [`directory`] | IPv6 address | registrations, and which node has the address |

mod advertised;
mod directory;
mod gateways;
mod inbound;
mod lane;
mod listing;
mod message;
mod nd;
mod network;
mod nodes;
mod resolver;
pub mod simulation;
mod step;
mod table;
#[cfg(test)]
mod tests;
mod usage;

use std::any::Any;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ipnet::Ipv6Net;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::lowpan::{ContextId, zep};
use slimwire_codecs::packet::{Ip, Ipv6};

pub use advertised::VERSIONS_PER_CHANGE;
pub use listing::{AddressInfo, NodeInfo, list_nodes};

use self::lane::RadioLane;
use self::message::Key;
use self::usage::Usage;
use super::{Claim, Datagram, Lane, Link, Setup};

/// The longest packet that is sent to a node (RFC 4944 §4).
pub const MTU: usize = 1280;
pub const MAX_LANES: usize = 64;
/// With every context, this many still fit in one advertisement.
pub const MAX_PREFIXES: usize = 8;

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

pub struct Radio {
    settings: Arc<Settings>,
    version: OnceLock<u32>,
    /// One for each lane.
    usage: Arc<[Usage]>,
}

impl Radio {
    pub fn new(settings: Settings) -> Self {
        let usage = (0..settings.lanes).map(|_| Usage::default()).collect();
        Self { settings: Arc::new(settings), version: OnceLock::new(), usage }
    }

    fn of(link: &dyn Link) -> Option<&Self> {
        (link as &dyn Any).downcast_ref()
    }

    fn version(&self) -> u32 {
        *self.version.get_or_init(self.settings.reserve_versions)
    }
}

impl Link for Radio {
    fn kind(&self) -> &'static str {
        "radio"
    }

    fn claims(&self) -> Vec<Claim> {
        self.settings.gateways.iter().map(|&host| Claim::udp(host, self.settings.port)).collect()
    }

    fn lanes(&self) -> usize {
        self.settings.lanes
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        Box::new(RadioLane::new(self, &setup))
    }

    fn lane_for_packet(&self, packet: &[u8]) -> usize {
        Ipv6::new(packet).map_or(0, |ip| Key::from(ip.destination()).lane(self.lanes()))
    }

    fn lane_for_arrival(&self, arrival: Ip<'_>) -> usize {
        Datagram::open(arrival).map_or(0, |datagram| Key::from(datagram.source).lane(self.lanes()))
    }

    fn can_retune(&self, new: &dyn Link) -> bool {
        let identity = |radio: &Self| (radio.settings.lanes, radio.settings.pan, radio.settings.mac);
        // The version is reserved now, since a worker must not wait for a disk.
        Self::of(new).filter(|new| identity(new) == identity(self)).map(Self::version).is_some()
    }
}
