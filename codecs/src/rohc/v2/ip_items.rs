//! What ROHCv2 adds to the chain items of IPv4 and IPv6 (RFC 5225 §6.8.2.4, `ipv4` and `ipv6`).

use super::reference::Control;
pub(super) use crate::rohc::headers::ip_items::{read_static, write_static};
use crate::rohc::headers::{Kind, ip, ip_items as shared};
use crate::rohc::wire::{Reader, Writer, flag};
use crate::rohc::{Error, ReorderRatio};

/// In the first octet of IPv4's dynamic item.
const REORDER_RATIO_SHIFT: u8 = 3;

/// An endpoint, the last IP header of the IP-only profile, also carries the reorder ratio and the MSN.
pub(super) fn write_dynamic(
    header: &[u8],
    kind: Kind,
    is_endpoint: bool,
    control: &Control,
    out: &mut Writer<'_>,
) {
    let reorder_ratio = flag(is_endpoint, control.reorder_ratio as u8);
    shared::write_dynamic(header, control.id_behavior_of(kind), reorder_ratio << REORDER_RATIO_SHIFT, out);
    if is_endpoint {
        if ip::is_v6(header) {
            out.u8(reorder_ratio);
        }
        out.u16(control.msn);
    }
}

pub(super) fn read_dynamic(
    header: &mut [u8],
    kind: Kind,
    is_endpoint: bool,
    control: &mut Control,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    let (behavior, flags) = shared::read_dynamic(header, if is_endpoint { 0xe0 } else { 0xf8 }, reader)?;
    shared::set_id_behavior(kind, behavior, &mut control.id_behavior, &mut control.random_outer_ids)?;
    if is_endpoint {
        let reorder_ratio =
            if ip::is_v6(header) { reader.flags(0xfc)? } else { flags >> REORDER_RATIO_SHIFT };
        control.reorder_ratio = ReorderRatio::from_bits(reorder_ratio);
        control.msn = reader.u16()?;
    }
    Ok(())
}

#[inline]
pub(super) fn write_irregular(
    header: &[u8],
    kind: Kind,
    control: &Control,
    outer_ip_flag: bool,
    out: &mut Writer<'_>,
) {
    shared::write_irregular_id(header, control.id_behavior_of(kind), out);
    if outer_ip_flag && kind != Kind::Innermost {
        shared::write_tos_and_ttl(header, out);
    }
}

#[inline]
pub(super) fn read_irregular(
    header: &mut [u8],
    kind: Kind,
    control: &Control,
    outer_ip_flag: bool,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    shared::read_irregular_id(header, control.id_behavior_of(kind), reader)?;
    if outer_ip_flag && kind != Kind::Innermost {
        shared::read_tos_and_ttl(header, reader)?;
    }
    Ok(())
}
