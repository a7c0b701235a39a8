//! RTP's CSRC list, sent as indexes into a table of identifiers (RFC 5225 §6.6.13).

use super::reference::PartialHeader;
use crate::packet::rtp;
use crate::rohc::Error;
use crate::rohc::window::{Pending, WindowPosition};
use crate::rohc::wire::{Reader, Writer, flag, well_formed};

const TABLE_LEN: usize = 16;

// The first octet of a list.
const RESERVED: u8 = 0xe0;
const WIDE_INDEXES: u8 = 0x10;
const COUNT_MASK: u8 = 0x0f;

// An XI: whether the item follows, then its index.
const NARROW_PRESENT: u8 = 0x08;
const WIDE_PRESENT: u8 = 0x80;
const WIDE_RESERVED: u8 = 0x70;

type Csrc = [u8; 4];

/// The identifiers that have an index.
#[derive(Clone, Debug, Default)]
pub(super) struct Table([Option<Csrc>; TABLE_LEN]);

impl Table {
    /// Keeps the identifiers of a list that was restored.
    pub(super) fn learn(&mut self, indexes: &[u8], list: &[u8]) {
        for (&index, &csrc) in indexes.iter().zip(list.as_chunks().0) {
            self.0[usize::from(index)] = Some(csrc);
        }
    }

    fn index_of(&self, csrc: Csrc) -> Option<usize> {
        self.0.iter().position(|&entry| entry == Some(csrc))
    }
}

/// Reads a list into the end of the header.
pub(super) fn read_list(
    partial: &mut PartialHeader<'_>,
    table: Option<&Table>,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    let first = reader.flags(RESERVED)?;
    let (count, is_wide) = (usize::from(first & COUNT_MASK), first & WIDE_INDEXES != 0);
    let xis = reader.bytes(if is_wide { count } else { count.div_ceil(2) })?;
    let nibble = |place: usize| xis[place / 2] >> (4 - place % 2 * 4) & 0x0f;
    well_formed(is_wide || count % 2 == 0 || nibble(count) == 0)?;

    partial.layout.csrc_count = count as u8;
    let flags = &mut partial.rtp()[rtp::FLAGS];
    *flags = *flags & !COUNT_MASK | count as u8;
    let list = partial.out.get_mut(partial.layout.csrcs()..partial.layout.len()).ok_or(Error::TooLong)?;
    let mut indexes = [0; 15];
    for (place, csrc) in list.as_chunks_mut().0.iter_mut().enumerate() {
        let (xi, present) =
            if is_wide { (xis[place], WIDE_PRESENT) } else { (nibble(place), NARROW_PRESENT) };
        well_formed(xi & WIDE_RESERVED == 0)?;
        indexes[place] = xi & !present;
        *csrc = match xi & present {
            0 => table.and_then(|table| table.0[usize::from(xi)]).ok_or(Error::Malformed)?,
            _ => reader.array()?,
        };
    }
    partial.csrc_indexes = Some(indexes);
    Ok(())
}

/// The compressor's table, and which of its entries the decompressor may still lack.
#[derive(Clone, Debug, Default)]
pub(super) struct Sender {
    table: Table,
    unconfirmed: Pending<TABLE_LEN>,
}

impl Sender {
    /// Gives each identifier of a packet's list an index. A dynamic chain may start the decompressor's table anew.
    pub(super) fn observe(&mut self, list: &[u8], position: WindowPosition, is_dynamic_chain: bool) {
        let list: &[Csrc] = list.as_chunks().0;
        let is_listed = |entry: Option<Csrc>| entry.is_some_and(|csrc| list.contains(&csrc));
        self.unconfirmed.advance(position);
        for (index, entry) in self.table.0.iter_mut().enumerate() {
            if (is_dynamic_chain || self.unconfirmed.has(index)) && !is_listed(*entry) {
                *entry = None;
            }
        }
        for &csrc in list {
            let entries = &self.table.0;
            let spare =
                || entries.iter().position(Option::is_none).or(entries.iter().rposition(|&e| !is_listed(e)));
            // A list is shorter than the table, so there is always a spare.
            if self.table.index_of(csrc).is_none()
                && let Some(index) = spare()
            {
                self.table.0[index] = Some(csrc);
                self.unconfirmed.start(index, position.repetitions);
            }
        }
    }

    /// Whether a packet with the same list would change nothing here.
    pub(super) fn is_settled(&self) -> bool {
        self.unconfirmed.is_empty()
    }

    /// Writes the list that was last [observed](Self::observe).
    pub(super) fn write_list(&self, list: &[u8], with_all_items: bool, out: &mut Writer<'_>) {
        let entries = list.as_chunks().0.iter().filter_map(|csrc| {
            let index = self.table.index_of(*csrc)?;
            Some((csrc, index as u8, with_all_items || self.unconfirmed.has(index)))
        });
        let is_wide = entries.clone().any(|(_, index, _)| index >= NARROW_PRESENT);
        out.u8(flag(is_wide, WIDE_INDEXES) | (list.len() / 4) as u8);

        let present = if is_wide { WIDE_PRESENT } else { NARROW_PRESENT };
        let mut xis = entries.clone().map(|(_, index, is_sent)| flag(is_sent, present) | index);
        while let Some(xi) = xis.next() {
            out.u8(if is_wide { xi } else { xi << 4 | xis.next().unwrap_or(0) });
        }
        entries.filter(|&(_, _, is_sent)| is_sent).for_each(|(csrc, ..)| out.bytes(csrc));
    }
}
