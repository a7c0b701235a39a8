//! Checked views over packet bytes, shared by every codec.
//!
//! A view's `new` checks that the whole header is present, so its getters cannot fail. Each module also names the
//! offsets of its fields, for code that writes headers.

pub mod checksum;
mod flow;
mod ip;
pub mod ipv4;
pub mod ipv6;
pub mod rtp;
pub mod tcp;
pub mod udp;

pub use flow::Flow;
pub(crate) use ip::skip_extensions;
pub use ip::{Ip, Transport};
pub use ipv4::Ipv4;
pub use ipv6::Ipv6;
pub use rtp::Rtp;
pub use tcp::Tcp;
pub use udp::Udp;

use std::ops::Range;

/// IP protocol numbers, as IANA names them.
#[allow(missing_docs)]
pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IPV4: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const ESP: u8 = 50;
    pub const AH: u8 = 51;
    pub const MINE: u8 = 55;
    pub const ICMPV6: u8 = 58;
    pub const NO_NEXT_HEADER: u8 = 59;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const IPCOMP: u8 = 108;
    pub const MOBILITY: u8 = 135;
    pub const UDP_LITE: u8 = 136;
}

/// Copies out a field of `N` bytes. The caller has checked that `header` holds it.
#[inline(always)]
pub fn get<const N: usize>(header: &[u8], field: Range<usize>) -> [u8; N] {
    let mut value = [0; N];
    value.copy_from_slice(&header[field]);
    value
}

/// Reads a big-endian field of two bytes.
#[inline(always)]
pub fn get_u16(header: &[u8], field: Range<usize>) -> u16 {
    u16::from_be_bytes(get(header, field))
}

/// Reads a big-endian field of four bytes.
#[inline(always)]
pub fn get_u32(header: &[u8], field: Range<usize>) -> u32 {
    u32::from_be_bytes(get(header, field))
}

/// Writes a big-endian field of two bytes.
#[inline(always)]
pub fn set_u16(header: &mut [u8], field: Range<usize>, value: u16) {
    header[field].copy_from_slice(&value.to_be_bytes());
}

/// Writes a big-endian field of four bytes.
#[inline(always)]
pub fn set_u32(header: &mut [u8], field: Range<usize>, value: u32) {
    header[field].copy_from_slice(&value.to_be_bytes());
}
