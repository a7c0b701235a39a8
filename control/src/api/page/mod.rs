//! The status page, which is inside the binary, and the two routes that give it its figures.
//!
//! Those routes are private to the page, and not part of the API. Without a token they give no more than `/metrics`
//! does, and the advice that follows from it.

mod figures;
mod link;
mod overview;

use std::sync::Arc;

use axum::Router;
use axum::http::header;
use axum::routing::get;

use crate::appliance::Appliance;

/// The browser may load nothing from elsewhere, and run no script but ours.
const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! page_file {
    ($name:literal) => {
        (concat!("/page/", $name), include_str!(concat!("../../../page/", $name)))
    };
}

const FILES: &[(&str, &str)] = &[
    ("/", page_file!("index.html").1),
    page_file!("icon.svg"),
    page_file!("style.css"),
    page_file!("address.js"),
    page_file!("daemon.js"),
    page_file!("dom.js"),
    page_file!("flows.js"),
    page_file!("format.js"),
    page_file!("graph.js"),
    page_file!("link.js"),
    page_file!("main.js"),
    page_file!("overview.js"),
    page_file!("parts.js"),
    page_file!("radio.js"),
];

pub(super) fn routes() -> Router<Arc<Appliance>> {
    let figures =
        Router::new().route("/page/overview", get(overview::get)).route("/page/link", get(link::get));
    FILES.iter().fold(figures, |router, &(path, body)| {
        let media_type = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(async move || (headers, body)))
    })
}
