//! The bytes of a bundle: L2TPv2 (RFC 2661 §3.1) around PPPMux (RFC 3153 §1.1). See `docs/trunk-framing-1.md`.

use std::ops::Range;

use crate::DropReason;
use slimwire_codecs::packet::{get_u16, get_u32, set_u16};

use crate::trunk::crc::{self, LEN as CRC_LEN};
use crate::trunk::digests::Digests;

/// PPP protocol numbers. Those of packets are in [`Form`](crate::codec_set::Form).
pub(in crate::trunk) mod protocol {
    pub(crate) const ROHC_LARGE_CIDS: u8 = 0x05;
    pub(crate) const PPP_MUX: u8 = 0x59;

    // Private to slimwire, in version 1 of the framing.
    pub(crate) const CHECK: u8 = 0xe1;
    pub(crate) const KEEPALIVE: u8 = 0xe3;
    pub(crate) const PIECE: u8 = 0xe5;
    pub(crate) const VJ_REFRESH: u8 = 0xe7;
}

/// The flags in the first byte of a piece.
pub(in crate::trunk) const FIRST_PIECE: u8 = 1;
pub(in crate::trunk) const LAST_PIECE: u8 = 2;

pub(in crate::trunk) const KEEPALIVE_SESSION: u16 = 0xffff;

const FLAGS: Range<usize> = 0..2;
const TUNNEL: Range<usize> = 2..4;
pub(in crate::trunk) const SESSION: Range<usize> = 4..6;
const NS: Range<usize> = 6..8;
const NR: Range<usize> = 8..10;
const PPP_PROTOCOL: usize = 10;
pub(in crate::trunk) const HEADER_LEN: usize = 11;
/// A data message of version 2, with Ns and Nr.
const DATA_WITH_SEQUENCE: u16 = 0x0802;

/// Tells these frames from those of later framings.
pub(in crate::trunk) const FIRST_BYTE: u8 = (DATA_WITH_SEQUENCE >> 8) as u8;

const HAS_PROTOCOL: u8 = 0x80;
const LONG_LENGTH: u8 = 0x40;
const MAX_SHORT_LENGTH: usize = 0x3f;
/// A long length and a protocol.
pub(in crate::trunk) const MAX_SUBFRAME_OVERHEAD: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::trunk) struct Header {
    /// Changes when the sender restarts.
    pub(in crate::trunk) tunnel: u16,
    pub(in crate::trunk) session: u16,
    /// Ns, and above it Nr, which L2TP leaves unused in data messages.
    pub(in crate::trunk) sequence: u32,
}

impl Header {
    pub(in crate::trunk) fn write(self, bytes: &mut [u8]) {
        set_u16(bytes, FLAGS, DATA_WITH_SEQUENCE);
        set_u16(bytes, TUNNEL, self.tunnel);
        set_u16(bytes, SESSION, self.session);
        set_u16(bytes, NS, self.sequence as u16);
        set_u16(bytes, NR, (self.sequence >> 16) as u16);
        bytes[PPP_PROTOCOL] = protocol::PPP_MUX;
    }
}

/// The L2TP tunnel number for a run. L2TP reserves zero.
pub(in crate::trunk) fn tunnel_number(run: u32) -> u16 {
    (run as u16).max(1)
}

/// Writes the header over the start of `frame`, and the check after the subframes, which end at `end`. Returns the
/// frame's length.
pub(in crate::trunk) fn seal(
    header: Header,
    digests: Option<&Digests>,
    frame: &mut [u8],
    mut end: usize,
) -> usize {
    let groups = digests.map_or(0, Digests::groups_used);
    header.write(frame);
    end += write_subframe_header(&mut frame[end..], Some(protocol::CHECK), (groups + 1) * CRC_LEN);
    end += digests.map_or(0, |digests| digests.write(groups, &mut frame[end..]));
    let crc = crc::of(&frame[..end]);
    frame[end..][..CRC_LEN].copy_from_slice(&crc.to_be_bytes());
    end + CRC_LEN
}

/// Checks a bundle's header and CRC.
pub(in crate::trunk) fn open(bundle: &[u8]) -> Result<(Header, Subframes<'_>), DropReason> {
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
pub(in crate::trunk) fn write_subframe_header(
    out: &mut [u8],
    protocol: Option<u8>,
    content_len: usize,
) -> usize {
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
pub(in crate::trunk) struct Subframes<'a> {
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
