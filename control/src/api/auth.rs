//! Lets a request under `/api` through only with a token that allows it.

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::problem::Problem;
use super::work::Shared;
use crate::access::Permission;

pub(super) async fn guard(State(appliance): Shared, request: Request, next: Next) -> Response {
    if !request.uri().path().starts_with("/api") {
        return next.run(request).await;
    }
    let credentials = request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let offered = credentials
        .and_then(|credentials| credentials.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| token.trim());
    match offered.and_then(|token| appliance.access().permission_of(token.as_bytes())) {
        Some(permission) if permission == Permission::Change || request.method().is_safe() => {
            next.run(request).await
        }
        Some(_) => {
            let detail = "this token may only read; use the one in the config's token_file";
            Problem::new(StatusCode::FORBIDDEN, detail).into_response()
        }
        None => {
            let cause = if offered.is_some() { "the token is wrong" } else { "the request has no token" };
            let detail = format!("{cause}; send `Authorization: Bearer TOKEN`, with the config's token_file");
            let challenge = [(header::WWW_AUTHENTICATE, "Bearer realm=\"slimwire\"")];
            (challenge, Problem::new(StatusCode::UNAUTHORIZED, detail)).into_response()
        }
    }
}
