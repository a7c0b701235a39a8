//! `/api/v1/links/{name}/contexts`

mod id;
mod selection;

use axum::Json;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Value, json};
use slimwire_dataplane as dataplane;
use utoipa::ToSchema;

use self::id::PREFIX_TABLE;
use self::selection::{Selection, gather};
use super::extract::{Body, Change, Id, Named, Query, bad_parameter, page_size};
use super::problem::Problem;
use super::table;
use super::work::{Shared, blocking, changing};
use crate::config::{Entry, Fields, Invalid, Link, Name, Prefix, read};
use crate::refusal::Refusal;
use crate::registry::{Put, Registry};
use crate::text::excerpt;
use crate::view::{Context, Contexts, seconds, word};

const MAX_PAGE: u16 = 10_000;
/// The key of a radio link's table that sets its prefix contexts.
const PREFIX_KEY: &str = "contexts";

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
    let limit = page_size(selection.limit, MAX_PAGE)?;
    let no_id =
        || bad_parameter(Invalid::at("from", "this is not the id of a context", "give the `next` of a page"));
    let from = selection.from.as_deref().map(|from| id::parse(from).ok_or_else(no_id)).transpose()?;
    blocking(shared, move |appliance| {
        let link = appliance.registry.served(&name)?;
        let (found, next) = gather(&appliance.registry.dataplane, &name, &selection, from, limit)?;
        Ok(Json(Contexts {
            contexts: found.iter().map(|it| view(it, &link)).collect(),
            next: next.map(id::text),
        }))
    })
    .await
}

/// Flush a link's contexts
///
/// Traffic builds them again. A radio link keeps its prefix contexts, which are settings.
#[utoipa::path(delete, path = "/api/v1/links/{name}/contexts", operation_id = "flushContexts",
    responses((status = 204, description = "Flushed")))]
pub(super) async fn flush(Change { shared, name, request }: Change) -> Result<StatusCode, Problem> {
    blocking(shared, move |appliance| {
        request.check(&name, Some(&*appliance.registry.served(&name)?))?;
        appliance.registry.dataplane.flush_contexts(name.as_str())?;
        tracing::info!("{} flushed the contexts of link {:?}", request.caller, name.as_str());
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
    Change { shared, name, request }: Change,
    Id(id): Id,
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
        let mut contexts = prefix_contexts(&link);
        let put = Put::over(contexts.insert(id.clone(), json!(prefix)));
        writer.put_link(&name, with_prefix_contexts(&link, contexts), &request)?;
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
    Change { shared, name, request }: Change,
    Id(text): Id,
) -> Result<StatusCode, Problem> {
    let id = id::parse(&text).ok_or_else(|| not_found(&name, &text))?;
    if id.table == PREFIX_TABLE {
        return changing(shared, move |writer| {
            let link = writer.registry.served(&name)?;
            let mut contexts = prefix_contexts(&link);
            contexts.remove(&id::text(id)).ok_or_else(|| not_found(&name, &text))?;
            writer.put_link(&name, with_prefix_contexts(&link, contexts), &request)?;
            Ok(StatusCode::NO_CONTENT)
        })
        .await;
    }
    blocking(shared, move |appliance| {
        request.check(&name, Some(&*appliance.registry.served(&name)?))?;
        if !appliance.registry.dataplane.remove_context(name.as_str(), id)? {
            return Err(not_found(&name, &text));
        }
        tracing::info!("{} deleted context {} of link {:?}", request.caller, id::text(id), name.as_str());
        Ok(StatusCode::NO_CONTENT)
    })
    .await
}

fn show(registry: &Registry, name: &Name, text: &str) -> Result<Json<Context>, Refusal> {
    let link = registry.served(name)?;
    let id = id::parse(text).ok_or_else(|| not_found(name, text))?;
    let first = registry.dataplane.contexts(name.as_str(), Some(id), 1)?.pop();
    first.filter(|it| it.id == id).map(|it| Json(view(&it, &link))).ok_or_else(|| not_found(name, text))
}

fn not_found(link: &Name, id: &str) -> Refusal {
    Refusal::NoContext(link.clone(), excerpt(id))
}

fn prefix_contexts(link: &Entry<Link>) -> Fields {
    link.settings().get(PREFIX_KEY).and_then(Value::as_object).cloned().unwrap_or_default()
}

fn with_prefix_contexts(link: &Entry<Link>, contexts: Fields) -> Value {
    let mut fields = link.fields.clone();
    fields.insert(PREFIX_KEY.to_owned(), contexts.into());
    fields.into()
}

fn view(dataplane::Context { id, info, age, idle }: &dataplane::Context, link: &Entry<Link>) -> Context {
    let prefix = (id.table == PREFIX_TABLE).then(|| prefix_contexts(link).remove(&id::text(*id))).flatten();
    Context {
        id: id::text(*id),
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
