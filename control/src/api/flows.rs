//! `/api/v1/links/{name}/flows`

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use axum::Json;
use serde::{Deserialize, Serialize};
use slimwire_codecs::packet::{Flow, Ip};
use slimwire_dataplane::{Capture, Side, TapSettings};
use slimwire_links::Tunnels;
use tokio::sync::Semaphore;
use utoipa::{IntoParams, ToSchema};

use super::extract::{Named, Parameters, Query, page_size};
use super::problem::Problem;
use super::work::{Shared, blocking};
use crate::view::word;

/// Each sample holds a thread and a buffer. Further requests wait.
pub(crate) const MAX_SAMPLES: usize = 6;
const SAMPLE_TIME: Duration = Duration::from_secs(1);
/// Enough for the IP header, the usual extension headers and the ports.
const SNAP_LEN: usize = 128;
/// A tunnel's packet is looked into only if it is whole.
const TUNNEL_SNAP_LEN: usize = 1600;
const MAX_FLOWS: usize = 100_000;

static SAMPLES: Semaphore = Semaphore::const_new(MAX_SAMPLES);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Limit {
    /// The most flows to give. By default 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<u16>,
}

impl Parameters for Limit {
    const NUMBERS: &[&str] = &["limit"];
}

/// The flows that carried the most bytes in one second.
#[derive(Serialize, ToSchema)]
pub(super) struct Flows {
    flows: Vec<FlowRate>,
    /// Packets that came too fast to be sampled, or that belong to flows beyond the first 100,000.
    missed_packets: u64,
}

/// The plain traffic of one flow.
#[derive(Serialize, ToSchema)]
struct FlowRate {
    #[schema(example = "udp 192.0.2.10:16384 > 192.0.2.140:16384")]
    flow: String,
    /// `tx` towards the far end, `rx` from it.
    direction: &'static str,
    packets_per_second: u64,
    bytes_per_second: u64,
}

/// List a link's busiest flows
///
/// It samples the link's plain packets for one second, so it also finds flows that have no context.
#[utoipa::path(get, path = "/api/v1/links/{name}/flows", operation_id = "listFlows", params(Limit),
    responses((status = 200, description = "The flows, busiest first", body = Flows)))]
pub(super) async fn list(
    shared: Shared,
    Named(name): Named,
    Query(Limit { limit }): Query<Limit>,
) -> Result<Json<Flows>, Problem> {
    let limit = page_size(limit, 1000)?;
    let permit = SAMPLES.acquire().await.map_err(|cause| Problem::internal(&cause))?;
    blocking(shared, move |appliance| {
        let _permit = permit;
        let profile = appliance.registry.profile_of(&appliance.registry.served(&name)?.table);
        let tunnels = profile.map_or(Tunnels::NONE, |profile| profile.table.policy().tunnels);
        let snap_len = if tunnels.is_empty() { SNAP_LEN } else { TUNNEL_SNAP_LEN };
        let settings = TapSettings { side: Side::Plain, snap_len, addresses: None, port: None, until: None };
        Ok(Json(sample(appliance.registry.dataplane.capture(name.as_str(), settings)?, tunnels, limit)))
    })
    .await
}

fn sample(mut capture: Capture, tunnels: Tunnels, limit: usize) -> Flows {
    let started = Instant::now();
    let period = started..started + SAMPLE_TIME;
    let (mut sums, mut missed_packets, mut is_last) = (HashMap::<_, (u64, u64)>::new(), 0, false);
    while !is_last {
        std::thread::sleep(Capture::INTERVAL);
        is_last = Instant::now() >= period.end;
        for packet in capture.read().iter().filter(|packet| period.contains(&packet.time)) {
            let key = Ip::new(&packet.bytes).map(|ip| (Flow::of(tunnels.inner(ip)), word(packet.direction)));
            match key.filter(|key| sums.len() < MAX_FLOWS || sums.contains_key(key)) {
                Some(key) => {
                    let (packets, bytes) = sums.entry(key).or_default();
                    (*packets, *bytes) = (*packets + 1, *bytes + packet.len as u64);
                }
                None => missed_packets += 1,
            }
        }
    }
    let mut sums = Vec::from_iter(sums);
    sums.sort_unstable_by_key(|&(key, (_, bytes))| (Reverse(bytes), key));
    let flows =
        sums.into_iter().take(limit).map(|((flow, direction), (packets_per_second, bytes_per_second))| {
            FlowRate { flow: flow.to_string(), direction, packets_per_second, bytes_per_second }
        });
    Flows { flows: flows.collect(), missed_packets: missed_packets + capture.missed() }
}
