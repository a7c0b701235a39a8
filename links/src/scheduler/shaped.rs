//! The wrapper that gives an IP link its rate and queues.

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use slimwire_codecs::packet::Ip;

use super::Classifier;
use super::lane::ShapedLane;
use super::shaping::{Shaping, Shared};
use crate::rate_limit::RateLimit;
use crate::{Class, IngressMatch, Lane, Link, Profile, Setup, Tunnels};

/// A link behind the scheduler. Without any rate, packets pass straight through, so that one can be set live.
pub struct Shaped {
    inner: Arc<dyn Link>,
    shaping: Shaping,
    shared: Arc<Shared>,
}

impl Shaped {
    pub fn new(inner: Arc<dyn Link>, shaping: Shaping) -> Self {
        let shared = Shared {
            peer: inner.peer(),
            lanes: inner.lanes(),
            classifier: Classifier::new(shaping.classes.clone()).with_tunnels(tunnels_of(inner.as_ref())),
            limit: Arc::new(RateLimit::new(None)),
            group_account: Arc::default(),
            port_account: Arc::default(),
            controller: Mutex::default(),
            sent_bytes: AtomicU64::new(0),
            round_trip_nanos: AtomicU64::new(0),
            split_until: AtomicU64::new(0),
        };
        shared.set_rates(&shaping);
        Self { inner, shaping, shared: Arc::new(shared) }
    }

    /// The parts of a link, if it is one of these.
    fn parts_of(link: &dyn Link) -> Option<(&dyn Link, &Shaping)> {
        link.find::<Self>().map(|shaped| (shaped.inner.as_ref(), &shaped.shaping))
    }
}

fn tunnels_of(link: &dyn Link) -> Tunnels {
    link.profile().map_or(Tunnels::NONE, |profile| profile.tunnels)
}

// A wrapper that inherited a default method would silently hide the inner link's.
#[deny(clippy::missing_trait_methods)]
impl Link for Shaped {
    fn inner(&self) -> Option<&dyn Link> {
        Some(self.inner.as_ref())
    }

    fn kind(&self) -> &'static str {
        self.inner.kind()
    }

    fn peer(&self) -> Option<IpAddr> {
        self.inner.peer()
    }

    fn claims(&self) -> Vec<IngressMatch> {
        self.inner.claims()
    }

    fn lanes(&self) -> usize {
        self.inner.lanes()
    }

    fn open(&self, setup: Setup) -> Box<dyn Lane> {
        let (number, seed, waker) = (setup.lane, setup.seed, setup.waker.clone());
        Box::new(ShapedLane::new(
            self.inner.open(setup),
            self.shared.clone(),
            &self.shaping,
            number,
            seed,
            waker,
            Self::parts_of,
        ))
    }

    fn lane_for_packet(&self, packet: Ip<'_>) -> usize {
        self.inner.lane_for_class(self.shared.classifier.class_of(packet), packet)
    }

    fn lanes_for_packets(&self, packets: &[Ip<'_>], lanes: &mut [u8]) {
        if self.shared.classifier.follows_dscp() {
            return self.inner.lanes_for_packets(packets, lanes);
        }
        lanes.iter_mut().zip(packets).for_each(|(lane, &packet)| *lane = self.lane_for_packet(packet) as u8);
    }

    fn lane_for_class(&self, class: Class, packet: Ip<'_>) -> usize {
        self.inner.lane_for_class(class, packet)
    }

    fn lane_for_arrival(&self, arrival: Ip<'_>) -> usize {
        self.inner.lane_for_arrival(arrival)
    }

    fn counts_plain_packets(&self) -> bool {
        true
    }

    fn profile(&self) -> Option<&Profile> {
        self.inner.profile()
    }

    fn identity(&self) -> Option<String> {
        self.inner.identity()
    }

    fn can_reconfigure(&self, new: &dyn Link) -> bool {
        // Class rules and tunnels choose lanes, which the running link goes on doing.
        Self::parts_of(new).is_some_and(|(inner, shaping)| {
            shaping.classes == self.shaping.classes
                && tunnels_of(inner) == self.shared.classifier.tunnels
                && self.inner.can_reconfigure(inner)
        })
    }
}
