//! The IP and UDP headers of a flow's packets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{Ip, ipv4, ipv6, protocol, set_u16, set_u32, tcp, udp};

const HOP_LIMIT: u8 = 64;
const FIRST_PORT: u16 = 20_000;
/// Flows use even source ports, as RTP does. When those run out, the destination port is incremented.
const SOURCE_PORTS: usize = 20_000;

/// A flow's source and destination, which have the same IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hosts {
    /// The sender.
    pub source: IpAddr,
    /// The receiver.
    pub destination: IpAddr,
    /// One destination port for every flow, in place of the pattern's own.
    pub port: Option<u16>,
}

impl Hosts {
    /// Two IPv4 addresses that are reserved for documentation.
    pub const EXAMPLE: Self =
        Self::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 10)), IpAddr::V4(Ipv4Addr::new(192, 0, 2, 138)));
    /// The same in IPv6.
    pub const EXAMPLE_V6: Self = Self::new(
        IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0x10)),
        IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 0x10)),
    );

    /// With each pattern's own ports.
    pub const fn new(source: IpAddr, destination: IpAddr) -> Self {
        Self { source, destination, port: None }
    }

    /// The other direction.
    pub const fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source, ..self }
    }
}

/// Writes the headers of one flow. Its IP-ID steps by one.
#[derive(Clone, Copy, Debug)]
pub struct Headers {
    hosts: Hosts,
    index: usize,
    id: u16,
    /// The DSCP, then two ECN bits.
    pub traffic_class: u8,
    /// Whether UDP over IPv4 has a checksum. Over IPv6 it always has.
    pub udp_checksum: bool,
}

impl Headers {
    /// For the flow that has this `index` among its host's, and starts at this IP-ID.
    pub fn new(hosts: Hosts, index: usize, id: u16) -> Self {
        Self { hosts, index, id, traffic_class: 0, udp_checksum: true }
    }

    /// The length of the IP header.
    pub fn ip_len(&self) -> usize {
        if self.hosts.destination.is_ipv4() { ipv4::HEADER_LEN } else { ipv6::HEADER_LEN }
    }

    /// Clears `packet`, and reserves room in it for the IP header and `transport_len` more bytes.
    pub fn begin(&self, packet: &mut Vec<u8>, transport_len: usize) {
        packet.clear();
        packet.resize(self.ip_len() + transport_len, 0);
    }

    /// Fills in the headers of a UDP packet to the pattern's `port`, around the payload.
    pub fn finish_udp(&mut self, packet: &mut [u8], port: u16) {
        let datagram = &mut packet[self.ip_len()..];
        set_u16(datagram, udp::LENGTH, datagram.len() as u16);
        let has_checksum = self.udp_checksum || self.hosts.destination.is_ipv6();
        set_u16(datagram, udp::CHECKSUM, has_checksum.into());
        self.finish(packet, protocol::UDP, port);
    }

    /// Fills in the IP header, and the ports and checksum of the TCP or UDP header after it.
    pub fn finish(&mut self, packet: &mut [u8], protocol: u8, port: u16) {
        let (round, turn) = (self.index / SOURCE_PORTS, self.index % SOURCE_PORTS);
        let port = self.hosts.port.unwrap_or(port.wrapping_add((2 * round) as u16));
        let transport = &mut packet[self.ip_len()..];
        set_u16(transport, udp::SOURCE_PORT, FIRST_PORT + 2 * turn as u16);
        set_u16(transport, udp::DESTINATION_PORT, port);
        self.write_ip(packet, protocol);
        fill_transport_checksum(packet);
    }

    /// Moves on to new ports, as for a new call.
    pub(super) fn renew(&mut self) {
        self.index += SOURCE_PORTS;
    }

    pub(super) fn write_ip(&mut self, packet: &mut [u8], protocol: u8) {
        let len = packet.len();
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (self.hosts.source, self.hosts.destination) {
            let header = &mut packet[..ipv4::HEADER_LEN];
            self.id = self.id.wrapping_add(1);
            header[ipv4::VERSION_IHL] = ipv4::NO_OPTIONS;
            header[ipv4::TOS] = self.traffic_class;
            set_u16(header, ipv4::TOTAL_LEN, len as u16);
            set_u16(header, ipv4::ID, self.id);
            set_u16(header, ipv4::FLAGS_OFFSET, ipv4::DONT_FRAGMENT);
            header[ipv4::TTL] = HOP_LIMIT;
            header[ipv4::PROTOCOL] = protocol;
            header[ipv4::SOURCE].copy_from_slice(&source.octets());
            header[ipv4::DESTINATION].copy_from_slice(&destination.octets());
            ipv4::fill_checksum(header);
        } else if let (IpAddr::V6(source), IpAddr::V6(destination)) =
            (self.hosts.source, self.hosts.destination)
        {
            set_u32(packet, ipv6::VERSION_CLASS_FLOW, ipv6::version_class_flow(self.traffic_class, 0));
            set_u16(packet, ipv6::PAYLOAD_LEN, (len - ipv6::HEADER_LEN) as u16);
            packet[ipv6::NEXT_HEADER] = protocol;
            packet[ipv6::HOP_LIMIT] = HOP_LIMIT;
            packet[ipv6::SOURCE].copy_from_slice(&source.octets());
            packet[ipv6::DESTINATION].copy_from_slice(&destination.octets());
        } else {
            panic!("{:?} mixes IP versions", self.hosts);
        }
    }
}

/// Computes the checksum of a TCP or UDP packet. A UDP checksum of zero means none, and stays.
pub fn fill_transport_checksum(packet: &mut [u8]) {
    let Some(ip) = Ip::new(packet) else { return };
    let (source, destination, transport) = (ip.source(), ip.destination(), ip.transport());
    let (protocol, len, start) =
        (transport.protocol, transport.bytes.len(), packet.len() - transport.bytes.len());
    let bytes = &mut packet[start..];
    if protocol == protocol::UDP && len >= udp::HEADER_LEN && bytes[udp::CHECKSUM] != [0, 0] {
        udp::fill_checksum(source, destination, bytes);
    } else if protocol == protocol::TCP && len >= tcp::HEADER_LEN {
        set_u16(bytes, tcp::CHECKSUM, 0);
        set_u16(
            bytes,
            tcp::CHECKSUM,
            Sum::pseudo_header(source, destination, protocol, len).bytes(bytes).finish(),
        );
    }
}
