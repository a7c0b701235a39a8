//! The TCP header (RFC 9293).

#![allow(missing_docs)] // Fields keep their RFC names.

use std::ops::Range;

use super::{get_u16, get_u32};

/// Without options.
pub const HEADER_LEN: usize = 20;

pub const SOURCE_PORT: Range<usize> = 0..2;
pub const DESTINATION_PORT: Range<usize> = 2..4;
pub const SEQUENCE: Range<usize> = 4..8;
pub const ACKNOWLEDGEMENT: Range<usize> = 8..12;
pub const OFFSET_RESERVED: usize = 12;
pub const FLAGS: usize = 13;
pub const WINDOW: Range<usize> = 14..16;
pub const CHECKSUM: Range<usize> = 16..18;
pub const URGENT_POINTER: Range<usize> = 18..20;

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;
pub const URG: u8 = 0x20;
pub const ECE: u8 = 0x40;
pub const CWR: u8 = 0x80;

/// A TCP header and what follows it.
#[derive(Clone, Copy, Debug)]
pub struct Tcp<'a>(&'a [u8]);

impl<'a> Tcp<'a> {
    /// Checks that the header is whole, options included.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let view = Self(bytes);
        (bytes.len() >= HEADER_LEN && (HEADER_LEN..=bytes.len()).contains(&view.header_len())).then_some(view)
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
    pub fn sequence(self) -> u32 {
        get_u32(self.0, SEQUENCE)
    }

    #[inline]
    pub fn acknowledgement(self) -> u32 {
        get_u32(self.0, ACKNOWLEDGEMENT)
    }

    #[inline]
    pub fn header_len(self) -> usize {
        usize::from(self.0[OFFSET_RESERVED] >> 4) * 4
    }

    #[inline]
    pub fn flags(self) -> u8 {
        self.0[FLAGS]
    }

    #[inline]
    pub fn window(self) -> u16 {
        get_u16(self.0, WINDOW)
    }

    #[inline]
    pub fn checksum(self) -> u16 {
        get_u16(self.0, CHECKSUM)
    }

    #[inline]
    pub fn urgent_pointer(self) -> u16 {
        get_u16(self.0, URGENT_POINTER)
    }

    #[inline]
    pub fn options(self) -> &'a [u8] {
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
