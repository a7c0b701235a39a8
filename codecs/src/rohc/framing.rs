//! What every profile's packets share: padding, feedback, the CID and the packet type (RFC 5795 §5.2).

use std::hint::select_unpredictable;
use std::ops::Range;

use super::Error;
use super::wire::{Reader, Short, Writer, well_formed};

pub(super) const MAX_SMALL_CID: u16 = 15;

const PADDING: u8 = 0xe0;
const ADD_CID: u8 = 0xe0;
/// Packet types from this value up belong to the framework, except for a few that it leaves to profiles.
pub(super) const FIRST_RESERVED: u8 = 0xe0;
pub(super) const FEEDBACK: u8 = 0xf0;
pub(super) const FEEDBACK_CODE_MASK: u8 = 0x07;
/// An IR whose profile-specific bit is clear: the uncompressed profile's.
pub(super) const IR_UNCOMPRESSED: u8 = 0xfc;
/// ROHC-TCP uses the same packet type for context replication.
pub(super) const IR_CR: u8 = IR_UNCOMPRESSED;
pub(super) const IR: u8 = 0xfd;
pub(super) const IR_DYN: u8 = 0xf8;
const SEGMENT: u8 = 0xfe;

pub(super) const UNCOMPRESSED_PROFILE: u8 = 0x00;

const TWO_OCTET_CID: u16 = 0x8000;

/// A CID, and how its channel writes it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cid {
    pub value: u16,
    pub is_large: bool,
}

impl Cid {
    /// The octets that it takes.
    #[inline(always)]
    pub(super) fn len(self) -> usize {
        if self.is_large { 1 + usize::from(self.value >= 0x80) } else { usize::from(self.value != 0) }
    }

    /// Writes it alone, as feedback has it.
    #[inline]
    pub(super) fn write(self, out: &mut Writer<'_>) {
        out.low_octets(self.encoded().into(), self.len());
    }

    #[inline(always)]
    fn encoded(self) -> u16 {
        match (self.is_large, self.len()) {
            (false, _) => u16::from(ADD_CID) | self.value,
            (true, 1) => self.value,
            (true, _) => TWO_OCTET_CID | self.value,
        }
    }

    /// Writes a header's first octet and this CID at the start of `room`, and gives their length.
    #[inline(always)]
    pub(super) fn write_with(self, first: u8, room: &mut [u8; 8]) -> usize {
        room[0] = first;
        if self.is_large {
            // Without a branch, which a mix of flows would mispredict.
            let is_long = self.value >= 0x80;
            let octets = select_unpredictable(is_long, (TWO_OCTET_CID | self.value).swap_bytes(), self.value);
            room[1..3].copy_from_slice(&octets.to_le_bytes());
            2 + usize::from(is_long)
        } else if self.value == 0 {
            1
        } else {
            (room[0], room[1]) = (ADD_CID | self.value as u8, first);
            2
        }
    }

    /// Like [`insert`](Self::insert), for a header of up to six octets.
    #[inline(always)]
    pub(super) fn added_to(self, header: Short) -> Short {
        match (self.is_large, self.len()) {
            (_, 0) => header,
            (false, _) => header.inserted(0, self.encoded().into(), 1),
            (true, 1) => header.inserted(1, self.encoded().into(), 1),
            (true, _) => header.inserted(1, self.encoded().into(), 2),
        }
    }

    /// Inserts the CID into a packet whose header was written at offset [`len`](Self::len). A large CID follows the
    /// header's first octet, so that octet moves to the front.
    #[inline]
    pub(super) fn insert(self, packet: &mut [u8]) {
        let [high, low] = self.encoded().to_be_bytes();
        match (self.is_large, self.len(), packet) {
            (false, 1, [first, ..]) => *first = low,
            (true, 1, [first, second, ..]) => (*first, *second) = (*second, low),
            (true, 2, [first, second, third, ..]) => (*first, *second, *third) = (*third, high, low),
            _ => {}
        }
    }
}

/// The CID of an Add-CID octet.
#[inline]
pub(super) fn added_cid(octet: u8) -> Option<u16> {
    (octet & 0xf0 == ADD_CID && octet != PADDING).then_some(u16::from(octet & 0x0f))
}

#[inline]
pub(super) fn read_large_cid(reader: &mut Reader<'_>) -> Result<u16, Error> {
    match reader.u8()? {
        first @ ..0x80 => Ok(first.into()),
        first @ ..0xc0 => Ok(u16::from_be_bytes([first, reader.u8()?]) & !TWO_OCTET_CID),
        _ => Err(Error::Malformed),
    }
}

/// A ROHC header and its payload, with the CID taken out.
#[derive(Clone, Copy, Debug)]
pub(super) struct Packet<'a> {
    pub cid: u16,
    /// The octet that tells the packet type.
    pub first: u8,
    /// What follows that octet and the CID.
    pub rest: &'a [u8],
    /// All of it, from any Add-CID octet on, as an IR's CRC covers it.
    pub whole: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Parses what follows any padding and feedback.
    #[inline(always)]
    pub(super) fn parse(whole: &'a [u8], large_cids: bool) -> Result<Self, Error> {
        let mut reader = Reader::new(whole);
        let (mut first, mut cid) = (reader.u8()?, 0);
        if !large_cids && let Some(added) = added_cid(first) {
            (first, cid) = (reader.u8()?, added);
        }
        if first >= SEGMENT {
            return Err(Error::Segment);
        }
        well_formed(!(FIRST_RESERVED..=FEEDBACK | FEEDBACK_CODE_MASK).contains(&first))?;
        if large_cids {
            cid = read_large_cid(&mut reader)?;
        }
        Ok(Self { cid, first, rest: reader.rest(), whole })
    }

    /// Like [`parse`](Self::parse), but it leaves the caller to reject a `first` octet that is not a base header's.
    #[inline(always)]
    pub(super) fn parse_compressed(whole: &'a [u8], large_cids: bool) -> Option<Self> {
        let (cid, first, rest) = match (large_cids, whole) {
            (true, &[first, high, low, ..]) => {
                // A first octet of 0xc0 or more is malformed, and gives a CID that no context can have.
                let long = u16::from_be_bytes([high, low]) & !TWO_OCTET_CID;
                (
                    select_unpredictable(high >= 0x80, long, high.into()),
                    first,
                    &whole[2 + usize::from(high >> 7)..],
                )
            }
            (true, &[first, cid @ 0..0x80]) => (cid.into(), first, &[][..]),
            (false, &[added @ 0xe1..=0xef, first, ref rest @ ..]) => ((added - ADD_CID).into(), first, rest),
            (false, &[first, ref rest @ ..]) => (0, first, rest),
            _ => return None,
        };
        Some(Self { cid, first, rest, whole })
    }

    #[inline]
    pub(super) fn is_ir(&self) -> bool {
        matches!(self.first, IR | IR_UNCOMPRESSED)
    }

    /// Whether it is an IR that needs no context. An IR-CR needs one.
    #[inline]
    pub(super) fn stands_alone(&self) -> bool {
        self.first == IR || self.first == IR_UNCOMPRESSED && self.rest.first() == Some(&UNCOMPRESSED_PROFILE)
    }

    /// Where in `whole` an IR has its CRC: after the profile.
    pub(super) fn ir_crc_place(&self) -> usize {
        self.whole.len() - self.rest.len() + 1
    }
}

/// Splits off a feedback element, if one is next, and gives its CID and data.
#[inline]
pub(super) fn next_feedback<'a>(reader: &mut Reader<'a>) -> Result<Option<&'a [u8]>, Error> {
    if reader.rest().first().is_none_or(|first| first & !FEEDBACK_CODE_MASK != FEEDBACK) {
        return Ok(None);
    }
    let size = match reader.u8()? & FEEDBACK_CODE_MASK {
        0 => reader.u8()?,
        code => code,
    };
    reader.bytes(size.into()).map(Some)
}

/// The range of a packet's complete feedback elements. Its header, if it has one, comes next.
#[inline]
pub(super) fn feedback_range(packet: &[u8]) -> Range<usize> {
    let start = packet.iter().take_while(|&&octet| octet == PADDING).count();
    let (mut reader, mut end) = (Reader::new(&packet[start..]), start);
    while let Ok(Some(_)) = next_feedback(&mut reader) {
        end = packet.len() - reader.rest().len();
    }
    start..end
}

/// The feedback elements at the front of a ROHC packet, for [`Compressor::feedback`](super::Compressor::feedback). They
/// are valid even if the rest of the packet cannot be restored.
pub fn leading_feedback(packet: &[u8]) -> &[u8] {
    &packet[feedback_range(packet)]
}
