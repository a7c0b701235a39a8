//! The variable-length fields of the timestamp and SACK options (RFC 6846 §8.2, `ts_lsb` and `sack_pure_lsb`).

use crate::rohc::Error;
use crate::rohc::lsb::Spread;
use crate::rohc::lsb::{Lsb, mask};
use crate::rohc::wire::{Reader, Writer};

/// One of the four forms of `ts_lsb`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TimestampForm(u8);

impl TimestampForm {
    const SHORTEST: Self = Self(0);

    /// The discriminator, the bits and their offset, by length. The short forms cannot repeat a value.
    const FORMS: [(u32, u8, i32); 4] =
        [(0b0, 7, -1), (0b10, 14, -1), (0b110, 21, 0x4_0000), (0b111, 29, 0x400_0000)];

    /// The shortest form that decodes from every reference.
    #[inline(always)]
    pub(crate) fn reaching(spread: Spread) -> Option<Self> {
        let reaches = |form: usize| {
            let (_, bits, offset) = Self::FORMS[form];
            spread.least >= -i64::from(offset) && spread.greatest <= i64::from(mask(bits)) - i64::from(offset)
        };
        let form = match () {
            () if reaches(0) => 0,
            () if reaches(1) => 1,
            () if reaches(2) => 2,
            () if reaches(3) => 3,
            () => return None,
        };
        Some(Self(form))
    }

    #[inline(always)]
    pub(super) fn write(self, timestamp: u32, out: &mut Writer<'_>) {
        if self == Self::SHORTEST {
            return out.u8((timestamp & mask(Self::FORMS[0].1)) as u8);
        }
        let (discriminator, bits, _) = Self::FORMS[usize::from(self.0)];
        let word = (discriminator << bits | timestamp & mask(bits)) << (8 * (3 - self.0));
        out.leading(word.to_be_bytes(), usize::from(self.0) + 1);
    }

    #[inline(always)]
    pub(super) fn read(reference: u32, reader: &mut Reader<'_>) -> Result<u32, Error> {
        let first = reader.u8()?;
        let mut read = |more: usize| {
            let (_, bits, offset) = Self::FORMS[more];
            Ok(Lsb { bits, value: reader.extend(first, more)? }.decode(reference, offset as u32))
        };
        // The shortest form is by far the commonest, so it is compiled apart.
        if first < 0x80 { read(0) } else { read(first.leading_ones().min(3) as usize) }
    }
}

/// The discriminators and bits of a SACK edge's forms of two, three and four octets.
const EDGE_FORMS: [(u32, u8); 3] = [(0b0, 15), (0b10, 22), (0b110, 29)];
const EDGE_WHOLE: u8 = 0xff;

/// Writes each edge of the blocks as its distance from the one before, and the first from `ack` (erratum 4490).
pub(super) fn write_sack_blocks(blocks: &[u8], ack: u32, out: &mut Writer<'_>) {
    let mut previous = ack;
    for edge in blocks.as_chunks().0.iter().map(|&edge| u32::from_be_bytes(edge)) {
        let distance = edge.wrapping_sub(std::mem::replace(&mut previous, edge));
        match EDGE_FORMS.iter().zip(2..).find(|&(&(_, bits), _)| distance <= mask(bits)) {
            Some((&(discriminator, bits), len)) => out.low_octets(discriminator << bits | distance, len),
            None => {
                out.u8(EDGE_WHOLE);
                out.u32(distance);
            }
        }
    }
}

pub(super) fn read_sack_blocks(blocks: &mut [u8], ack: u32, reader: &mut Reader<'_>) -> Result<(), Error> {
    let mut previous = ack;
    for edge in blocks.as_chunks_mut().0 {
        let distance = match reader.u8()? {
            EDGE_WHOLE => reader.extend(0, 4)?,
            first => {
                let form = first.leading_ones() as usize;
                let (_, bits) = *EDGE_FORMS.get(form).ok_or(Error::Malformed)?;
                reader.extend(first, form + 1)? & mask(bits)
            }
        };
        previous = previous.wrapping_add(distance);
        *edge = previous.to_be_bytes();
    }
    Ok(())
}
