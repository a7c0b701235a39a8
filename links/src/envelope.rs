//! The outer IP and UDP headers of what a link puts on the wire.

use std::net::{IpAddr, SocketAddr};

use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{Ip, Udp, ipv4, ipv6, protocol, set_u16, set_u32, udp};

const HOP_LIMIT: u8 = 64;

/// A link that sends straight over Ethernet exchanges IP packets of this protocol with the dataplane, as every other
/// link does. The dataplane swaps the IP header for [`ETHERTYPE`] on the way out, and makes one up on the way in.
pub const ETHERNET_CARRIER: u8 = 254;
/// IEEE 802's first EtherType for local experiments.
pub const ETHERTYPE: u16 = 0x88b5;

/// The bytes that a link's packet takes on the wire, after any Ethernet header.
#[inline]
pub fn wire_len(packet: &[u8]) -> usize {
    match Ip::new(packet) {
        Some(Ip::V4(ip)) if ip.protocol() == ETHERNET_CARRIER => ip.payload().len(),
        Some(Ip::V6(ip)) if ip.next_header() == ETHERNET_CARRIER => ip.payload().len(),
        _ => packet.len(),
    }
}

/// An IP header of our own. Both addresses are of one version.
#[derive(Clone, Copy, Debug)]
pub struct IpHeader {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub traffic_class: u8,
    /// The IPv4 identification. DF is clear, so it should differ from packet to packet.
    pub id: u16,
}

impl IpHeader {
    /// The length of a header for this address.
    pub fn len_for(address: IpAddr) -> usize {
        if address.is_ipv4() { ipv4::HEADER_LEN } else { ipv6::HEADER_LEN }
    }

    /// Writes the header over the start of `packet`, which already holds the payload after it.
    pub fn write(&self, packet: &mut [u8]) {
        let len = packet.len();
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (self.source, self.destination) {
            let header = &mut packet[..ipv4::HEADER_LEN];
            header[ipv4::VERSION_IHL] = ipv4::NO_OPTIONS;
            header[ipv4::TOS] = self.traffic_class;
            set_u16(header, ipv4::TOTAL_LEN, len as u16);
            set_u16(header, ipv4::ID, self.id);
            set_u16(header, ipv4::FLAGS_OFFSET, 0);
            header[ipv4::TTL] = HOP_LIMIT;
            header[ipv4::PROTOCOL] = self.protocol;
            header[ipv4::SOURCE].copy_from_slice(&source.octets());
            header[ipv4::DESTINATION].copy_from_slice(&destination.octets());
            ipv4::fill_checksum(header);
        } else {
            let octets = |address| match address {
                IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                IpAddr::V6(address) => address.octets(),
            };
            set_u32(packet, ipv6::VERSION_CLASS_FLOW, ipv6::version_class_flow(self.traffic_class, 0));
            set_u16(packet, ipv6::PAYLOAD_LEN, (len - ipv6::HEADER_LEN) as u16);
            packet[ipv6::NEXT_HEADER] = self.protocol;
            packet[ipv6::HOP_LIMIT] = HOP_LIMIT;
            packet[ipv6::SOURCE].copy_from_slice(&octets(self.source));
            packet[ipv6::DESTINATION].copy_from_slice(&octets(self.destination));
        }
    }
}

/// The IP and UDP headers around a payload.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub traffic_class: u8,
    /// See [`IpHeader::id`].
    pub id: u16,
    /// Whether to fill in the UDP checksum over IPv4. IPv6 always has one.
    pub checksum: bool,
}

impl Envelope {
    /// The room to leave in front of a payload.
    pub const HEADROOM: usize = ipv6::HEADER_LEN + udp::HEADER_LEN;

    /// The length of the headers for this address.
    pub fn len_for(address: IpAddr) -> usize {
        IpHeader::len_for(address) + udp::HEADER_LEN
    }

    /// Writes the headers in front of the payload, which is `buffer[HEADROOM..]`, and returns the packet.
    pub fn seal<'a>(&self, buffer: &'a mut [u8]) -> &'a mut [u8] {
        let (source, destination) = (self.source.ip(), self.destination.ip());
        let packet = &mut buffer[Self::HEADROOM - Self::len_for(destination)..];
        let datagram = &mut packet[IpHeader::len_for(destination)..];
        set_u16(datagram, udp::SOURCE_PORT, self.source.port());
        set_u16(datagram, udp::DESTINATION_PORT, self.destination.port());
        set_u16(datagram, udp::LENGTH, datagram.len() as u16);
        if self.checksum || destination.is_ipv6() {
            udp::fill_checksum(source, destination, datagram);
        } else {
            set_u16(datagram, udp::CHECKSUM, 0);
        }
        let Self { traffic_class, id, .. } = *self;
        IpHeader { source, destination, protocol: protocol::UDP, traffic_class, id }.write(packet);
        packet
    }
}

/// A UDP datagram taken out of its envelope.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: &'a [u8],
    whole: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// The datagram in a packet, if it holds a whole one.
    #[inline]
    pub fn open(ip: Ip<'a>) -> Option<Self> {
        let transport = ip.transport();
        let header = Udp::new(transport.bytes).filter(|_| transport.protocol == protocol::UDP)?;
        let whole = transport.bytes.get(..header.length())?;
        Some(Self {
            source: SocketAddr::new(ip.source(), header.source_port()),
            destination: SocketAddr::new(ip.destination(), header.destination_port()),
            payload: whole.get(udp::HEADER_LEN..)?,
            whole,
        })
    }

    /// Whether the checksum is right or absent. Nothing before the lane has checked it.
    pub fn is_intact(&self) -> bool {
        let sum =
            Sum::pseudo_header(self.source.ip(), self.destination.ip(), protocol::UDP, self.whole.len());
        self.whole[udp::CHECKSUM] == [0, 0] || sum.bytes(self.whole).finish() == 0
    }
}
