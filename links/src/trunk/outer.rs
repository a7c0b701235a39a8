//! The outer headers around a trunk's frames.

use std::net::{IpAddr, SocketAddr};

use slimwire_codecs::packet::{Ip, checksum, get_u16, ipv4, protocol, set_u16};

use super::crc;
use super::settings::Encapsulation;
use crate::{Datagram, ETHERNET_CARRIER, Envelope, IpHeader};

/// The protocol of `encapsulation = "ip"`. RFC 3692 sets it aside for experiments.
pub const IP_PROTOCOL: u8 = 253;
/// The room to leave in front of a frame.
pub(super) const HEADROOM: usize = Envelope::HEADROOM;
/// Ethernet pads short frames, so there a length field comes first.
const LENGTH_LEN: usize = 2;
/// A lane with a source port of its own uses this plus its number.
const LANE_PORTS: u16 = 49_152;

/// Where a lane's frames go.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outer {
    pub(super) encapsulation: Encapsulation,
    pub(super) source_port: u16,
    pub(super) destination: SocketAddr,
    pub(super) traffic_class: u8,
    pub(super) dont_fragment: bool,
}

impl Outer {
    /// The length of the headers.
    #[inline]
    pub(super) fn len(&self) -> usize {
        match self.encapsulation {
            Encapsulation::Udp => Envelope::len_for(self.destination.ip()),
            Encapsulation::Ip => IpHeader::len_for(self.destination.ip()),
            Encapsulation::Ethernet => IpHeader::len_for(self.destination.ip()) + LENGTH_LEN,
        }
    }

    /// How much of that is sent, after any Ethernet header.
    pub(super) fn wire_len(&self) -> usize {
        if self.encapsulation == Encapsulation::Ethernet { LENGTH_LEN } else { self.len() }
    }

    /// Writes the headers in front of the frame, which is `buffer[HEADROOM..]`, and returns the packet.
    pub(super) fn wrap<'a>(&self, source: IpAddr, ecn: u8, id: u16, buffer: &'a mut [u8]) -> &'a [u8] {
        let (traffic_class, destination) = (self.traffic_class | ecn, self.destination);
        let packet = if self.encapsulation == Encapsulation::Udp {
            let source = SocketAddr::new(source, self.source_port);
            Envelope { source, destination, traffic_class, id, checksum: false }.seal(buffer)
        } else {
            let protocol =
                if self.encapsulation == Encapsulation::Ip { IP_PROTOCOL } else { ETHERNET_CARRIER };
            set_u16(buffer, HEADROOM - LENGTH_LEN..HEADROOM, (buffer.len() - HEADROOM) as u16);
            let packet = &mut buffer[HEADROOM - self.len()..];
            IpHeader { source, destination: destination.ip(), protocol, traffic_class, id }.write(packet);
            packet
        };
        if self.dont_fragment && source.is_ipv4() {
            set_u16(packet, ipv4::FLAGS_OFFSET, ipv4::DONT_FRAGMENT);
            let sum = checksum::update(get_u16(packet, ipv4::CHECKSUM), 0, ipv4::DONT_FRAGMENT);
            set_u16(packet, ipv4::CHECKSUM, sum);
        }
        packet
    }

    /// The [`address_digest`] of what is sent from `source`.
    pub(super) fn address_digest(&self, source: IpAddr) -> u32 {
        let has_ports = self.encapsulation == Encapsulation::Udp;
        let ports = if has_ports { [self.source_port, self.destination.port()] } else { [0; 2] };
        address_digest([source, self.destination.ip()], ports)
    }
}

pub(super) fn lane_port(lane: usize) -> u16 {
    LANE_PORTS + lane as u16
}

/// A frame, taken out of its outer headers.
#[derive(Clone, Copy)]
pub(super) struct Unwrapped<'a> {
    pub(super) frame: &'a [u8],
    pub(super) ip: Ip<'a>,
    /// The source and destination ports, or zeros.
    pub(super) ports: [u16; 2],
}

impl<'a> Unwrapped<'a> {
    #[inline]
    pub(super) fn new(ip: Ip<'a>) -> Option<Self> {
        let transport = ip.transport();
        let frame = match transport.protocol {
            protocol::UDP => {
                let Datagram { source, destination, payload, .. } = Datagram::open(ip)?;
                return Some(Self { frame: payload, ip, ports: [source.port(), destination.port()] });
            }
            IP_PROTOCOL => transport.bytes,
            ETHERNET_CARRIER => {
                let (len, padded) = transport.bytes.split_first_chunk::<LENGTH_LEN>()?;
                padded.get(..u16::from_be_bytes(*len).into())?
            }
            _ => return None,
        };
        Some(Self { frame, ip, ports: [0; 2] })
    }

    pub(super) fn address_digest(&self) -> u32 {
        address_digest([self.ip.source(), self.ip.destination()], self.ports)
    }
}

/// Both ends compute this over a keepalive's source and destination. It differs if there is a NAT between them.
fn address_digest(addresses: [IpAddr; 2], ports: [u16; 2]) -> u32 {
    addresses.into_iter().zip(ports).fold(0, |digest, (address, port)| {
        let digest = match address {
            IpAddr::V4(address) => crc::append(digest, &address.octets()),
            IpAddr::V6(address) => crc::append(digest, &address.octets()),
        };
        crc::append(digest, &port.to_be_bytes())
    })
}
