//! `/page/link`: the view of one link.

use axum::Json;
use serde::{Deserialize, Serialize};
use slimwire_dataplane::LinkStatus;
use slimwire_links::{Event, Gauge};

use super::figures::{BOTH, Drop, Figures, LinkRow, Listed, Summary, drops};
use crate::advice;
use crate::api::auth::HasToken;
use crate::api::extract::{Parameters, Query};
use crate::api::problem::Problem;
use crate::api::work::{Shared, blocking};
use crate::config::Prefix;
use crate::meter::{Reading, comparable};
use crate::view::reasons::explain_state;
use crate::view::{Advice, word};

#[derive(Deserialize)]
pub(super) struct Selection {
    name: String,
}

impl Parameters for Selection {
    const NUMBERS: &[&str] = &[];
}

#[derive(Serialize)]
pub(super) struct LinkPage {
    appliance: Summary,
    link: Option<Details>,
}

#[derive(Serialize)]
struct Details {
    #[serde(flatten)]
    row: LinkRow,
    cause: Option<&'static str>,
    prefixes: Option<Vec<Prefix>>,
    directions: Vec<OneWay>,
    drop_reasons: Vec<Drop>,
    advice_texts: Vec<String>,
    classes: Vec<QueueClass>,
    /// Labels and values that only some links have.
    facts: Vec<(&'static str, String)>,
}

#[derive(Serialize)]
struct OneWay {
    direction: &'static str,
    rate: Figures,
    total: Figures,
}

#[derive(Serialize)]
struct QueueClass {
    class: &'static str,
    packets: u64,
    /// The mean of the last minute.
    delay_seconds: Option<f64>,
    drops: u64,
    marks: u64,
}

pub(super) async fn get(
    has_token: HasToken,
    shared: Shared,
    Query(Selection { name }): Query<Selection>,
) -> Result<Json<LinkPage>, Problem> {
    blocking(shared, move |appliance| {
        let registry = &appliance.registry;
        let entry = registry.links.find(&name).filter(|entry| registry.is_in_our_group(&entry.table));
        let readings = registry.meter.readings();
        let link = entry.zip(name.parse().ok()).map(|(entry, name)| {
            details(
                Listed::new(&name, &entry.table, &readings),
                advice::of(registry, &readings, &name),
                has_token,
            )
        });
        Ok(Json(LinkPage { appliance: Summary::new(appliance, &readings, has_token), link }))
    })
    .await
}

fn details(listed: Listed<'_>, advice: Vec<Advice>, has_token: HasToken) -> Details {
    let totals = listed.reading.map(|reading| &reading.status.totals);
    let directions = BOTH.map(|direction| OneWay {
        direction: word(direction),
        rate: Figures::rate(listed.reading, &[direction]),
        total: Figures::total(totals.map(|totals| comparable(totals)[direction as usize])),
    });
    Details {
        row: listed.row(advice.len(), has_token),
        cause: explain_state(listed.state()),
        prefixes: has_token.0.then(|| listed.link.prefixes().to_vec()),
        directions: directions.into(),
        drop_reasons: totals.map(|totals| drops(&totals.drops)).unwrap_or_default(),
        advice_texts: advice.into_iter().map(|advice| advice.message).collect(),
        classes: listed.reading.map(classes).unwrap_or_default(),
        facts: listed.reading.map(|reading| facts(reading, has_token)).unwrap_or_default(),
    }
}

fn classes(reading: &Reading) -> Vec<QueueClass> {
    let recent = reading.recent();
    let classes = recent.now.classes.iter().map(|(&class, now)| {
        let before = recent.before.classes.get(&class).copied().unwrap_or_default();
        let (packets, delay) =
            (now.packets.saturating_sub(before.packets), now.delay.saturating_sub(before.delay));
        let delay_seconds = (packets > 0).then(|| delay.as_secs_f64() / packets as f64);
        QueueClass {
            class: word(class),
            packets: now.packets,
            delay_seconds,
            drops: now.drops,
            marks: now.marks,
        }
    });
    classes.collect()
}

fn facts(reading: &Reading, HasToken(has_token): HasToken) -> Vec<(&'static str, String)> {
    let LinkStatus { totals, latest_foreign_source, .. } = &reading.status;
    let gauge = |gauge: Gauge| totals.gauges.get(word(gauge)).copied().filter(|&level| level > 0);
    let sent = reading.recent().count(|totals| Some(totals.tx.packets));
    let bypassed = reading.recent().count(|totals| totals.events.get(word(Event::BypassedPackets)).copied());
    let facts = [
        ("Framing", gauge(Gauge::Framing).map(|version| version.to_string())),
        ("Path MTU", gauge(Gauge::PathMtu).map(|mtu| format!("{mtu} bytes"))),
        ("NAT", gauge(Gauge::Nat).map(|_| "on the path".to_owned())),
        ("Hold", gauge(Gauge::HoldMicros).map(|micros| format!("{:.1} ms", micros as f64 / 1e3))),
        ("Shaped to", gauge(Gauge::RateBitsPerSecond).map(|bits| format!("{:.0} kbit/s", bits as f64 / 1e3))),
        (
            "Bypassed, last minute",
            (bypassed > 0).then(|| format!("{}% of packets", 100 * bypassed / sent.max(bypassed))),
        ),
        ("Neighbours", gauge(Gauge::Nodes).map(|nodes| nodes.to_string())),
        (
            "Latest foreign source",
            latest_foreign_source.filter(|_| has_token).map(|(source, _)| source.to_string()),
        ),
    ];
    facts.into_iter().filter_map(|(label, text)| Some((label, text?))).collect()
}
