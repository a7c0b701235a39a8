//! `/page/link`: the view of one link.

use axum::Json;
use serde::{Deserialize, Serialize};

use super::figures::{BOTH, Drop, Figures, LinkRow, Listed, Summary, drops};
use crate::advice;
use crate::api::auth::HasToken;
use crate::api::extract::{Parameters, Query};
use crate::api::problem::Problem;
use crate::api::work::{Shared, blocking};
use crate::config::Prefix;
use crate::meter::Reading;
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
        total: Figures::total(totals.map(|totals| totals.traffic(direction))),
    });
    Details {
        row: listed.row(advice.len(), has_token),
        cause: explain_state(listed.state()),
        prefixes: has_token.0.then(|| listed.link.prefixes().to_vec()),
        directions: directions.into(),
        drop_reasons: totals.map(|totals| drops(&totals.drops)).unwrap_or_default(),
        advice_texts: advice.into_iter().map(|advice| advice.message).collect(),
        classes: listed.reading.map(classes).unwrap_or_default(),
        facts: listed.reading.map(facts).unwrap_or_default(),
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

fn facts(reading: &Reading) -> Vec<(&'static str, String)> {
    let gauges = &reading.status.totals.gauges;
    let labels = [("nodes", "Nodes"), ("gateways", "Gateways heard")];
    labels.into_iter().filter_map(|(gauge, label)| Some((label, gauges.get(gauge)?.to_string()))).collect()
}
