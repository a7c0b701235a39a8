//! The lengths and checksums of IP, UDP and GRE headers, which the receiver computes.

use std::ops::Range;

use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{Ip, get_u16, ipv4, ipv6, protocol, set_u16, udp};

use crate::tunnel::{gre, plain_payload};

/// Stands for a correct UDP or GRE checksum.
pub(super) const CORRECT: u16 = 0xffff;

/// Whether [`fill`] would compute this very length and IPv4 checksum.
pub(super) fn is_exact(packet: Ip<'_>) -> bool {
    packet.total_len() == packet.bytes().len() && !matches!(packet, Ip::V4(ip) if !ip.has_exact_checksum())
}

/// The UDP or GRE checksum of `packet`: where it lies, and its value after swapping the correct value and
/// [`CORRECT`]. A correct checksum so becomes a constant, as an absent one is, and a second swap restores any value.
pub(super) fn swapped_checksum(packet: Ip<'_>) -> Option<(Range<usize>, u16)> {
    let (protocol, payload) = plain_payload(packet)?;
    let (field, sum) = match protocol {
        protocol::UDP if payload.get(udp::CHECKSUM)? != [0, 0] => (
            udp::CHECKSUM,
            Sum::pseudo_header(packet.source(), packet.destination(), protocol, payload.len()),
        ),
        protocol::GRE if payload.first()? & gre::HAS_CHECKSUM != 0 => (gre::CHECKSUM, Sum::default()),
        _ => return None,
    };
    let correct = match sum.bytes(payload.get(..field.start)?).bytes(payload.get(field.end..)?).finish() {
        // RFC 768: zero would mean that there is no checksum.
        0 if protocol == protocol::UDP => 0xffff,
        sum => sum,
    };
    let swapped = match get_u16(payload, field.clone()) {
        actual if actual == correct => CORRECT,
        CORRECT => correct,
        other => other,
    };
    let start = packet.bytes().len() - payload.len();
    Some((start + field.start..start + field.end, swapped))
}

/// In `copy`, which starts with the headers of `packet`, makes the lengths and checksums constant.
pub(super) fn clear(packet: Ip<'_>, copy: &mut [u8]) {
    if let Some((field, swapped)) = swapped_checksum(packet) {
        set_u16(copy, field, swapped);
    }
    match packet {
        Ip::V4(_) => [ipv4::TOTAL_LEN, ipv4::CHECKSUM].into_iter().for_each(|field| set_u16(copy, field, 0)),
        Ip::V6(_) => set_u16(copy, ipv6::PAYLOAD_LEN, 0),
    }
    if let Some((protocol::UDP, datagram)) = plain_payload(packet) {
        set_u16(&mut copy[packet.bytes().len() - datagram.len()..], udp::LENGTH, 0);
    }
}

/// Undoes [`clear`], for the length that `packet` now has.
pub(super) fn fill(packet: &mut [u8]) -> Option<()> {
    let (len, ip) = (packet.len(), Ip::new(packet)?);
    let (protocol, payload_len) = plain_payload(ip).map(|(protocol, payload)| (protocol, payload.len()))?;
    let (header, payload) = packet.split_at_mut(len - payload_len);
    if header.len() == ipv4::HEADER_LEN {
        set_u16(header, ipv4::TOTAL_LEN, len.try_into().ok()?);
        ipv4::fill_checksum(header);
    } else {
        set_u16(header, ipv6::PAYLOAD_LEN, payload_len.try_into().ok()?);
    }
    if protocol == protocol::UDP {
        set_u16(payload.get_mut(..udp::HEADER_LEN)?, udp::LENGTH, payload_len as u16);
    }
    if let Some((field, swapped)) = swapped_checksum(Ip::new(packet)?) {
        set_u16(packet, field, swapped);
    }
    Some(())
}
