//! The findings, which are also the fields of `--json`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use slimwire_links::Hold;
use slimwire_traffic::repair::Repairs;

use super::flows::Volume;
use super::kind::Kind;
use super::search::Trial;
use super::shaping::ShapedReport;
use super::simulation::Outcome;
use crate::units::percent_saved;

/// A trunk that saves a lower percentage is not worth running.
pub(super) const MIN_SAVING_THAT_PAYS: f64 = 1.0;

/// Every figure outside `verdict` is for the settings that were given.
#[derive(Serialize)]
pub(super) struct Report {
    pub(super) verdict: Verdict,
    pub(super) capture: Capture,
    /// Whether some packets were cut by the snap length, so that only their headers could be tried.
    pub(super) estimated: bool,
    pub(super) round_trip_ms: f64,
    pub(super) trunk: TrunkReport,
    pub(super) codecs: Vec<CodecReport>,
    pub(super) kinds: Vec<KindReport>,
    pub(super) top_flows: Vec<FlowReport>,
    pub(super) remainder: Vec<Remainder>,
    pub(super) holds: Vec<HoldReport>,
    pub(super) link: Option<OnLink>,
    /// Present if the settings have a rate. No other figure is affected by its queues.
    pub(super) shaped: Option<ShapedReport>,
    pub(super) suggestion: Suggestion,
}

impl Report {
    pub(super) fn not_restored(&self) -> u64 {
        let by_trunks = self.trunk.not_restored.max(self.verdict.trunk.not_restored);
        self.codecs.iter().map(|codec| codec.not_restored).fold(by_trunks, u64::max)
    }
}

/// What a trunk would do with the best settings.
#[derive(Serialize)]
pub(super) struct Verdict {
    pub(super) pays: bool,
    /// TOML, to paste at the end of the link's table.
    pub(super) config: String,
    pub(super) trunk: TrunkReport,
    /// Whether the trunk has a key of its own.
    pub(super) encrypted: bool,
    /// A WireGuard tunnel's bytes without the trunk inside it, and with it; or those of an encrypted trunk in its place.
    pub(super) wireguard: Saving,
    pub(super) link: Option<OnLink>,
    /// If it does not pay, the load from which it would.
    pub(super) pays_from: Option<BreakEven>,
    /// If no such load was found, the largest multiple of the traffic that was tried.
    pub(super) does_not_pay_up_to: Option<usize>,
}

#[derive(Clone, Copy, Serialize)]
pub(super) struct BreakEven {
    /// Of the capture's traffic.
    pub(super) multiple: usize,
    /// The other settings are the verdict's.
    pub(super) hold_ms: f64,
    /// Plain traffic, in both directions together.
    pub(super) packets_per_second: f64,
    pub(super) bits_per_second: f64,
    pub(super) saved_percent: f64,
}

#[derive(Serialize)]
pub(super) struct Capture {
    pub(super) name: String,
    pub(super) frames: u64,
    pub(super) packets: u64,
    pub(super) cut_packets: u64,
    pub(super) skipped: BTreeMap<&'static str, u64>,
    pub(super) repairs: Repairs,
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

    /// Both directions together.
    pub(super) fn of(outcome: &Outcome) -> Self {
        Self::new(
            outcome.total(|way| way.packets),
            outcome.total(|way| way.plain_bytes),
            outcome.total(|way| way.wire_bytes),
        )
    }

    pub(super) fn pays(self) -> bool {
        self.saved_percent >= MIN_SAVING_THAT_PAYS
    }
}

impl From<Volume> for Saving {
    fn from(volume: Volume) -> Self {
        Self::new(volume.packets, volume.before, volume.after)
    }
}

#[derive(Serialize)]
pub(super) struct TrunkReport {
    /// Those that are not left at their defaults, as `KEY=VALUE` with spaces between.
    pub(super) settings: String,
    #[serde(flatten)]
    pub(super) saving: Saving,
    pub(super) outbound: Saving,
    pub(super) inbound: Saving,
    pub(super) hold_ms: f64,
    pub(super) bundles: u64,
    /// Keepalives and feedback, which are part of `bytes_after`.
    pub(super) upkeep_bytes: u64,
    pub(super) bytes_saved_by_deflate: u64,
    /// Packets that took the plain route. They count at their full size.
    pub(super) bypassed_packets: u64,
    pub(super) mean_delay_ms: f64,
    pub(super) not_restored: u64,
}

impl TrunkReport {
    pub(super) fn new(Trial { settings, outcome }: &Trial, round_trip: Duration) -> Self {
        let [outbound, inbound] =
            outcome.ways.map(|way| Saving::new(way.packets, way.plain_bytes, way.wire_bytes));
        let saving = Saving::of(outcome);
        Self {
            settings: settings.to_string(),
            saving,
            outbound,
            inbound,
            hold_ms: settings.trunk().profile.hold.at(round_trip).as_micros() as f64 / 1e3,
            bundles: outcome.bundles,
            upkeep_bytes: outcome.upkeep_bytes,
            bytes_saved_by_deflate: outcome.deflate_saved,
            bypassed_packets: outcome.bypassed_packets,
            mean_delay_ms: (outcome.waited.as_micros() as u64 / saving.packets.max(1)) as f64 / 1e3,
            not_restored: outcome.not_restored,
        }
    }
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
    #[strum(to_string = "compressed headers and payloads")]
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
    /// Whether the hold is `auto`. `hold_ms` is then its longest wait at this round trip.
    pub(super) is_auto: bool,
    pub(super) hold_ms: f64,
    pub(super) bundles: u64,
    pub(super) mean_delay_ms: f64,
    #[serde(flatten)]
    pub(super) saving: Saving,
}

impl HoldReport {
    pub(super) fn new(trial: &Trial, round_trip: Duration) -> Self {
        let TrunkReport { hold_ms, bundles, mean_delay_ms, saving, .. } = TrunkReport::new(trial, round_trip);
        Self {
            is_auto: trial.settings.trunk().profile.hold == Hold::Auto,
            hold_ms,
            bundles,
            mean_delay_ms,
            saving,
        }
    }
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

/// The verdict's headline, and the part of its settings that belongs in a profile.
#[derive(Serialize)]
pub(super) struct Suggestion {
    pub(super) summary: String,
    /// TOML, ready to paste.
    pub(super) profile: String,
}
