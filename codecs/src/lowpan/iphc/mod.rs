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

use crate::lowpan::Ends;
use crate::packet::Ipv6;

/// The interface identifiers that the enclosing header offers to elided addresses (§3.2.2).
#[derive(Clone, Copy)]
struct Iids {
    source: u64,
    destination: u64,
}

impl From<Ends> for Iids {
    #[inline(always)]
    fn from(ends: Ends) -> Self {
        Self { source: ends.source.iid(), destination: ends.destination.iid() }
    }
}

impl From<Ipv6<'_>> for Iids {
    #[inline(always)]
    fn from(outer: Ipv6) -> Self {
        Self { source: outer.source().to_bits() as u64, destination: outer.destination().to_bits() as u64 }
    }
}
