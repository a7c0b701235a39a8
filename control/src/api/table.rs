//! What the routes of profiles and of links have in common.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::Value;

use crate::config::{Entry, Name, Table};
use crate::registry::Put;
use crate::view;

/// The fields that a GET adds to a table. A PUT ignores them, so what was read can be sent back.
pub(super) const READ_ONLY: [&str; 2] = ["name", "status"];

pub(super) fn writable(body: &Value) -> Value {
    let mut body = body.clone();
    if let Some(fields) = body.as_object_mut() {
        fields.retain(|key, _| !READ_ONLY.contains(&key.as_str()));
    }
    body
}

pub(super) fn view<S>(name: &Name, entry: &Entry<impl Table>, status: S) -> view::Table<S> {
    view::Table { name: name.to_string(), settings: entry.settings(), status }
}

pub(super) fn tagged(name: &Name, entry: &Entry<impl Table>, status: impl Serialize) -> Response {
    ([(header::ETAG, entry.etag())], Json(view(name, entry, status))).into_response()
}

pub(super) fn after(put: Put, body: impl IntoResponse) -> Response {
    (if put == Put::Created { StatusCode::CREATED } else { StatusCode::OK }, body).into_response()
}

/// The fields that the operator wrote for a table, with a JSON merge patch applied.
pub(super) fn patched(entry: &Entry<impl Table>, patch: &Value) -> Value {
    let mut fields = entry.fields.clone().into();
    merge(&mut fields, writable(patch));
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
