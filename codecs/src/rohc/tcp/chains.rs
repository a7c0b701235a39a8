//! The static, dynamic and irregular chains (RFC 6846 §6.2): an item for each header, from the outermost.

use super::header::{Control, Header, IP_ECN, PartialHeader, RESERVED};
use super::options::{self, SentList};
use crate::packet::{protocol, set_u16, set_u32, tcp};
use crate::rohc::Error;
use crate::rohc::headers::extension::{Extension, Reach, ah};
use crate::rohc::headers::{Builder, Kind, Network, ip, ip_items};
use crate::rohc::wire::{Reader, Writer, flag, well_formed};

// The first octet of `tcp_dynamic`, which ends with TCP's reserved bits.
const ECN_USED: u8 = 0x80;
const HAS_ACK_STRIDE: u8 = 0x40;
const ACK_ZERO: u8 = 0x20;
const URGENT_POINTER_ZERO: u8 = 0x10;

/// In the first octet of IPv4's dynamic item.
const IPV4_RESERVED: u8 = 0xf8;

/// How far behind its reference this profile's `lsb_7_or_31` reaches.
fn sequence_offset(bits: u8) -> u32 {
    if bits == 7 { 8 } else { 256 }
}

impl Header<'_> {
    pub(crate) fn write_static_chain(self, out: &mut Writer<'_>) {
        self.network
            .write_static(self.bytes, out, |header, _, out| ip_items::write_static(header, false, out));
        out.u32(self.ports());
    }
}

/// Starts a header in `out`.
pub(super) fn read_static<'a>(
    reader: &mut Reader<'_>,
    out: &'a mut [u8],
) -> Result<PartialHeader<'a>, Error> {
    let mut builder = Builder::new(out);
    let read_ip = |reader: &mut Reader<'_>, out: &mut Builder<'_>| {
        well_formed(!ip_items::read_static(reader, out)?).map(|()| None)
    };
    let network = Network::read_static(reader, &mut builder, read_ip, |_| true)?;
    well_formed(network.protocol == protocol::TCP)?;
    reader.field(builder.push(tcp::HEADER_LEN)?, tcp::SOURCE_PORT.start..tcp::DESTINATION_PORT.end)?;
    Ok(PartialHeader { out, network, control: Control::default() })
}

pub(super) fn write_dynamic(header: Header<'_>, control: &Control, out: &mut Writer<'_>) {
    for (kind, item) in header.network.items(header.bytes) {
        match kind {
            Kind::Extension(extension) => {
                if extension == Extension::Ah {
                    out.bytes(&item[ah::RESERVED]);
                }
                extension.write_dynamic(item, out);
            }
            _ => ip_items::write_dynamic(item, control.id_behavior_of(kind), 0, out),
        }
    }
    let (ack, urgent_pointer) = (header.ack(), header.urgent_pointer());
    out.u8(flag(control.ecn_used, ECN_USED)
        | flag(control.ack_stride != 0, HAS_ACK_STRIDE)
        | flag(ack == 0, ACK_ZERO)
        | flag(urgent_pointer == 0, URGENT_POINTER_ZERO)
        | header.tcp()[tcp::OFFSET_RESERVED] & RESERVED);
    out.u8(header.tcp()[tcp::FLAGS]);
    out.u16(control.msn);
    out.u32(header.sequence());
    if ack != 0 {
        out.u32(ack);
    }
    out.u16(header.window());
    out.u16(header.checksum());
    [urgent_pointer, control.ack_stride]
        .into_iter()
        .filter(|&field| field != 0)
        .for_each(|field| out.u16(field));
    options::write_list(header.options(), ack, None, out);
}

pub(super) fn read_dynamic<'r>(
    partial: &mut PartialHeader<'_>,
    reader: &mut Reader<'r>,
) -> Result<SentList<'r>, Error> {
    let control = &mut partial.control;
    for (kind, item) in partial.network.items_mut(partial.out) {
        if let Kind::Extension(extension) = kind {
            if extension == Extension::Ah {
                reader.field(item, ah::RESERVED)?;
            }
            extension.read_dynamic(item, reader)?;
        } else {
            let (behavior, _) = ip_items::read_dynamic(item, IPV4_RESERVED, reader)?;
            ip_items::set_id_behavior(
                kind,
                behavior,
                &mut control.id_behavior,
                &mut control.random_outer_ids,
            )?;
        }
    }
    let [flags, tcp_flags] = reader.array()?;
    control.ecn_used = flags & ECN_USED != 0;
    control.msn = reader.u16()?;
    let header = partial.tcp();
    header[tcp::OFFSET_RESERVED] = flags & RESERVED;
    header[tcp::FLAGS] = tcp_flags;
    reader.field(header, tcp::SEQUENCE)?;
    set_u32(header, tcp::ACKNOWLEDGEMENT, if flags & ACK_ZERO == 0 { reader.extend(0, 4)? } else { 0 });
    reader.field(header, tcp::WINDOW.start..tcp::CHECKSUM.end)?;
    set_u16(header, tcp::URGENT_POINTER, if flags & URGENT_POINTER_ZERO == 0 { reader.u16()? } else { 0 });
    if flags & HAS_ACK_STRIDE != 0 {
        partial.control.ack_stride = reader.u16()?;
    }
    SentList::read(reader)
}

/// All of the irregular chain but the options' items.
#[inline]
pub(super) fn write_irregular(
    header: Header<'_>,
    control: &Control,
    has_outer_ttls: bool,
    reach: Reach,
    out: &mut Writer<'_>,
) {
    if header.network.is_plain(header.bytes) {
        ip_items::write_irregular_id(header.ip(), control.id_behavior, out);
    } else {
        write_network_items(header, control, has_outer_ttls, reach, out);
    }
    if control.ecn_used {
        out.u8(header.ecn_bits());
    }
    if !control.omits_checksum {
        out.u16(header.checksum());
    }
}

#[inline]
pub(super) fn read_irregular(
    partial: &mut PartialHeader<'_>,
    has_outer_ttls: bool,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    let control = partial.control;
    if partial.network.is_plain(partial.out) {
        ip_items::read_irregular_id(partial.out, control.id_behavior, reader)?;
    } else {
        read_network_items(partial, has_outer_ttls, reader)?;
    }
    if control.ecn_used {
        let bits = reader.u8()?;
        partial.set_tos(IP_ECN, bits >> 6);
        partial.set_tcp_ecn_bits(bits);
    }
    if control.omits_checksum {
        set_u16(partial.tcp(), tcp::CHECKSUM, 0);
        return Ok(());
    }
    reader.field(partial.tcp(), tcp::CHECKSUM)
}

#[inline(never)]
fn write_network_items(
    header: Header<'_>,
    control: &Control,
    has_outer_ttls: bool,
    reach: Reach,
    out: &mut Writer<'_>,
) {
    for (kind, item) in header.network.items(header.bytes) {
        if let Kind::Extension(extension) = kind {
            extension.write_irregular(item, reach, out);
            continue;
        }
        ip_items::write_irregular_id(item, control.id_behavior_of(kind), out);
        if kind != Kind::Innermost && control.ecn_used {
            out.u8(ip::tos(item));
        }
        if kind != Kind::Innermost && has_outer_ttls {
            out.u8(ip::ttl(item));
        }
    }
}

#[inline(never)]
fn read_network_items(
    partial: &mut PartialHeader<'_>,
    has_outer_ttls: bool,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    for (kind, item) in partial.network.items_mut(partial.out) {
        if let Kind::Extension(extension) = kind {
            extension.read_irregular(item, sequence_offset, reader)?;
            continue;
        }
        ip_items::read_irregular_id(item, partial.control.id_behavior_of(kind), reader)?;
        if kind != Kind::Innermost && partial.control.ecn_used {
            ip::set_tos(item, reader.u8()?);
        }
        if kind != Kind::Innermost && has_outer_ttls {
            ip::set_ttl(item, reader.u8()?);
        }
    }
    Ok(())
}
