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
mod draft;
mod gateways;
mod inbound;
mod lane;
mod listing;
mod message;
mod nd;
mod network;
mod node;
mod nodes;
mod resolver;
mod settings;
mod shared;
pub mod simulation;
mod step;
mod table;
#[cfg(test)]
mod tests;
mod usage;

use slimwire_codecs::packet::{Ip, Ipv6};

pub use listing::{AddressInfo, NodeInfo, nodes_of, with_addresses};
pub use settings::{MAX_LANES, MAX_PREFIXES, MTU, Settings, VERSIONS_PER_CHANGE};
pub use shared::Radio;

use self::lane::RadioLane;
use self::message::Key;
use super::{Datagram, IngressMatch, Lane, Link, Setup};

impl Link for Radio {
    fn kind(&self) -> &'static str {
        "radio"
    }

    fn claims(&self) -> Vec<IngressMatch> {
        self.settings.gateways.iter().map(|&host| IngressMatch::udp(host, self.settings.port)).collect()
    }

    fn lanes(&self) -> usize {
        self.settings.lanes
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        Box::new(RadioLane::new(self, &setup))
    }

    fn lane_for_packet(&self, packet: Ip<'_>) -> usize {
        Ipv6::new(packet.bytes()).map_or(0, |ip| Key::from(ip.destination()).lane(self.lanes()))
    }

    fn lane_for_arrival(&self, arrival: Ip<'_>) -> usize {
        Datagram::open(arrival).map_or(0, |datagram| Key::from(datagram.source).lane(self.lanes()))
    }

    fn can_reconfigure(&self, new: &dyn Link) -> bool {
        let identity = |radio: &Self| (radio.settings.lanes, radio.settings.pan, radio.settings.mac);
        // The version is reserved now, since a worker must not wait for a disk.
        Self::of(new).filter(|new| identity(new) == identity(self)).map(Self::version).is_some()
    }
}
