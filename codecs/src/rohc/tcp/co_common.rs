//! The base header that can change nearly any field (RFC 6846 §8.2, `co_common`).

use super::changes::Change;
use super::decoded::BaseHeader;
use super::formats::{MSN_BITS, MSN_OFFSET};
use super::header::{IP_ECN, PartialHeader, Reference};
use super::options::SentList;
use super::plan::Plan;
use crate::packet::{get_u32, ipv4, set_u16, set_u32, tcp};
use crate::rohc::Error;
use crate::rohc::crc::{self, HeaderCrc};
use crate::rohc::headers::ip::{self, IdBehavior};
use crate::rohc::lsb::{self, Lsb, Spread};
use crate::rohc::wire::{Reader, Writer, flag};

// The first octet.
const DISCRIMINATOR: u8 = 0xfa;
const OUTER_TTLS: u8 = 0x01;

// The second, which ends with the RSF index and the MSN.
const ACK_FLAG: u8 = 0x80;
const PSH_FLAG: u8 = 0x40;
const RSF_SHIFT: u8 = 4;

// The third, which starts with the indicators of the sequence and acknowledgement numbers.
const SEQUENCE_SHIFT: u8 = 6;
const ACK_SHIFT: u8 = 4;
const HAS_ACK_STRIDE: u8 = 0x08;
const HAS_WINDOW: u8 = 0x04;
const WHOLE_ID: u8 = 0x02;
const HAS_URGENT_POINTER: u8 = 0x01;

// The fourth.
const RESERVED: u8 = 0x80;
const ECN_USED: u8 = 0x40;
const HAS_DSCP: u8 = 0x20;
const HAS_TTL: u8 = 0x10;
const HAS_LIST: u8 = 0x08;
const ID_BEHAVIOR_SHIFT: u8 = 1;
const URG_FLAG: u8 = 0x01;

/// In the fifth, before the CRC.
const DONT_FRAGMENT: u8 = 0x80;

const FIXED_LEN: u8 = 5;
/// The octets of `variable_length_32_enc`, by indicator.
const NUMBER_LENS: [u8; 4] = [0, 1, 2, 4];
/// The short form of the IP-ID's offset is `lsb(8, 3)`.
const ID_OFFSET: u32 = 3;

#[inline]
pub(super) fn starts_with(first: u8) -> bool {
    first & !OUTER_TTLS == DISCRIMINATOR
}

/// The indicator of the shortest `variable_length_32_enc` that decodes from every reference.
fn indicator(spread: Spread) -> u8 {
    match spread {
        Spread::ZERO => 0,
        _ if spread.fits(8, lsb::quarter(8)) => 1,
        _ if spread.fits(16, lsb::quarter(16)) => 2,
        _ => 3,
    }
}

fn number_len(indicator: u8) -> u8 {
    NUMBER_LENS[usize::from(indicator & 3)]
}

/// Its length, for a packet that another base header could carry too.
pub(super) fn len_in_place_of_format(plan: &Plan<'_>) -> u8 {
    let id_len = u8::from(plan.control.id_behavior.is_sequential());
    FIXED_LEN
        + number_len(indicator(plan.counters.sequence))
        + number_len(indicator(plan.counters.ack))
        + id_len
}

/// Writes all but the list.
pub(super) fn write(plan: &Plan<'_>, rsf_index: u8, out: &mut Writer<'_>) {
    let Plan { header, control, changes, .. } = *plan;
    let (sequence, ack) = (indicator(plan.counters.sequence), indicator(plan.counters.ack));
    let has_window = plan.counters.window != Spread::ZERO;
    let has_id = control.id_behavior.is_sequential();
    let is_id_whole = has_id && (changes.has(Change::IdBehavior) || !plan.counters.id.fits(8, ID_OFFSET));
    out.bytes(&[
        DISCRIMINATOR | flag(changes.has(Change::OuterTtl), OUTER_TTLS),
        flag(header.has(tcp::ACK), ACK_FLAG)
            | flag(header.has(tcp::PSH), PSH_FLAG)
            | rsf_index << RSF_SHIFT
            | control.msn as u8 & lsb::mask(MSN_BITS) as u8,
        sequence << SEQUENCE_SHIFT
            | ack << ACK_SHIFT
            | flag(changes.has(Change::AckStride), HAS_ACK_STRIDE)
            | flag(has_window, HAS_WINDOW)
            | flag(is_id_whole, WHOLE_ID)
            | flag(changes.has(Change::UrgentPointer), HAS_URGENT_POINTER),
        flag(control.ecn_used, ECN_USED)
            | flag(changes.has(Change::Dscp), HAS_DSCP)
            | flag(changes.has(Change::Ttl), HAS_TTL)
            | flag(changes.has(Change::List), HAS_LIST)
            | (control.id_behavior as u8) << ID_BEHAVIOR_SHIFT
            | flag(header.has(tcp::URG), URG_FLAG),
        flag(ip::dont_fragment(header.ip()), DONT_FRAGMENT) | crc::crc7(header.bytes),
    ]);
    out.low_octets(header.sequence(), number_len(sequence).into());
    out.low_octets(header.ack(), number_len(ack).into());
    if changes.has(Change::AckStride) {
        out.u16(control.ack_stride);
    }
    if has_window {
        out.u16(header.window());
    }
    if is_id_whole {
        out.u16(ip::id(header.ip()));
    } else if has_id {
        out.u8(plan.counters.id_offset as u8);
    }
    if changes.has(Change::UrgentPointer) {
        out.u16(header.urgent_pointer());
    }
    if changes.has(Change::Dscp) {
        out.u8(ip::tos(header.ip()) & !IP_ECN);
    }
    if changes.has(Change::Ttl) {
        out.u8(ip::ttl(header.ip()));
    }
}

/// Updates `partial`, which holds the reference.
pub(super) fn read<'r>(
    first: u8,
    partial: &mut PartialHeader<'_>,
    reference: &Reference,
    reader: &mut Reader<'r>,
) -> Result<BaseHeader<'r>, Error> {
    let [second, indicators] = reader.array()?;
    let (flags, last) = (reader.flags(RESERVED)?, reader.u8()?);
    partial.set_flags(
        flags & URG_FLAG != 0,
        second & ACK_FLAG != 0,
        second & PSH_FLAG != 0,
        second >> RSF_SHIFT,
    );
    ip::set_dont_fragment(partial.ip(), last & DONT_FRAGMENT != 0)?;
    let msn =
        Lsb { bits: MSN_BITS, value: second.into() }.decode(partial.control.msn.into(), MSN_OFFSET) as u16;
    partial.control.msn = msn;
    partial.control.ecn_used = flags & ECN_USED != 0;
    if !ip::is_v6(partial.ip()) {
        partial.control.id_behavior = IdBehavior::from_bits(flags >> ID_BEHAVIOR_SHIFT);
    }

    for (field, shift) in [(tcp::SEQUENCE, SEQUENCE_SHIFT), (tcp::ACKNOWLEDGEMENT, ACK_SHIFT)] {
        if let len @ 1.. = number_len(indicators >> shift) {
            let sent = Lsb { bits: 8 * len, value: reader.extend(0, len.into())? };
            let header = partial.tcp();
            set_u32(header, field.clone(), sent.decode_near(get_u32(header, field)));
        }
    }
    if indicators & HAS_ACK_STRIDE != 0 {
        partial.control.ack_stride = reader.u16()?;
    }
    if indicators & HAS_WINDOW != 0 {
        reader.field(partial.tcp(), tcp::WINDOW)?;
    }
    match partial.control.id_behavior {
        IdBehavior::Random | IdBehavior::Zero => {}
        _ if indicators & WHOLE_ID != 0 => reader.field(partial.ip(), ipv4::ID)?,
        behavior => {
            let sent = Lsb { bits: 8, value: reader.u8()?.into() };
            let offset = sent.decode(reference.id_offset(behavior).into(), ID_OFFSET);
            set_u16(partial.ip(), ipv4::ID, behavior.id(offset as u16, msn));
        }
    }
    if indicators & HAS_URGENT_POINTER != 0 {
        reader.field(partial.tcp(), tcp::URGENT_POINTER)?;
    }
    if flags & HAS_DSCP != 0 {
        partial.set_tos(!IP_ECN, reader.flags(IP_ECN)?);
    }
    if flags & HAS_TTL != 0 {
        ip::set_ttl(partial.ip(), reader.u8()?);
    }
    Ok(BaseHeader {
        crc: HeaderCrc::Seven(last & !DONT_FRAGMENT),
        list: SentList::read_if(flags & HAS_LIST != 0, reader)?,
        has_outer_ttls: first & OUTER_TTLS != 0,
        scaled_sequence: None,
    })
}
