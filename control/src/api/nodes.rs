//! `/api/v1/links/{name}/nodes`

use axum::Json;
use axum::http::StatusCode;
use serde::Deserialize;
use slimwire_links::radio::NodeInfo;
use utoipa::IntoParams;

use super::extract::{Id, Named, Parameters, Query, bad_parameter, page_size};
use super::problem::Problem;
use super::radio::with_radio;
use super::work::Shared;
use crate::config::Invalid;
use crate::registry::RequestInfo;
use crate::view::{Node, NodeAddress, Nodes, seconds};

/// The most that a worker lists between two batches, less the one that starts the next page.
const MAX_PAGE: u16 = 255;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Page {
    /// The most nodes to give. By default 100.
    #[param(minimum = 1, maximum = 255)]
    limit: Option<u16>,
    /// The MAC address to start at: the `next` of the page before.
    #[param(pattern = "^(0x[0-9a-f]{4}|([0-9a-f]{2}:){7}[0-9a-f]{2})$")]
    from: Option<String>,
}

impl Parameters for Page {
    const NUMBERS: &[&str] = &["limit"];
}

/// List a radio link's nodes
///
/// They are the router's neighbours, and the nodes that RPL reaches through them. Other types of link have none.
#[utoipa::path(get, path = "/api/v1/links/{name}/nodes", operation_id = "listNodes", params(Page),
    responses((status = 200, description = "One page", body = Nodes)))]
pub(super) async fn list(
    shared: Shared,
    Named(name): Named,
    Query(page): Query<Page>,
) -> Result<Json<Nodes>, Problem> {
    let limit = page_size(page.limit, MAX_PAGE)?;
    let no_mac =
        |_| bad_parameter(Invalid::at("from", "this is not a MAC address", "give the `next` of a page"));
    let from = page.from.map(|from| from.parse().map_err(no_mac)).transpose()?;
    let found = with_radio(shared, name, move |lane, now| lane.nodes(now, from, limit + 1))
        .await?
        .unwrap_or_default();
    let next = found.get(limit).map(|node| node.mac.to_string());
    Ok(Json(Nodes { nodes: found.iter().take(limit).map(view).collect(), next }))
}

/// Forget a node
///
/// Its addresses, routes and frame counters go with it. A secured node whose frame counter has started again is then
/// accepted, but so is a replay of its earlier frames.
#[utoipa::path(delete, path = "/api/v1/links/{name}/nodes/{id}", operation_id = "forgetNode",
    params(("id" = String, Path, description = "The node's MAC address", example = "00:12:4b:00:01:02:03:04",
        pattern = "^(0x[0-9a-f]{4}|([0-9a-f]{2}:){7}[0-9a-f]{2})$")),
    responses((status = 204, description = "Forgotten")))]
pub(super) async fn forget(
    shared: Shared,
    Named(name): Named,
    Id(id): Id,
    request: RequestInfo,
) -> Result<StatusCode, Problem> {
    let unknown = || {
        Problem::new(StatusCode::NOT_FOUND, "the link has no such node; give a `mac` from its list of nodes")
    };
    let mac = id.parse().map_err(|_| unknown())?;
    if with_radio(shared, name.clone(), move |lane, now| lane.forget_node(now, mac)).await? != Some(true) {
        return Err(unknown());
    }
    tracing::info!("{} had link {name} forget the node {mac}", request.caller);
    Ok(StatusCode::NO_CONTENT)
}

fn view(node: &NodeInfo) -> Node {
    let addresses = node.addresses.iter().map(|it| NodeAddress {
        address: it.address.to_string(),
        registered: it.is_registered,
        expires_in_seconds: seconds(it.expires_in),
    });
    Node {
        mac: node.mac.to_string(),
        addresses: addresses.collect(),
        gateway: node.gateway.clone(),
        forwarder: node.forwarder.map(|mac| mac.to_string()),
        link_quality: node.link_quality,
        rssi_dbm: node.rssi,
        next_hop: node.next_hop.map(|mac| mac.to_string()),
        parent: node.parent.map(|mac| mac.to_string()),
        hops: node.hops,
        idle_seconds: seconds(node.idle),
    }
}
