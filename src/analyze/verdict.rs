//! The verdict in words, and its settings as TOML. Every figure here is for those settings.

use serde_json::Value;
use slimwire_control::TrunkSettings;

use super::report::{OnLink, Saving, Suggestion, Verdict};
use crate::units::{bit_rate, bytes, count};

const PROFILE_NAME: &str = "suggested";

/// A question, and its answer.
pub(super) type Fact = (String, String);

pub(super) fn headline(verdict: &Verdict) -> String {
    match (verdict.pays, verdict.pays_from) {
        (true, _) => format!("A trunk would save {:.0}% of these bytes.", verdict.trunk.saving.saved_percent),
        (false, Some(from)) => {
            format!("A trunk would not pay on this traffic, but would on {} as much.", times(from.multiple))
        }
        (false, None) => "A trunk would not pay on this traffic.".to_owned(),
    }
}

pub(super) fn facts(verdict: &Verdict) -> Vec<Fact> {
    let fact = |label: &str, text: String| Some((label.to_owned(), text));
    let break_even = match (verdict.pays_from, verdict.does_not_pay_up_to) {
        (Some(from), _) => fact(
            "When it would pay",
            format!(
                "From about {:.0} packets a second, or {} in both directions together. With a hold of {} ms, it would then save {:.0}%.",
                from.packets_per_second.ceil(),
                bit_rate(from.bits_per_second),
                from.hold_ms,
                from.saved_percent
            ),
        ),
        (None, Some(multiple @ 2..)) => {
            fact("When it would pay", format!("Not even on {} as much of this traffic.", times(multiple)))
        }
        _ => None,
    };
    let place = if verdict.encrypted { "in place of" } else { "inside" };
    let facts = [
        fact("Against plain routing", format!("{}.", comparison(verdict.trunk.saving))),
        fact(
            "Against WireGuard",
            format!("{}, with the trunk {place} the tunnel.", comparison(verdict.wireguard)),
        ),
        fact("Added delay", format!("{:.1} ms for the average packet.", verdict.trunk.mean_delay_ms)),
        verdict.link.as_ref().and_then(|link| {
            fact(&format!("On {}", bit_rate(link.bits_per_second as f64)), what_fits(link, verdict.pays))
        }),
        break_even,
    ];
    facts.into_iter().flatten().collect()
}

fn times(multiple: usize) -> String {
    if multiple == 2 { "twice".to_owned() } else { format!("{multiple} times") }
}

fn comparison(Saving { bytes_before, bytes_after, saved_percent, .. }: Saving) -> String {
    let change = if saved_percent < 0.0 { "more" } else { "less" };
    format!(
        "{} in place of {}, which is {:.1}% {change}",
        bytes(bytes_after),
        bytes(bytes_before),
        saved_percent.abs()
    )
}

fn what_fits(link: &OnLink, pays: bool) -> String {
    let sentences = [
        link.load_percent.map(|load| {
            format!(
                "This traffic loads the busier direction to {:.0}%, in place of {:.0}%.",
                load.after, load.before
            )
        }),
        // Where a trunk does not pay, its ratio says nothing about a full link.
        pays.then(|| {
            format!("The link carries {} of this mix.", bit_rate(link.carries_bits_per_second as f64))
        }),
        link.calls.map(|calls| {
            format!(
                "Filled with calls like these, it fits {} in place of {}.",
                count(calls.after),
                count(calls.before)
            )
        }),
    ];
    sentences.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

/// The lines of the link's table or of the profile's.
fn lines(settings: &TrunkSettings, of_profile: bool) -> String {
    let chosen = settings.given().filter(|(key, _)| settings.is_profile_key(key) == of_profile);
    chosen.map(|(key, value)| format!("{key} = {}\n", toml(value))).collect()
}

/// Text, numbers and booleans are written in TOML as in JSON.
fn toml(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", items.iter().map(toml).collect::<Vec<_>>().join(", ")),
        Value::Object(fields) => {
            let present = fields.iter().filter(|(_, value)| !value.is_null());
            let fields: Vec<_> = present.map(|(key, value)| format!("{key} = {}", toml(value))).collect();
            format!("{{ {} }}", fields.join(", "))
        }
        _ => value.to_string(),
    }
}

fn profile(settings: &TrunkSettings) -> String {
    format!("[profiles.{PROFILE_NAME}]\n{}", lines(settings, true))
}

/// What to paste at the end of the trunk's table. It is empty if the defaults are the best.
pub(super) fn config(settings: &TrunkSettings) -> String {
    let link = lines(settings, false);
    match lines(settings, true).is_empty() {
        true => link,
        false => format!("{link}profile = \"{PROFILE_NAME}\"\n\n{}", profile(settings)),
    }
}

pub(super) fn suggestion(verdict: &Verdict, settings: &TrunkSettings) -> Suggestion {
    Suggestion { summary: headline(verdict), profile: profile(settings) }
}
