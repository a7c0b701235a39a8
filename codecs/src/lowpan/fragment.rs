//! The fragment headers of RFC 4944 §5.3. Sizes and offsets count uncompressed bytes.

use super::reader::Reader;
use super::writer::Writer;
use super::{Error, MAX_DATAGRAM_LEN};

/// Every fragment but the last holds a multiple of this many bytes.
pub(super) const UNIT: usize = 8;
pub(super) const FIRST_HEADER_LEN: usize = 4;

const DISPATCH_FIRST: u8 = 0b1100_0000;
const DISPATCH_LATER: u8 = 0b1110_0000;
const DISPATCH_MASK: u8 = 0b1111_1000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Fragment {
    pub size: usize,
    pub tag: u16,
    /// Zero only in the first.
    pub offset: usize,
}

impl Fragment {
    pub(super) fn read(payload: &mut Reader) -> Result<Option<Self>, Error> {
        let Some(dispatch @ (DISPATCH_FIRST | DISPATCH_LATER)) =
            payload.peek().map(|first| first & DISPATCH_MASK)
        else {
            return Ok(None);
        };
        let (size, tag) = (usize::from(payload.u16()?) & MAX_DATAGRAM_LEN, payload.u16()?);
        let offset = match dispatch {
            DISPATCH_FIRST => 0,
            _ => Some(usize::from(payload.u8()?) * UNIT)
                .filter(|&offset| offset > 0)
                .ok_or(Error::BadFragment)?,
        };
        Ok(Some(Self { size, tag, offset }))
    }

    pub(super) fn write(self, out: &mut Writer) {
        let ([size_high, size_low], [tag_high, tag_low]) =
            ((self.size as u16).to_be_bytes(), self.tag.to_be_bytes());
        match self.offset {
            0 => out.put([DISPATCH_FIRST | size_high, size_low, tag_high, tag_low]),
            offset => {
                out.put([DISPATCH_LATER | size_high, size_low, tag_high, tag_low, (offset / UNIT) as u8])
            }
        }
    }
}
