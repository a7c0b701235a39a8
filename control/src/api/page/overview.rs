//! `/page/overview`: the appliance, and one page of its links. Its size does not grow with the number of links.

use std::collections::BTreeMap;

use axum::Json;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::figures::{Drop, Figures, LinkRow, Listed, Summary, drops};
use crate::advice;
use crate::api::auth::HasToken;
use crate::api::capture::address_or_prefix;
use crate::api::extract::{Parameters, Query};
use crate::api::problem::Problem;
use crate::api::work::{Shared, blocking};
use crate::appliance::Appliance;
use crate::config::Name;
use crate::meter::comparable;

const PAGE_SIZE: usize = 50;
/// The page samples the flows of this many links.
const BUSIEST_LINKS: usize = 3;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Selection {
    search: String,
    /// A state, or `down` for all but `up` and `disabled`.
    state: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    sort: Order,
    offset: u32,
}

impl Parameters for Selection {
    const NUMBERS: &[&str] = &["offset"];
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Order {
    #[default]
    Name,
    State,
    Traffic,
    Saving,
    Drops,
    Rtt,
}

#[derive(Serialize)]
pub(super) struct Overview {
    appliance: Summary,
    /// Since the start, with the links that have been deleted.
    total: Figures,
    /// How many links are in each state.
    states: BTreeMap<&'static str, usize>,
    ports: Vec<Port>,
    kernel_path: bool,
    /// Drops that belong to no link.
    drops: Vec<Drop>,
    matches: usize,
    offset: usize,
    page_size: usize,
    links: Vec<LinkRow>,
    busiest: Vec<Name>,
}

#[derive(Serialize)]
struct Port {
    name: String,
    mode: String,
    /// Why the mode is not the best.
    reason: Option<String>,
    queues: usize,
    rx_frames: u64,
    tx_frames: u64,
    kernel_drops: Vec<Drop>,
}

pub(super) async fn get(
    has_token: HasToken,
    shared: Shared,
    Query(selection): Query<Selection>,
) -> Result<Json<Overview>, Problem> {
    blocking(shared, move |appliance| Ok(Json(overview(appliance, &selection, has_token)))).await
}

fn overview(appliance: &Appliance, selection: &Selection, has_token: HasToken) -> Overview {
    let registry = &appliance.registry;
    let configured = registry.links.select(|link| registry.is_in_our_group(link));
    let readings = registry.meter.readings();
    let mut links: Vec<_> =
        configured.iter().map(|(name, entry)| Listed::new(name, &entry.table, &readings)).collect();
    let mut states = BTreeMap::new();
    links.iter().for_each(|link| *states.entry(link.state()).or_default() += 1);

    links.retain(selection.filter(has_token));
    let mut busiest: Vec<_> = links.iter().copied().filter(|link| link.rate().saving.is_some()).collect();
    Order::Traffic.sort(&mut busiest);
    selection.sort.sort(&mut links);
    let offset = (selection.offset as usize).min(links.len().saturating_sub(1)) / PAGE_SIZE * PAGE_SIZE;
    let row = |link: &Listed<'_>| link.row(advice::of(registry, &readings, link.name).len(), has_token);

    let totals = readings.links.values().flat_map(|reading| comparable(&reading.status.totals));
    let ports = readings.rest.ports.iter().map(|port| Port {
        name: port.name.clone(),
        mode: port.mode.to_string(),
        reason: port.reason.clone().filter(|_| has_token.0),
        queues: port.queues,
        rx_frames: port.rx_frames,
        tx_frames: port.tx_frames,
        kernel_drops: drops(&port.kernel_drops),
    });
    Overview {
        appliance: Summary::new(appliance, &readings, has_token),
        total: Figures::total(totals.chain([readings.removed_comparable])),
        states,
        ports: ports.collect(),
        kernel_path: readings.rest.router.kernel_path.is_some(),
        drops: drops(&readings.rest.drops),
        matches: links.len(),
        offset,
        page_size: PAGE_SIZE,
        links: links.iter().skip(offset).take(PAGE_SIZE).map(row).collect(),
        busiest: busiest.iter().take(BUSIEST_LINKS).map(|link| link.name.clone()).collect(),
    }
}

fn is_down(state: &str) -> bool {
    !matches!(state, "up" | "disabled")
}

impl Selection {
    /// Prefixes and descriptions are searched only with a token, since a search would reveal them.
    fn filter(&self, HasToken(has_token): HasToken) -> impl Fn(&Listed<'_>) -> bool {
        let (text, network) = (self.search.to_lowercase(), address_or_prefix(&self.search));
        move |listed| {
            let (link, state) = (listed.link, listed.state());
            let has_text = |own: &str| own.to_lowercase().contains(&text);
            let matches = |own: IpNet| match network {
                Some(network) => own.contains(&network) || network.contains(&own),
                None => has_text(&own.to_string()),
            };
            let in_settings = || {
                link.description.as_deref().is_some_and(has_text)
                    || link.prefixes().iter().any(|it| matches(it.0))
            };
            self.state.as_ref().is_none_or(|wanted| wanted == state || wanted == "down" && is_down(state))
                && self.kind.as_ref().is_none_or(|wanted| wanted == link.kind())
                && (has_text(listed.name.as_str())
                    || has_text(&link.far_end().1)
                    || has_token && in_settings())
        }
    }
}

impl Order {
    /// Links that are equal in this order stay in the order of their names.
    fn sort(self, links: &mut [Listed<'_>]) {
        links.sort_by_cached_key(|link| {
            let lowest_first = match self {
                Self::Name => 0.0,
                Self::State => f64::from(!is_down(link.state())),
                Self::Traffic => -link.rate().wire,
                Self::Saving => link.rate().saving.unwrap_or(1.0),
                Self::Drops => -(link.drops() as f64),
                Self::Rtt => -link.rtt_seconds().unwrap_or(0.0),
            };
            (lowest_first * 1e6) as i64
        });
    }
}
