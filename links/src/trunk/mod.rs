//! The trunk: ROHC, VJ and DEFLATE in bundles, to another slimwire. [`lane`] lists a packet's stages.

mod crc;
mod digests;
mod ecn;
mod lane;
mod mss;
mod outer;
mod peer;
pub mod protection;
mod receive;
mod sampler;
mod send;
mod session;
mod settings;
#[cfg(test)]
mod tests;
mod v1;
mod v2;
mod wire;

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::fast::FixedState;
use slimwire_codecs::packet::{Flow, Ip, get_u16};

pub use outer::IP_PROTOCOL;
pub use settings::{DEFAULT_KEEPALIVE, DEFAULT_PORT, Encapsulation, Framing, MAX_LANES, Settings};

use crate::{Class, ETHERNET_CARRIER, IngressMatch, Lane, Link, Profile, Setup};
use lane::TrunkLane;
use outer::Unwrapped;
use peer::Peer;

pub struct Trunk {
    settings: Arc<Settings>,
    peer: Arc<Peer>,
}

impl Trunk {
    pub fn new(mut settings: Settings) -> Self {
        settings.lanes = settings.lanes.clamp(1, MAX_LANES);
        Self { peer: Arc::new(Peer::new(&settings)), settings: Arc::new(settings) }
    }
}

impl Link for Trunk {
    fn kind(&self) -> &'static str {
        "trunk"
    }

    fn peer(&self) -> Option<IpAddr> {
        Some(self.settings.peer)
    }

    fn claims(&self) -> Vec<IngressMatch> {
        let Settings { peer, port, encapsulation, .. } = *self.settings;
        vec![match encapsulation {
            Encapsulation::Udp => IngressMatch::udp(peer, port),
            Encapsulation::Ip => IngressMatch::tunnel(peer, IP_PROTOCOL),
            Encapsulation::Ethernet => IngressMatch::tunnel(peer, ETHERNET_CARRIER),
        }]
    }

    fn lanes(&self) -> usize {
        self.settings.lanes
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        Box::new(TrunkLane::new(&self.settings, &self.peer, setup))
    }

    #[inline]
    fn lane_for_packet(&self, packet: Ip<'_>) -> usize {
        self.lane_for_class(Class::of_inner(packet, self.settings.profile.tunnels), packet)
    }

    fn lanes_for_packets(&self, packets: &[Ip<'_>], lanes: &mut [u8]) {
        let pairs = lanes.iter_mut().zip(packets);
        match self.peer.lanes.load(Relaxed) {
            2 if self.settings.profile.tunnels.is_empty() && !self.settings.has_lower_effort_lane => {
                pairs.for_each(|(lane, &packet)| *lane = Class::is_priority(packet).into())
            }
            _ => pairs.for_each(|(lane, &packet)| *lane = self.lane_for_packet(packet) as u8),
        }
    }

    #[inline]
    fn lane_for_class(&self, class: Class, packet: Ip<'_>) -> usize {
        let first = usize::from(class == Class::Priority);
        let agreed = usize::from(self.peer.lanes.load(Relaxed));
        let lower_effort = self.settings.lower_effort_lane().filter(|&lane| lane < agreed);
        match lower_effort.unwrap_or(agreed) {
            lane if class == Class::LowerEffort && lower_effort.is_some() => lane,
            0 | 1 => 0,
            2 => first,
            lanes => {
                let flow = Flow::of(self.settings.profile.tunnels.ordered_by(packet));
                let hash = FixedState::with_seed(self.peer.our_run.load(Relaxed).into()).hash_one(flow);
                first + 2 * (hash % (lanes - first).div_ceil(2) as u64) as usize
            }
        }
    }

    fn lane_for_arrival(&self, arrival: Ip<'_>) -> usize {
        let frame = Unwrapped::new(arrival).map_or(&[][..], |arrival| arrival.frame);
        let lane = match frame.first() {
            Some(&v1::frame::FIRST_BYTE) if frame.len() >= v1::frame::HEADER_LEN => {
                usize::from(get_u16(frame, v1::frame::SESSION)).checked_sub(1)
            }
            first => first.and_then(|&first| v2::frame::lane(first)).map(usize::from),
        };
        // The first lane has the keepalives, and counts what belongs to no lane.
        lane.filter(|&lane| lane < self.settings.lanes).unwrap_or(0)
    }

    fn profile(&self) -> Option<&Profile> {
        Some(&self.settings.profile)
    }

    fn identity(&self) -> Option<String> {
        Some(format!("{:?}", Settings { profile: Profile::default(), ..*self.settings }))
    }
}
