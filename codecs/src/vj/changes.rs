//! The compressed header (RFC 1144 §3.2.2): a mask of what changed, then by how much.

use std::ops::Range;

use super::Error;
use super::header::{FIXED_LEN, Saved, Segment};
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

/// Writes the compressed header that turns `last` into `next`, and returns its length.
///
/// `None` if only an uncompressed packet can say it, or should, because TCP is recovering from a loss (§4.2).
#[inline(always)]
pub(super) fn encode(
    last: &Saved,
    next: Segment<'_>,
    slot: Option<u8>,
    out: &mut [u8; FIXED_LEN],
) -> Option<usize> {
    if !has_same_constants(last, next) {
        return None;
    }
    let advance = |field: Range<usize>| {
        u16::try_from(get_u32(next.tcp, field.clone()).wrapping_sub(get_u32(&last.tcp, field))).ok()
    };
    let (sequence, ack) = (advance(tcp::SEQUENCE)?, advance(tcp::ACKNOWLEDGEMENT)?);
    let window = get_u16(next.tcp, tcp::WINDOW).wrapping_sub(get_u16(&last.tcp, tcp::WINDOW));
    let flags = next.tcp[tcp::FLAGS];

    let mut header = Writer { out, len: 1, mask: if flags & tcp::PSH == 0 { 0 } else { PUSH } };
    if let Some(slot) = slot {
        header.mask |= SLOT;
        header.put([slot]);
    }
    header.put(get::<2>(next.tcp, tcp::CHECKSUM));

    let urgent_pointer = get_u16(next.tcp, tcp::URGENT_POINTER);
    if flags & tcp::URG != 0 {
        if sequence != 0 && window != 0 {
            return None; // The mask would read as a special case.
        }
        header.number(URGENT, urgent_pointer);
        header.deltas(window, ack, sequence);
    } else if urgent_pointer != get_u16(&last.tcp, tcp::URGENT_POINTER) {
        return None;
    } else if window | ack | sequence == 0 {
        // Data after a bare acknowledgement is new. Anything else is a repeat.
        if next.data.is_empty() || last.data_len != 0 {
            return None;
        }
    } else if window == 0
        && sequence == last.data_len
        && (ack == 0 || ack == sequence)
        // §3.2.4 leaves URG as it was in the special cases.
        && last.tcp[tcp::FLAGS] & tcp::URG == 0
    {
        header.mask |= if ack == 0 { ONE_WAY } else { ECHO };
    } else {
        header.deltas(window, ack, sequence);
    }

    let id = get_u16(next.ip, ipv4::ID).wrapping_sub(get_u16(&last.ip, ipv4::ID));
    if id != 1 {
        header.number(IP_ID, id);
    }
    header.out[0] = header.mask;
    Some(header.len)
}

/// Whether the two agree in all that a compressed header cannot carry, ECN and reserved bits included.
#[inline(always)]
fn has_same_constants(last: &Saved, next: Segment<'_>) -> bool {
    const VERSION_TO_TOS: Range<usize> = ipv4::VERSION_IHL..ipv4::TOS + 1;
    const FLAGS_TO_PROTOCOL: Range<usize> = ipv4::FLAGS_OFFSET.start..ipv4::PROTOCOL + 1;
    // The header lengths are among the fields compared, so a segment without options needs no more.
    let has_options = !(next.ip_options.is_empty() && next.tcp_options.is_empty());
    get::<2>(&last.ip, VERSION_TO_TOS) == get(next.ip, VERSION_TO_TOS)
        && get::<4>(&last.ip, FLAGS_TO_PROTOCOL) == get(next.ip, FLAGS_TO_PROTOCOL)
        && last.tcp[tcp::OFFSET_RESERVED] == next.tcp[tcp::OFFSET_RESERVED]
        && (last.tcp[tcp::FLAGS] ^ next.tcp[tcp::FLAGS]) & !(tcp::PSH | tcp::URG) == 0
        && (!has_options || last.options() == (next.ip_options, next.tcp_options))
}

struct Writer<'a> {
    out: &'a mut [u8; FIXED_LEN],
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
            _ => {
                self.put([0]);
                self.put(value.to_be_bytes());
            }
        }
    }

    #[inline(always)]
    fn deltas(&mut self, window: u16, ack: u16, sequence: u16) {
        let mut delta = |bit, value| {
            if value != 0 {
                self.number(bit, value);
            }
        };
        delta(WINDOW, window);
        delta(ACK, ack);
        delta(SEQUENCE, sequence);
    }
}

/// Applies the changes that follow the mask and slot id, and returns the data after them.
///
/// On an error, `saved` is left half changed.
#[inline(always)]
pub(super) fn apply<'a>(saved: &mut Saved, mask: u8, bytes: &'a [u8]) -> Result<&'a [u8], Error> {
    let (checksum, mut rest) = bytes.split_first_chunk::<2>().ok_or(Error::Truncated)?;
    let header = &mut saved.tcp;
    header[tcp::CHECKSUM].copy_from_slice(checksum);
    // No compressor uses a special case for an urgent segment, so URG is cleared in those too.
    let mut flags = header[tcp::FLAGS] & !(tcp::PSH | tcp::URG) | if mask & PUSH == 0 { 0 } else { tcp::PSH };
    let advance = |header: &mut [u8; tcp::HEADER_LEN], field: Range<usize>, delta: u16| {
        let value = get_u32(header, field.clone()).wrapping_add(delta.into());
        set_u32(header, field, value);
    };
    match mask & ONE_WAY {
        ONE_WAY => advance(header, tcp::SEQUENCE, saved.data_len),
        ECHO => {
            advance(header, tcp::SEQUENCE, saved.data_len);
            advance(header, tcp::ACKNOWLEDGEMENT, saved.data_len);
        }
        _ => {
            if mask & URGENT != 0 {
                flags |= tcp::URG;
                set_u16(header, tcp::URGENT_POINTER, number(&mut rest)?);
            }
            if mask & WINDOW != 0 {
                let window = get_u16(header, tcp::WINDOW).wrapping_add(number(&mut rest)?);
                set_u16(header, tcp::WINDOW, window);
            }
            if mask & ACK != 0 {
                advance(header, tcp::ACKNOWLEDGEMENT, number(&mut rest)?);
            }
            if mask & SEQUENCE != 0 {
                advance(header, tcp::SEQUENCE, number(&mut rest)?);
            }
        }
    }
    header[tcp::FLAGS] = flags;
    let step = if mask & IP_ID == 0 { 1 } else { number(&mut rest)? };
    let id = get_u16(&saved.ip, ipv4::ID).wrapping_add(step);
    set_u16(&mut saved.ip, ipv4::ID, id);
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
