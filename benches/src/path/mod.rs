//! Whole routers on memory ports.

mod cost;
mod hub;
mod workers;

pub use cost::whole_path;
pub use workers::workers;
