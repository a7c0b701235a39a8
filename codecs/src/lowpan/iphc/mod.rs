//! Header compression alone (RFC 6282), for callers that do their own framing.

mod address;
mod base;
mod compress;
mod extension;
mod restore;
mod udp;

pub use base::Savings;
pub use compress::{Compressed, Scratch, compress};
pub use restore::{Restored, restore};
pub use udp::finish_checksum;
