//! Whole routers on memory ports.

mod budgets;
mod cost;
mod hub;
mod keyed;
mod workers;

pub(crate) use cost::{many_trunks, whole_path};
pub(crate) use keyed::with_a_key;
pub(crate) use workers::workers;
