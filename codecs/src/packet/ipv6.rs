//! The IPv6 header (RFC 8200).

#![allow(missing_docs)] // Fields keep their RFC names.

use std::net::Ipv6Addr;
use std::ops::Range;

use super::{get, get_u16, get_u32};

pub const HEADER_LEN: usize = 40;

pub const VERSION_CLASS_FLOW: Range<usize> = 0..4;
pub const PAYLOAD_LEN: Range<usize> = 4..6;
pub const NEXT_HEADER: usize = 6;
pub const HOP_LIMIT: usize = 7;
pub const SOURCE: Range<usize> = 8..24;
pub const DESTINATION: Range<usize> = 24..40;

/// An IPv6 header and what follows it.
#[derive(Clone, Copy, Debug)]
pub struct Ipv6<'a>(&'a [u8]);

impl<'a> Ipv6<'a> {
    /// Checks the version, and that the header is whole. The payload length may be wrong.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        (bytes.len() >= HEADER_LEN && bytes[0] >> 4 == 6).then_some(Self(bytes))
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub fn traffic_class(self) -> u8 {
        (get_u32(self.0, VERSION_CLASS_FLOW) >> 20) as u8
    }

    #[inline]
    pub fn flow_label(self) -> u32 {
        get_u32(self.0, VERSION_CLASS_FLOW) & 0xf_ffff
    }

    #[inline]
    pub fn payload_len(self) -> usize {
        get_u16(self.0, PAYLOAD_LEN).into()
    }

    #[inline]
    pub fn next_header(self) -> u8 {
        self.0[NEXT_HEADER]
    }

    #[inline]
    pub fn hop_limit(self) -> u8 {
        self.0[HOP_LIMIT]
    }

    #[inline]
    pub fn source(self) -> Ipv6Addr {
        get::<16>(self.0, SOURCE).into()
    }

    #[inline]
    pub fn destination(self) -> Ipv6Addr {
        get::<16>(self.0, DESTINATION).into()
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

/// The value of [`VERSION_CLASS_FLOW`].
#[inline]
pub fn version_class_flow(traffic_class: u8, flow_label: u32) -> u32 {
    6 << 28 | u32::from(traffic_class) << 20 | flow_label
}

/// Splits a hop-by-hop, routing or destination options header from what follows it.
#[inline]
pub fn split_extension(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let extra_units = *bytes.get(1)?;
    bytes.split_at_checked((usize::from(extra_units) + 1) * 8)
}
