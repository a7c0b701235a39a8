//! The findings, which are also the fields of `--json`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;

use super::advice::{self, OnLink, Suggestion};
use super::flows::{self, Volume};
use super::holds::{BUNDLE_FRAMING, Holds};
use super::kind::Kind;
use super::trunk::{self, OneWay};
use crate::units::percent_saved;

pub(super) struct Measurements {
    pub(super) capture: Capture,
    pub(super) codecs: Vec<CodecReport>,
    pub(super) trunk: trunk::Totals,
    pub(super) flows: flows::Totals,
    pub(super) holds: Holds,
}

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

impl From<Volume> for Saving {
    fn from(volume: Volume) -> Self {
        Self::new(volume.packets, volume.before, volume.after)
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

impl Report {
    /// `rate` is in bits a second.
    pub(super) fn new(measured: Measurements, rate: Option<u64>) -> Self {
        let Measurements { capture, codecs, trunk, flows, holds } = measured;
        let trunk = TrunkReport::new(&trunk, &holds);
        let mut kinds: Vec<_> =
            flows.kinds.iter().map(|(&kind, &volume)| KindReport { kind, saving: volume.into() }).collect();
        kinds.sort_by_key(|kind| Reverse(kind.saving.bytes_before));
        let top_flows = flows.top.iter();
        let holds = HoldReport::all(&holds, &trunk);
        Self {
            estimated: capture.cut_packets > 0,
            top_flows: top_flows
                .map(|&(flow, kind, volume)| FlowReport {
                    flow: flow.to_string(),
                    kind,
                    saving: volume.into(),
                })
                .collect(),
            remainder: remainder(&flows, &trunk),
            link: rate.map(|rate| advice::on_link(rate, capture.seconds, &trunk, &flows)),
            suggestion: advice::suggest(&capture, &trunk, &codecs, &flows, &holds),
            capture,
            trunk,
            codecs,
            kinds,
            holds,
        }
    }

    pub(super) fn not_restored(&self) -> u64 {
        self.codecs.iter().map(|codec| codec.not_restored).fold(self.trunk.not_restored, u64::max)
    }
}

impl TrunkReport {
    fn new(totals: &trunk::Totals, holds: &Holds) -> Self {
        let sum = |field: fn(&OneWay) -> u64| totals.iter().map(field).sum::<u64>();
        let [outbound, inbound] = totals.map(|way| Saving::new(way.packets, way.plain_bytes, way.wire_bytes));
        Self {
            saving: Saving::new(
                sum(|way| way.packets),
                sum(|way| way.plain_bytes),
                sum(|way| way.wire_bytes),
            ),
            outbound,
            inbound,
            hold_ms: holds.real.as_secs_f64() * 1e3,
            bundles: sum(|way| way.bundles),
            upkeep_bytes: sum(|way| way.upkeep_bytes),
            bytes_saved_by_deflate: sum(|way| way.deflate_saved),
            not_restored: sum(|way| way.packets - way.restored),
        }
    }
}

impl HoldReport {
    /// Each is the real trunk's result, moved by the framing of the bundles that it needs more or fewer.
    fn all(holds: &Holds, trunk: &TrunkReport) -> Vec<Self> {
        let real =
            holds.packers.iter().find(|packer| packer.hold == holds.real).map_or(0, |packer| packer.bundles);
        let Saving { packets, bytes_before, bytes_after, .. } = trunk.saving;
        let reports = holds.packers.iter().map(|packer| {
            let more = packer.bundles as i64 - real as i64;
            Self {
                hold_ms: packer.hold.as_secs_f64() * 1e3,
                bundles: trunk.bundles.saturating_add_signed(more),
                mean_delay_ms: (packer.waited_nanos / packets / 1000) as f64 / 1e3,
                saving: Saving::new(
                    packets,
                    bytes_before,
                    bytes_after.saturating_add_signed(more * BUNDLE_FRAMING as i64),
                ),
            }
        });
        reports.collect()
    }
}

/// Every byte on the wire, by its cause, the largest first.
fn remainder(flows: &flows::Totals, trunk: &TrunkReport) -> Vec<Remainder> {
    let in_packets: u64 = flows.causes.values().sum();
    let framing = trunk.saving.bytes_after.saturating_sub(in_packets + trunk.upkeep_bytes);
    let causes = flows
        .causes
        .clone()
        .into_iter()
        .chain([(Cause::Framing, framing), (Cause::Upkeep, trunk.upkeep_bytes)]);
    let mut remainder: Vec<_> =
        causes.filter(|&(_, bytes)| bytes > 0).map(|(cause, bytes)| Remainder { cause, bytes }).collect();
    remainder.sort_by_key(|part| Reverse(part.bytes));
    remainder
}
