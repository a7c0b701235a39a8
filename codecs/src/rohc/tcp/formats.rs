//! The `seq_*` and `rnd_*` base headers (RFC 6846 §8.2), as tables that both ends read.

use Field::{Ack, Crc, EcnUsed, IpId, ListPresent, Msn, Psh, Rsf, ScaledAck, ScaledSeq, Seq, Ttl, Window};

use crate::rohc::Error;
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::lsb::Spread;
use crate::rohc::lsb::{Lsb, mask};
use crate::rohc::wire::Reader;

/// Every base header has the MSN as `lsb(4, 4)`.
pub(super) const MSN_BITS: u8 = 4;
pub(super) const MSN_OFFSET: u32 = 4;
/// How far ahead of its reference an MSN may lie.
pub(super) const MSN_REACH: i64 = (mask(MSN_BITS) - MSN_OFFSET) as i64;

const RND_1: Format = Format::new("101110", &[Seq(18, 65535), Msn, Psh, Crc(3)]);
const RND_2: Format = Format::new("1100", &[ScaledSeq, Msn, Psh, Crc(3)]);
const RND_3: Format = Format::new("0", &[Ack(15, 8191), Msn, Psh, Crc(3)]);
const RND_4: Format = Format::new("1101", &[ScaledAck, Msn, Psh, Crc(3)]);
const RND_5: Format = Format::new("100", &[Psh, Msn, Crc(3), Seq(14, 8191), Ack(15, 8191)]);
const RND_6: Format = Format::new("1010", &[Crc(3), Psh, Ack(16, 16383), Msn, ScaledSeq]);
const RND_7: Format = Format::new("101111", &[Ack(18, 65535), Window(16, 0), Msn, Psh, Crc(3)]);
const RND_8: Format =
    Format::new("10110", &[Rsf, ListPresent, Crc(7), Msn, Psh, Ttl, EcnUsed, Seq(16, 65535), Ack(16, 16383)]);

const SEQ_1: Format = Format::new("1010", &[IpId(4, 3), Seq(16, 32767), Msn, Psh, Crc(3)]);
const SEQ_2: Format = Format::new("11010", &[IpId(7, 3), ScaledSeq, Msn, Psh, Crc(3)]);
const SEQ_3: Format = Format::new("1001", &[IpId(4, 3), Ack(16, 16383), Msn, Psh, Crc(3)]);
const SEQ_4: Format = Format::new("0", &[ScaledAck, IpId(3, 1), Msn, Psh, Crc(3)]);
const SEQ_5: Format = Format::new("1000", &[IpId(4, 3), Ack(16, 16383), Seq(16, 32767), Msn, Psh, Crc(3)]);
const SEQ_6: Format = Format::new("11011", &[ScaledSeq, IpId(7, 3), Ack(16, 16383), Msn, Psh, Crc(3)]);
const SEQ_7: Format = Format::new("1100", &[Window(15, 16383), IpId(5, 3), Ack(16, 32767), Msn, Psh, Crc(3)]);
const SEQ_8: Format = Format::new(
    "1011",
    &[IpId(4, 3), ListPresent, Crc(7), Msn, Psh, Ttl, EcnUsed, Ack(15, 8191), Rsf, Seq(14, 8191)],
);

const SEQUENTIAL: [Format; 8] = [SEQ_4, SEQ_2, SEQ_3, SEQ_1, SEQ_5, SEQ_6, SEQ_7, SEQ_8];
const RANDOM: [Format; 8] = [RND_4, RND_2, RND_3, RND_1, RND_5, RND_6, RND_7, RND_8];

/// The formats that a context may use, shortest first.
#[inline]
pub(super) fn of(id_behavior: IdBehavior) -> &'static [Format; 8] {
    if id_behavior.is_sequential() { &SEQUENTIAL } else { &RANDOM }
}

/// Tries a context's formats in order, all but the [extended](Format::is_extended) one, until `attempt` has a result.
/// The loop is written out, so that each attempt is compiled for its own format.
#[inline(always)]
pub(super) fn find_short<T>(
    id_behavior: IdBehavior,
    mut attempt: impl FnMut(&'static Format) -> Option<T>,
) -> Option<T> {
    macro_rules! attempt_each {
        ($formats:ident: $($place:literal)*) => {{
            $(if let Some(result) = attempt(&$formats[$place]) { return Some(result); })*
            None
        }};
    }
    if id_behavior.is_sequential() {
        attempt_each!(SEQUENTIAL: 0 1 2 3 4 5 6)
    } else {
        attempt_each!(RANDOM: 0 1 2 3 4 5 6)
    }
}

/// A field of a format. Two numbers are the `k` and `p` of `lsb(k, p)`.
#[derive(Clone, Copy)]
enum Field {
    Seq(u8, u16),
    ScaledSeq,
    Ack(u8, u16),
    ScaledAck,
    Window(u8, u16),
    IpId(u8, u16),
    Msn,
    Psh,
    Crc(u8),
    Ttl,
    EcnUsed,
    Rsf,
    ListPresent,
}

/// Where a field lies in its format, taken as one big-endian number. A field that the format lacks has no bits, and
/// so decodes to its reference.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub bits: u8,
    shift: u8,
    offset: u16,
    mask: u32,
}

impl Place {
    const ABSENT: Self = Self { bits: 0, shift: 0, offset: 0, mask: 0 };
    /// The bits of a scaled sequence number, taken out of their format.
    pub(super) const SCALED_SEQUENCE: Self = Self { shift: 0, ..SEQ_2.sequence };

    #[inline(always)]
    pub(super) fn is_present(self) -> bool {
        self.bits != 0
    }

    /// Whether the field decodes from every reference, if it counts in steps of `unit`.
    #[inline(always)]
    pub(super) fn reaches(self, spread: Spread, unit: u32) -> bool {
        let (behind, unit) = (i64::from(self.offset), i64::from(unit));
        spread.least >= -behind * unit && spread.greatest <= (i64::from(self.mask) - behind) * unit
    }

    /// The low bits of `value`, in their place.
    #[inline(always)]
    pub(super) fn put(self, value: impl Into<u32>) -> u64 {
        u64::from(value.into() & self.mask) << self.shift
    }

    #[inline(always)]
    pub(super) fn get(self, word: u64) -> u32 {
        (word >> self.shift) as u32 & self.mask
    }

    #[inline(always)]
    pub(super) fn decode(self, word: u64, reference: impl Into<u32>) -> u32 {
        Lsb { bits: self.bits, value: self.get(word) }.decode(reference.into(), self.offset.into())
    }

    /// Decodes a field that counts in steps of `unit`, from a `reference` that counted in steps of `old_unit`. Neither
    /// unit may be zero.
    #[inline(always)]
    pub(super) fn decode_scaled(
        self,
        word: u64,
        (reference, old_unit): (u32, u32),
        unit: u32,
    ) -> Option<u32> {
        let scaled = self.decode(word, reference.checked_div(old_unit)?);
        (unit != 0).then(|| scaled.wrapping_mul(unit).wrapping_add(reference % old_unit))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Format {
    /// What the first octet starts with, and how many bits follow that in it.
    discriminator: (u8, u8),
    pub len: u8,
    pub scales_sequence: bool,
    pub scales_ack: bool,
    pub sequence: Place,
    pub ack: Place,
    pub window: Place,
    pub id: Place,
    pub msn: Place,
    pub psh: Place,
    pub crc: Place,
    pub ttl: Place,
    pub ecn_used: Place,
    pub rsf: Place,
    pub list_present: Place,
}

impl Format {
    const EMPTY: Self = Self {
        discriminator: (0, 0),
        len: 0,
        scales_sequence: false,
        scales_ack: false,
        sequence: Place::ABSENT,
        ack: Place::ABSENT,
        window: Place::ABSENT,
        id: Place::ABSENT,
        msn: Place::ABSENT,
        psh: Place::ABSENT,
        crc: Place::ABSENT,
        ttl: Place::ABSENT,
        ecn_used: Place::ABSENT,
        rsf: Place::ABSENT,
        list_present: Place::ABSENT,
    };

    const fn new(discriminator: &str, mut fields: &[Field]) -> Self {
        let (mut format, mut shift) = (Self::EMPTY, 0);
        while let [earlier @ .., last] = fields {
            format.scales_sequence |= matches!(last, ScaledSeq);
            format.scales_ack |= matches!(last, ScaledAck);
            let (place, bits, offset) = match *last {
                Seq(bits, offset) => (&mut format.sequence, bits, offset),
                ScaledSeq => (&mut format.sequence, 4, 7),
                Ack(bits, offset) => (&mut format.ack, bits, offset),
                ScaledAck => (&mut format.ack, 4, 3),
                Window(bits, offset) => (&mut format.window, bits, offset),
                IpId(bits, offset) => (&mut format.id, bits, offset),
                Msn => (&mut format.msn, MSN_BITS, MSN_OFFSET as u16),
                Psh => (&mut format.psh, 1, 0),
                Crc(bits) => (&mut format.crc, bits, 0),
                Ttl => (&mut format.ttl, 3, 3),
                EcnUsed => (&mut format.ecn_used, 1, 0),
                Rsf => (&mut format.rsf, 2, 0),
                ListPresent => (&mut format.list_present, 1, 0),
            };
            *place = Place { bits, shift, offset, mask: mask(bits) };
            (shift, fields) = (shift + bits, earlier);
        }
        let Ok(value) = u8::from_str_radix(discriminator, 2) else { unreachable!() };
        assert!(discriminator.len() as u8 + shift % 8 == 8, "a format fills whole octets");
        Self { discriminator: (value, shift % 8), len: shift.div_ceil(8), ..format }
    }

    /// Whether it is one of the two that carry what seldom changes: `seq_8` and `rnd_8`.
    #[inline(always)]
    pub(super) fn is_extended(&self) -> bool {
        self.list_present.is_present()
    }

    /// Whether a header that starts with this octet has this format.
    #[inline(always)]
    pub(super) fn starts_with(&self, first: u8) -> bool {
        first >> self.discriminator.1 == self.discriminator.0
    }

    /// The base header with fields that were [put](Place::put) in their places: its octets, and their number.
    #[inline(always)]
    pub(super) fn with(&self, fields: u64) -> ([u8; 8], usize) {
        let (value, shift) = self.discriminator;
        let word = u64::from(value) << (56 + shift) | fields << (64 - 8 * self.len);
        (word.to_be_bytes(), self.len.into())
    }

    /// The whole base header as a number.
    #[inline(always)]
    pub(super) fn read(&self, first: u8, reader: &mut Reader<'_>) -> Result<u64, Error> {
        let rest = reader.bytes(usize::from(self.len) - 1)?;
        Ok(rest.iter().fold(first.into(), |word, &octet| word << 8 | u64::from(octet)))
    }
}
