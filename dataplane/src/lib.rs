//! Ports, links, workers and routes: all that a packet touches inside slimwire.
//!
//! This crate serves the `slimwire` binary and promises no stable interface. Embed `slimwire-codecs` instead.

mod counters;
mod dataplane;
mod doorbell;
mod error;
mod host;
mod keeper;
pub mod link;
mod mailbox;
mod port;
mod routing;
mod settings;
mod shaper;
mod slow_path;
mod status;
mod stepped;
mod totals;
mod worker;

pub use counters::Counters;
pub use dataplane::Dataplane;
pub use error::Error;
pub use host::fitness::check_host;
pub use port::{MemoryInterface, MemoryPort};
pub use routing::check_links;
pub use settings::{LinkSpec, Settings};
pub use status::*;
pub use stepped::Stepped;
pub use totals::{Codec, CodecTotals, Direction, Totals, Traffic};
