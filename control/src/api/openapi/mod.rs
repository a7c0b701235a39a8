//! `/openapi.json`: what utoipa derives from the types and handlers, with what all routes share.

mod schemas;

use std::sync::LazyLock;

use axum::Json;
use serde_json::{Value, json};
use utoipa::OpenApi;

use self::schemas::{entries, reference};
use super::extract::MAX_BODY_BYTES;
use super::problem::Problem;
use super::{appliance, capture, contexts, flows, links, nodes, profiles, radio, usage};
use crate::view::{LinkStatus, ProfileStatus};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "slimwire",
        description = "Profiles, links and contexts of a packet compression appliance."
    ),
    paths(
        appliance::status,
        appliance::reload,
        profiles::list,
        profiles::get,
        profiles::put,
        profiles::patch,
        profiles::delete,
        links::list,
        links::get,
        links::put,
        links::patch,
        links::delete,
        contexts::list,
        contexts::flush,
        contexts::get,
        contexts::put,
        contexts::delete,
        nodes::list,
        flows::list,
        capture::capture,
        nodes::forget,
        radio::get,
        radio::repair,
        usage::of_link,
        usage::of_month,
        appliance::healthz,
        appliance::readyz,
        appliance::metrics,
    ),
    components(schemas(Problem, LinkStatus, ProfileStatus))
)]
struct Derived;

pub(super) async fn document() -> Json<&'static Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(|| {
        let mut document = json!(Derived::openapi());
        for (path, item) in entries(&mut document["paths"]) {
            entries(item).for_each(|(method, operation)| complete_operation(path, method, operation));
        }
        schemas::complete(&mut document["components"]["schemas"]);
        document["components"]["securitySchemes"] =
            json!({ "token": { "type": "http", "scheme": "bearer" } });
        document
    });
    Json(&DOCUMENT)
}

fn complete_operation(path: &str, method: &str, operation: &mut Value) {
    let (guarded, named, changes) = (path.starts_with("/api"), path.contains("{name}"), method != "get");
    let is_capture = path.ends_with("/capture");
    let has_body = matches!(method, "put" | "patch");
    let too_large = format!("The body is over {MAX_BODY_BYTES} bytes");
    let problems = [
        (named || path.ends_with("usage"), "400", "A parameter or the body is malformed"),
        (guarded, "401", "The token is missing or wrong"),
        (changes || is_capture, "403", "The token may only read"),
        (named, "404", "There is no such profile, link or context"),
        (has_body, "408", "The body came too slowly"),
        (
            changes || path.contains("{name}/"),
            "409",
            "It conflicts with another link or profile or with the config file, or the link is disabled",
        ),
        (named && changes, "412", "A condition does not hold"),
        (has_body, "413", &too_large),
        (is_capture, "429", "Too many captures are running"),
        (has_body, "422", "A field is unknown, missing or wrong"),
        (
            guarded || path == "/readyz",
            "503",
            "A thread has failed, or etcd or the usage database is unavailable",
        ),
        (named && changes, "507", "The config file cannot be saved"),
    ];
    for (_, status, description) in problems.into_iter().filter(|(applies, ..)| *applies) {
        let content = json!({ Problem::MEDIA_TYPE: { "schema": reference("Problem") } });
        operation["responses"][status] = json!({ "description": description, "content": content });
    }
    if has_body {
        operation["requestBody"]["required"] = true.into();
    }
    if guarded {
        operation["security"] = json!([{ "token": [] }]);
    }
    if path.ends_with("{name}") {
        let etag =
            json!({ "description": "Covers the settings, not the status", "schema": { "type": "string" } });
        for (_, response) in
            entries(&mut operation["responses"]).filter(|(status, _)| status.as_str() <= "201")
        {
            response["headers"]["ETag"] = etag.clone();
        }
    }

    let text = || json!({ "type": "string" });
    let id = json!({ "type": "string", "minLength": 1, "examples": ["rohc-tx-0-17", "0"] });
    let shared = [
        (named, parameter("path", "name", "The name of the profile or link", reference("Name"))),
        (path.contains("{id}"), parameter("path", "id", "The id of the context", id)),
        (named && changes, parameter("header", "If-Match", "Only if it still has this `ETag`", text())),
        (method == "put", parameter("header", "If-None-Match", "`*`: only if it does not exist yet", text())),
    ];
    let own = operation["parameters"].as_array().cloned().unwrap_or_default();
    operation["parameters"] =
        shared.into_iter().filter_map(|(applies, it)| applies.then_some(it)).chain(own).collect();
}

fn parameter(place: &str, name: &str, description: &str, schema: Value) -> Value {
    let required = place == "path";
    json!({ "in": place, "name": name, "required": required, "description": description, "schema": schema })
}
