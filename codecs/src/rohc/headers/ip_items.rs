//! The chain items of IPv4 and IPv6, as far as RFC 5225 §6.8.2.4 and RFC 6846 §8.2 agree on them.

use super::ip::{self, IdBehavior};
use super::{Builder, Kind};
use crate::packet::{ipv4, set_u16};
use crate::rohc::Error;
use crate::rohc::wire::{Reader, Writer, flag, well_formed};

// The first octet of a static item.
const VERSION_6: u8 = 0x80;
const INNERMOST: u8 = 0x40;
const HAS_FLOW_LABEL: u8 = 0x10;

// The first octet of IPv4's dynamic item, which ends with the IP-ID behaviour.
const DONT_FRAGMENT: u8 = 0x04;

/// The ID behaviour of a header. `random_outer_ids` has a bit for each outer header whose ID is not zero.
#[inline]
pub(crate) fn id_behavior(kind: Kind, innermost: IdBehavior, random_outer_ids: u16) -> IdBehavior {
    match kind {
        Kind::Outer(depth) if random_outer_ids >> depth & 1 == 1 => IdBehavior::Random,
        Kind::Outer(_) => IdBehavior::Zero,
        _ => innermost,
    }
}

/// The reverse of [`id_behavior`].
pub(crate) fn set_id_behavior(
    kind: Kind,
    behavior: IdBehavior,
    innermost: &mut IdBehavior,
    random_outer_ids: &mut u16,
) -> Result<(), Error> {
    if let Kind::Outer(depth) = kind {
        // RFC 5225 §6.3.3: no format could carry an outer header's sequential ID.
        well_formed(!behavior.is_sequential())?;
        *random_outer_ids =
            *random_outer_ids & !(1 << depth) | u16::from(behavior == IdBehavior::Random) << depth;
    } else {
        *innermost = behavior;
    }
    Ok(())
}

pub(crate) fn write_static(header: &[u8], marks_innermost: bool, out: &mut Writer<'_>) {
    write_flow_label(header, flag(ip::is_v6(header), VERSION_6) | flag(marks_innermost, INNERMOST), out);
    out.u8(ip::protocol(header));
    out.bytes(ip::addresses(header));
}

/// Says whether the header is marked as the innermost.
pub(crate) fn read_static(reader: &mut Reader<'_>, out: &mut Builder<'_>) -> Result<bool, Error> {
    let flags = reader.u8()?;
    if flags & !INNERMOST == 0 {
        ip::push_v4(out, reader.u8()?, reader.array()?)?;
    } else {
        let flow_label = read_flow_label(flags & !INNERMOST ^ VERSION_6, reader)?;
        ip::push_v6(out, flow_label, reader.u8()?, reader.array()?)?;
    }
    Ok(flags & INNERMOST != 0)
}

/// `fl_enc`, after three bits of `flags`.
pub(crate) fn write_flow_label(header: &[u8], flags: u8, out: &mut Writer<'_>) {
    match ip::flow_label(header) {
        0 => out.u8(flags),
        label => out.low_octets(u32::from(flags | HAS_FLOW_LABEL) << 16 | label, 3),
    }
}

/// `fl_enc`, whose `first` octet was read and starts with three zeros.
pub(crate) fn read_flow_label(first: u8, reader: &mut Reader<'_>) -> Result<u32, Error> {
    if first == 0 {
        return Ok(0);
    }
    well_formed(first & 0xf0 == HAS_FLOW_LABEL)?;
    reader.extend(first & 0x0f, 2)
}

/// IPv4's item starts with five bits of `flags`.
pub(crate) fn write_dynamic(header: &[u8], behavior: IdBehavior, flags: u8, out: &mut Writer<'_>) {
    if ip::is_v6(header) {
        return write_tos_and_ttl(header, out);
    }
    out.u8(flags | flag(ip::dont_fragment(header), DONT_FRAGMENT) | behavior as u8);
    write_tos_and_ttl(header, out);
    write_whole_id(header, behavior, out);
}

/// Gives the ID behaviour, and the first octet of IPv4's item, in which `reserved` bits must be zero.
pub(crate) fn read_dynamic(
    header: &mut [u8],
    reserved: u8,
    reader: &mut Reader<'_>,
) -> Result<(IdBehavior, u8), Error> {
    if ip::is_v6(header) {
        return read_tos_and_ttl(header, reader).map(|()| (IdBehavior::Random, 0));
    }
    let flags = reader.flags(reserved)?;
    let behavior = IdBehavior::from_bits(flags);
    ip::set_dont_fragment(header, flags & DONT_FRAGMENT != 0)?;
    read_tos_and_ttl(header, reader)?;
    read_whole_id(header, behavior, reader)?;
    Ok((behavior, flags))
}

/// `ip_id_enc_dyn`.
pub(crate) fn write_whole_id(header: &[u8], behavior: IdBehavior, out: &mut Writer<'_>) {
    if behavior != IdBehavior::Zero {
        out.u16(ip::id(header));
    }
}

pub(crate) fn read_whole_id(
    header: &mut [u8],
    behavior: IdBehavior,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    set_u16(header, ipv4::ID, if behavior == IdBehavior::Zero { 0 } else { reader.u16()? });
    Ok(())
}

/// `ip_id_enc_irreg`.
#[inline]
pub(crate) fn write_irregular_id(header: &[u8], behavior: IdBehavior, out: &mut Writer<'_>) {
    if !ip::is_v6(header) && behavior == IdBehavior::Random {
        out.u16(ip::id(header));
    }
}

#[inline]
pub(crate) fn read_irregular_id(
    header: &mut [u8],
    behavior: IdBehavior,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    if ip::is_v6(header) || behavior.is_sequential() {
        Ok(())
    } else {
        read_whole_id(header, behavior, reader)
    }
}

pub(crate) fn write_tos_and_ttl(header: &[u8], out: &mut Writer<'_>) {
    out.bytes(&[ip::tos(header), ip::ttl(header)]);
}

pub(crate) fn read_tos_and_ttl(header: &mut [u8], reader: &mut Reader<'_>) -> Result<(), Error> {
    ip::set_tos(header, reader.u8()?);
    ip::set_ttl(header, reader.u8()?);
    Ok(())
}
