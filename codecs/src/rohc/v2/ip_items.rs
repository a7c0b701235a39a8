//! The chain items of IPv4 and IPv6 (RFC 5225 §6.8.2.4, `ipv4` and `ipv6`).

use super::reference::Control;
use crate::packet::{ipv4, set_u16};
use crate::rohc::headers::ip::{self, IdBehavior};
use crate::rohc::headers::{Builder, Kind};
use crate::rohc::wire::{Reader, Writer, flag, well_formed};
use crate::rohc::{Error, ReorderRatio};

// The first octet of a static item.
const VERSION_6: u8 = 0x80;
const INNERMOST: u8 = 0x40;
const HAS_FLOW_LABEL: u8 = 0x10;

// The first octet of IPv4's dynamic item, which ends with the IP-ID behaviour.
const REORDER_RATIO_SHIFT: u8 = 3;
const DONT_FRAGMENT: u8 = 0x04;

pub fn write_static(header: &[u8], is_innermost: bool, out: &mut Writer<'_>) {
    let flags = flag(ip::is_v6(header), VERSION_6) | flag(is_innermost, INNERMOST);
    match ip::flow_label(header) {
        0 => out.u8(flags),
        label => out.low_octets(u32::from(flags | HAS_FLOW_LABEL) << 16 | label, 3),
    }
    out.u8(ip::protocol(header));
    out.bytes(ip::addresses(header));
}

/// Says whether the header is the innermost.
pub fn read_static(reader: &mut Reader<'_>, out: &mut Builder<'_>) -> Result<bool, Error> {
    let flags = reader.u8()?;
    match flags & !INNERMOST {
        0 => ip::push_v4(out, reader.u8()?, reader.array()?)?,
        VERSION_6 => ip::push_v6(out, 0, reader.u8()?, reader.array()?)?,
        other => {
            well_formed(other & 0xf0 == VERSION_6 | HAS_FLOW_LABEL)?;
            ip::push_v6(out, reader.extend(flags & 0x0f, 2)?, reader.u8()?, reader.array()?)?;
        }
    }
    Ok(flags & INNERMOST != 0)
}

/// An endpoint, the last IP header of the IP-only profile, also carries the reorder ratio and the MSN.
pub fn write_dynamic(header: &[u8], kind: Kind, is_endpoint: bool, control: &Control, out: &mut Writer<'_>) {
    let reorder_ratio = flag(is_endpoint, control.reorder_ratio as u8);
    if ip::is_v6(header) {
        write_tos_and_ttl(header, out);
        if is_endpoint {
            out.u8(reorder_ratio);
        }
    } else {
        let behavior = control.id_behavior_of(kind);
        out.u8(reorder_ratio << REORDER_RATIO_SHIFT
            | flag(ip::dont_fragment(header), DONT_FRAGMENT)
            | behavior as u8);
        write_tos_and_ttl(header, out);
        if behavior != IdBehavior::Zero {
            out.u16(ip::id(header));
        }
    }
    if is_endpoint {
        out.u16(control.msn);
    }
}

pub fn read_dynamic(
    header: &mut [u8],
    kind: Kind,
    is_endpoint: bool,
    control: &mut Control,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    let (behavior, reorder_ratio);
    if ip::is_v6(header) {
        read_tos_and_ttl(header, reader)?;
        (behavior, reorder_ratio) = (IdBehavior::Random, if is_endpoint { reader.flags(0xfc)? } else { 0 });
    } else {
        let flags = reader.flags(if is_endpoint { 0xe0 } else { 0xf8 })?;
        (behavior, reorder_ratio) = (IdBehavior::from_bits(flags), flags >> REORDER_RATIO_SHIFT);
        ip::set_dont_fragment(header, flags & DONT_FRAGMENT != 0)?;
        read_tos_and_ttl(header, reader)?;
        set_u16(header, ipv4::ID, if behavior == IdBehavior::Zero { 0 } else { reader.u16()? });
    }
    if let Kind::Outer(depth) = kind {
        // RFC 5225 §6.3.3: no format could carry an outer header's sequential ID.
        well_formed(!behavior.is_sequential())?;
        control.random_outer_ids |= u16::from(behavior == IdBehavior::Random) << depth;
    } else {
        control.id_behavior = behavior;
    }
    if is_endpoint {
        control.reorder_ratio = ReorderRatio::from_bits(reorder_ratio);
        control.msn = reader.u16()?;
    }
    Ok(())
}

#[inline]
pub fn write_irregular(
    header: &[u8],
    kind: Kind,
    control: &Control,
    outer_ip_flag: bool,
    out: &mut Writer<'_>,
) {
    if !ip::is_v6(header) && control.id_behavior_of(kind) == IdBehavior::Random {
        out.u16(ip::id(header));
    }
    if outer_ip_flag && kind != Kind::Innermost {
        write_tos_and_ttl(header, out);
    }
}

#[inline]
pub fn read_irregular(
    header: &mut [u8],
    kind: Kind,
    control: &Control,
    outer_ip_flag: bool,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    match control.id_behavior_of(kind) {
        _ if ip::is_v6(header) => {}
        IdBehavior::Random => reader.field(header, ipv4::ID)?,
        IdBehavior::Zero => set_u16(header, ipv4::ID, 0),
        IdBehavior::Sequential | IdBehavior::Swapped => {}
    }
    if outer_ip_flag && kind != Kind::Innermost {
        read_tos_and_ttl(header, reader)?;
    }
    Ok(())
}

fn write_tos_and_ttl(header: &[u8], out: &mut Writer<'_>) {
    out.bytes(&[ip::tos(header), ip::ttl(header)]);
}

fn read_tos_and_ttl(header: &mut [u8], reader: &mut Reader<'_>) -> Result<(), Error> {
    ip::set_tos(header, reader.u8()?);
    ip::set_ttl(header, reader.u8()?);
    Ok(())
}
