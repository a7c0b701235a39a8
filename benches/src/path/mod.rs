//! Whole routers on memory ports.

mod budgets;
mod cost;
mod history;
mod hub;
mod keyed;
mod workers;

pub(crate) use cost::{many_trunks, whole_path};
pub(crate) use history::with_a_history;
pub(crate) use keyed::with_a_key;
pub(crate) use workers::workers;
