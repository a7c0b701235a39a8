//! The ZigBee Encapsulation Protocol, in which gateways and sniffers send 802.15.4 frames over UDP.

use std::ops::Range;

use super::Error;
use super::mac::{self, FCS_LEN};

/// The UDP port that gateways send to.
pub const PORT: u16 = 17754;
/// The length of a version 2 header; version 1 has half.
pub const MAX_HEADER_LEN: usize = 32;

const MAGIC: [u8; 2] = *b"EX";
const TYPE_DATA: u8 = 1;
/// The frame ends in its FCS. In mode 0 it ends in the signal strength and a flag that says whether the FCS was valid.
const MODE_FCS: u8 = 1;
const RADIO_FOUND_FCS_RIGHT: u8 = 0x80;
const V2_SEQUENCE: Range<usize> = 17..21;

/// The two layouts of the header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Version {
    V1,
    V2,
}

impl Version {
    /// The length of a data header, whose last byte is the length of the frame.
    pub fn header_len(self) -> usize {
        match self {
            Self::V1 => 16,
            Self::V2 => MAX_HEADER_LEN,
        }
    }
}

/// A ZEP datagram.
#[derive(Clone, Copy, Debug)]
pub enum Message<'a> {
    /// A frame.
    Data(Data<'a>),
    /// A version 2 message without a frame, such as an acknowledgement or a greeting.
    Other,
}

/// A frame that a radio heard.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Data<'a> {
    /// The version that the gateway uses.
    pub version: Version,
    /// The radio channel.
    pub channel: u8,
    /// The link quality indicator (LQI), from 0 to 255.
    pub link_quality: u8,
    /// The frame without its FCS, which was valid.
    pub frame: &'a [u8],
}

impl<'a> Message<'a> {
    /// Reads the payload of a UDP datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        let (version, fields) = match datagram.strip_prefix(&MAGIC) {
            Some([1, fields @ ..]) => (Version::V1, fields),
            Some([2, TYPE_DATA, fields @ ..]) => (Version::V2, fields),
            Some([2, _, ..]) => return Ok(Self::Other),
            _ => return Err(Error::NotZep),
        };
        let (&[channel, _device_high, _device_low, mode, link_quality, ..], Some((&[.., len], rest))) =
            (fields, datagram.split_at_checked(version.header_len()))
        else {
            return Err(Error::Truncated);
        };
        let frame = rest.get(..usize::from(len & 0x7f)).ok_or(Error::Truncated)?;
        let frame = match frame.split_last_chunk::<FCS_LEN>() {
            Some((frame, [_, verdict])) if mode == 0 => {
                (verdict & RADIO_FOUND_FCS_RIGHT != 0).then_some(frame).ok_or(Error::BadFcs)?
            }
            _ => mac::strip_fcs(frame)?,
        };
        Ok(Self::Data(Data { version, channel, link_quality, frame }))
    }
}

/// Writes the datagram for `frame`, which ends in its FCS, and returns its length.
///
/// # Panics
/// If `out` is shorter than the header and the frame.
pub fn write(version: Version, channel: u8, sequence: u32, frame: &[u8], out: &mut [u8]) -> usize {
    let (header, rest) = out.split_at_mut(version.header_len());
    let ([e, x], best_quality) = (MAGIC, u8::MAX);
    header.fill(0);
    match version {
        Version::V1 => header[..8].copy_from_slice(&[e, x, 1, channel, 0, 0, MODE_FCS, best_quality]),
        Version::V2 => {
            header[..9].copy_from_slice(&[e, x, 2, TYPE_DATA, channel, 0, 0, MODE_FCS, best_quality]);
            header[V2_SEQUENCE].copy_from_slice(&sequence.to_be_bytes());
        }
    }
    header[header.len() - 1] = frame.len() as u8;
    rest[..frame.len()].copy_from_slice(frame);
    header.len() + frame.len()
}
