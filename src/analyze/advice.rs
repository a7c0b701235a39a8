//! What the measurements mean on a given link, and which profile suits them.

use slimwire_codecs::rohc::Profiles;

use super::flows;
use super::holds::{BUNDLE_FRAMING, BUNDLE_ROOM, subframe_len};
use super::kind::Kind;
use super::report::{BeforeAfter, Capture, CodecReport, HoldReport, OnLink, Saving, Suggestion, TrunkReport};

/// A longer hold must save this many more points to be worth its delay.
const POINTS_WORTH_WAITING: f64 = 3.0;
const LONGEST_HOLD_FOR_VOICE_MS: f64 = 10.0;
/// DEFLATE must save this many points to be worth its CPU time.
const POINTS_WORTH_DEFLATING: f64 = 1.0;

pub(super) fn on_link(rate: u64, seconds: f64, trunk: &TrunkReport, flows: &flows::Totals) -> OnLink {
    let busier = |bytes: fn(&Saving) -> u64| bytes(&trunk.outbound).max(bytes(&trunk.inbound)) as f64;
    let (before, after) = (busier(|way| way.bytes_before), busier(|way| way.bytes_after));
    let load = |bytes: f64| (1e4 * 8.0 * bytes / seconds / rate as f64).round() / 100.0;
    let voice = flows.kinds.get(&Kind::Voice).filter(|_| flows.voice_seconds > 0.0);
    OnLink {
        bits_per_second: rate,
        load_percent: (seconds > 0.0).then(|| BeforeAfter { before: load(before), after: load(after) }),
        carries_bits_per_second: (rate as f64 * before / after.max(1.0)) as u64,
        calls: voice.map(|voice| {
            let [packets, before, after] =
                [voice.packets, voice.before, voice.after].map(|sum| sum as f64 / flows.voice_seconds);
            let room = rate as f64 / 8.0;
            BeforeAfter {
                before: (room / before) as u64,
                after: calls_in_bundles(room, packets, after, trunk.hold_ms / 1e3),
            }
        }),
    }
}

/// How many calls fit in `room`, each sending these `packets` and compressed `bytes`. All three are per second.
///
/// A full link shares its bundles among more calls than the capture may have had.
fn calls_in_bundles(room: f64, packets: f64, bytes: f64, hold: f64) -> u64 {
    /// Contexts beyond this many need a second byte for their CID.
    const SHORT_CIDS: f64 = 128.0;
    let len = (bytes / packets) as usize;
    let length_field = (subframe_len(len) - len) as f64;
    let fits = |calls: u64| {
        let calls = calls as f64;
        let subframes = calls * (bytes + packets * length_field) + (calls - SHORT_CIDS).max(0.0) * packets;
        let by_deadline = 1.0 / (hold + 1.0 / (calls * packets));
        subframes + by_deadline.max(subframes / BUNDLE_ROOM as f64) * BUNDLE_FRAMING as f64 <= room
    };
    (0..48).rev().fold(0, |calls, bit| if fits(calls | 1 << bit) { calls | 1 << bit } else { calls })
}

pub(super) fn suggest(
    capture: &Capture,
    trunk: &TrunkReport,
    codecs: &[CodecReport],
    flows: &flows::Totals,
    holds: &[HoldReport],
) -> Suggestion {
    let has_voice = flows.kinds.contains_key(&Kind::Voice);
    // Never a shorter one: a capture that gains nothing by waiting may only have had too little traffic.
    let longest = if has_voice { LONGEST_HOLD_FOR_VOICE_MS.max(trunk.hold_ms) } else { f64::INFINITY };
    let bearable = || holds.iter().filter(|hold| (trunk.hold_ms..=longest).contains(&hold.hold_ms));
    let best = bearable().map(|hold| hold.saving.saved_percent).fold(f64::MIN, f64::max);
    let good_enough = bearable().find(|hold| hold.saving.saved_percent >= best - POINTS_WORTH_WAITING);
    let (hold, saved) =
        good_enough.map_or((trunk.hold_ms, best), |hold| (hold.hold_ms, hold.saving.saved_percent));

    let by_deflate = 100.0 * trunk.bytes_saved_by_deflate as f64 / trunk.saving.bytes_before as f64;
    let (ipcomp, why) = match by_deflate >= POINTS_WORTH_DEFLATING {
        false if capture.cut_packets > 0 => (true, "the capture lacks the payloads to judge by".to_owned()),
        worth => (worth, format!("DEFLATE saves {by_deflate:.1}% of these bytes")),
    };
    let rohc: Vec<_> = Profiles::ALL.iter().map(|profile| format!("\"{profile}\"")).collect();
    let profile = format!(
        "[profiles.suggested]\nrohc = [{}]\nvj = true\n{:<16}# {why}\n{:<16}# within {POINTS_WORTH_WAITING} points of the best hold{}\n",
        rohc.join(", "),
        format!("ipcomp = {ipcomp}"),
        format!("hold = \"{hold}ms\" "),
        if has_voice { " that calls can bear" } else { "" },
    );
    Suggestion { summary: summary(saved, codecs), profile }
}

fn summary(saved: f64, codecs: &[CodecReport]) -> String {
    if saved > 0.0 {
        return format!("A trunk with this profile would save about {saved:.0}%.");
    }
    let bare = codecs.iter().filter(|codec| codec.codec != "lowpan" && codec.saving.saved_percent >= 1.0);
    let other_way = match bare.max_by(|a, b| a.saving.saved_percent.total_cmp(&b.saving.saved_percent)) {
        Some(CodecReport { codec, saving, .. }) => format!(
            "It needs more packets to share its framing; without any, {codec} saves {:.0}%.",
            saving.saved_percent
        ),
        None => "No codec gains on it either.".to_owned(),
    };
    format!("A trunk would not pay on this traffic alone. {other_way}")
}
