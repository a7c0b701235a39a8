//! Packets for the scheduler's tests.

use slimwire_codecs::packet::{get_u16, ipv4, protocol, set_u16, udp};

pub(super) const EF: u8 = 46 << 2;
pub(super) const LE: u8 = 1 << 2;
pub(super) const ECT: u8 = 0b10;

/// A UDP flow from 10.0.0.0/16 to 10.1.0.0/16. Tests tell flows apart by their port.
#[derive(Clone, Copy, Debug)]
pub(super) struct TestFlow {
    pub(super) source: u16,
    pub(super) destination: u16,
    pub(super) port: u16,
    pub(super) tos: u8,
    pub(super) len: usize,
}

impl TestFlow {
    pub(super) const fn new(port: u16, len: usize) -> Self {
        Self { source: 1, destination: 1, port, tos: 0, len }
    }

    pub(super) fn packet(self) -> Vec<u8> {
        let mut packet = vec![0; self.len];
        (packet[ipv4::VERSION_IHL], packet[ipv4::TOS]) = (ipv4::NO_OPTIONS, self.tos);
        (packet[ipv4::TTL], packet[ipv4::PROTOCOL]) = (64, protocol::UDP);
        set_u16(&mut packet, ipv4::TOTAL_LEN, self.len as u16);
        packet[ipv4::SOURCE].copy_from_slice([[10, 0], self.source.to_be_bytes()].as_flattened());
        packet[ipv4::DESTINATION].copy_from_slice([[10, 1], self.destination.to_be_bytes()].as_flattened());
        let (header, datagram) = packet.split_at_mut(ipv4::HEADER_LEN);
        ipv4::fill_checksum(header);
        set_u16(datagram, udp::SOURCE_PORT, 40_000);
        set_u16(datagram, udp::DESTINATION_PORT, self.port);
        set_u16(datagram, udp::LENGTH, (self.len - ipv4::HEADER_LEN) as u16);
        packet
    }
}

pub(super) fn port_of(packet: &[u8]) -> u16 {
    get_u16(&packet[ipv4::HEADER_LEN..], udp::DESTINATION_PORT)
}
