//! Sending only the least significant bits of a field (RFC 4997 §4.11.5), and the variable-length forms of that.

use super::Error;
use super::wire::{Reader, Writer};

/// The low `bits` bits of a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lsb {
    pub bits: u8,
    pub value: u32,
}

impl Lsb {
    /// The first value with these bits, counting up from `offset` below the reference.
    #[inline]
    pub(super) fn decode(self, reference: u32, offset: u32) -> u32 {
        let lowest = reference.wrapping_sub(offset);
        lowest.wrapping_add(self.value.wrapping_sub(lowest) & mask(self.bits))
    }

    /// Decodes with the usual offset, a [`quarter`] of the interval.
    #[inline]
    pub(super) fn decode_near(self, reference: u32) -> u32 {
        self.decode(reference, quarter(self.bits))
    }
}

/// The least and the greatest distance from a possible reference up to a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Spread {
    pub least: i64,
    pub greatest: i64,
}

impl Spread {
    /// Every reference has the value itself.
    pub(super) const ZERO: Self = Self { least: 0, greatest: 0 };

    /// Whether `lsb(bits, offset)` decodes from every reference.
    #[inline]
    pub(super) fn fits(self, bits: u8, offset: u32) -> bool {
        self.least >= -i64::from(offset) && self.greatest <= i64::from(mask(bits)) - i64::from(offset)
    }
}

/// The low `bits` bits set, for up to 32.
#[inline]
pub(super) const fn mask(bits: u8) -> u32 {
    ((1u64 << bits) - 1) as u32
}

/// The offset that leaves a quarter of the interval at or below the reference.
#[inline]
pub(super) const fn quarter(bits: u8) -> u32 {
    mask(bits - 2)
}

/// The sizes of RFC 5225's self-describing values. They are not RFC 5795's: a fifth form holds the whole field.
const SDVL_BITS: [u8; 4] = [7, 14, 21, 28];
const SDVL_WHOLE: u8 = 0xff;

/// Reads a self-describing value of a field that has `width` bits.
pub(super) fn read_sdvl(reader: &mut Reader<'_>, width: u8) -> Result<Lsb, Error> {
    let first = reader.u8()?;
    if first == SDVL_WHOLE {
        return Ok(Lsb { bits: width, value: reader.extend(0, usize::from(width / 8))? });
    }
    let more = first.leading_ones() as usize;
    let bits = *SDVL_BITS.get(more).ok_or(Error::Malformed)?;
    Ok(Lsb { bits, value: reader.extend(first, more)? & mask(bits) })
}

/// Writes a field of `width` bits in the shortest self-describing form that decodes from every reference.
pub(super) fn write_sdvl_lsb(
    out: &mut Writer<'_>,
    value: u32,
    width: u8,
    spread: Spread,
    offset: impl Fn(u8) -> u32,
) {
    write_sdvl_form(out, value, width, |bits| bits < width && spread.fits(bits, offset(bits)));
}

/// Writes all of `value` in the shortest self-describing form.
pub(super) fn write_sdvl(out: &mut Writer<'_>, value: u32) {
    write_sdvl_form(out, value, 32, |bits| value <= mask(bits));
}

fn write_sdvl_form(out: &mut Writer<'_>, value: u32, width: u8, suffices: impl Fn(u8) -> bool) {
    match SDVL_BITS.into_iter().position(suffices) {
        Some(more) => {
            let (bits, discriminator) = (SDVL_BITS[more], mask(more as u8) << 1);
            out.low_octets(discriminator << bits | value & mask(bits), more + 1);
        }
        None => {
            out.u8(SDVL_WHOLE);
            out.low_octets(value, usize::from(width / 8));
        }
    }
}

const LSB_31_FLAG: u8 = 0x80;

/// Reads `lsb_7_or_31`.
pub(super) fn read_7_or_31(reader: &mut Reader<'_>) -> Result<Lsb, Error> {
    let first = reader.u8()?;
    let (bits, more) = if first & LSB_31_FLAG == 0 { (7, 0) } else { (31, 3) };
    Ok(Lsb { bits, value: reader.extend(first & !LSB_31_FLAG, more)? })
}

/// Writes `lsb_7_or_31`.
pub(super) fn write_7_or_31(out: &mut Writer<'_>, value: u32, is_short: bool) {
    if is_short { out.u8(value as u8 & !LSB_31_FLAG) } else { out.u32(value | u32::from(LSB_31_FLAG) << 24) }
}
