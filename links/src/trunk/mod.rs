//! The trunk: ROHC, VJ and DEFLATE in bundles, to another slimwire.

mod bundler;
mod crc;
mod frame;
mod keepalive;
mod lane;
mod peer;
mod pending;
mod receiver;
mod sender;
mod sequence;
#[cfg(test)]
mod tests;

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::fast::FixedState;
use slimwire_codecs::packet::{Flow, Ip, get_u16};
use slimwire_codecs::rohc;

use super::{Datagram, IngressMatch, Lane, Link, Profile, Setup, VOICE, is_voice};
use bundler::{Address, Bundler};
use frame::{Header, KEEPALIVE_SESSION};
use keepalive::Keepalives;
use lane::TrunkLane;
use peer::{Capabilities, Peer};
use receiver::Receiver;
use sender::Sender;

/// L2TP's.
pub const DEFAULT_PORT: u16 = 1701;
pub const MAX_LANES: usize = 64;
/// What keepalives cost each way, over IPv4.
pub const KEEPALIVE_BYTES_PER_SECOND: u64 = 72;

/// DSCP CS6, as for routing protocols.
const NETWORK_CONTROL: u8 = 48 << 2;
/// The first lane sends from the trunk's own port, and each other from this plus its number.
const SOURCE_PORTS: u16 = 49_152;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub peer: IpAddr,
    /// The UDP port, at both ends.
    pub port: u16,
    /// Odd lanes carry voice, and even ones the rest.
    pub lanes: usize,
    pub profile: Profile,
    /// For captures: the far end is taken to be there and to be like us, and nothing is sent back to it.
    pub one_way: bool,
}

impl Settings {
    pub fn new(peer: IpAddr) -> Self {
        Self { peer, port: DEFAULT_PORT, lanes: 2, profile: Profile::default(), one_way: false }
    }
}

pub struct Trunk {
    settings: Settings,
    peer: Arc<Peer>,
}

impl Trunk {
    pub fn new(mut settings: Settings) -> Self {
        settings.lanes = settings.lanes.clamp(1, MAX_LANES);
        let peer = Arc::<Peer>::default();
        if settings.one_way {
            peer.terms.store(Capabilities::ours(settings.lanes));
        }
        Self { settings, peer }
    }

    fn bundler(
        &self,
        session: u16,
        source_port: u16,
        traffic_class: u8,
        random: &mut fastrand::Rng,
    ) -> Bundler {
        let address = Address {
            peer: SocketAddr::new(self.settings.peer, self.settings.port),
            source_port,
            traffic_class,
        };
        let tunnel = peer::tunnel_number(self.peer.our_run.load(Relaxed));
        Bundler::new(address, Header { tunnel, session, sequence: random.u32(..) })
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
        vec![IngressMatch::udp(self.settings.peer, self.settings.port)]
    }

    fn lanes(&self) -> usize {
        self.settings.lanes
    }

    fn open(&self, Setup { lane, seed, .. }: Setup) -> Box<dyn Lane> {
        let Settings { port, lanes, one_way, ref profile, .. } = self.settings;
        let mut random = fastrand::Rng::with_seed(seed);
        if lane == 0 {
            self.peer.our_run.store(random.u32(1..), Relaxed);
        }
        let mut config = rohc::Config::default();
        (config.large_cids, config.seed) = (true, random.u64(..));
        // The trunk has plain subframes and digests of its own.
        (config.uncompressed_fallback, config.guarded) = (false, false);

        let session = lane as u16 + 1;
        let source_port = if lane == 0 { port } else { SOURCE_PORTS + lane as u16 };
        let bundler = self.bundler(session, source_port, if lane % 2 == 1 { VOICE } else { 0 }, &mut random);
        let keepalives = (lane == 0 && !one_way).then(|| {
            Keepalives::new(
                self.bundler(KEEPALIVE_SESSION, port, NETWORK_CONTROL, &mut random),
                Capabilities::ours(lanes),
            )
        });
        let sender = Sender::new(bundler, &config, profile.clone());
        Box::new(TrunkLane::new(session, self, sender, Receiver::new(&config), keepalives))
    }

    fn lane_for_packet(&self, ip: Ip<'_>) -> usize {
        let lanes = self.settings.lanes.min(self.peer.terms.load().lanes.into());
        if lanes <= 1 {
            return 0;
        }
        let first = usize::from(is_voice(ip));
        match (lanes - first).div_ceil(2) {
            1 => first,
            choices => {
                let hash =
                    FixedState::with_seed(self.peer.our_run.load(Relaxed).into()).hash_one(Flow::of(ip));
                first + 2 * (hash % choices as u64) as usize
            }
        }
    }

    fn lane_for_arrival(&self, arrival: Ip<'_>) -> usize {
        let bundle = Datagram::open(arrival)
            .map(|datagram| datagram.payload)
            .filter(|it| it.len() >= frame::HEADER_LEN);
        // The first lane has the keepalives, and counts what belongs to no lane.
        let lane = bundle.and_then(|bundle| usize::from(get_u16(bundle, frame::SESSION)).checked_sub(1));
        lane.filter(|&lane| lane < self.settings.lanes).unwrap_or(0)
    }

    fn profile(&self) -> Option<&Profile> {
        Some(&self.settings.profile)
    }

    fn identity(&self) -> Option<String> {
        Some(format!("{:?}", Settings { profile: Profile::default(), ..self.settings.clone() }))
    }
}
