//! From measurements to the report.

use std::cmp::Reverse;

use super::advice;
use super::flows::{self, Volume};
use super::holds::{BUNDLE_FRAMING, Holds};
use super::report::{
    Capture, Cause, CodecReport, FlowReport, HoldReport, KindReport, Remainder, Report, Saving, TrunkReport,
};
use super::trunk::{self, OneWay};

pub(super) struct Measurements {
    pub(super) capture: Capture,
    pub(super) codecs: Vec<CodecReport>,
    pub(super) trunk: trunk::Totals,
    pub(super) flows: flows::Totals,
    pub(super) holds: Holds,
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

impl From<Volume> for Saving {
    fn from(volume: Volume) -> Self {
        Self::new(volume.packets, volume.before, volume.after)
    }
}
