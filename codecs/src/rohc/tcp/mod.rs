//! ROHC-TCP (RFC 6846), with context replication (RFC 4164).

mod chains;
mod changes;
mod co_common;
mod encode;
mod formats;
mod guard;
mod header;
mod learn;
mod observe;
mod options;
mod receiver;
mod references;
mod replicate;
mod sender;

pub use header::Header;
pub use receiver::{Receiver, read_ir};
pub use replicate::{Base, base_cid};
pub use sender::{Occasion, STALL, Sender};
