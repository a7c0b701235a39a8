//! What the routes of profiles and of links have in common.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::Value;

use super::extract::{Body, Change, Named};
use super::problem::Problem;
use super::work::{Shared, blocking, changing};
use crate::config::{Entry, Name, Table};
use crate::refusal::Refusal;
use crate::registry::{Map, Put, Registry, RequestInfo, Writer};
use crate::view;

/// The fields that a GET adds to a table. A PUT ignores them, so what was read can be sent back.
pub(super) const READ_ONLY: [&str; 2] = ["name", "status"];

/// Where the registry keeps one kind of table, and how it changes one.
pub(super) trait Resource: Table + 'static {
    fn map(registry: &Registry) -> &Map<Self>;

    fn status(&self, name: &Name, registry: &Registry) -> impl Serialize;

    fn put(writer: &mut Writer<'_>, name: &Name, table: Value, request: &RequestInfo)
    -> Result<Put, Refusal>;

    fn delete(writer: &mut Writer<'_>, name: &Name, request: &RequestInfo) -> Result<(), Refusal>;
}

pub(super) async fn get<T: Resource>(shared: Shared, Named(name): Named) -> Result<Response, Problem> {
    blocking(shared, move |appliance| show::<T>(&appliance.registry, &name)).await
}

pub(super) async fn put<T: Resource>(change: Change, Body(table): Body) -> Result<Response, Problem> {
    let Change { shared, name, request } = change;
    changing(shared, move |writer| {
        let put = T::put(writer, &name, writable(&table), &request)?;
        Ok(after(put, show::<T>(writer.registry, &name)?))
    })
    .await
}

pub(super) async fn patch<T: Resource>(change: Change, Body(patch): Body) -> Result<Response, Problem> {
    let Change { shared, name, request } = change;
    changing(shared, move |writer| {
        let present = T::map(writer.registry).get(&name)?;
        T::put(writer, &name, patched(&present, &patch), &request)?;
        show::<T>(writer.registry, &name)
    })
    .await
}

pub(super) async fn delete<T: Resource>(change: Change) -> Result<StatusCode, Problem> {
    let Change { shared, name, request } = change;
    changing(shared, move |writer| T::delete(writer, &name, &request)).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn writable(body: &Value) -> Value {
    let mut body = body.clone();
    if let Some(fields) = body.as_object_mut() {
        fields.retain(|key, _| !READ_ONLY.contains(&key.as_str()));
    }
    body
}

pub(super) fn view<S>(name: &Name, entry: &Entry<impl Table>, status: S) -> view::Table<S> {
    view::Table { name: name.to_string(), settings: entry.settings(), status }
}

fn show<T: Resource>(registry: &Registry, name: &Name) -> Result<Response, Refusal> {
    let entry = T::map(registry).get(name)?;
    let body = Json(view(name, &entry, entry.table.status(name, registry)));
    Ok(([(header::ETAG, entry.etag())], body).into_response())
}

pub(super) fn after(put: Put, body: impl IntoResponse) -> Response {
    (if put == Put::Created { StatusCode::CREATED } else { StatusCode::OK }, body).into_response()
}

/// The fields that the operator wrote for a table, with a JSON merge patch applied.
fn patched(entry: &Entry<impl Table>, patch: &Value) -> Value {
    let mut fields = entry.fields.clone().into();
    merge(&mut fields, writable(patch));
    // The keys of an inner table are the operator's own, so none of them is misspelt.
    let values = fields.as_object_mut().into_iter().flat_map(|fields| fields.values_mut());
    values.filter_map(Value::as_object_mut).for_each(|inner| inner.retain(|_, value| !value.is_null()));
    fields
}

// RFC 7396, except that a null which removes nothing is kept, so that a misspelt key is still reported.
fn merge(target: &mut Value, patch: Value) {
    match (target, patch) {
        (Value::Object(fields), Value::Object(changes)) => {
            for (key, change) in changes {
                if !(change.is_null() && fields.remove(&key).is_some()) {
                    merge(fields.entry(key).or_insert(Value::Null), change);
                }
            }
        }
        (target, patch) => *target = patch,
    }
}
