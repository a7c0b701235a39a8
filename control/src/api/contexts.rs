//! `/api/v1/links/{name}/contexts`

use std::cmp::Reverse;
use std::net::IpAddr;

use axum::Json;
use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use slimwire_dataplane::link::Table;
use slimwire_dataplane::{self as dataplane, Codec, ContextId, Dataplane, Direction};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Body, Id, Named, Parameters, Query, bad_parameter, page_size};
use super::{Problem, Shared, blocking, changing, table};
use crate::config::{Address, Entry, Fields, Invalid, Link, Name, Prefix, excerpt, read};
use crate::refusal::Refusal;
use crate::registry::{Intent, Put, Registry};
use crate::view::{Context, Contexts, seconds, word};

const LARGEST_PAGE: u16 = 10_000;
/// How many contexts a worker is asked for at a time, between two of its batches.
const WORKER_PAGE: usize = 256;
/// Where a radio link keeps its prefix contexts, and the key of its table that sets them.
const PREFIX_TABLE: Table = Table { codec: Codec::Lowpan, direction: Direction::Tx };
const PREFIX_KEY: &str = "contexts";

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Selection {
    /// The most contexts to give. By default 100.
    #[param(minimum = 1, maximum = 10000)]
    limit: Option<u16>,
    /// The id to start at: the `next` of the page before.
    #[param(pattern = "^((rohc|vj|ipcomp|lowpan)-(tx|rx)-[0-9]{1,3}-)?[0-9]{1,9}$")]
    from: Option<String>,
    /// `busiest` gives one page: the contexts that have carried the most packets.
    #[param(inline)]
    order: Option<Order>,
    #[param(inline)]
    codec: Option<CodecName>,
    #[param(inline)]
    direction: Option<DirectionName>,
    /// Only this method, such as `rtp`.
    method: Option<String>,
    /// Only this state.
    state: Option<String>,
    /// Only flows from or to this address.
    #[param(value_type = Option<Address>, example = "192.0.2.10")]
    #[serde(default, deserialize_with = "any_address")]
    address: Option<IpAddr>,
    /// Only flows from or to this port.
    #[param(maximum = 65535)]
    port: Option<u16>,
}

/// Unlike a peer, a flow may have a multicast address.
fn any_address<'de, D: Deserializer<'de>>(text: D) -> Result<Option<IpAddr>, D::Error> {
    let cure = |cause| serde::de::Error::custom(format!("{cause}; write it as 192.0.2.10 or 2001:db8::10"));
    IpAddr::deserialize(text).map(Some).map_err(cure)
}

impl Parameters for Selection {
    const NUMBERS: &[&str] = &["limit", "port"];
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Order {
    Id,
    Busiest,
}

#[derive(Clone, Copy, Deserialize, ToSchema, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum CodecName {
    Rohc,
    Vj,
    Ipcomp,
    Lowpan,
}

#[derive(Clone, Copy, Deserialize, ToSchema, strum::IntoStaticStr)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum DirectionName {
    Tx,
    Rx,
}

impl Selection {
    fn takes(&self, dataplane::Context { id, info, .. }: &dataplane::Context) -> bool {
        let is = |wanted: Option<&str>, own: &str| wanted.is_none_or(|it| it.eq_ignore_ascii_case(own));
        let addresses = info.flow.map(|flow| [flow.source, flow.destination]);
        let ports = info.flow.and_then(|flow| flow.ports).map(<[u16; 2]>::from);
        is(self.codec.map(word), word(id.table.codec))
            && is(self.direction.map(word), word(id.table.direction))
            && is(self.method.as_deref(), info.method)
            && is(self.state.as_deref(), info.state)
            && self.address.is_none_or(|it| addresses.is_some_and(|own| own.contains(&it)))
            && self.port.is_none_or(|it| ports.is_some_and(|own| own.contains(&it)))
    }
}

/// A radio link's prefix context.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({ "prefix": "2001:db8:6::/64" })))]
struct PrefixContext {
    /// The IPv6 prefix that nodes may leave out of their addresses.
    prefix: Prefix,
}

/// List a link's contexts
///
/// Workers hand them over a few at a time between batches of packets, so a list is no snapshot.
#[utoipa::path(get, path = "/api/v1/links/{name}/contexts", operation_id = "listContexts", params(Selection),
    responses((status = 200, description = "One page", body = Contexts)))]
pub(super) async fn list(
    shared: Shared,
    Named(name): Named,
    Query(selection): Query<Selection>,
) -> Result<Json<Contexts>, Problem> {
    let limit = page_size(selection.limit, LARGEST_PAGE)?;
    let no_id =
        || bad_parameter(Invalid::at("from", "this is not the id of a context", "give the `next` of a page"));
    let from = selection.from.as_deref().map(|from| parse_id(from).ok_or_else(no_id)).transpose()?;
    blocking(shared, move |appliance| {
        let link = appliance.registry.served(&name)?;
        let (found, next) = gather(&appliance.registry.dataplane, &name, &selection, from, limit)?;
        Ok(Json(Contexts {
            contexts: found.iter().map(|it| view(it, &link)).collect(),
            next: next.map(id_text),
        }))
    })
    .await
}

fn gather(
    dataplane: &Dataplane,
    link: &Name,
    selection: &Selection,
    mut from: Option<ContextId>,
    limit: usize,
) -> Result<(Vec<dataplane::Context>, Option<ContextId>), dataplane::Error> {
    let busiest = selection.order == Some(Order::Busiest);
    let mut found = Vec::new();
    loop {
        let mut page = dataplane.contexts(link.as_str(), from, WORKER_PAGE + 1)?;
        from = page.get(WORKER_PAGE).map(|context| context.id);
        page.truncate(WORKER_PAGE);
        found.extend(page.into_iter().filter(|context| selection.takes(context)));
        if busiest && (from.is_none() || found.len() > 2 * limit) {
            found.sort_by_key(|context| Reverse(context.info.packets));
            found.truncate(limit);
        }
        if from.is_none() || (!busiest && found.len() > limit) {
            let next = found.get(limit).map(|context| context.id);
            found.truncate(limit);
            return Ok((found, next));
        }
    }
}

/// Flush a link's contexts
///
/// Traffic builds them again. A radio link keeps its prefix contexts, which are settings.
#[utoipa::path(delete, path = "/api/v1/links/{name}/contexts", operation_id = "flushContexts",
    responses((status = 204, description = "Flushed")))]
pub(super) async fn flush(shared: Shared, Named(name): Named, intent: Intent) -> Result<StatusCode, Problem> {
    blocking(shared, move |appliance| {
        intent.check(&name, Some(&*appliance.registry.served(&name)?))?;
        appliance.registry.dataplane.flush_contexts(name.as_str())?;
        tracing::info!("{} flushed the contexts of link {:?}", intent.caller, name.as_str());
        Ok(StatusCode::NO_CONTENT)
    })
    .await
}

/// Read a context
#[utoipa::path(get, path = "/api/v1/links/{name}/contexts/{id}", operation_id = "getContext",
    responses((status = 200, description = "The context", body = Context)))]
pub(super) async fn get(shared: Shared, Named(name): Named, Id(id): Id) -> Result<Json<Context>, Problem> {
    blocking(shared, move |appliance| show(&appliance.registry, &name, &id)).await
}

/// Set a prefix context of a radio link
///
/// It is saved in the link's `contexts`, and conditions refer to the link's `ETag`.
#[utoipa::path(put, path = "/api/v1/links/{name}/contexts/{id}", operation_id = "putContext",
    request_body = PrefixContext,
    responses(
        (status = 200, description = "Replaced and saved", body = Context),
        (status = 201, description = "Created and saved", body = Context)))]
pub(super) async fn put(
    shared: Shared,
    Named(name): Named,
    Id(id): Id,
    intent: Intent,
    body: Body,
) -> Result<Response, Problem> {
    changing(shared, move |writer| {
        let PrefixContext { prefix } = read(&body.0)?;
        let link = writer.registry.served(&name)?;
        if link.settings()["type"] != "radio" {
            return Err(Refusal::NotRadio);
        }
        let no_number = |_| Invalid::at("id", "this is not the number of a prefix context", "use 0 to 15");
        let id = id.parse::<u8>().map_err(no_number)?.to_string();
        let put = prefix_contexts(&link).get(&id).map_or(Put::Created, |_| Put::Replaced);
        writer.put_link(&name, table::patched(&link, &json!({ PREFIX_KEY: { &id: prefix } })), &intent)?;
        Ok(table::after(put, show(writer.registry, &name, &id)?))
    })
    .await
}

/// Delete a context
///
/// Its flow builds a new one. A radio link's prefix context is removed from the link's settings.
#[utoipa::path(delete, path = "/api/v1/links/{name}/contexts/{id}", operation_id = "deleteContext",
    responses((status = 204, description = "Deleted")))]
pub(super) async fn delete(
    shared: Shared,
    Named(name): Named,
    Id(text): Id,
    intent: Intent,
) -> Result<StatusCode, Problem> {
    let id = parse_id(&text).ok_or_else(|| not_found(&name, &text))?;
    if id.table == PREFIX_TABLE {
        return changing(shared, move |writer| {
            let link = writer.registry.served(&name)?;
            prefix_contexts(&link).get(&id_text(id)).ok_or_else(|| not_found(&name, &text))?;
            writer.put_link(
                &name,
                table::patched(&link, &json!({ PREFIX_KEY: { id_text(id): null } })),
                &intent,
            )?;
            Ok(StatusCode::NO_CONTENT)
        })
        .await;
    }
    blocking(shared, move |appliance| {
        intent.check(&name, Some(&*appliance.registry.served(&name)?))?;
        if !appliance.registry.dataplane.remove_context(name.as_str(), id)? {
            return Err(not_found(&name, &text));
        }
        tracing::info!("{} deleted context {} of link {:?}", intent.caller, id_text(id), name.as_str());
        Ok(StatusCode::NO_CONTENT)
    })
    .await
}

fn show(registry: &Registry, name: &Name, text: &str) -> Result<Json<Context>, Refusal> {
    let link = registry.served(name)?;
    let id = parse_id(text).ok_or_else(|| not_found(name, text))?;
    let first = registry.dataplane.contexts(name.as_str(), Some(id), 1)?.pop();
    first.filter(|it| it.id == id).map(|it| Json(view(&it, &link))).ok_or_else(|| not_found(name, text))
}

fn not_found(link: &Name, id: &str) -> Refusal {
    Refusal::NoContext(link.clone(), excerpt(id))
}

fn prefix_contexts(link: &Entry<Link>) -> Fields {
    link.settings().get(PREFIX_KEY).and_then(Value::as_object).cloned().unwrap_or_default()
}

fn view(dataplane::Context { id, info, age, idle }: &dataplane::Context, link: &Entry<Link>) -> Context {
    let prefix = (id.table == PREFIX_TABLE).then(|| prefix_contexts(link).remove(&id_text(*id))).flatten();
    Context {
        id: id_text(*id),
        codec: word(id.table.codec).to_owned(),
        direction: word(id.table.direction).to_owned(),
        method: info.method.to_owned(),
        state: info.state.to_owned(),
        flow: info.flow.map(|flow| flow.to_string()),
        prefix: prefix.as_ref().and_then(Value::as_str).map(str::to_owned),
        packets: info.packets,
        bytes_saved: info.bytes_saved,
        age_seconds: seconds(*age),
        idle_seconds: seconds(*idle),
    }
}

fn id_text(ContextId { lane, table, id }: ContextId) -> String {
    if (lane, table) == (0, PREFIX_TABLE) {
        return id.to_string();
    }
    format!("{}-{}-{lane}-{id}", word(table.codec), word(table.direction))
}

fn parse_id(text: &str) -> Option<ContextId> {
    match text.split('-').collect::<Vec<_>>()[..] {
        [id] => Some(ContextId { lane: 0, table: PREFIX_TABLE, id: id.parse().ok()? }),
        [codec, direction, lane, id] => {
            let table = Table { codec: codec.parse().ok()?, direction: direction.parse().ok()? };
            Some(ContextId { lane: lane.parse().ok()?, table, id: id.parse().ok()? })
        }
        _ => None,
    }
}
