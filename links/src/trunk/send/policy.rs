//! Sets the codecs to what both our profile and the far end allow.

use std::time::Duration;

use slimwire_codecs::{ipcomp, rohc, vj};

use crate::codec_set::{CodecSet, Selection};
use crate::trunk::peer::{ACCEPTS_DEFLATE, ACCEPTS_HISTORY, ACCEPTS_TUNNELS, ACCEPTS_VJ, Capabilities};
use crate::trunk::settings::Framing;
use crate::{Profile, Tunnels};

/// In how many bundles a change is sent: on a clean link, and at most.
const REPETITIONS: u8 = 3;
const MAX_REPETITIONS: u8 = 16;
/// On framing 2, a flow that polls a few times a minute keeps its context.
pub(super) const CONTEXT_LIFETIME: Duration = Duration::from_secs(120);
/// The far end asks for any repair that it needs, so periodic refreshes are only a last resort.
const REFRESH_INTERVAL: Duration = Duration::from_secs(300);

/// New codecs for one lane.
pub(in crate::trunk) fn codecs(framing: Framing, is_one_way: bool, seed: u64) -> CodecSet {
    let mut config = rohc::Config::default();
    (config.large_cids, config.seed) = (true, seed);
    // The trunk has plain subframes and digests of its own.
    (config.uncompressed_fallback, config.guarded) = (false, false);
    if framing == Framing::V2 {
        (config.idle_timeout, config.omit_checksums) = (CONTEXT_LIFETIME, true);
        // A late frame can then be restored even if it has not been waited for.
        config.reorder_ratio = rohc::ReorderRatio::Quarter;
        if !is_one_way {
            (config.acks, config.refresh_by_count, config.refresh_interval) =
                (false, false, REFRESH_INTERVAL);
        }
    }
    let mut codecs = CodecSet::with_rohc(&config);
    codecs.accepts_tunnels = framing == Framing::V2;
    codecs.vj_tx = Some(vj::Compressor::new(vj::MAX_SLOTS, true));
    codecs.vj_rx = Some(vj::Decompressor::new(vj::MAX_SLOTS));
    codecs
}

/// `burst` is the longest loss that the far end has reported lately.
pub(super) fn apply(profile: &Profile, theirs: Capabilities, burst: u8, codecs: &mut CodecSet) -> Selection {
    let rohc_profiles = profile.rohc.intersection(rohc::Profiles::from_bits(theirs.rohc_profiles));
    let repetitions = REPETITIONS.saturating_add(burst.saturating_mul(2)).min(MAX_REPETITIONS);
    if let Some(rohc) = &mut codecs.rohc_tx {
        rohc.set_profiles(rohc_profiles);
        rohc.set_max_cid(profile.max_cid().min(theirs.max_cid));
        rohc.set_repetitions(repetitions);
    }
    let has_tunnels = codecs.accepts_tunnels && theirs.codecs & ACCEPTS_TUNNELS != 0;
    let tunnels = if has_tunnels { profile.tunnels } else { Tunnels::NONE };
    if tunnels.is_empty() {
        codecs.tunnels_tx = None;
    } else {
        let encoder = codecs.tunnels_tx.get_or_insert_default();
        (encoder.tunnels, encoder.repetitions) = (tunnels, repetitions);
    }
    let level = ipcomp::Level::try_from(profile.deflate_level).unwrap_or_default();
    let has_rohc_tcp = rohc_profiles.contains(rohc::Profile::Tcp);
    Selection {
        rohc: tunnels.is_empty(),
        tunnels,
        history: if theirs.codecs & ACCEPTS_HISTORY != 0 {
            profile.history.min(crate::MAX_HISTORY)
        } else {
            0
        },
        // Each loss costs VJ a round trip's worth of segments, which is more than it saves.
        vj: profile.vj && theirs.codecs & ACCEPTS_VJ != 0 && !has_rohc_tcp && burst == 0,
        deflate: (profile.ipcomp && theirs.codecs & ACCEPTS_DEFLATE != 0)
            .then_some((level, profile.deflate_threshold)),
    }
}
