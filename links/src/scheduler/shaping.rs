//! How a link is shaped, and the state that its lanes share.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::Classifier;
use super::adaptive::Controller;
use crate::ClassRule;
use crate::rate_limit::{Account, DEFAULT_PRIORITY_SHARE, RateLimit, lock};

/// How a link is shaped. Rates are in bits a second.
#[derive(Clone)]
pub struct Shaping {
    pub rate: Option<u64>,
    /// If given, the rate follows the line between this and `rate`.
    pub rate_min: Option<u64>,
    /// The bytes that the line adds to each wire packet. By default, the Ethernet header and any enclosing tunnel's.
    pub overhead: Option<usize>,
    pub priority_share: f32,
    pub classes: Vec<ClassRule>,
    /// A rate that this link shares with others.
    pub group: Option<Arc<RateLimit>>,
}

impl Default for Shaping {
    fn default() -> Self {
        Self {
            rate: None,
            rate_min: None,
            overhead: None,
            priority_share: DEFAULT_PRIORITY_SHARE,
            classes: Vec::new(),
            group: None,
        }
    }
}

/// What the lanes of a link share.
pub(super) struct Shared {
    pub(super) peer: Option<IpAddr>,
    pub(super) lanes: usize,
    pub(super) classifier: Classifier,
    pub(super) limit: Arc<RateLimit>,
    pub(super) group_account: Arc<Account>,
    pub(super) port_account: Arc<Account>,
    /// Present with `rate_min`.
    pub(super) controller: Mutex<Option<Controller>>,
    /// Counted only with `rate_min`.
    pub(super) sent_bytes: AtomicU64,
    /// Zero until it has been measured.
    pub(super) round_trip_nanos: AtomicU64,
    /// Until this time, in nanoseconds, long packets are split for the sake of priority traffic.
    pub(super) split_until: AtomicU64,
}

impl Shared {
    pub(super) fn set_rates(&self, shaping: &Shaping) {
        let mut controller = lock(&self.controller);
        *controller = shaping.rate_min.zip(shaping.rate).map(|(least, most)| Controller::new(least..=most));
        self.limit.set_rate(shaping.rate);
    }

    /// Follows a falling round trip at once and a rising one slowly, since a rise is most often a queue.
    pub(super) fn note_round_trip(&self, nanos: u64) {
        let old = self.round_trip_nanos.load(Relaxed);
        let new = if old == 0 || nanos < old { nanos } else { old + (nanos - old) / 16 };
        self.round_trip_nanos.store(new, Relaxed);
    }
}
