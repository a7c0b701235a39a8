//! Ports, links, workers and routes: all that a packet touches inside slimwire.
//!
//! This crate serves the `slimwire` binary and promises no stable interface. Embed `slimwire-codecs` instead.

mod counters;
mod error;
pub mod link;
mod settings;
mod status;

pub use counters::{Codec, Counters, Direction};
pub use error::Error;
pub use settings::{LinkSpec, Settings};
pub use status::*;
