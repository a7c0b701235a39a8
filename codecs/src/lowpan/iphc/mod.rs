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
use crate::lowpan::mac::Address;
use crate::packet::Ipv6;

/// §3.2.2: an inner header takes elided identifiers from the outer one, as that does from the MAC addresses.
fn ends_of(outer: Ipv6) -> Ends {
    let [source, destination] =
        [outer.source(), outer.destination()].map(|ip| Address::with_iid(ip.to_bits() as u64));
    Ends { source, destination }
}
