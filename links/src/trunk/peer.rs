//! What the lanes of a trunk share about the far end. It is all atomic, since they run on different workers.

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use crossbeam::atomic::AtomicCell;
use crossbeam::utils::CachePadded;
use slimwire_codecs::rohc;

pub(super) const ACCEPTS_VJ: u8 = 1;
pub(super) const ACCEPTS_DEFLATE: u8 = 2;

/// What one end accepts, and how its reception fares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub(super) struct Capabilities {
    pub(super) rohc_profiles: u16,
    pub(super) max_cid: u16,
    pub(super) lanes: u8,
    /// `ACCEPTS_` bits.
    pub(super) codecs: u8,
    /// The longest recent loss, in packets of one call.
    pub(super) burst: u8,
    /// Not announced: it changes whenever the far end may have lost its contexts.
    pub(super) generation: u8,
}

const _: () = assert!(AtomicCell::<Capabilities>::is_lock_free());

impl Capabilities {
    /// All that this release can restore, whatever its own profile sends.
    pub(super) fn ours(lanes: usize) -> Self {
        Self {
            rohc_profiles: rohc::Profiles::ALL.bits(),
            max_cid: rohc::MAX_CID,
            lanes: lanes as u8,
            codecs: ACCEPTS_VJ | ACCEPTS_DEFLATE,
            ..Self::default()
        }
    }
}

#[derive(Default)]
pub(super) struct Peer {
    /// Tells this run of our end from all others. Never zero once a lane is open.
    pub(super) our_run: AtomicU32,
    /// The far end's, from its last keepalive. Until then it accepts only plain packets, on one lane.
    pub(super) terms: AtomicCell<Capabilities>,
    pub(super) news: CachePadded<News>,
}

/// What the lanes have seen, for the keepalives to act on.
#[derive(Default)]
pub(super) struct News {
    /// About when the last bundle came, in nanoseconds.
    pub(super) last_bundle: AtomicU64,
    /// The longest loss since the last keepalive left.
    pub(super) burst: AtomicU8,
}

/// The L2TP tunnel number for a run. L2TP reserves zero.
pub(super) fn tunnel_number(run: u32) -> u16 {
    (run as u16).max(1)
}
