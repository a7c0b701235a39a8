//! The routes of the REST API, the metrics and the status page.

mod appliance;
mod auth;
mod capture;
mod contexts;
mod extract;
mod flows;
mod links;
mod nodes;
mod openapi;
mod page;
mod problem;
mod profiles;
mod radio;
mod table;
mod usage;
mod work;

use std::sync::Arc;

use axum::http::{Method, StatusCode};
use axum::routing::{get, post};
use axum::{Router, middleware};

pub(crate) use capture::MAX_CAPTURES;
pub(crate) use extract::{Caller, Endless, TIMEOUT, too_slow};
pub(crate) use flows::MAX_SAMPLES;
pub(crate) use problem::Problem;

use crate::appliance::Appliance;

pub(crate) fn router(appliance: &Arc<Appliance>) -> Router {
    let context = get(contexts::get).put(contexts::put).delete(contexts::delete);
    Router::new()
        .route("/api/v1/status", get(appliance::status))
        .route("/api/v1/reload", post(appliance::reload))
        .route("/api/v1/profiles", get(profiles::list))
        .route(
            "/api/v1/profiles/{name}",
            get(profiles::get).put(profiles::put).patch(profiles::patch).delete(profiles::delete),
        )
        .route("/api/v1/links", get(links::list))
        .route(
            "/api/v1/links/{name}",
            get(links::get).put(links::put).patch(links::patch).delete(links::delete),
        )
        .route("/api/v1/links/{name}/contexts", get(contexts::list).delete(contexts::flush))
        .route("/api/v1/links/{name}/contexts/{id}", context)
        .route("/api/v1/links/{name}/nodes", get(nodes::list))
        .route("/api/v1/links/{name}/nodes/{id}", axum::routing::delete(nodes::forget))
        .route("/api/v1/links/{name}/radio", get(radio::get))
        .route("/api/v1/links/{name}/radio/repair", post(radio::repair))
        .route("/api/v1/links/{name}/usage", get(usage::of_link))
        .route("/api/v1/links/{name}/flows", get(flows::list))
        .route("/api/v1/links/{name}/capture", get(capture::capture))
        .route("/api/v1/usage", get(usage::of_month))
        .route("/healthz", get(appliance::healthz))
        .route("/readyz", get(appliance::readyz))
        .route("/metrics", get(appliance::metrics))
        .route("/openapi.json", get(openapi::document))
        .merge(page::routes())
        .fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "there is no such route; /openapi.json lists them")
        })
        .method_not_allowed_fallback(async |method: Method| {
            let detail = format!("this route does not take {method}; use a method in the Allow header");
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
        })
        .layer(middleware::from_fn_with_state(appliance.clone(), auth::guard))
        .with_state(appliance.clone())
}
