//! IPv6 packets as nodes write them.

use std::net::{Ipv6Addr, SocketAddr};

use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{ipv6, protocol, set_u16};
use slimwire_links::{Envelope, IpHeader};

pub(crate) const RPL: u8 = 155;
pub(crate) const ALL_RPL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x1a);

pub(crate) fn ip(source: Ipv6Addr, destination: Ipv6Addr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut packet = [&[0; ipv6::HEADER_LEN], payload].concat();
    IpHeader { source: source.into(), destination: destination.into(), protocol, traffic_class: 0, id: 0 }
        .write(&mut packet);
    packet
}

pub(crate) fn icmp(source: Ipv6Addr, destination: Ipv6Addr, [kind, code]: [u8; 2], body: &[u8]) -> Vec<u8> {
    let mut message = [&[kind, code, 0, 0], body].concat();
    let sum = Sum::pseudo_header(source.into(), destination.into(), protocol::ICMPV6, message.len());
    let checksum = sum.bytes(&message).finish();
    set_u16(&mut message, 2..4, checksum);
    ip(source, destination, protocol::ICMPV6, &message)
}

/// A UDP packet of `len` bytes in all.
pub(crate) fn udp(source: Ipv6Addr, destination: Ipv6Addr, len: usize) -> Vec<u8> {
    let [source, destination] = [source, destination].map(|address| SocketAddr::from((address, 5683)));
    Envelope { source, destination, traffic_class: 0, id: 0, checksum: true }.seal(&mut vec![7; len]).to_vec()
}

/// A DAO that asks for an acknowledgement (RFC 6550 §6.4).
pub(crate) fn dao(source: Ipv6Addr, destination: Ipv6Addr, sequence: u8, options: &[u8]) -> Vec<u8> {
    icmp(source, destination, [RPL, 2], &[&[0, 0x80, 0, sequence], options].concat())
}

/// A Target option and its Transit Information option.
pub(crate) fn route(target: Ipv6Addr, parent: Option<Ipv6Addr>, path_sequence: u8, lifetime: u8) -> Vec<u8> {
    let parent = parent.map(|parent| parent.octets().to_vec()).unwrap_or_default();
    [
        &[5, 18, 0, 128][..],
        &target.octets(),
        &[6, 4 + parent.len() as u8, 0, 0, path_sequence, lifetime],
        &parent,
    ]
    .concat()
}

/// Inserts an extension header right after the IPv6 header. `body` follows its next header and length fields.
pub(crate) fn with_extension(packet: &[u8], number: u8, body: &[u8]) -> Vec<u8> {
    let (header, payload) = packet.split_at(ipv6::HEADER_LEN);
    let mut packet = [header, &[header[ipv6::NEXT_HEADER], (body.len() / 8) as u8], body, payload].concat();
    packet[ipv6::NEXT_HEADER] = number;
    set_u16(&mut packet, ipv6::PAYLOAD_LEN, (2 + body.len() + payload.len()) as u16);
    packet
}

/// Adds the RPL option (RFC 6553).
pub(crate) fn with_rpl_option(packet: &[u8], flags: u8) -> Vec<u8> {
    with_extension(packet, protocol::HOP_BY_HOP, &[0x63, 4, flags, 0, 2, 0])
}

/// Removes the first extension header, and returns it.
pub(crate) fn remove_extension(packet: &mut Vec<u8>, len: usize) -> Vec<u8> {
    let header: Vec<_> = packet.drain(ipv6::HEADER_LEN..ipv6::HEADER_LEN + len).collect();
    packet[ipv6::NEXT_HEADER] = header[0];
    let payload_len = packet.len() - ipv6::HEADER_LEN;
    set_u16(packet, ipv6::PAYLOAD_LEN, payload_len as u16);
    header
}
