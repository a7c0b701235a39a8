//! The UDP header (RFC 768). UDP-Lite's (RFC 3828) has its coverage in place of the length.

#![allow(missing_docs)] // Fields keep their RFC names.

use std::net::IpAddr;
use std::ops::Range;

use super::checksum::Sum;
use super::{get_u16, protocol, set_u16};

pub const HEADER_LEN: usize = 8;

pub const SOURCE_PORT: Range<usize> = 0..2;
pub const DESTINATION_PORT: Range<usize> = 2..4;
pub const LENGTH: Range<usize> = 4..6;
pub const CHECKSUM: Range<usize> = 6..8;

/// A UDP header and what follows it.
#[derive(Clone, Copy, Debug)]
pub struct Udp<'a>(&'a [u8]);

impl<'a> Udp<'a> {
    /// Checks that the header is whole. The length and checksum may be wrong.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        (bytes.len() >= HEADER_LEN).then_some(Self(bytes))
    }

    #[inline]
    pub fn source_port(self) -> u16 {
        get_u16(self.0, SOURCE_PORT)
    }

    #[inline]
    pub fn destination_port(self) -> u16 {
        get_u16(self.0, DESTINATION_PORT)
    }

    #[inline]
    pub fn length(self) -> usize {
        get_u16(self.0, LENGTH).into()
    }

    #[inline]
    pub fn checksum(self) -> u16 {
        get_u16(self.0, CHECKSUM)
    }

    #[inline]
    pub fn header(self) -> &'a [u8] {
        &self.0[..HEADER_LEN]
    }

    /// Everything after the header, whatever a length field says.
    #[inline]
    pub fn payload(self) -> &'a [u8] {
        &self.0[HEADER_LEN..]
    }
}

/// Computes the checksum of `datagram`, which is a header and its whole payload.
#[inline]
pub fn fill_checksum(source: IpAddr, destination: IpAddr, datagram: &mut [u8]) {
    set_u16(datagram, CHECKSUM, 0);
    let sum = Sum::pseudo_header(source, destination, protocol::UDP, datagram.len()).bytes(datagram).finish();
    // Zero would mean that there is no checksum.
    set_u16(datagram, CHECKSUM, if sum == 0 { 0xffff } else { sum });
}
