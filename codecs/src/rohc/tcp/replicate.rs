//! The IR-CR packet, which starts a context from another (RFC 6846 §7.2, RFC 4164).

use std::ops::Range;

use super::header::{Control, Header, PartialHeader, Reference};
use super::options::{self, SentList};
use crate::packet::{get_u16, ipv6, set_u16, set_u32, tcp};
use crate::rohc::Error;
use crate::rohc::crc::{self, HeaderCrc};
use crate::rohc::framing::{self, Cid, Packet};
use crate::rohc::headers::ip::{self, IdBehavior};
use crate::rohc::headers::{Builder, Kind, ip_items};
use crate::rohc::lsb::Lsb;
use crate::rohc::lsb::Spread;
use crate::rohc::window::Serial;
use crate::rohc::wire::{Reader, Writer, flag};

/// Before the 7-bit CRC.
const HAS_BASE_CID: u8 = 0x80;

// The first octet of IPv4's item.
const IPV4_RESERVED: u8 = 0xf0;
const ID_BEHAVIOR_SHIFT: u8 = 2;
const HAS_TTL: u8 = 0x02;
const DONT_FRAGMENT: u8 = 0x01;

// The first octet of `tcp_replicate`.
const RESERVED: u8 = 0x80;
const HAS_WINDOW: u8 = 0x40;
const HAS_LIST: u8 = 0x20;
/// Each port, and the shift of its form.
const PORTS: [(Range<usize>, u8); 2] = [(tcp::SOURCE_PORT, 3), (tcp::DESTINATION_PORT, 1)];
const HAS_ACK_STRIDE: u8 = 0x01;

// The second.
const HAS_ACK: u8 = 0x80;
const HAS_URGENT_POINTER: u8 = 0x40;
const URG_FLAG: u8 = 0x20;
const ACK_FLAG: u8 = 0x10;
const PSH_FLAG: u8 = 0x08;
const RSF_SHIFT: u8 = 1;
const ECN_USED: u8 = 0x01;

const ECN_PADDING: u8 = 0xc0;
/// A port's form is the number of its octets that are sent. One octet is `lsb(8, 64)`.
const PORT_OFFSET: u32 = 64;

/// A context that a new one is replicated from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Base {
    cid: Cid,
    ports: [u8; 4],
}

impl Base {
    pub(crate) fn new(cid: Cid, header: Header<'_>) -> Self {
        Self { cid, ports: header.ports().to_be_bytes() }
    }
}

/// Whether [`write`] can derive `header` from `base`. It leaves out only fields that hardly ever change, since
/// the decompressor may hold any recent header of the base's flow.
pub(super) fn can_derive(header: Header<'_>, base: Header<'_>) -> bool {
    fn inherited(header: Header<'_>) -> impl PartialEq {
        (header.addresses(), ip::ttl(header.ip()), header.urgent_pointer(), header.tcp_ecn_bits())
    }
    header.network.is_plain(header.bytes)
        && base.network.is_plain(base.bytes)
        && header.rsf_index().is_some()
        && inherited(header) == inherited(base)
        // librohc takes a flow label of zero to mean the base's.
        && (ip::flow_label(header.ip()) != 0 || ip::flow_label(base.ip()) == 0)
}

/// Writes an IR-CR for a header that [`can_derive`] allows. The 8-bit CRC is left zero.
pub(super) fn write(header: Header<'_>, control: &Control, base: Base, out: &mut Writer<'_>) {
    out.bytes(&[framing::IR_CR, control.profile_octet(), 0, HAS_BASE_CID | crc::crc7(header.bytes)]);
    if base.cid.is_large {
        base.cid.write(out)
    } else {
        out.u8(base.cid.value as u8)
    }

    let ip = header.ip();
    if ip::is_v6(ip) {
        out.u8(ip::tos(ip));
        ip_items::write_flow_label(ip, 0, out);
    } else {
        out.u8((control.id_behavior as u8) << ID_BEHAVIOR_SHIFT | flag(ip::dont_fragment(ip), DONT_FRAGMENT));
        out.u8(ip::tos(ip));
        ip_items::write_whole_id(ip, control.id_behavior, out);
    }

    let ports = PORTS.map(|(field, shift)| {
        let port = get_u16(header.tcp(), field.clone());
        let form = match port.distance_from(get_u16(&base.ports, field)) {
            0 => 0,
            step if (Spread { least: step, greatest: step }).fits(8, PORT_OFFSET) => 1,
            _ => 2,
        };
        (port, form, shift)
    });
    let forms = ports.iter().fold(0, |forms, (_, form, shift)| forms | form << shift);
    out.u8(HAS_WINDOW | HAS_LIST | forms | flag(control.ack_stride != 0, HAS_ACK_STRIDE));
    out.u8(HAS_ACK
        | flag(header.has(tcp::URG), URG_FLAG)
        | flag(header.has(tcp::ACK), ACK_FLAG)
        | flag(header.has(tcp::PSH), PSH_FLAG)
        | header.rsf_index().unwrap_or(0) << RSF_SHIFT
        | flag(control.ecn_used, ECN_USED));
    out.u16(control.msn);
    out.u32(header.sequence());
    ports.into_iter().for_each(|(port, form, _)| out.low_octets(port.into(), usize::from(form)));
    out.u16(header.window());
    out.u32(header.ack());
    if control.ecn_used {
        out.u8(header.tcp_ecn_bits());
    }
    out.u16(header.checksum());
    if control.ack_stride != 0 {
        out.u16(control.ack_stride);
    }
    options::write_list(header.options(), header.ack(), None, out);
}

/// Reads an IR-CR up to its replicate chain, and gives its base's CID and its 7-bit CRC.
pub(super) fn read_start(
    packet: &Packet<'_>,
    large_cids: bool,
    reader: &mut Reader<'_>,
) -> Result<(u16, HeaderCrc), Error> {
    let [_profile, _crc8, crc7] = reader.array()?;
    let cid = match crc7 & HAS_BASE_CID {
        0 => packet.cid,
        _ if large_cids => framing::read_large_cid(reader)?,
        _ => reader.flags(!(framing::MAX_SMALL_CID as u8))?.into(),
    };
    Ok((cid, HeaderCrc::Seven(crc7 & !HAS_BASE_CID)))
}

/// The CID of the context that an IR-CR is replicated from.
pub(crate) fn base_cid(packet: &Packet<'_>, large_cids: bool) -> Result<u16, Error> {
    read_start(packet, large_cids, &mut Reader::new(packet.rest)).map(|(cid, _)| cid)
}

/// Starts a header in `out` from the base's and a replicate chain.
pub(super) fn read_chain<'a, 'r>(
    base: &Reference,
    reader: &mut Reader<'r>,
    out: &'a mut [u8],
) -> Result<(PartialHeader<'a>, Option<SentList<'r>>), Error> {
    let (old, mut control) = (base.header(), base.control);
    let mut builder = Builder::new(out);
    let network = old.network.rebuild(old.bytes, &mut builder, |kind, old, out| match kind {
        Kind::Extension(extension) => extension.read_replicate(old, reader, out),
        _ => {
            let header = out.push(old.len())?;
            header.copy_from_slice(old);
            let behavior = read_ip_item(header, reader)?;
            ip_items::set_id_behavior(kind, behavior, &mut control.id_behavior, &mut control.random_outer_ids)
        }
    })?;
    builder.push(tcp::HEADER_LEN)?.copy_from_slice(old.tcp());
    let mut partial = PartialHeader { out, network, control };
    let list = read_tcp_item(&mut partial, reader)?;
    Ok((partial, list))
}

fn read_ip_item(header: &mut [u8], reader: &mut Reader<'_>) -> Result<IdBehavior, Error> {
    if ip::is_v6(header) {
        let tos = reader.u8()?;
        let flow_label = ip_items::read_flow_label(reader.u8()?, reader)?;
        set_u32(header, ipv6::VERSION_CLASS_FLOW, ipv6::version_class_flow(tos, flow_label));
        return Ok(IdBehavior::Random);
    }
    let flags = reader.flags(IPV4_RESERVED)?;
    let behavior = IdBehavior::from_bits(flags >> ID_BEHAVIOR_SHIFT);
    ip::set_dont_fragment(header, flags & DONT_FRAGMENT != 0)?;
    ip::set_tos(header, reader.u8()?);
    ip_items::read_whole_id(header, behavior, reader)?;
    if flags & HAS_TTL != 0 {
        ip::set_ttl(header, reader.u8()?);
    }
    Ok(behavior)
}

fn read_tcp_item<'r>(
    partial: &mut PartialHeader<'_>,
    reader: &mut Reader<'r>,
) -> Result<Option<SentList<'r>>, Error> {
    let (first, second) = (reader.flags(RESERVED)?, reader.u8()?);
    partial.set_flags(
        second & URG_FLAG != 0,
        second & ACK_FLAG != 0,
        second & PSH_FLAG != 0,
        second >> RSF_SHIFT,
    );
    partial.control.ecn_used = second & ECN_USED != 0;
    partial.control.msn = reader.u16()?;
    let header = partial.tcp();
    reader.field(header, tcp::SEQUENCE)?;
    for (field, shift) in PORTS {
        match first >> shift & 3 {
            0 => {}
            1 => {
                let sent = Lsb { bits: 8, value: reader.u8()?.into() };
                set_u16(
                    header,
                    field.clone(),
                    sent.decode(get_u16(header, field).into(), PORT_OFFSET) as u16,
                );
            }
            2 => reader.field(header, field)?,
            _ => return Err(Error::Malformed),
        }
    }
    let optional = [
        (first & HAS_WINDOW, tcp::WINDOW),
        (second & HAS_URGENT_POINTER, tcp::URGENT_POINTER),
        (second & HAS_ACK, tcp::ACKNOWLEDGEMENT),
    ];
    optional
        .into_iter()
        .filter(|&(flag, _)| flag != 0)
        .try_for_each(|(_, field)| reader.field(header, field))?;
    if partial.control.ecn_used {
        partial.set_tcp_ecn_bits(reader.flags(ECN_PADDING)?);
    }
    reader.field(partial.tcp(), tcp::CHECKSUM)?;
    if first & HAS_ACK_STRIDE != 0 {
        partial.control.ack_stride = reader.u16()?;
    }
    SentList::read_if(first & HAS_LIST != 0, reader)
}
