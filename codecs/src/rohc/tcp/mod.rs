//! ROHC-TCP (RFC 6846), with context replication (RFC 4164).

mod chains;
mod changes;
mod co_common;
mod decoded;
mod encode;
mod formats;
mod guard;
mod header;
mod learn;
mod observe;
mod occasion;
mod options;
mod plan;
mod receiver;
mod references;
mod replicate;
mod sender;

pub(super) use header::Header;
pub(super) use occasion::{Occasion, STALL};
pub(super) use receiver::{Receiver, read_ir};
pub(super) use replicate::{Base, base_cid};
pub(super) use sender::Sender;
