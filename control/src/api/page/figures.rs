//! The figures that both views of the page show. `page/types.d.ts` has the same shapes.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use serde::Serialize;
use slimwire_dataplane::{Direction, Traffic};

use crate::api::auth::HasToken;
use crate::appliance::Appliance;
use crate::config::{Link, Name};
use crate::meter::{Reading, Readings};
use crate::view::reasons::explain_drop;
use crate::view::{self, word};

/// Totals, or the same for one second.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Figures {
    packets: f64,
    plain: f64,
    pub(super) wire: f64,
    /// `None` while there is next to no traffic.
    pub(super) saving: Option<f64>,
}

#[derive(Serialize)]
pub(super) struct Drop {
    reason: &'static str,
    text: &'static str,
    count: u64,
}

#[derive(Serialize)]
pub(super) struct Summary {
    version: &'static str,
    uptime_seconds: u64,
    problems: Vec<String>,
    rate: Figures,
}

#[derive(Serialize)]
pub(super) struct LinkRow {
    name: Name,
    #[serde(rename = "type")]
    kind: &'static str,
    pub(super) state: &'static str,
    far_end: String,
    description: Option<String>,
    rtt_seconds: Option<f64>,
    rate: Figures,
    contexts: u64,
    drops: u64,
    /// How many pieces of advice there are.
    advice: usize,
}

pub(super) const BOTH: [Direction; 2] = [Direction::Tx, Direction::Rx];

impl Figures {
    pub(super) fn total(parts: impl IntoIterator<Item = Traffic>) -> Self {
        let traffic = view::Traffic::sum(parts);
        Self {
            packets: traffic.packets as f64,
            plain: traffic.plain_bytes as f64,
            wire: traffic.wire_bytes as f64,
            saving: traffic.saving.filter(|_| !traffic.is_nearly_idle()),
        }
    }

    /// The present rate of some links, in some directions.
    pub(super) fn rate<'a>(links: impl IntoIterator<Item = &'a Reading>, directions: &[Direction]) -> Self {
        let parts =
            links.into_iter().flat_map(|link| directions.iter().map(|&direction| link.latest(direction)));
        let (mut rate, mut sum) = (Self::default(), Traffic::default());
        for (traffic, time) in parts.filter(|(_, time)| !time.is_zero()) {
            rate.packets += traffic.packets as f64 / time.as_secs_f64();
            rate.plain += traffic.plain_bytes as f64 / time.as_secs_f64();
            rate.wire += traffic.wire_bytes as f64 / time.as_secs_f64();
            sum = sum + traffic;
        }
        Self { saving: Self::total([sum]).saving, ..rate }
    }
}

/// The reasons that have been counted, most frequent first.
pub(super) fn drops(counts: &BTreeMap<&'static str, u64>) -> Vec<Drop> {
    let counted = counts.iter().filter(|(_, count)| **count > 0);
    let mut drops: Vec<_> =
        counted.map(|(&reason, &count)| Drop { reason, text: explain_drop(reason), count }).collect();
    drops.sort_by_key(|drop| std::cmp::Reverse(drop.count));
    drops
}

impl Summary {
    pub(super) fn new(appliance: &Appliance, readings: &Readings, HasToken(has_token): HasToken) -> Self {
        let registry = &appliance.registry;
        // The causes name hosts and files, which `/metrics` does not.
        let with_cause = |problem: &str, cause: String| match has_token {
            true => format!("{problem}: {cause}."),
            false => format!("{problem}. Enter a token to see the cause."),
        };
        let stale =
            "The last reload was refused, so the config file is not what runs. “slimwire reload” says why.";
        let no_etcd = "This hub cannot follow etcd, so it runs its last good config and refuses changes";
        let absent = readings.rest.ports.iter().filter(|port| port.mode == "absent");
        let no_firewall =
            "Links' traffic bypasses the firewall and NAT, which firewall = \"auto\" would apply";
        let problems = [
            readings.rest.router.bypassed_firewall.clone().map(|chain| with_cause(no_firewall, chain)),
            registry.dataplane.health().err().map(|cause| format!("slimwire has failed: {cause}.")),
            appliance.reload_failed.load(Ordering::Relaxed).then(|| stale.to_owned()),
            appliance.store_trouble().map(|cause| with_cause(no_etcd, cause)),
            registry
                .meter
                .usage
                .error()
                .map(|cause| with_cause("Usage is not being recorded in full", cause)),
        ];
        Self {
            version: env!("CARGO_PKG_VERSION"),
            uptime_seconds: appliance.started.elapsed().as_secs(),
            problems: problems
                .into_iter()
                .flatten()
                .chain(absent.map(|port| format!("Port {} is absent.", port.name)))
                .collect(),
            rate: Figures::rate(readings.links.values(), &BOTH),
        }
    }
}

/// A link of this hub's group, with its reading unless it is disabled or brand new.
#[derive(Clone, Copy)]
pub(super) struct Listed<'a> {
    pub(super) name: &'a Name,
    pub(super) link: &'a Link,
    pub(super) reading: Option<&'a Reading>,
}

impl<'a> Listed<'a> {
    pub(super) fn new(name: &'a Name, link: &'a Link, readings: &'a Readings) -> Self {
        Self { name, link, reading: readings.links.get(name.as_str()) }
    }

    pub(super) fn state(self) -> &'static str {
        let unsampled = if self.link.is_enabled() { "no_answer" } else { "disabled" };
        self.reading.map_or(unsampled, |reading| word(reading.status.state))
    }

    pub(super) fn rate(self) -> Figures {
        Figures::rate(self.reading, &BOTH)
    }

    pub(super) fn drops(self) -> u64 {
        self.reading.map_or(0, |reading| reading.status.totals.drops.values().sum())
    }

    pub(super) fn rtt_seconds(self) -> Option<f64> {
        let micros = self.reading.filter(|_| self.state() == "up")?.status.totals.gauges.get("rtt_micros")?;
        Some(*micros as f64 / 1e6)
    }

    pub(super) fn row(self, advice: usize, HasToken(has_token): HasToken) -> LinkRow {
        let codecs = self.reading.into_iter().flat_map(|reading| reading.status.totals.codecs.values());
        LinkRow {
            name: self.name.clone(),
            kind: self.link.kind(),
            state: self.state(),
            far_end: self.link.far_end().1,
            description: self.link.description.clone().filter(|_| has_token),
            rtt_seconds: self.rtt_seconds(),
            rate: self.rate(),
            contexts: codecs.map(|codec| codec.contexts).sum(),
            drops: self.drops(),
            advice,
        }
    }
}
