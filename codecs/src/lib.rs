//! Packet compression without sockets, threads or a clock: the caller passes the time and the output buffer.

#![warn(missing_docs)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod context;
pub mod ipcomp;
pub mod lowpan;
pub mod packet;
pub mod rohc;
mod time;
mod usage;
pub mod vj;

pub use context::ContextInfo;
pub use time::Time;
