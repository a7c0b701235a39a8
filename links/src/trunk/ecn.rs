//! Carries ECN across the tunnel, as in RFC 6040's normal mode.

use slimwire_codecs::packet::{Ip, checksum, get_u16, ipv4, set_u16};

pub(super) const MASK: u8 = 0b11;
pub(super) const NOT_ECT: u8 = 0b00;
pub(super) const ECT_1: u8 = 0b01;
const ECT_0: u8 = 0b10;
pub(super) const CE: u8 = 0b11;

/// The ECN field of a packet.
#[inline]
pub(super) fn of(packet: &[u8]) -> u8 {
    Ip::new(packet).map_or(NOT_ECT, |ip| ip.traffic_class() & MASK)
}

/// The field for a frame that has `so_far` and takes one more packet. §4.1 copies the field of a lone packet.
#[inline]
pub(super) fn combine(so_far: u8, packet: u8) -> u8 {
    match (so_far, packet) {
        _ if so_far == packet => packet,
        (NOT_ECT, _) | (_, NOT_ECT) => NOT_ECT,
        _ => ECT_0,
    }
}

/// Whether this outer field can change a packet.
#[inline]
pub(super) fn affects_packets(outer: u8) -> bool {
    outer == ECT_1 || outer == CE
}

/// Applies figure 4 of §4.2 to a restored packet, and says whether it may go on.
pub(super) fn decapsulate(outer: u8, packet: &mut [u8]) -> bool {
    match (of(packet), outer) {
        (NOT_ECT, CE) => return false,
        (ECT_0, ECT_1) | (ECT_0 | ECT_1, CE) => set(packet, outer),
        _ => {}
    }
    true
}

fn set(packet: &mut [u8], field: u8) {
    /// The second byte of an IPv6 header has the field above the start of the flow label.
    const IPV6_SHIFT: u8 = 4;
    if let Some(Ip::V4(_)) = Ip::new(packet) {
        let before = get_u16(packet, 0..2);
        packet[ipv4::TOS] = packet[ipv4::TOS] & !MASK | field;
        let sum = checksum::update(get_u16(packet, ipv4::CHECKSUM), before, get_u16(packet, 0..2));
        set_u16(packet, ipv4::CHECKSUM, sum);
    } else {
        packet[1] = packet[1] & !(MASK << IPV6_SHIFT) | field << IPV6_SHIFT;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::IpHeader;

    #[test]
    fn follows_figure_4_of_rfc_6040() {
        let fields = [NOT_ECT, ECT_0, ECT_1, CE];
        let figure = [
            [Some(NOT_ECT), Some(NOT_ECT), Some(NOT_ECT), None],
            [Some(ECT_0), Some(ECT_0), Some(ECT_1), Some(CE)],
            [Some(ECT_1), Some(ECT_1), Some(ECT_1), Some(CE)],
            [Some(CE); 4],
        ];
        for address in ["192.0.2.1", "2001:db8::1"].map(|address| address.parse().unwrap()) {
            let packet_with = |field: u8| {
                let (mut packet, traffic_class) = ([0; 48], 0xb8 | field);
                IpHeader { source: address, destination: address, protocol: 17, traffic_class, id: 7 }
                    .write(&mut packet);
                packet
            };
            for (inner, row) in fields.into_iter().zip(figure) {
                for (outer, expected) in fields.into_iter().zip(row) {
                    let mut packet = packet_with(inner);
                    assert_eq!(decapsulate(outer, &mut packet).then_some(packet), expected.map(packet_with));
                }
            }
        }
    }
}
