//! What the lanes of a trunk share about the far end. They run on different workers, so all of it is atomic.

use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64};
use std::task::Waker;
use std::time::Duration;

use crossbeam::atomic::AtomicCell;
use ipnet::IpNet;
use slimwire_codecs::{Time, rohc};

use super::settings::{Framing, Settings};

pub(super) const ACCEPTS_VJ: u8 = 1;
pub(super) const ACCEPTS_DEFLATE: u8 = 2;
pub(super) const ACCEPTS_HISTORY: u8 = 4;
pub(super) const ACCEPTS_TUNNELS: u8 = 8;
/// [`Peer::last_heard`] may be this much too early, which saves moving a cache line between workers for each frame.
pub(super) const HEARD_PRECISION: Duration = Duration::from_millis(100);
/// For how many prefixes the plain route can be known to work, where it has to be probed.
pub(super) const MAX_PROVEN_ROUTES: usize = 8;

/// What one end can restore.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Capabilities {
    pub(super) rohc_profiles: u16,
    pub(super) max_cid: u16,
    pub(super) lanes: u8,
    /// `ACCEPTS_` bits.
    pub(super) codecs: u8,
}

impl Capabilities {
    /// All that this release can restore, whatever its own profile sends.
    pub(super) fn ours(lanes: usize) -> Self {
        Self {
            rohc_profiles: rohc::Profiles::ALL.bits(),
            max_cid: rohc::MAX_CID,
            lanes: lanes as u8,
            codecs: ACCEPTS_VJ | ACCEPTS_DEFLATE | ACCEPTS_HISTORY | ACCEPTS_TUNNELS,
        }
    }
}

/// What the session has established. Until the far end has spoken, it accepts only plain packets, on one lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Agreement {
    pub(super) is_up: bool,
    pub(super) framing: Framing,
    pub(super) capabilities: Capabilities,
    /// The far end's run, or zero.
    pub(super) run: u32,
    /// It changes whenever the far end may have lost its contexts.
    pub(super) generation: u8,
    /// On framing 1: the longest loss that the far end has seen lately, in packets of one call.
    pub(super) burst: u8,
    /// The UDP port that the far end's frames come from.
    pub(super) port: u16,
    pub(super) has_nat: bool,
    /// A bit for each lane whose own source port has been shown to reach the far end.
    pub(super) proven_ports: u64,
    /// On framing 2: the longest IP packet that is known to arrive.
    pub(super) mtu: u16,
    /// How long the link may be silent before we poll.
    pub(super) keepalive: Duration,
    /// The far end's router forwards plain packets from our side.
    pub(super) accepts_plain: bool,
}

/// What a lane can ask of the session.
#[derive(Clone, Copy, Debug)]
pub(super) enum Request {
    /// Polls have gone unanswered.
    PeerIsDead = 1,
    /// The polls began on an idle link, so a firewall may have forgotten us.
    PeerWasIdle = 2,
    /// A frame came from [`Peer::seen_port`], and belongs to no session.
    Greet = 4,
    /// The far end's frames now come from [`Peer::seen_port`].
    FollowPort = 8,
    /// Frames have been lost, and some were large.
    ConfirmMtu = 16,
    /// A packet had to be split.
    RaiseMtu = 32,
    /// Probe the plain route to [`Peer::wanted_route`].
    ProveRoute = 64,
}

#[derive(Clone, Copy)]
pub(super) struct Requests(u8);

impl Requests {
    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(super) fn has(self, request: Request) -> bool {
        self.0 & request as u8 != 0
    }
}

/// A prefix whose plain route has passed a probe, and when.
type RouteProof = AtomicCell<Option<(IpNet, Time)>>;

#[derive(Default)]
pub(super) struct Peer {
    /// Tells this run of our end from all others. Never zero once a lane is open.
    pub(super) our_run: AtomicU32,
    /// How many lanes both ends have.
    pub(super) lanes: AtomicU8,
    /// It grows with each change of the agreement, so that a lane need only compare one number for each batch.
    version: AtomicU32,
    agreement: AtomicCell<Agreement>,
    last_heard: AtomicU64,
    last_bundle: AtomicU64,
    round_trip_micros: AtomicU32,
    /// On framing 1: the longest loss since the last keepalive left.
    pub(super) burst: AtomicU8,
    requests: AtomicU8,
    /// Wakes the first lane, which runs the session.
    pub(super) session_waker: OnceLock<Waker>,
    pub(super) seen_port: AtomicU16,
    /// On a keyed link, whose handshakes alone see the real addresses: there is a NAT between the ends.
    pub(super) has_outer_nat: AtomicBool,
    pub(super) wanted_route: AtomicCell<Option<IpAddr>>,
    pub(super) proven_routes: OnceLock<Box<[RouteProof; MAX_PROVEN_ROUTES]>>,
}

impl Peer {
    pub(super) fn new(settings: &Settings) -> Self {
        let peer = Self::default();
        let mut agreement = Agreement { port: settings.port, mtu: u16::MAX, ..Agreement::default() };
        if settings.one_way {
            agreement.framing = settings.highest_framing();
            agreement.capabilities = Capabilities::ours(settings.lanes);
            agreement.accepts_plain = true;
        }
        peer.publish(agreement, settings.lanes);
        peer
    }

    pub(super) fn publish(&self, agreement: Agreement, our_lanes: usize) {
        self.agreement.store(agreement);
        self.lanes.store(agreement.capabilities.lanes.min(our_lanes as u8), Relaxed);
        self.version.fetch_add(1, Release);
    }

    pub(super) fn agreement(&self) -> Agreement {
        self.agreement.load()
    }

    /// Starts to load what each batch reads.
    #[inline]
    pub(super) fn prefetch(&self) {
        crate::prefetch(&self.version);
    }

    /// The agreement, if it has changed since `version`.
    #[inline]
    pub(super) fn changed_since(&self, version: &mut u32) -> Option<Agreement> {
        let current = self.version.load(Acquire);
        (std::mem::replace(version, current) != current).then(|| self.agreement())
    }

    /// When a valid frame last arrived, on any lane.
    #[inline]
    pub(super) fn last_heard(&self) -> Time {
        Time::from_nanos(self.last_heard.load(Relaxed))
    }

    #[inline]
    pub(super) fn hear(&self, now: Time) {
        if now >= self.last_heard() + HEARD_PRECISION {
            self.last_heard.store(now.as_nanos(), Relaxed);
        }
    }

    /// When a bundle of framing 1 last arrived. The far end sends those only while it hears us.
    pub(super) fn last_bundle(&self) -> Time {
        Time::from_nanos(self.last_bundle.load(Relaxed))
    }

    pub(super) fn hear_bundle(&self, now: Time) {
        if now >= self.last_bundle() + HEARD_PRECISION {
            self.last_bundle.store(now.as_nanos(), Relaxed);
            self.hear(now);
        }
    }

    /// The smoothed round trip, or zero if none has been measured.
    #[inline]
    pub(super) fn round_trip(&self) -> Duration {
        Duration::from_micros(self.round_trip_micros.load(Relaxed).into())
    }

    pub(super) fn measure_round_trip(&self, sample: Duration, replaces_old: bool) {
        let (sample, old) = (sample.as_micros().min(1 << 28) as u32, self.round_trip_micros.load(Relaxed));
        self.round_trip_micros.store(if replaces_old { sample } else { (3 * old + sample) / 4 }, Relaxed);
    }

    #[cold]
    pub(super) fn request(&self, request: Request) {
        if self.requests.fetch_or(request as u8, AcqRel) == 0 {
            self.session_waker.get().inspect(|waker| waker.wake_by_ref());
        }
    }

    pub(super) fn take_requests(&self) -> Requests {
        Requests(if self.requests.load(Relaxed) == 0 { 0 } else { self.requests.swap(0, AcqRel) })
    }
}
