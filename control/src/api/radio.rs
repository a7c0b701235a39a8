//! `/api/v1/links/{name}/radio`

use axum::Json;
use axum::http::StatusCode;
use slimwire_codecs::Time;
use slimwire_links::radio::{NetworkInfo, RadioLane};

use super::extract::Named;
use super::problem::Problem;
use super::work::{Shared, blocking};
use crate::config::Name;
use crate::registry::RequestInfo;
use crate::view::radio::{Dodag, Radio, RadioNetwork, Security};
use crate::view::word;

/// Runs `work` on a link's lane. The result is `None` if the link is of another type.
pub(super) async fn with_radio<R: Send + 'static>(
    shared: Shared,
    name: Name,
    work: impl FnOnce(&mut RadioLane, Time) -> R + Send + 'static,
) -> Result<Option<R>, Problem> {
    blocking(shared, move |appliance| {
        appliance.registry.served(&name)?;
        let dataplane = &appliance.registry.dataplane;
        Ok(dataplane.with_lane(name.as_str(), 0, |lane, now| lane.as_radio().map(|lane| work(lane, now)))?)
    })
    .await
}

/// Read the state of a radio link's radios, DODAG and keys
#[utoipa::path(get, path = "/api/v1/links/{name}/radio", operation_id = "getRadioNetwork",
    responses((status = 200, description = "The network", body = RadioNetwork)))]
pub(super) async fn get(shared: Shared, Named(name): Named) -> Result<Json<RadioNetwork>, Problem> {
    let other_type =
        || Problem::new(StatusCode::NOT_FOUND, "only a link of type radio has radios; name one of those");
    with_radio(shared, name, |lane, _| lane.info()).await?.map(|info| Json(view(info))).ok_or_else(other_type)
}

/// Start a global repair of a radio link's DODAG
///
/// The root announces a new DODAG version, and every node chooses its parent anew. Routes stay in use meanwhile.
#[utoipa::path(post, path = "/api/v1/links/{name}/radio/repair", operation_id = "repairDodag",
    responses((status = 204, description = "The repair has begun")))]
pub(super) async fn repair(
    shared: Shared,
    Named(name): Named,
    request: RequestInfo,
) -> Result<StatusCode, Problem> {
    if with_radio(shared, name.clone(), RadioLane::repair).await? != Some(true) {
        return Err(Problem::new(
            StatusCode::NOT_FOUND,
            "this link has no DODAG; name a radio link that sets `rpl`",
        ));
    }
    tracing::info!("{} started a global repair of link {name}", request.caller);
    Ok(StatusCode::NO_CONTENT)
}

fn view(info: NetworkInfo) -> RadioNetwork {
    let radios = info.radios.into_iter().map(|radio| Radio {
        name: radio.name,
        mac: radio.mac.to_string(),
        state: word(radio.state).to_owned(),
        last_error: radio.last_error,
        firmware: radio.firmware,
    });
    RadioNetwork {
        mac: info.mac.to_string(),
        radios: radios.collect(),
        dodag: info.dodag.map(|dodag| Dodag {
            id: dodag.id.to_string(),
            instance: dodag.instance,
            version: dodag.version,
            mode: word(dodag.mode).to_owned(),
            objective: word(dodag.objective).to_owned(),
            routes: dodag.routes,
        }),
        security: info.security.map(|security| Security {
            level: security.level as u8,
            key_indexes: security.key_indexes.into_iter().map(u16::from).collect(),
            frame_counter: security.frame_counter,
            error: security.error,
        }),
    }
}
