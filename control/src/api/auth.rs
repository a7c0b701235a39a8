//! Lets a request under `/api` through only with a token that allows it.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::problem::Problem;
use super::work::Shared;
use crate::access::Permission;
use crate::appliance::Appliance;

/// Extracted only from a request that has the full token.
pub(super) struct FullToken;

/// Whether a request has a token, for a route that works without one. A wrong token is still refused.
#[derive(Clone, Copy)]
pub(super) struct HasToken(pub(super) bool);

pub(super) enum Denial {
    NoToken,
    WrongToken,
    ReadOnly,
}

pub(super) async fn guard(
    State(appliance): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Denial> {
    if request.uri().path().starts_with("/api") {
        let needed = if request.method().is_safe() { Permission::Read } else { Permission::Change };
        require(needed, &appliance, request.headers())?;
    }
    Ok(next.run(request).await)
}

fn require(needed: Permission, appliance: &Appliance, headers: &HeaderMap) -> Result<(), Denial> {
    let credentials = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let (_, token) = credentials
        .and_then(|credentials| credentials.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .ok_or(Denial::NoToken)?;
    match appliance.access().permission_of(token.trim().as_bytes()).ok_or(Denial::WrongToken)? {
        Permission::Read if needed == Permission::Change => Err(Denial::ReadOnly),
        _ => Ok(()),
    }
}

impl FromRequestParts<Arc<Appliance>> for FullToken {
    type Rejection = Denial;

    async fn from_request_parts(parts: &mut Parts, appliance: &Arc<Appliance>) -> Result<Self, Denial> {
        require(Permission::Change, appliance, &parts.headers).map(|()| Self)
    }
}

impl FromRequestParts<Arc<Appliance>> for HasToken {
    type Rejection = Denial;

    async fn from_request_parts(parts: &mut Parts, appliance: &Arc<Appliance>) -> Result<Self, Denial> {
        match require(Permission::Read, appliance, &parts.headers) {
            Err(Denial::NoToken) => Ok(Self(false)),
            outcome => outcome.map(|()| Self(true)),
        }
    }
}

impl IntoResponse for Denial {
    fn into_response(self) -> Response {
        let cause = match self {
            Self::NoToken => "the request has no token",
            Self::WrongToken => "the token is wrong",
            Self::ReadOnly => {
                let detail = "this token may only read state; use the one in the config's token_file";
                return Problem::new(StatusCode::FORBIDDEN, detail).into_response();
            }
        };
        let detail = format!("{cause}; send `Authorization: Bearer TOKEN`, with the config's token_file");
        let challenge = [(header::WWW_AUTHENTICATE, "Bearer realm=\"slimwire\"")];
        (challenge, Problem::new(StatusCode::UNAUTHORIZED, detail)).into_response()
    }
}
