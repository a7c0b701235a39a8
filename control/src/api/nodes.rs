//! `/api/v1/links/{name}/nodes`

use axum::Json;
use serde::Deserialize;
use slimwire_links::radio::NodeInfo;
use utoipa::IntoParams;

use super::extract::{Named, Parameters, Query, bad_parameter, page_size};
use super::problem::Problem;
use super::work::{Shared, blocking};
use crate::config::Invalid;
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
/// Other types of link have none.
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
    blocking(shared, move |appliance| {
        appliance.registry.served(&name)?;
        let found =
            slimwire_dataplane::list_nodes(&appliance.registry.dataplane, name.as_str(), from, limit + 1)?;
        let next = found.get(limit).map(|node| node.mac.to_string());
        Ok(Json(Nodes { nodes: found.iter().take(limit).map(view).collect(), next }))
    })
    .await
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
        gateway: node.gateway.to_string(),
        forwarder: node.forwarder.map(|mac| mac.to_string()),
        link_quality: node.link_quality,
        idle_seconds: seconds(node.idle),
    }
}
