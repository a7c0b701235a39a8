//! Restores options from a compressed list, the irregular chain and the item table.

use super::encodings::{TimestampForm, read_sack_blocks};
use super::{
    EOL, FIRST_GENERIC, GENERIC_FULL, GENERIC_STABLE, INDEXES, KINDS, LEAD_LEN, LENGTH, LIST_RESERVED, List,
    MAX_ITEMS, MAX_LEN, NARROW_X, NOP, OPTION_STATIC, Options, SACK, SACK_BLOCK_LEN, SACK_PERMITTED,
    SACK_UNCHANGED, TIMESTAMP, TIMESTAMPS, USUAL_LEN, USUAL_SACK, WIDE_X, WIDE_XIS, fixed_len,
};
use crate::packet::{get_u32, set_u32};
use crate::rohc::Error;
use crate::rohc::v2::require;
use crate::rohc::wire::{Reader, well_formed};

/// The items of the table that the reference header no longer has. Most flows have none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Retired(Vec<(u8, u8, [u8; MAX_LEN])>);

impl Retired {
    /// Keeps the items of `old` that `new` lacks.
    pub(crate) fn keep(&mut self, old: Options<'_>, new: Options<'_>) {
        for (index, item) in old.items().filter(|&(index, _)| new.get(index).is_none()) {
            let mut bytes = [0; MAX_LEN];
            bytes[..item.len()].copy_from_slice(item);
            self.0.retain(|&(other, ..)| other != index);
            self.0.push((index, item.len() as u8, bytes));
        }
    }
}

/// The item table (RFC 6846 §6.3.2).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Known<'a> {
    pub reference: Options<'a>,
    pub retired: Option<&'a Retired>,
}

impl<'a> Known<'a> {
    fn get(self, index: u8) -> Option<&'a [u8]> {
        self.reference.get(index).or_else(|| {
            let (_, len, bytes) = self.retired?.0.iter().find(|&&(other, ..)| other == index)?;
            Some(&bytes[..usize::from(*len)])
        })
    }
}

/// A compressed list. Its items are restored later, in turn with the irregular ones.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SentList<'a> {
    list: List,
    /// A bit for each place in the list whose item was sent.
    present: u16,
    items: Reader<'a>,
}

impl<'a> SentList<'a> {
    pub(crate) fn read(reader: &mut Reader<'a>) -> Result<Self, Error> {
        let first = reader.flags(LIST_RESERVED)?;
        let (mut list, mut present, mut octet) = (List::default(), 0, 0);
        for place in 0..first & MAX_ITEMS {
            let (xi, x) = if first & WIDE_XIS != 0 {
                (reader.flags(!(WIDE_X | (INDEXES - 1)))?, WIDE_X)
            } else if place % 2 == 0 {
                octet = reader.u8()?;
                (octet >> 4, NARROW_X)
            } else {
                (std::mem::take(&mut octet) % INDEXES, NARROW_X)
            };
            well_formed(list.indexes().last() != Some(EOL))?;
            list.push(xi & !x);
            present |= u16::from(xi & x != 0) << place;
        }
        // What is left of the last octet is padding.
        well_formed(octet % INDEXES == 0)?;

        let sent = Self { list, present, items: *reader };
        let mut skipped = Restored::new(0, 0);
        for (_, index) in list.indexes().enumerate().filter(|(place, _)| present >> place & 1 == 1) {
            skipped.read_item(index, reader)?;
        }
        Ok(sent)
    }

    /// Reads the list if it `is_present`.
    #[inline]
    pub(crate) fn read_if(is_present: bool, reader: &mut Reader<'a>) -> Result<Option<Self>, Error> {
        is_present.then(|| Self::read(reader)).transpose()
    }
}

/// A header's options.
#[derive(Debug)]
pub(crate) struct Restored {
    pub list: List,
    /// See [`Control::static_options`](crate::rohc::tcp::header::Control::static_options).
    pub static_options: u16,
    ack: u32,
    buffer: [u8; MAX_LEN],
    len: usize,
}

/// Restores the options of a header whose acknowledgement number is `ack`. Only CO packets have an `irregular` chain.
#[inline]
pub(crate) fn restore(
    sent: Option<SentList<'_>>,
    known: Known<'_>,
    ack: u32,
    static_options: u16,
    mut irregular: Option<&mut Reader<'_>>,
) -> Result<Restored, Error> {
    let mut options = Restored::new(ack, static_options);
    options.list = sent.map_or(known.reference.list, |sent| sent.list);
    if sent.is_none()
        && known.reference.list == List::USUAL
        && let Some(reader) = irregular
    {
        let bytes = options.push(USUAL_LEN)?;
        bytes.copy_from_slice(known.reference.bytes);
        read_timestamps(&mut bytes[2..], reader)?;
        return Ok(options);
    }

    let (mut sent, mut unchanged) = (sent, known.reference.items());
    for (place, index) in options.list.indexes().enumerate() {
        let old = match &mut sent {
            Some(sent) if sent.present >> place & 1 == 1 => {
                options.read_item(index, &mut sent.items)?;
                continue;
            }
            // These options have no content.
            _ if index == NOP => &KINDS[..1],
            Some(_) if index == SACK_PERMITTED => &[KINDS[SACK_PERMITTED as usize], LEAD_LEN as u8],
            Some(_) => known.get(index).ok_or(Error::UnknownOption)?,
            None => unchanged.next().ok_or(Error::UnknownOption)?.1,
        };
        match &mut irregular {
            Some(reader) => options.read_irregular(index, old, reader)?,
            None => options.push(old.len())?.copy_from_slice(old),
        }
    }
    well_formed(options.len.is_multiple_of(4))?;
    Ok(options)
}

/// Like [`restore`] without a list, for the usual timestamps, perhaps with SACK blocks after them, or for no options.
/// It updates `options`, which hold the reference. The number of blocks must not change.
#[inline(always)]
pub(crate) fn read_usual(options: &mut [u8], ack: u32, reader: &mut Reader<'_>) -> Option<()> {
    let Some(usual) = options.first_chunk_mut::<USUAL_LEN>() else { return Some(()) };
    read_timestamps(&mut usual[2..], reader).ok()?;
    if let Some(blocks) = options.get_mut(USUAL_SACK + LEAD_LEN..)
        && let count = reader.u8().ok()?
        && count != SACK_UNCHANGED
    {
        require!(usize::from(count) * SACK_BLOCK_LEN == blocks.len());
        let mut copy = *reader;
        read_sack_blocks(blocks, ack, &mut copy).ok()?;
        *reader = copy;
    }
    Some(())
}

impl Restored {
    #[inline]
    fn new(ack: u32, static_options: u16) -> Self {
        Self { list: List::default(), static_options, ack, buffer: [0; MAX_LEN], len: 0 }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    /// Room for one more option, zeroed.
    #[inline]
    fn push(&mut self, len: usize) -> Result<&mut [u8], Error> {
        let option = self.buffer.get_mut(self.len..self.len + len).ok_or(Error::Malformed)?;
        self.len += len;
        Ok(option)
    }

    /// Starts an option, and gives the room for its contents.
    fn start(&mut self, kind: u8, len: usize) -> Result<&mut [u8], Error> {
        let (lead, contents) = self.push(len)?.split_first_chunk_mut::<LEAD_LEN>().ok_or(Error::Malformed)?;
        *lead = [kind, len as u8];
        Ok(contents)
    }

    fn read_item(&mut self, index: u8, reader: &mut Reader<'_>) -> Result<(), Error> {
        let (kind, len) = match (index, fixed_len(index)) {
            (_, Some(len)) => (KINDS[usize::from(index)], len),
            (NOP, _) => return self.push(1).map(|nop| nop.copy_from_slice(&KINDS[..1])),
            (EOL, _) => return self.push(1 + usize::from(reader.flags(0x07)? / 8)).map(drop),
            (SACK, _) => return self.read_sack(reader.u8()?, reader),
            _ => {
                let lead = reader.array::<LEAD_LEN>()?;
                let is_static = lead[LENGTH] & OPTION_STATIC != 0;
                self.static_options = self.static_options & !(1 << index) | u16::from(is_static) << index;
                (lead[0], usize::from(lead[LENGTH] & !OPTION_STATIC))
            }
        };
        let contents = self.start(kind, len)?;
        reader.field(contents, 0..contents.len())
    }

    fn read_irregular(&mut self, index: u8, old: &[u8], reader: &mut Reader<'_>) -> Result<(), Error> {
        if index == SACK
            && let blocks = reader.u8()?
            && blocks != SACK_UNCHANGED
        {
            return self.read_sack(blocks, reader);
        }
        let is_static = self.static_options >> index & 1 == 1;
        let option = self.push(old.len())?;
        option.copy_from_slice(old);
        match index {
            TIMESTAMP => read_timestamps(option, reader),
            FIRST_GENERIC.. if !is_static => match reader.u8()? {
                GENERIC_FULL => reader.field(option, LEAD_LEN..old.len()),
                other => well_formed(other == GENERIC_STABLE),
            },
            _ => Ok(()),
        }
    }

    fn read_sack(&mut self, blocks: u8, reader: &mut Reader<'_>) -> Result<(), Error> {
        well_formed(blocks > 0)?;
        let (ack, len) = (self.ack, LEAD_LEN + SACK_BLOCK_LEN * usize::from(blocks));
        read_sack_blocks(self.start(KINDS[usize::from(SACK)], len)?, ack, reader)
    }
}

/// Updates `option`, which holds the reference.
#[inline(always)]
fn read_timestamps(option: &mut [u8], reader: &mut Reader<'_>) -> Result<(), Error> {
    for field in TIMESTAMPS {
        set_u32(option, field.clone(), TimestampForm::read(get_u32(option, field), reader)?);
    }
    Ok(())
}
