//! The `pt_*` base headers (RFC 5225 §6.8.2.4), as tables that both ends read.

use Field::{Crc, IpId, Marker, Msn, Ts};

use crate::rohc::crc::{self, HeaderCrc};
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::lsb::{Lsb, mask};
use crate::rohc::wire::{Reader, Short};
use crate::rohc::{Error, Profile};

pub(super) const PT_0_CRC3: Format = Format::new("0", &[Msn(4), Crc(3)]);

// The RTP profiles.
const RTP_PT_0_CRC7: Format = Format::new("1000", &[Msn(5), Crc(7)]);
const RTP_PT_1_RND: Format = Format::new("101", &[Marker, Msn(4), Ts(5), Crc(3)]);
const RTP_PT_1_SEQ_ID: Format = Format::new("1001", &[IpId(4), Msn(5), Crc(3)]);
const RTP_PT_1_SEQ_TS: Format = RTP_PT_1_RND;
const RTP_PT_2_RND: Format = Format::new("110", &[Msn(7), Ts(6), Marker, Crc(7)]);
const RTP_PT_2_SEQ_ID: Format = Format::new("11000", &[Msn(7), IpId(5), Crc(7)]);
const RTP_PT_2_SEQ_TS: Format = Format::new("1101", &[Msn(7), Ts(5), Marker, Crc(7)]);
const RTP_PT_2_SEQ_BOTH: Format = Format::new("11001", &[Msn(7), IpId(5), Crc(7), Ts(7), Marker]);

// The others.
const PT_0_CRC7: Format = Format::new("100", &[Msn(6), Crc(7)]);
const PT_1_SEQ_ID: Format = Format::new("101", &[Crc(3), Msn(6), IpId(4)]);
const PT_2_SEQ_ID: Format = Format::new("110", &[IpId(6), Crc(7), Msn(8)]);

/// The formats that a context may use, shortest first.
#[inline]
pub(super) fn of(profile: Profile, id_behavior: IdBehavior) -> &'static [Format] {
    match (profile.has_rtp(), id_behavior.is_sequential()) {
        (true, true) => &[
            PT_0_CRC3,
            RTP_PT_0_CRC7,
            RTP_PT_1_SEQ_ID,
            RTP_PT_1_SEQ_TS,
            RTP_PT_2_SEQ_ID,
            RTP_PT_2_SEQ_TS,
            RTP_PT_2_SEQ_BOTH,
        ],
        (true, false) => &[PT_0_CRC3, RTP_PT_0_CRC7, RTP_PT_1_RND, RTP_PT_2_RND],
        (false, true) => &[PT_0_CRC3, PT_0_CRC7, PT_1_SEQ_ID, PT_2_SEQ_ID],
        (false, false) => &[PT_0_CRC3, PT_0_CRC7],
    }
}

/// `pt_0_crc7` and `pt_1_seq_id`, which come right after `pt_0_crc3` wherever they may be used.
#[inline(always)]
pub(super) fn two_byte_formats(has_rtp: bool) -> (&'static Format, &'static Format) {
    if has_rtp { (&RTP_PT_0_CRC7, &RTP_PT_1_SEQ_ID) } else { (&PT_0_CRC7, &PT_1_SEQ_ID) }
}

/// What a base header says of the fields that change with every packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Base {
    pub sequence: Lsb,
    pub id: Id,
    pub timestamp: Timestamp,
    pub marker: bool,
    pub crc: HeaderCrc,
}

/// A sequential IP-ID.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Id {
    Inferred,
    Offset(Lsb),
    Whole(u16),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Timestamp {
    Inferred,
    Scaled(Lsb),
    Unscaled(Lsb),
}

/// A field of a format, and its width.
#[derive(Clone, Copy)]
enum Field {
    Msn(u8),
    IpId(u8),
    Ts(u8),
    Marker,
    Crc(u8),
}

/// Where a field lies in its format, taken as one big-endian number. A field that the format lacks has no bits.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub bits: u8,
    shift: u8,
}

impl Place {
    const ABSENT: Self = Self { bits: 0, shift: 0 };

    #[inline]
    pub(super) fn is_present(self) -> bool {
        self.bits != 0
    }

    /// The low bits of `value`, in their place.
    #[inline]
    pub(super) fn put(self, value: u32) -> u32 {
        (value & mask(self.bits)) << self.shift
    }

    #[inline]
    pub(super) fn get(self, word: u32) -> Lsb {
        Lsb { bits: self.bits, value: word >> self.shift & mask(self.bits) }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Format {
    /// The discriminator, in its place in the first octet, and the bits that it covers.
    discriminator: (u8, u8),
    len: u8,
    pub msn: Place,
    pub id: Place,
    pub timestamp: Place,
    pub marker: Place,
    pub crc: Place,
}

impl Format {
    const fn new(discriminator: &str, mut fields: &[Field]) -> Self {
        let [mut msn, mut id, mut timestamp, mut marker, mut crc] = [Place::ABSENT; 5];
        let mut shift = 0;
        while let [earlier @ .., last] = fields {
            let (place, bits) = match *last {
                Msn(bits) => (&mut msn, bits),
                IpId(bits) => (&mut id, bits),
                Ts(bits) => (&mut timestamp, bits),
                Marker => (&mut marker, 1),
                Crc(bits) => (&mut crc, bits),
            };
            *place = Place { bits, shift };
            (shift, fields) = (shift + bits, earlier);
        }
        let bits = discriminator.len() as u8;
        assert!((shift + bits).is_multiple_of(8), "a format fills whole octets");
        let Ok(value) = u8::from_str_radix(discriminator, 2) else { unreachable!() };
        let discriminator = (value << (8 - bits), u8::MAX << (8 - bits));
        Self { discriminator, len: (shift + bits) / 8, msn, id, timestamp, marker, crc }
    }

    /// Whether a header that starts with this octet has this format.
    #[inline]
    pub(super) fn starts_with(&self, first: u8) -> bool {
        first & self.discriminator.1 == self.discriminator.0
    }

    /// The CRC of `header`, in its place.
    #[inline(always)]
    pub(super) fn put_crc(&self, header: &[u8]) -> u32 {
        self.crc.put(if self.crc.bits == 3 { crc::crc3(header) } else { crc::crc7(header) }.into())
    }

    /// The base header with these fields, which were [put](Place::put) in their places.
    #[inline(always)]
    pub(super) fn with(&self, fields: u32) -> Short {
        Short::default().then(self.word(fields), self.len.into())
    }

    /// The same as one big-endian number.
    #[inline(always)]
    pub(super) fn word(&self, fields: u32) -> u32 {
        u32::from(self.discriminator.0) << (8 * (self.len - 1)) | fields
    }

    #[inline(always)]
    pub(super) fn read(&self, first: u8, reader: &mut Reader<'_>) -> Result<Base, Error> {
        let word = reader.extend(first, usize::from(self.len) - 1)?;
        let optional = |place: Place| place.is_present().then(|| place.get(word));
        let crc = self.crc.get(word).value as u8;
        Ok(Base {
            sequence: self.msn.get(word),
            id: optional(self.id).map_or(Id::Inferred, Id::Offset),
            timestamp: optional(self.timestamp).map_or(Timestamp::Inferred, Timestamp::Scaled),
            marker: self.marker.get(word).value == 1,
            crc: if self.crc.bits == 3 { HeaderCrc::Three(crc) } else { HeaderCrc::Seven(crc) },
        })
    }
}
