//! `/api/v1/profiles`

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::extract::{Body, Change, Named};
use super::problem::Problem;
use super::table::{self, Resource};
use super::work::{Shared, blocking};
use crate::config::{Name, Profile};
use crate::refusal::Refusal;
use crate::registry::{Map, Put, Registry, RequestInfo, Writer};
use crate::view::{ProfileStatus, Table};

/// Every profile, in the order of their names.
#[derive(Serialize, ToSchema)]
struct Profiles {
    #[schema(value_type = Vec<Profile>)]
    profiles: Vec<Table<ProfileStatus>>,
}

/// List the profiles
#[utoipa::path(get, path = "/api/v1/profiles", operation_id = "listProfiles",
    responses((status = 200, description = "The profiles", body = Profiles)))]
pub(super) async fn list(shared: Shared) -> Result<Response, Problem> {
    blocking(shared, |appliance| {
        let users = appliance.registry.links.select(|_| true);
        let mut users: Vec<_> = users.iter().filter_map(|(_, link)| link.table.profile()).collect();
        users.sort_unstable();
        let count = |name| users.partition_point(|&it| it <= name) - users.partition_point(|&it| it < name);
        let all = appliance.registry.profiles.select(|_| true);
        let views =
            all.iter().map(|(name, entry)| table::view(name, entry, ProfileStatus { links: count(name) }));
        Ok(Json(Profiles { profiles: views.collect() }).into_response())
    })
    .await
}

/// Read a profile
#[utoipa::path(get, path = "/api/v1/profiles/{name}", operation_id = "getProfile",
    responses((status = 200, description = "The profile", body = Profile)))]
pub(super) async fn get(shared: Shared, name: Named) -> Result<Response, Problem> {
    table::get::<Profile>(shared, name).await
}

/// Create or replace a profile
///
/// The change applies at once to the links that use it.
#[utoipa::path(put, path = "/api/v1/profiles/{name}", operation_id = "putProfile", request_body = Profile,
    responses(
        (status = 200, description = "Replaced and saved", body = Profile),
        (status = 201, description = "Created and saved", body = Profile)))]
pub(super) async fn put(change: Change, body: Body) -> Result<Response, Problem> {
    table::put::<Profile>(change, body).await
}

/// Change some settings of a profile
///
/// The body is a JSON merge patch: fields that it leaves out are kept, and null returns one to its default.
#[utoipa::path(patch, path = "/api/v1/profiles/{name}", operation_id = "patchProfile", request_body = Profile,
    responses((status = 200, description = "Changed and saved", body = Profile)))]
pub(super) async fn patch(change: Change, body: Body) -> Result<Response, Problem> {
    table::patch::<Profile>(change, body).await
}

/// Delete a profile that no link uses
#[utoipa::path(delete, path = "/api/v1/profiles/{name}", operation_id = "deleteProfile",
    responses((status = 204, description = "Deleted and saved")))]
pub(super) async fn delete(change: Change) -> Result<StatusCode, Problem> {
    table::delete::<Profile>(change).await
}

impl Resource for Profile {
    fn map(registry: &Registry) -> &Map<Self> {
        &registry.profiles
    }

    fn status(&self, name: &Name, registry: &Registry) -> impl Serialize {
        ProfileStatus { links: registry.links.select(|link| link.profile() == Some(name)).len() }
    }

    fn put(
        writer: &mut Writer<'_>,
        name: &Name,
        table: Value,
        request: &RequestInfo,
    ) -> Result<Put, Refusal> {
        writer.put_profile(name, table, request)
    }

    fn delete(writer: &mut Writer<'_>, name: &Name, request: &RequestInfo) -> Result<(), Refusal> {
        writer.delete_profile(name, request)
    }
}
