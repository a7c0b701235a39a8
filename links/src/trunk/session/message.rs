//! The bytes of a keepalive. See `docs/trunk-framing-1.md`, and `docs/trunk-format.md` for what framing 2 adds.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;

use slimwire_codecs::packet::{get_u16, get_u32, set_u16, set_u32};

use crate::DropReason;
use crate::trunk::crc;
use crate::trunk::peer::Capabilities;
use crate::trunk::v1::frame::{self, HEADER_LEN, Header, MAX_SUBFRAME_OVERHEAD, Subframes, protocol};

pub(super) const WANTS_REPLY: u8 = 1;
pub(super) const GOODBYE: u8 = 2;
pub(super) const PROBE: u8 = 4;

const ACCEPTS_PLAIN: u8 = 1;
const BYPASSES: u8 = 2;

const VERSION: usize = 0;
const FLAGS: usize = 1;
const RUN: Range<usize> = 2..6;
const HEARD_RUN: Range<usize> = 6..10;
const ROHC_PROFILES: Range<usize> = 10..12;
const MAX_CID: Range<usize> = 12..14;
const LANES: usize = 14;
const CODECS: usize = 15;
const BURST: usize = 16;
const CLOCK: Range<usize> = 17..21;
const ECHO: Range<usize> = 21..25;
const FRAMING_1_LEN: usize = 25;
const ADDRESS_DIGEST: Range<usize> = 25..29;
const FEATURES: usize = 29;
const FRAMING_2_LEN: usize = 30;
/// A type, an identifier and an address.
const MAX_OPTION_LEN: usize = 19;
/// What a frame holds besides a padded message: the L2TP header, a subframe header and the check.
const PADDED_OVERHEAD: usize = HEADER_LEN + MAX_SUBFRAME_OVERHEAD + 2 + crc::LEN;

const PROBE_OPTION: u8 = 1;
const ARRIVED_OPTION: u8 = 2;
const QUESTION_OPTION: u8 = 3;
const ANSWER_OPTION: u8 = 4;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Message {
    /// The highest framing that the sender accepts.
    pub(super) version: u8,
    pub(super) flags: u8,
    pub(super) run: u32,
    /// The receiver's run, if the sender has heard it lately; otherwise zero.
    pub(super) heard_run: u32,
    pub(super) capabilities: Capabilities,
    pub(super) burst: u8,
    /// The sender's clock, and the receiver's as the sender reckons it, in microseconds.
    pub(super) clock: u32,
    pub(super) echo: u32,
    pub(super) extension: Option<Extension>,
}

/// What framing 2 adds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Extension {
    pub(super) address_digest: u32,
    pub(super) accepts_plain: bool,
    pub(super) bypasses: bool,
    pub(super) probe: Option<Probe>,
}

/// Each has an identifier, which the reply repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Probe {
    Request(u16),
    Arrived(u16),
    /// Which of your addresses would you use to reach this one?
    Question(u16, IpAddr),
    Answer(u16, IpAddr),
}

impl Message {
    pub(super) fn read(mut subframes: Subframes<'_>) -> Result<Self, DropReason> {
        let Some(Ok((protocol::KEEPALIVE, bytes))) = subframes.next() else {
            return Err(DropReason::MalformedBundle);
        };
        if bytes.len() < FRAMING_1_LEN {
            return Err(DropReason::ShortFrame);
        }
        let extension = (bytes[VERSION] >= 2 && bytes.len() >= FRAMING_2_LEN).then(|| Extension {
            address_digest: get_u32(bytes, ADDRESS_DIGEST),
            accepts_plain: bytes[FEATURES] & ACCEPTS_PLAIN != 0,
            bypasses: bytes[FEATURES] & BYPASSES != 0,
            probe: Probe::read(&bytes[FRAMING_2_LEN..]),
        });
        Ok(Self {
            version: bytes[VERSION],
            flags: bytes[FLAGS],
            run: get_u32(bytes, RUN),
            heard_run: get_u32(bytes, HEARD_RUN),
            capabilities: Capabilities {
                rohc_profiles: get_u16(bytes, ROHC_PROFILES),
                max_cid: get_u16(bytes, MAX_CID),
                lanes: bytes[LANES],
                codecs: bytes[CODECS],
            },
            burst: bytes[BURST],
            clock: get_u32(bytes, CLOCK),
            echo: get_u32(bytes, ECHO),
            extension,
        })
    }

    /// Appends the whole frame to `buffer`, padded to `frame_len` if that is longer.
    pub(super) fn write(&self, header: Header, frame_len: usize, buffer: &mut Vec<u8>) {
        let mut bytes = [0; FRAMING_2_LEN + MAX_OPTION_LEN];
        (bytes[VERSION], bytes[FLAGS], bytes[BURST]) = (self.version, self.flags, self.burst);
        (bytes[LANES], bytes[CODECS]) = (self.capabilities.lanes, self.capabilities.codecs);
        set_u16(&mut bytes, ROHC_PROFILES, self.capabilities.rohc_profiles);
        set_u16(&mut bytes, MAX_CID, self.capabilities.max_cid);
        for (field, value) in
            [(RUN, self.run), (HEARD_RUN, self.heard_run), (CLOCK, self.clock), (ECHO, self.echo)]
        {
            set_u32(&mut bytes, field, value);
        }
        let len = self.extension.map_or(FRAMING_1_LEN, |extension| {
            set_u32(&mut bytes, ADDRESS_DIGEST, extension.address_digest);
            bytes[FEATURES] = (u8::from(extension.accepts_plain) * ACCEPTS_PLAIN)
                | (u8::from(extension.bypasses) * BYPASSES);
            FRAMING_2_LEN + extension.probe.map_or(0, |probe| probe.write(&mut bytes[FRAMING_2_LEN..]))
        });
        let (start, padded_len) = (buffer.len(), len.max(frame_len.saturating_sub(PADDED_OVERHEAD)));
        buffer.resize(start + padded_len + PADDED_OVERHEAD, 0);
        let frame = &mut buffer[start..];
        let at = HEADER_LEN
            + frame::write_subframe_header(&mut frame[HEADER_LEN..], Some(protocol::KEEPALIVE), padded_len);
        frame[at..][..len].copy_from_slice(&bytes[..len]);
        let frame_len = frame::seal(header, None, frame, at + padded_len);
        buffer.truncate(start + frame_len);
    }
}

impl Probe {
    fn read(bytes: &[u8]) -> Option<Self> {
        let (&[kind, high, low], rest) = bytes.split_first_chunk()?;
        let id = u16::from_be_bytes([high, low]);
        let address = || rest.first_chunk().map(|&octets| Ipv6Addr::from_octets(octets).to_canonical());
        match kind {
            PROBE_OPTION => Some(Self::Request(id)),
            ARRIVED_OPTION => Some(Self::Arrived(id)),
            QUESTION_OPTION => Some(Self::Question(id, address()?)),
            ANSWER_OPTION => Some(Self::Answer(id, address()?)),
            _ => None,
        }
    }

    fn write(self, out: &mut [u8]) -> usize {
        let (kind, id, address) = match self {
            Self::Request(id) => (PROBE_OPTION, id, None),
            Self::Arrived(id) => (ARRIVED_OPTION, id, None),
            Self::Question(id, address) => (QUESTION_OPTION, id, Some(address)),
            Self::Answer(id, address) => (ANSWER_OPTION, id, Some(address)),
        };
        out[0] = kind;
        set_u16(out, 1..3, id);
        let octets = match address {
            None => return 3,
            Some(IpAddr::V4(address)) => address.to_ipv6_mapped().octets(),
            Some(IpAddr::V6(address)) => address.octets(),
        };
        out[3..MAX_OPTION_LEN].copy_from_slice(&octets);
        MAX_OPTION_LEN
    }
}
