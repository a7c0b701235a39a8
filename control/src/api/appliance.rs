//! The routes about the appliance as a whole.

use std::sync::atomic::Ordering;

use axum::Json;
use axum::body::Bytes;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use slimwire_dataplane::{Direction, LinkState};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::problem::Problem;
use super::work::{Shared, blocking};
use crate::appliance::Appliance;
use crate::registry::RequestInfo;
use crate::view::{Port, Status, Traffic, Worker, sum_by_name};

/// A large hub's scrape is tens of megabytes and needs no token, so only a few may be in memory at once.
static SCRAPES: Semaphore = Semaphore::const_new(8);

/// Read the appliance's totals, ports and workers
#[utoipa::path(get, path = "/api/v1/status", operation_id = "getStatus",
    responses((status = 200, description = "The status", body = Status)))]
pub(super) async fn status(shared: Shared) -> Result<Json<Status>, Problem> {
    blocking(shared, |appliance| {
        let (now, removed) = appliance.registry.meter.status(&appliance.registry.dataplane);
        let totals = || now.links.iter().map(|link| &link.totals).chain([&removed]);
        let drops = totals().flat_map(|totals| &totals.drops).chain(&now.drops);
        let ports = now.ports.iter().map(|port| Port {
            name: port.name.clone(),
            mode: port.mode.to_owned(),
            reason: port.reason.clone(),
            queues: port.queues,
            tx_frames: port.tx_frames,
            rx_frames: port.rx_frames,
            kernel_drops: port.kernel_drops.values().sum(),
        });
        let workers = now.workers.iter().map(|worker| Worker {
            core: worker.core,
            packets: worker.packets,
            busy_seconds: worker.busy.as_secs_f64(),
            queued: worker.queued,
        });
        Ok(Json(Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: appliance.started.elapsed().as_secs(),
            reload_failed: appliance.reload_failed.load(Ordering::Relaxed),
            store_trouble: appliance.store_trouble(),
            usage_error: appliance.registry.meter.usage.error(),
            links: now.links.len(),
            links_up: now.links.iter().filter(|link| link.state == LinkState::Up).count(),
            tx: Traffic::of_links(totals(), Direction::Tx),
            rx: Traffic::of_links(totals(), Direction::Rx),
            drops: sum_by_name(drops.map(|(&reason, &count)| (reason, count))),
            latest_foreign_frame: now.latest_foreign_frame.map(Into::into),
            kernel_path: now.router.kernel_path.clone(),
            bypassed_firewall: now.router.bypassed_firewall.clone(),
            ports: ports.collect(),
            workers: workers.collect(),
        }))
    })
    .await
}

/// Load the config file again
///
/// It does the same as SIGHUP, but reports the outcome. A bad file changes nothing.
#[utoipa::path(post, path = "/api/v1/reload", operation_id = "reload",
    responses((status = 204, description = "The file is in force")))]
pub(super) async fn reload(shared: Shared, request: RequestInfo) -> Result<StatusCode, Problem> {
    tracing::info!("{} asks for a reload", request.caller);
    blocking(shared, Appliance::reload).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Whether the process answers
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "It does", body = String)))]
pub(super) async fn healthz() -> &'static str {
    "ok\n"
}

/// Whether every thread that traffic depends on runs, whatever the state of the peers
#[utoipa::path(get, path = "/readyz", responses((status = 200, description = "They do", body = String)))]
pub(super) async fn readyz(shared: Shared) -> Result<&'static str, Problem> {
    // This avoids `blocking`, whose threads may all be in use: a busy API must not cause a failover.
    let health = shared.registry.dataplane.health();
    health.map(|()| "ready\n").map_err(|cause| Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause))
}

/// Scrape the metrics
#[utoipa::path(get, path = "/metrics",
    responses((status = 200, description = "The Prometheus text format", body = String)))]
pub(super) async fn metrics(shared: Shared) -> Result<impl IntoResponse, Problem> {
    let turn = SCRAPES.acquire().await.map_err(|cause| Problem::internal(&cause))?;
    let scrape = blocking(shared, |appliance| {
        Ok(crate::metrics::scrape(appliance).map(|text| Scrape { text, _turn: turn }))
    });
    let scrape = scrape.await?.map_err(|cause| Problem::internal(&cause))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], Bytes::from_owner(scrape)))
}

struct Scrape {
    text: String,
    _turn: SemaphorePermit<'static>,
}

impl AsRef<[u8]> for Scrape {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}
