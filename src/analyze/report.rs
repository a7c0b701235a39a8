//! The findings, which are also the fields of `--json`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::kind::Kind;
use crate::units::percent_saved;

#[derive(Serialize)]
pub(super) struct Report {
    pub(super) capture: Capture,
    /// Whether some packets were cut by the snap length, so that only their headers could be tried.
    pub(super) estimated: bool,
    pub(super) trunk: TrunkReport,
    pub(super) codecs: Vec<CodecReport>,
    pub(super) kinds: Vec<KindReport>,
    pub(super) top_flows: Vec<FlowReport>,
    pub(super) remainder: Vec<Remainder>,
    pub(super) holds: Vec<HoldReport>,
    pub(super) link: Option<OnLink>,
    pub(super) suggestion: Suggestion,
}

impl Report {
    pub(super) fn not_restored(&self) -> u64 {
        self.codecs.iter().map(|codec| codec.not_restored).fold(self.trunk.not_restored, u64::max)
    }
}

#[derive(Serialize)]
pub(super) struct Capture {
    pub(super) name: String,
    pub(super) frames: u64,
    pub(super) packets: u64,
    pub(super) cut_packets: u64,
    pub(super) skipped: BTreeMap<&'static str, u64>,
    pub(super) seconds: f64,
    /// Where outbound packets come from.
    pub(super) local: Vec<String>,
}

#[derive(Clone, Copy, Serialize)]
pub(super) struct Saving {
    pub(super) packets: u64,
    pub(super) bytes_before: u64,
    pub(super) bytes_after: u64,
    pub(super) saved_percent: f64,
}

impl Saving {
    pub(super) fn new(packets: u64, bytes_before: u64, bytes_after: u64) -> Self {
        let saved_percent = (100.0 * percent_saved(bytes_before, bytes_after)).round() / 100.0;
        Self { packets, bytes_before, bytes_after, saved_percent }
    }
}

#[derive(Serialize)]
pub(super) struct TrunkReport {
    #[serde(flatten)]
    pub(super) saving: Saving,
    pub(super) outbound: Saving,
    pub(super) inbound: Saving,
    pub(super) hold_ms: f64,
    pub(super) bundles: u64,
    /// Keepalives and feedback, which are part of `bytes_after`.
    pub(super) upkeep_bytes: u64,
    pub(super) bytes_saved_by_deflate: u64,
    pub(super) not_restored: u64,
}

#[derive(Serialize)]
pub(super) struct CodecReport {
    pub(super) codec: &'static str,
    #[serde(flatten)]
    pub(super) saving: Saving,
    pub(super) not_restored: u64,
}

#[derive(Serialize)]
pub(super) struct KindReport {
    pub(super) kind: Kind,
    #[serde(flatten)]
    pub(super) saving: Saving,
}

#[derive(Serialize)]
pub(super) struct FlowReport {
    pub(super) flow: String,
    pub(super) kind: Kind,
    #[serde(flatten)]
    pub(super) saving: Saving,
}

/// Why some of the trunk's bytes are still there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
pub(super) enum Cause {
    #[strum(to_string = "encrypted")]
    Encrypted,
    #[strum(to_string = "voice or video, already coded")]
    CodedMedia,
    #[strum(to_string = "payload too short to deflate")]
    TooShort,
    #[strum(to_string = "payload that does not deflate")]
    Incompressible,
    #[strum(to_string = "one-packet flows")]
    OnePacketFlow,
    #[strum(to_string = "not in the capture")]
    NotCaptured,
    #[strum(to_string = "what compression leaves")]
    Compressed,
    #[strum(to_string = "framing of the bundles")]
    Framing,
    #[strum(to_string = "keepalives and feedback")]
    Upkeep,
}

#[derive(Serialize)]
pub(super) struct Remainder {
    pub(super) cause: Cause,
    pub(super) bytes: u64,
}

#[derive(Serialize)]
pub(super) struct HoldReport {
    pub(super) hold_ms: f64,
    pub(super) bundles: u64,
    pub(super) mean_delay_ms: f64,
    #[serde(flatten)]
    pub(super) saving: Saving,
}

#[derive(Serialize)]
pub(super) struct OnLink {
    pub(super) bits_per_second: u64,
    /// The mean load of the busier direction, if the capture spans any time.
    pub(super) load_percent: Option<BeforeAfter<f64>>,
    /// How much plain traffic of this mix would fill the link.
    pub(super) carries_bits_per_second: u64,
    /// How many calls like those in the capture would fill it, if it has any.
    pub(super) calls: Option<BeforeAfter<u64>>,
}

#[derive(Clone, Copy, Serialize)]
pub(super) struct BeforeAfter<T> {
    pub(super) before: T,
    pub(super) after: T,
}

#[derive(Serialize)]
pub(super) struct Suggestion {
    pub(super) summary: String,
    /// TOML, ready to paste.
    pub(super) profile: String,
}
