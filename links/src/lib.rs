//! The link types, and the traits through which a worker runs them.
//!
//! A link type does no routing and has no socket or clock. A worker hands its lanes packets and the time,
//! and they answer through an [`Output`]. So the daemon, the capture commands and the simulations in virtual
//! time ([`offline`]) all run the same code.
//!
//! This crate serves the `slimwire` binary and promises no stable interface. Embed `slimwire-codecs` instead.

mod class;
mod codec_set;
mod counters;
mod envelope;
mod fragment;
pub mod icmp;
pub mod ipcomp;
mod link;
pub mod offline;
mod prefetch;
mod profile;
pub mod radio;
mod rate_limit;
pub mod rohc;
pub mod scheduler;
pub mod serial;
pub mod stream;
pub mod trunk;
mod tunnel;

pub use class::{Class, ClassRule};
pub use codec_set::history::MAX_HISTORY;
pub use codec_set::tunnels::compressible_by;
pub use counters::*;
pub use envelope::{Datagram, ETHERNET_CARRIER, ETHERTYPE, Envelope, IpHeader, wire_len};
pub use link::*;
pub use prefetch::{prefetch, prefetch_for_writing};
pub use profile::{Hold, Profile};
pub use rate_limit::{DEFAULT_PRIORITY_SHARE, Egress, RateLimit};
pub use tunnel::{Opened, Tunnel, Tunnels};
