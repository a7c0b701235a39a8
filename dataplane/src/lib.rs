//! Ports, routes, and the workers that carry packets between them and the links.
//!
//! This crate serves the `slimwire` binary and promises no stable interface. Embed `slimwire-codecs` instead.

mod application;
mod batch;
mod dataplane;
mod doorbell;
mod error;
mod fitness;
mod gather;
mod handshakes;
mod host;
mod mailbox;
mod memory;
mod port;
mod reconciler;
mod routing;
mod scope;
mod settings;
mod slow_path;
mod stall;
mod status;
mod stepped;
mod tap;
mod threads;
mod worker;

pub use application::Application;
pub use dataplane::Dataplane;
pub use error::Error;
pub use fitness::check_host;
pub use memory::{release_free_memory, use_huge_pages};
pub use port::{MemoryInterface, MemoryPort, SerialPort};
pub use routing::check_links;
pub use settings::{Firewall, LinkSpec, Settings, XdpMode};
pub use slimwire_links::{Codec, CodecTotals, Counters, Direction, Totals, Traffic};
pub use status::*;
pub use stepped::Stepped;
pub use tap::{Capture, Captured, Side, TapSettings};
