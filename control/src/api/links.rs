//! `/api/v1/links`

use std::collections::HashMap;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::Value;
use slimwire_dataplane::{self as dataplane, Direction, Totals};
use utoipa::ToSchema;

use super::extract::{Body, Change, Named};
use super::problem::Problem;
use super::table::{self, Resource};
use super::work::{Shared, blocking};
use crate::advice;
use crate::config::{Link, Name, TypedLink};
use crate::refusal::Refusal;
use crate::registry::{Map, Put, Registry, RequestInfo, Writer};
use crate::view::{LinkStatus, QueueStatus, Table, Traffic, sum_by_name, word};

/// Every link, in the order of their names.
#[derive(Serialize, ToSchema)]
struct Links {
    #[schema(value_type = Vec<TypedLink>)]
    links: Vec<Table<LinkStatus>>,
}

/// List the links
#[utoipa::path(get, path = "/api/v1/links", operation_id = "listLinks",
    responses((status = 200, description = "The links", body = Links)))]
pub(super) async fn list(shared: Shared) -> Result<Response, Problem> {
    blocking(shared, |appliance| {
        let running = appliance.registry.dataplane.status().links.into_iter();
        let mut running: HashMap<_, _> = running.map(|link| (link.name.clone(), link)).collect();
        let registry = &appliance.registry;
        let all = appliance.registry.links.select(|_| true);
        let views = all.iter().map(|(name, it)| {
            table::view(name, it, status(registry, name, &it.table, running.remove(name.as_str())))
        });
        Ok(Json(Links { links: views.collect() }).into_response())
    })
    .await
}

/// Read a link, with its state and savings
#[utoipa::path(get, path = "/api/v1/links/{name}", operation_id = "getLink",
    responses((status = 200, description = "The link", body = TypedLink)))]
pub(super) async fn get(shared: Shared, name: Named) -> Result<Response, Problem> {
    table::get::<Link>(shared, name).await
}

/// Create or replace a link
///
/// Other links run on undisturbed.
#[utoipa::path(put, path = "/api/v1/links/{name}", operation_id = "putLink", request_body = ref("#/components/schemas/LinkPut"),
    responses(
        (status = 200, description = "Replaced and saved", body = TypedLink),
        (status = 201, description = "Created and saved", body = TypedLink)))]
pub(super) async fn put(change: Change, body: Body) -> Result<Response, Problem> {
    table::put::<Link>(change, body).await
}

/// Change some settings of a link
///
/// The body is a JSON merge patch: fields that it leaves out are kept, and null returns one to its default.
#[utoipa::path(patch, path = "/api/v1/links/{name}", operation_id = "patchLink", request_body = ref("#/components/schemas/LinkPatch"),
    responses((status = 200, description = "Changed and saved", body = TypedLink)))]
pub(super) async fn patch(change: Change, body: Body) -> Result<Response, Problem> {
    table::patch::<Link>(change, body).await
}

/// Delete a link
///
/// Its traffic falls back to the host's plain routes.
#[utoipa::path(delete, path = "/api/v1/links/{name}", operation_id = "deleteLink",
    responses((status = 204, description = "Deleted and saved")))]
pub(super) async fn delete(change: Change) -> Result<StatusCode, Problem> {
    table::delete::<Link>(change).await
}

impl Resource for Link {
    fn map(registry: &Registry) -> &Map<Self> {
        &registry.links
    }

    fn status(&self, name: &Name, registry: &Registry) -> impl Serialize {
        status(registry, name, self, registry.dataplane.link_status(name.as_str()))
    }

    fn put(
        writer: &mut Writer<'_>,
        name: &Name,
        table: Value,
        request: &RequestInfo,
    ) -> Result<Put, Refusal> {
        writer.put_link(name, table, request)
    }

    fn delete(writer: &mut Writer<'_>, name: &Name, request: &RequestInfo) -> Result<(), Refusal> {
        writer.delete_link(name, request)
    }
}

fn status(
    registry: &Registry,
    name: &Name,
    link: &Link,
    running: Option<dataplane::LinkStatus>,
) -> LinkStatus {
    let not_running = if link.is_enabled() { "elsewhere" } else { "disabled" };
    let latest_foreign_source = running.as_ref().and_then(|it| it.latest_foreign_source).map(Into::into);
    let encryption = running.as_ref().and_then(|it| it.keys).map(Into::into);
    let (state, totals) = running.map_or((not_running, Totals::default()), |it| (word(it.state), it.totals));
    let sent = totals.codecs.iter().filter(|((_, direction), _)| *direction == Direction::Tx);
    let holding = totals.codecs.iter().filter(|(_, codec)| codec.contexts > 0);
    let queues = totals.classes.iter().map(|(&class, it)| {
        let status = QueueStatus {
            packets: it.packets,
            delay_seconds: it.delay.as_secs_f64(),
            drops: it.drops,
            marks: it.marks,
        };
        (word(class).to_owned(), status)
    });
    LinkStatus {
        state: state.to_owned(),
        far_end: link.far_end().1,
        tx: Traffic::of_link(&totals, Direction::Tx),
        rx: Traffic::of_link(&totals, Direction::Rx),
        contexts: sum_by_name(holding.map(|(&(codec, _), used)| (codec, used.contexts))),
        tx_packets_by_codec: sum_by_name(sent.map(|(&(codec, _), used)| (codec, used.traffic.packets))),
        advice: advice::of(registry, &registry.meter.readings(), name),
        rtt_seconds: totals.gauges.get("rtt_micros").map(|&micros| micros as f64 / 1e6),
        rate_bits_per_second: totals.gauges.get("rate_bits_per_second").copied(),
        queues: queues.collect(),
        nodes: totals.gauges.get("nodes").copied(),
        drops: sum_by_name(totals.drops),
        latest_foreign_source,
        encryption,
        events: sum_by_name(totals.events),
    }
}
