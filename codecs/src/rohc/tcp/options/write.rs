//! Writes compressed lists, and the options' part of the irregular chain.

use super::encodings::{TimestampForm, write_sack_blocks};
use super::{
    EOL, FIRST_GENERIC, GENERIC_FULL, GENERIC_STABLE, LEAD_LEN, NARROW_X, NOP, Options, SACK, SACK_BLOCK_LEN,
    SACK_UNCHANGED, TIMESTAMP, TIMESTAMPS, USUAL_SACK, WIDE_X, WIDE_XIS, usual_timestamps,
};
use crate::packet::get_u32;
use crate::rohc::tcp::changes::{Changes, Content, Item};
use crate::rohc::wire::{Writer, flag};

/// Writes the list, with the items that `changes` has, or else with all.
pub(crate) fn write_list(options: Options<'_>, ack: u32, changes: Option<&Changes>, out: &mut Writer<'_>) {
    let is_sent = |index: u8| index == NOP || changes.is_none_or(|changes| changes.has(Item(index)));
    let is_wide = options.list.indexes().any(|index| index >= NARROW_X);
    out.u8(flag(is_wide, WIDE_XIS) | options.list.len);
    let present = if is_wide { WIDE_X } else { NARROW_X };
    let mut xis = options.list.indexes().map(|index| flag(is_sent(index), present) | index);
    while let Some(xi) = xis.next() {
        out.u8(if is_wide { xi } else { xi << 4 | xis.next().unwrap_or(0) });
    }

    for (index, item) in options.items().filter(|&(index, _)| is_sent(index)) {
        match index {
            EOL => out.u8((item.len() as u8 - 1) * 8),
            SACK => write_sack(item, ack, out),
            FIRST_GENERIC.. => out.bytes(item),
            _ => out.bytes(&item[LEAD_LEN..]),
        }
    }
}

/// Writes the irregular items of the options that [`write_list`] leaves out, given the same `changes`.
#[inline]
pub(crate) fn write_irregular(
    options: Options<'_>,
    ack: u32,
    changes: &Changes,
    timestamp_forms: [TimestampForm; 2],
    out: &mut Writer<'_>,
) {
    for (index, item) in options.items() {
        match index {
            _ if changes.has(Item(index)) => {}
            TIMESTAMP => {
                for (form, field) in timestamp_forms.into_iter().zip(TIMESTAMPS) {
                    form.write(get_u32(item, field), out);
                }
            }
            SACK if changes.has(Content(index)) => write_sack(item, ack, out),
            SACK => out.u8(SACK_UNCHANGED),
            FIRST_GENERIC.. if changes.has(Content(index)) => {
                out.u8(GENERIC_FULL);
                out.bytes(&item[LEAD_LEN..]);
            }
            FIRST_GENERIC.. => out.u8(GENERIC_STABLE),
            _ => {}
        }
    }
}

/// Like [`write_irregular`], for the usual timestamps, perhaps with SACK blocks after them, or for no options.
#[inline(always)]
pub(crate) fn write_usual(
    options: &[u8],
    ack: u32,
    has_new_blocks: bool,
    [value_form, echo_form]: [TimestampForm; 2],
    out: &mut Writer<'_>,
) {
    let Some([value, echo]) = usual_timestamps(options) else { return };
    value_form.write(value, out);
    echo_form.write(echo, out);
    match options.get(USUAL_SACK..) {
        Some(sack) if has_new_blocks => out.lend(|out| write_sack(sack, ack, out)),
        Some(_) => out.u8(SACK_UNCHANGED),
        None => {}
    }
}

fn write_sack(item: &[u8], ack: u32, out: &mut Writer<'_>) {
    out.u8((item.len() / SACK_BLOCK_LEN) as u8);
    write_sack_blocks(&item[LEAD_LEN..], ack, out);
}
