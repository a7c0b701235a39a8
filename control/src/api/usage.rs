//! `/api/v1/usage` and `/api/v1/links/{name}/usage`

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::{Named, Parameters, Query, bad_parameter};
use super::problem::Problem;
use super::work::{Shared, blocking};
use crate::config::Invalid;
use crate::usage::this_month;
use crate::view::usage::{LinkUsage, Statement, StatementLine};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Period {
    /// By default, the present month by UTC.
    #[param(pattern = "^[0-9]{4}-(0[1-9]|1[0-2])$", example = "2026-12")]
    month: Option<String>,
}

impl Parameters for Period {
    const NUMBERS: &[&str] = &[];
}

/// Read a link's usage by month and day
///
/// It includes the time before restarts, and stays after the link has been deleted.
#[utoipa::path(get, path = "/api/v1/links/{name}/usage", operation_id = "getLinkUsage",
    responses((status = 200, description = "The usage", body = LinkUsage)))]
pub(super) async fn of_link(shared: Shared, Named(name): Named) -> Result<Json<LinkUsage>, Problem> {
    blocking(shared, move |appliance| {
        let registry = &appliance.registry;
        registry.meter.sample_link(&registry.dataplane, name.as_str());
        let usage = registry.meter.usage.of_link(name.as_str())?;
        if usage.months.is_empty() {
            registry.links.get(&name)?;
        }
        Ok(Json(usage))
    })
    .await
}

/// Read the usage of all links in one month
#[utoipa::path(get, path = "/api/v1/usage", operation_id = "getUsage", params(Period),
    responses((status = 200, description = "The usage", body = Statement)))]
pub(super) async fn of_month(
    shared: Shared,
    Query(period): Query<Period>,
) -> Result<Json<Statement>, Problem> {
    let month = period.month.unwrap_or_else(this_month);
    if humantime::parse_rfc3339(&format!("{month}-01T00:00:00Z")).is_err() || month.len() != "2026-12".len() {
        return Err(bad_parameter(Invalid::at("month", "this is not a month", "write it as 2026-12")));
    }
    blocking(shared, move |appliance| {
        let registry = &appliance.registry;
        let links = registry.meter.usage.of_month(&month)?.into_iter().map(|(name, volumes)| {
            let description = registry.links.find(&name).and_then(|link| link.table.description.clone());
            StatementLine { name, description, volumes }
        });
        Ok(Json(Statement { links: links.collect(), month }))
    })
    .await
}
