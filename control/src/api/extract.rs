//! Parses the parts of a request. An invalid part becomes a problem document that names the fix.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::problem::Problem;
use super::work::Shared;
use crate::appliance::Appliance;
use crate::config::{Fields, Invalid, Name, read, within};
use crate::registry::RequestInfo;
use crate::text;

/// How long a client has to send its headers, and again its body.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);
pub(super) const MAX_BODY_BYTES: usize = 256 << 10;

/// Where a request came from.
#[derive(Clone, Copy)]
pub(crate) struct Caller(pub(crate) SocketAddr);

/// Lets a response keep its connection open beyond the usual lifetime.
#[derive(Clone)]
pub(crate) struct Endless(pub(crate) Arc<Mutex<()>>);

impl Endless {
    /// The connection stays open for as long as the result is held.
    pub(super) fn begin(&self) -> Option<OwnedMutexGuard<()>> {
        self.0.clone().try_lock_owned().ok()
    }
}

/// The `{name}` of a route.
pub(super) struct Named(pub(super) Name);

/// The `{id}` of a route.
pub(super) struct Id(pub(super) String);

/// A request to change the profile or link that its route names.
pub(super) struct Change {
    pub(super) shared: Shared,
    pub(super) name: Name,
    pub(super) request: RequestInfo,
}

/// The query string.
pub(super) struct Query<T>(pub(super) T);

pub(super) trait Parameters: DeserializeOwned {
    /// The parameters that are whole numbers. The others are text.
    const NUMBERS: &[&str];
}

/// A JSON body, whatever its declared type: `curl -d` declares a form.
pub(super) struct Body(pub(super) Value);

pub(super) fn bad_parameter(fault: Invalid) -> Problem {
    Problem::in_field(StatusCode::BAD_REQUEST, &fault)
}

pub(crate) fn too_slow(part: &str) -> Problem {
    let detail = format!("the {part} did not arrive in {TIMEOUT:?}; send the whole request at once");
    Problem::new(StatusCode::REQUEST_TIMEOUT, detail)
}

/// The `limit` of a paged list.
pub(super) fn page_size(limit: Option<u16>, largest: u16) -> Result<usize, Problem> {
    let limit = limit.unwrap_or(100);
    within("limit", limit, 1..=largest).map(|()| limit.into()).map_err(bad_parameter)
}

async fn segment(parts: &mut Parts, key: &str) -> Result<String, Problem> {
    let segments = RawPathParams::from_request_parts(parts, &()).await.ok();
    let found = segments.iter().flatten().find(|(name, _)| *name == key).map(|(_, value)| value.to_owned());
    found.ok_or_else(|| bad_parameter(Invalid::at(key, "this is not UTF-8", "percent-encode it as UTF-8")))
}

impl<S: Sync> FromRequestParts<S> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let name = segment(parts, "name").await?.parse().map_err(Invalid::from_message);
        name.map(Self).map_err(|fault| bad_parameter(fault.under("name")))
    }
}

impl<S: Sync> FromRequestParts<S> for Id {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        segment(parts, "id").await.map(Self)
    }
}

impl<S: Sync, T: Parameters> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let mut fields = Fields::new();
        for (key, text) in form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()) {
            let number = text.parse::<u64>().ok().filter(|_| T::NUMBERS.contains(&&*key));
            if fields.insert(key.to_string(), number.map_or_else(|| text.into(), Value::from)).is_some() {
                return Err(bad_parameter(Invalid::at(&key, "this parameter is repeated", "give it once")));
            }
        }
        read(&fields.into()).map(Self).map_err(bad_parameter)
    }
}

impl<S: Sync> FromRequestParts<S> for RequestInfo {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let tags = |name| {
            let lists =
                parts.headers.get_all(name).iter().map(|list| String::from_utf8_lossy(list.as_bytes()));
            let lists: Vec<_> = lists.collect();
            (!lists.is_empty()).then(|| lists.join(",").split(',').map(|tag| tag.trim().to_owned()).collect())
        };
        Ok(Self {
            caller: parts.extensions.get::<Caller>().map(|caller| caller.0.to_string()).unwrap_or_default(),
            if_match: tags(header::IF_MATCH),
            if_none_match: tags(header::IF_NONE_MATCH),
        })
    }
}

impl FromRequestParts<Arc<Appliance>> for Change {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, appliance: &Arc<Appliance>) -> Result<Self, Problem> {
        let Named(name) = Named::from_request_parts(parts, appliance).await?;
        let Ok(request) = RequestInfo::from_request_parts(parts, appliance).await;
        Ok(Self { shared: State(appliance.clone()), name, request })
    }
}

impl<S: Sync> FromRequest<S> for Body {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let malformed = |detail: String| Problem::new(StatusCode::BAD_REQUEST, detail);
        let arriving = Limited::new(request.into_body(), MAX_BODY_BYTES).collect();
        let bytes = match tokio::time::timeout(TIMEOUT, arriving).await {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(cause)) if cause.is::<LengthLimitError>() => {
                let detail =
                    format!("the body is over the limit of {MAX_BODY_BYTES} bytes; send a smaller one");
                return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
            }
            Ok(Err(cause)) => return Err(malformed(format!("the body broke off ({cause}); send it again"))),
            Err(_) => return Err(too_slow("body")),
        };
        let text =
            text::decode(&bytes).map_err(|_| malformed("the body is not text; send UTF-8".to_owned()))?;
        let fix = "send an object with the same fields as the TOML table";
        serde_json::from_str(&text)
            .map(Self)
            .map_err(|cause| malformed(format!("the body is not JSON ({cause}); {fix}")))
    }
}
