//! Errors as RFC 9457 problem documents.

use std::fmt::Display;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use slimwire_dataplane::Error;
use utoipa::ToSchema;

use crate::config::{Invalid, Name};
use crate::refusal::Refusal;

/// An RFC 9457 problem document.
#[derive(Debug, Serialize, ToSchema)]
#[schema(examples(json!({
    "type": "about:blank", "title": "Unprocessable Entity", "status": 422, "field": "prefix",
    "detail": "prefix: unknown key; did you mean `prefixes`?"
})))]
pub(crate) struct Problem {
    /// Always `about:blank`: the status gives the kind of problem.
    #[serde(rename = "type")]
    kind: &'static str,
    /// The name of the status.
    title: &'static str,
    /// The HTTP status.
    status: u16,
    /// The cause and the fix.
    detail: String,
    /// The field or parameter at fault, such as `prefixes[1]`.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// The links that use a profile which was to be deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    links: Option<Vec<Name>>,
}

impl Problem {
    pub(crate) const MEDIA_TYPE: &str = "application/problem+json";

    pub(crate) fn new(status: StatusCode, detail: impl Display) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        let (status, detail) = (status.as_u16(), detail.to_string());
        Self { kind: "about:blank", title, status, detail, field: None, links: None }
    }

    pub(crate) fn in_field(status: StatusCode, fault: &Invalid) -> Self {
        Self { field: Some(fault.field()).filter(|field| !field.is_empty()), ..Self::new(status, fault) }
    }

    pub(super) fn too_many(what: &str, limit: usize) -> Self {
        Self::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{limit} {what} are already running; stop one first"),
        )
    }

    pub(crate) fn internal(cause: &dyn Display) -> Self {
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            format!("{cause}; this is a fault in slimwire, so please report it"),
        )
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let with_status = |status| Self::new(status, &refusal);
        match &refusal {
            Refusal::NotFound(..) | Refusal::NoContext(..) | Refusal::Elsewhere(..) => {
                with_status(StatusCode::NOT_FOUND)
            }
            Refusal::Invalid(fault) => Self::in_field(StatusCode::UNPROCESSABLE_ENTITY, fault),
            Refusal::Conflict(fault) => Self::in_field(StatusCode::CONFLICT, fault),
            Refusal::InUse(_, links) => {
                Self { links: Some(links.clone()), ..with_status(StatusCode::CONFLICT) }
            }
            Refusal::DefaultProfile
            | Refusal::NotRadio
            | Refusal::Disabled(_)
            | Refusal::StoreInvalid(..)
            | Refusal::EditedByHand(_)
            | Refusal::Config(_) => with_status(StatusCode::CONFLICT),
            Refusal::EtagMismatch(..) | Refusal::Exists(..) => with_status(StatusCode::PRECONDITION_FAILED),
            Refusal::Unwritable { .. } => with_status(StatusCode::INSUFFICIENT_STORAGE),
            Refusal::Dataplane(Error::NoSuchLink(_)) => with_status(StatusCode::NOT_FOUND),
            Refusal::Dataplane(Error::WorkerFailed(_) | Error::ThreadEnded | Error::ThreadStalled(_))
            | Refusal::StoreUnavailable(_)
            | Refusal::Unconfirmed(_)
            | Refusal::LostRace
            | Refusal::Usage(_)
            | Refusal::CannotListen(..) => with_status(StatusCode::SERVICE_UNAVAILABLE),
            Refusal::Dataplane(_) => with_status(StatusCode::CONFLICT),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        (status, [(header::CONTENT_TYPE, Self::MEDIA_TYPE)], Json(self)).into_response()
    }
}
