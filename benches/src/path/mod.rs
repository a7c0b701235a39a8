//! Whole routers on memory ports.

mod cost;
mod hub;
mod workers;

pub(crate) use cost::whole_path;
pub(crate) use workers::workers;
