//! The compressed header (RFC 1144 §3.2.2): a mask of what changed, then by how much.

use std::ops::Range;

use super::Error;
use super::header::{self, Fixed, Saved};
use crate::packet::{get, get_u16, get_u32, ipv4, set_u16, set_u32, tcp};

const URGENT: u8 = 0x01;
const WINDOW: u8 = 0x02;
const ACK: u8 = 0x04;
const SEQUENCE: u8 = 0x08;
const PUSH: u8 = 0x10;
const IP_ID: u8 = 0x20;
/// The slot id follows the mask.
pub(super) const SLOT: u8 = 0x40;

/// Both the sequence and acknowledgement numbers advanced by the last segment's data.
const ECHO: u8 = SEQUENCE | WINDOW | URGENT;
/// The sequence number alone advanced by the last segment's data.
const ONE_WAY: u8 = SEQUENCE | ACK | WINDOW | URGENT;

/// Writes the compressed header that turns `last` into `next`, which has the same constant fields, and returns its
/// length.
///
/// Returns `None` if the changes need an uncompressed packet, or if TCP is recovering from a loss (§4.2). Unless
/// `may_be_urgent`, neither segment has URG, and their urgent pointers are equal.
#[inline(always)]
pub(super) fn encode(
    last: &Saved,
    next: &Fixed,
    has_data: bool,
    may_be_urgent: bool,
    slot: Option<u8>,
    out: &mut Fixed,
) -> Option<usize> {
    let mut writer = Writer { out, len: 1, mask: if next[header::FLAGS] & tcp::PSH == 0 { 0 } else { PUSH } };
    if let Some(slot) = slot {
        writer.mask |= SLOT;
        writer.put([slot]);
    }
    writer.put(get::<2>(next, header::CHECKSUM));

    let short = |field: Range<usize>| get_u16(next, field.clone()).wrapping_sub(get_u16(&last.fixed, field));
    let long = |field: Range<usize>| get_u32(next, field.clone()).wrapping_sub(get_u32(&last.fixed, field));
    let is_urgent = |fixed: &Fixed| may_be_urgent && fixed[header::FLAGS] & tcp::URG != 0;
    let before_deltas = writer.len;
    if is_urgent(next) {
        writer.number(URGENT, get_u16(next, header::URGENT_POINTER));
    } else if may_be_urgent && short(header::URGENT_POINTER) != 0 {
        return None;
    }
    writer.delta(WINDOW, short(header::WINDOW).into())?;
    let ack = long(header::ACKNOWLEDGEMENT);
    writer.delta(ACK, ack)?;
    let sequence = long(header::SEQUENCE);
    writer.delta(SEQUENCE, sequence)?;

    let changed = writer.mask & ONE_WAY;
    if sequence == 0 {
        // Data after a bare acknowledgement is new. Any other segment that changes nothing is a retransmission.
        if changed == 0 && (!has_data || last.data_len != 0) {
            return None;
        }
    } else if may_be_urgent && changed & ECHO == ECHO {
        return None; // It would read as a special case.
    } else if sequence == last.data_len.into()
        && changed & (WINDOW | URGENT) == 0
        && (ack == 0 || ack == sequence)
        // §3.2.4 leaves URG as it was in the special cases.
        && !is_urgent(&last.fixed)
    {
        writer.mask = writer.mask & !ONE_WAY | if ack == 0 { ONE_WAY } else { ECHO };
        writer.len = before_deltas;
    }

    match short(ipv4::ID) {
        1 => {}
        step => writer.number(IP_ID, step),
    }
    writer.out[0] = writer.mask;
    Some(writer.len)
}

struct Writer<'a> {
    out: &'a mut Fixed,
    len: usize,
    mask: u8,
}

impl Writer<'_> {
    #[inline(always)]
    fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        self.out[self.len..][..N].copy_from_slice(&bytes);
        self.len += N;
    }

    #[inline(always)]
    fn number(&mut self, bit: u8, value: u16) {
        self.mask |= bit;
        match value {
            1..=255 => self.put([value as u8]),
            _ => self.long(value),
        }
    }

    /// A number that is left out if it is zero.
    #[inline(always)]
    fn delta(&mut self, bit: u8, value: u32) -> Option<()> {
        if value != 0 {
            self.mask |= bit;
            match u8::try_from(value) {
                Ok(short) => self.put([short]),
                Err(_) => self.long(value.try_into().ok()?),
            }
        }
        Some(())
    }

    #[inline(always)]
    fn long(&mut self, value: u16) {
        self.put([0]);
        self.put(value.to_be_bytes());
    }
}

/// Applies the changes that follow the mask and slot id, and returns the data after them.
///
/// On an error, `saved` is left half changed.
#[inline(always)]
pub(super) fn apply<'a>(saved: &mut Saved, mask: u8, bytes: &'a [u8]) -> Result<&'a [u8], Error> {
    let (checksum, mut rest) = bytes.split_first_chunk::<2>().ok_or(Error::Truncated)?;
    let fixed = &mut saved.fixed;
    fixed[header::CHECKSUM].copy_from_slice(checksum);
    // No compressor uses a special case for an urgent segment, so URG is cleared in those too.
    let mut flags =
        fixed[header::FLAGS] & !(tcp::PSH | tcp::URG) | if mask & PUSH == 0 { 0 } else { tcp::PSH };
    let advance = |fixed: &mut Fixed, field: Range<usize>, delta: u16| {
        let value = get_u32(fixed, field.clone()).wrapping_add(delta.into());
        set_u32(fixed, field, value);
    };
    match mask & ONE_WAY {
        ONE_WAY => advance(fixed, header::SEQUENCE, saved.data_len),
        ECHO => {
            advance(fixed, header::SEQUENCE, saved.data_len);
            advance(fixed, header::ACKNOWLEDGEMENT, saved.data_len);
        }
        _ => {
            if mask & URGENT != 0 {
                flags |= tcp::URG;
                set_u16(fixed, header::URGENT_POINTER, number(&mut rest)?);
            }
            if mask & WINDOW != 0 {
                let window = get_u16(fixed, header::WINDOW).wrapping_add(number(&mut rest)?);
                set_u16(fixed, header::WINDOW, window);
            }
            if mask & ACK != 0 {
                advance(fixed, header::ACKNOWLEDGEMENT, number(&mut rest)?);
            }
            if mask & SEQUENCE != 0 {
                advance(fixed, header::SEQUENCE, number(&mut rest)?);
            }
        }
    }
    fixed[header::FLAGS] = flags;
    let step = if mask & IP_ID == 0 { 1 } else { number(&mut rest)? };
    let id = get_u16(fixed, ipv4::ID).wrapping_add(step);
    set_u16(fixed, ipv4::ID, id);
    Ok(rest)
}

#[inline(always)]
fn number(bytes: &mut &[u8]) -> Result<u16, Error> {
    let value;
    (value, *bytes) = match **bytes {
        [short @ 1..=255, ref rest @ ..] => (short.into(), rest),
        [0, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]), rest),
        _ => return Err(Error::Truncated),
    };
    Ok(value)
}
