//! The IPv4 header (RFC 791).

#![allow(missing_docs)] // Fields keep their RFC names.

use std::net::Ipv4Addr;
use std::ops::Range;

use super::{checksum, get, get_u16, set_u16};

/// Without options.
pub const HEADER_LEN: usize = 20;

pub const VERSION_IHL: usize = 0;
pub const TOS: usize = 1;
pub const TOTAL_LEN: Range<usize> = 2..4;
pub const ID: Range<usize> = 4..6;
pub const FLAGS_OFFSET: Range<usize> = 6..8;
pub const TTL: usize = 8;
pub const PROTOCOL: usize = 9;
pub const CHECKSUM: Range<usize> = 10..12;
pub const SOURCE: Range<usize> = 12..16;
pub const DESTINATION: Range<usize> = 16..20;

/// [`VERSION_IHL`] of a header without options.
pub const NO_OPTIONS: u8 = 0x45;
pub const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
pub const OFFSET_MASK: u16 = 0x1fff;

/// An IPv4 header and what follows it.
#[derive(Clone, Copy, Debug)]
pub struct Ipv4<'a>(&'a [u8]);

impl<'a> Ipv4<'a> {
    /// Checks the version, and that the header is whole. The total length and checksum may be wrong.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let view = Self(bytes);
        let is_v4 = bytes.len() >= HEADER_LEN && bytes[VERSION_IHL] >> 4 == 4;
        (is_v4 && (HEADER_LEN..=bytes.len()).contains(&view.header_len())).then_some(view)
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub fn header_len(self) -> usize {
        usize::from(self.0[VERSION_IHL] & 0x0f) * 4
    }

    #[inline]
    pub fn tos(self) -> u8 {
        self.0[TOS]
    }

    #[inline]
    pub fn total_len(self) -> usize {
        get_u16(self.0, TOTAL_LEN).into()
    }

    #[inline]
    pub fn id(self) -> u16 {
        get_u16(self.0, ID)
    }

    #[inline]
    pub fn flags_offset(self) -> u16 {
        get_u16(self.0, FLAGS_OFFSET)
    }

    #[inline]
    pub fn dont_fragment(self) -> bool {
        self.flags_offset() & DONT_FRAGMENT != 0
    }

    #[inline]
    pub fn is_fragment(self) -> bool {
        self.flags_offset() & (MORE_FRAGMENTS | OFFSET_MASK) != 0
    }

    #[inline]
    pub fn ttl(self) -> u8 {
        self.0[TTL]
    }

    #[inline]
    pub fn protocol(self) -> u8 {
        self.0[PROTOCOL]
    }

    #[inline]
    pub fn checksum(self) -> u16 {
        get_u16(self.0, CHECKSUM)
    }

    /// Whether [`fill_checksum`] would write this very checksum: 0xffff can verify, yet is never computed.
    #[inline]
    pub fn has_exact_checksum(self) -> bool {
        checksum::of(self.header()) == 0 && self.checksum() != 0xffff
    }

    #[inline]
    pub fn source(self) -> Ipv4Addr {
        get::<4>(self.0, SOURCE).into()
    }

    #[inline]
    pub fn destination(self) -> Ipv4Addr {
        get::<4>(self.0, DESTINATION).into()
    }

    #[inline]
    pub fn header(self) -> &'a [u8] {
        &self.0[..self.header_len()]
    }

    /// Everything after the header, whatever a length field says.
    #[inline]
    pub fn payload(self) -> &'a [u8] {
        &self.0[self.header_len()..]
    }
}

/// Computes the checksum of `header`, which is the whole header and no more.
#[inline]
pub fn fill_checksum(header: &mut [u8]) {
    set_u16(header, CHECKSUM, 0);
    set_u16(header, CHECKSUM, checksum::of(header));
}
