//! The RTP header (RFC 3550 §5.1).

#![allow(missing_docs)] // Fields keep their RFC names.

use std::ops::Range;

use super::{get_u16, get_u32};

/// Without CSRCs.
pub const HEADER_LEN: usize = 12;

pub const FLAGS: usize = 0;
pub const MARKER_TYPE: usize = 1;
pub const SEQUENCE: Range<usize> = 2..4;
pub const TIMESTAMP: Range<usize> = 4..8;
pub const SSRC: Range<usize> = 8..12;

pub const VERSION_2: u8 = 0x80;
pub const PADDING: u8 = 0x20;
pub const EXTENSION: u8 = 0x10;
pub const MARKER: u8 = 0x80;

/// An RTP header and what follows it.
#[derive(Clone, Copy, Debug)]
pub struct Rtp<'a>(&'a [u8]);

impl<'a> Rtp<'a> {
    /// Checks the version, and that the header is whole, CSRCs included.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let view = Self(bytes);
        let is_v2 = bytes.len() >= HEADER_LEN && bytes[FLAGS] & 0xc0 == VERSION_2;
        (is_v2 && view.header_len() <= bytes.len()).then_some(view)
    }

    #[inline]
    pub fn padding(self) -> bool {
        self.0[FLAGS] & PADDING != 0
    }

    #[inline]
    pub fn extension(self) -> bool {
        self.0[FLAGS] & EXTENSION != 0
    }

    #[inline]
    pub fn csrc_count(self) -> usize {
        usize::from(self.0[FLAGS] & 0x0f)
    }

    #[inline]
    pub fn header_len(self) -> usize {
        HEADER_LEN + 4 * self.csrc_count()
    }

    #[inline]
    pub fn marker(self) -> bool {
        self.0[MARKER_TYPE] & MARKER != 0
    }

    #[inline]
    pub fn payload_type(self) -> u8 {
        self.0[MARKER_TYPE] & !MARKER
    }

    #[inline]
    pub fn sequence(self) -> u16 {
        get_u16(self.0, SEQUENCE)
    }

    #[inline]
    pub fn timestamp(self) -> u32 {
        get_u32(self.0, TIMESTAMP)
    }

    #[inline]
    pub fn ssrc(self) -> u32 {
        get_u32(self.0, SSRC)
    }

    #[inline]
    pub fn csrcs(self) -> &'a [u8] {
        &self.0[HEADER_LEN..self.header_len()]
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
