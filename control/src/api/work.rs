//! Takes a request's work off the thread that serves HTTP.

use std::sync::Arc;

use axum::extract::State;

use super::problem::Problem;
use crate::appliance::Appliance;
use crate::refusal::Refusal;
use crate::registry::Writer;

pub(super) type Shared = State<Arc<Appliance>>;

/// Does work that may wait for a worker or a disk, or take long, without holding up other requests.
pub(super) async fn blocking<T: Send + 'static>(
    State(appliance): Shared,
    work: impl FnOnce(&Appliance) -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Problem> {
    let done = tokio::task::spawn_blocking(move || work(&appliance)).await;
    Ok(done.map_err(|cause| Problem::internal(&cause))??)
}

/// Makes a change. Changes that are queued hold no thread, so a slow store cannot starve the scrapes.
pub(super) async fn changing<T: Send + 'static>(
    shared: Shared,
    work: impl Fn(&mut Writer<'_>) -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Problem> {
    let turn = shared.change_lock.clone().lock_owned().await;
    blocking(shared, move |appliance| {
        let _turn = turn;
        appliance.change(work)
    })
    .await
}
