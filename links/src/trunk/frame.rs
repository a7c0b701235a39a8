//! The bytes of a bundle: L2TPv2 (RFC 2661 §3.1) around PPPMux (RFC 3153 §1.1). See `docs/trunk-format.md`.

use std::ops::Range;

use crate::DropReason;
use slimwire_codecs::packet::{get_u16, get_u32, set_u16};

use super::crc;

/// PPP protocol numbers. All of ours fit in one byte.
pub(super) mod protocol {
    pub(crate) const ROHC_LARGE_CIDS: u8 = 0x05;
    pub(crate) const IPV4: u8 = 0x21;
    pub(crate) const VJ_COMPRESSED: u8 = 0x2d;
    pub(crate) const VJ_UNCOMPRESSED: u8 = 0x2f;
    pub(crate) const IPV6: u8 = 0x57;
    pub(crate) const PPP_MUX: u8 = 0x59;

    // Private to slimwire, in version 1 of the framing.
    pub(crate) const CHECK: u8 = 0xe1;
    pub(crate) const KEEPALIVE: u8 = 0xe3;
    pub(crate) const PIECE: u8 = 0xe5;
    pub(crate) const VJ_REFRESH: u8 = 0xe7;
    pub(crate) const DEFLATED: u8 = 0xe9;
}

/// The flags in the first byte of a piece.
pub(super) const FIRST_PIECE: u8 = 1;
pub(super) const LAST_PIECE: u8 = 2;

/// The longest IP packet, which is IPv6's.
pub(super) const MAX_PACKET_LEN: usize = 40 + 65_535;
/// A bundle ends once it holds this many packets, or restores to this many bytes.
pub(super) const MAX_PACKETS: usize = 256;
pub(super) const MAX_PLAIN_LEN: usize = 65_535;
pub(super) const MAX_DIGESTS: usize = 32;
pub(super) const CRC_LEN: usize = 4;
pub(super) const KEEPALIVE_SESSION: u16 = 0xffff;

const FLAGS: Range<usize> = 0..2;
const TUNNEL: Range<usize> = 2..4;
pub(super) const SESSION: Range<usize> = 4..6;
const NS: Range<usize> = 6..8;
const NR: Range<usize> = 8..10;
const PPP_PROTOCOL: usize = 10;
pub(super) const HEADER_LEN: usize = 11;
/// A data message of version 2, with Ns and Nr.
const DATA_WITH_SEQUENCE: u16 = 0x0802;

const HAS_PROTOCOL: u8 = 0x80;
const LONG_LENGTH: u8 = 0x40;
const MAX_SHORT_LENGTH: usize = 0x3f;
/// A long length and a protocol.
pub(super) const MAX_SUBFRAME_OVERHEAD: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    /// Changes when the sender restarts.
    pub(super) tunnel: u16,
    pub(super) session: u16,
    /// Ns, and above it Nr, which L2TP leaves unused in data messages.
    pub(super) sequence: u32,
}

impl Header {
    pub(super) fn write(self, bytes: &mut [u8]) {
        set_u16(bytes, FLAGS, DATA_WITH_SEQUENCE);
        set_u16(bytes, TUNNEL, self.tunnel);
        set_u16(bytes, SESSION, self.session);
        set_u16(bytes, NS, self.sequence as u16);
        set_u16(bytes, NR, (self.sequence >> 16) as u16);
        bytes[PPP_PROTOCOL] = protocol::PPP_MUX;
    }
}

/// Checks a bundle's header and CRC.
pub(super) fn open(bundle: &[u8]) -> Result<(Header, Subframes<'_>), DropReason> {
    let crc_at =
        bundle.len().checked_sub(CRC_LEN).filter(|&at| at > HEADER_LEN).ok_or(DropReason::ShortFrame)?;
    if get_u16(bundle, FLAGS) != DATA_WITH_SEQUENCE || bundle[PPP_PROTOCOL] != protocol::PPP_MUX {
        return Err(DropReason::ForeignFrame);
    }
    if crc::of(&bundle[..crc_at]) != get_u32(bundle, crc_at..bundle.len()) {
        return Err(DropReason::BadCrc);
    }
    let sequence = u32::from(get_u16(bundle, NR)) << 16 | u32::from(get_u16(bundle, NS));
    let header = Header { tunnel: get_u16(bundle, TUNNEL), session: get_u16(bundle, SESSION), sequence };
    Ok((header, Subframes { rest: &bundle[HEADER_LEN..], protocol: None }))
}

/// Writes a subframe's header, and returns its length. `protocol` is `None` where it is the previous one's.
#[inline]
pub(super) fn write_subframe_header(out: &mut [u8], protocol: Option<u8>, content_len: usize) -> usize {
    let len = content_len + usize::from(protocol.is_some());
    let flag = if protocol.is_some() { HAS_PROTOCOL } else { 0 };
    let length_len = if len <= MAX_SHORT_LENGTH {
        out[0] = flag | len as u8;
        1
    } else {
        out[..2].copy_from_slice(&[flag | LONG_LENGTH | (len >> 8) as u8, len as u8]);
        2
    };
    protocol.map_or(length_len, |protocol| {
        out[length_len] = protocol;
        length_len + 1
    })
}

/// Yields each subframe's protocol and content, and nothing after an error.
#[derive(Clone)]
pub(super) struct Subframes<'a> {
    rest: &'a [u8],
    protocol: Option<u8>,
}

impl<'a> Subframes<'a> {
    #[inline]
    fn split_off(&mut self, first: u8, rest: &'a [u8]) -> Option<(u8, &'a [u8])> {
        let high = usize::from(first) & MAX_SHORT_LENGTH;
        let (len, rest) = match first & LONG_LENGTH {
            0 => (high, rest),
            _ => rest.split_first().map(|(&low, rest)| (high << 8 | usize::from(low), rest))?,
        };
        let (mut content, rest) = rest.split_at_checked(len)?;
        if first & HAS_PROTOCOL != 0 {
            self.protocol = Some(*content.split_off_first()?);
        }
        let protocol = self.protocol?;
        self.rest = rest;
        Some((protocol, content))
    }
}

impl<'a> Iterator for Subframes<'a> {
    type Item = Result<(u8, &'a [u8]), DropReason>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (&first, rest) = std::mem::take(&mut self.rest).split_first()?;
        Some(self.split_off(first, rest).ok_or(DropReason::MalformedBundle))
    }
}
