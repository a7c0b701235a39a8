//! A gateway with sensors behind it, without sockets or a clock: for the demo, and for tests.

use std::collections::BTreeMap;
use std::net::{Ipv6Addr, SocketAddr};

use ipnet::Ipv6Net;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{Address, Frame};
use slimwire_codecs::lowpan::{
    self, Compressor, Config, ContextId, Decompressor, Ends, MAX_DATAGRAM_LEN, zep,
};
use slimwire_codecs::packet::{Ip, Ipv6};

use super::builder::IcmpBuilder;
use super::nd::{self, Icmp, Options, Registration, kind, option, status};
use crate::{Datagram, Envelope};

const CHANNEL: u8 = 26;
const REGISTRATION_MINUTES: u16 = 24 * 60;

/// A ZEP gateway. One compressor and one decompressor serve all the nodes behind it.
pub struct Gateway {
    pub address: SocketAddr,
    pub router: SocketAddr,
    pub pan: u16,
    /// What its nodes compress and restore with.
    pub config: Config,
    /// The bytes of all its frames, in both directions.
    pub air_bytes: u64,
    compressor: Compressor,
    decompressor: Decompressor,
}

impl Gateway {
    pub fn new(address: SocketAddr, router: SocketAddr, pan: u16) -> Self {
        let (config, compressor, decompressor) = Default::default();
        Self { address, router, pan, config, air_bytes: 0, compressor, decompressor }
    }

    /// The IP packets that carry a node's packet to the router.
    pub fn send(&mut self, ends: Ends, packet: &[u8]) -> Vec<Vec<u8>> {
        let frames = self.frames(&lowpan::Envelope::new(self.pan, ends), packet);
        frames.iter().map(|frame| self.wrap(frame)).collect()
    }

    /// The frames of a node's packet; none if it is not IPv6, or too long.
    pub fn frames(&mut self, envelope: &lowpan::Envelope, packet: &[u8]) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        _ = self.compressor.compress(&self.config, envelope, packet, |frame| frames.push(frame.to_vec()));
        frames
    }

    /// The IP packet that carries a frame, which ends in its FCS, to the router.
    pub fn wrap(&mut self, frame: &[u8]) -> Vec<u8> {
        self.air_bytes += frame.len() as u64;
        let mut buffer = vec![0; Envelope::HEADROOM + zep::MAX_HEADER_LEN + frame.len()];
        zep::write(zep::Version::V2, CHANNEL, 0, frame, &mut buffer[Envelope::HEADROOM..]);
        let (source, destination) = (self.address, self.router);
        Envelope { source, destination, traffic_class: 0, id: 0, checksum: true }.seal(&mut buffer).to_vec()
    }

    /// The frame, without its FCS, in an IP packet that the router sent to this gateway.
    pub fn unwrap<'a>(&self, packet: &'a [u8]) -> Option<&'a [u8]> {
        let datagram = Datagram::open(Ip::trimmed(packet)?).filter(|it| it.destination == self.address)?;
        match zep::Message::parse(datagram.payload) {
            Ok(zep::Message::Data(data)) if datagram.is_intact() => Some(data.frame),
            _ => None,
        }
    }

    /// Takes an IP packet from the router, and returns the packet for a node that it completes.
    pub fn receive(&mut self, now: Time, packet: &[u8]) -> Option<(Ends, Vec<u8>)> {
        let frame = self.unwrap(packet)?;
        self.air_bytes += (frame.len() + lowpan::mac::FCS_LEN) as u64;
        let (frame, mut packet) = (Frame::parse(frame).ok()?, [0; MAX_DATAGRAM_LEN]);
        let datagram = self.decompressor.decompress(&self.config, now, &frame, &mut packet).ok()??;
        Some((frame.ends, packet[..datagram.len].to_vec()))
    }
}

/// A gateway whose sensors find the router, take an address from its advertisement and register it.
pub struct Site {
    pub gateway: Gateway,
    /// Each sensor's EUI-64, and its address once it has registered.
    sensors: BTreeMap<u64, Option<Ipv6Addr>>,
    router: Address,
}

/// The effect of a packet from the router.
pub enum Reaction {
    /// IP packets for the router, if any.
    Replies(Vec<Vec<u8>>),
    /// A sensor received this.
    Received(Vec<u8>),
}

impl Site {
    pub fn new(gateway: Gateway, sensors: impl IntoIterator<Item = u64>) -> Self {
        Self {
            gateway,
            sensors: sensors.into_iter().map(|eui| (eui, None)).collect(),
            router: Address::BROADCAST,
        }
    }

    pub fn registered(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.sensors.values().flatten().copied()
    }

    /// The IP packets in which the sensors that have not registered look for a router.
    pub fn solicit(&mut self) -> Vec<Vec<u8>> {
        let unregistered = self.sensors.iter().filter(|(_, address)| address.is_none());
        let solicit = |(&eui, _)| {
            let ends = Ends { source: Address::Long(eui), destination: Address::BROADCAST };
            self.gateway.send(ends, &router_solicitation(ends.source))
        };
        unregistered.flat_map(solicit).collect()
    }

    /// The IP packets that carry `packet` to the router, from the sensor whose address is its source.
    pub fn send(&mut self, packet: &[u8]) -> Vec<Vec<u8>> {
        let Some(ip) = Ipv6::new(packet) else { return Vec::new() };
        self.gateway.send(Ends { source: Address::of(ip.source()), destination: self.router }, packet)
    }

    pub fn receive(&mut self, now: Time, packet: &[u8]) -> Reaction {
        let Some((ends, packet)) = self.gateway.receive(now, packet) else {
            return Reaction::Replies(Vec::new());
        };
        let message = Ipv6::new(&packet).and_then(|ip| Some((ip, Icmp::parse(ip).ok()??)));
        let sensor = match ends.destination {
            Address::Long(eui) => {
                self.sensors.get_mut(&eui).filter(|address| address.is_none()).map(|it| (eui, it))
            }
            Address::Short(_) => None,
        };
        let request = match (message, sensor) {
            (Some((_, Icmp::RouterAdvertisement { options })), sensor) => {
                self.router = ends.source;
                self.gateway.config.contexts = advertised_contexts(options);
                sensor.zip(advertised_prefix(options)).map(|((owner, _), prefix)| {
                    let address = prefix | Ipv6Addr::from_bits(Address::Long(owner).iid().into());
                    registration(address, owner, REGISTRATION_MINUTES, self.router.link_local())
                })
            }
            (Some((ip, Icmp::NeighborAdvertisement { options, .. })), Some((_, address))) => {
                *address = options
                    .registration()
                    .filter(|it| it.status == status::SUCCESS)
                    .map(|_| ip.destination());
                None
            }
            _ => return Reaction::Received(packet),
        };
        Reaction::Replies(request.map(|request| self.send(&request)).unwrap_or_default())
    }
}

pub(super) fn router_solicitation(mac: Address) -> Vec<u8> {
    let mut builder = IcmpBuilder::new(kind::ROUTER_SOLICITATION);
    builder
        .put(&[0; 4])
        .link_address(option::SOURCE_LINK_ADDRESS, mac)
        .finish(mac.link_local(), nd::ALL_ROUTERS)
        .to_vec()
}

pub(super) fn registration(address: Ipv6Addr, owner: u64, minutes: u16, router: Ipv6Addr) -> Vec<u8> {
    let mut builder = IcmpBuilder::neighbor(kind::NEIGHBOR_SOLICITATION, 0, router);
    builder.link_address(option::SOURCE_LINK_ADDRESS, Address::Long(owner));
    builder
        .registration(Registration { status: status::SUCCESS, minutes, owner })
        .finish(address, router)
        .to_vec()
}

fn advertised_prefix(options: Options) -> Option<Ipv6Addr> {
    options.find(option::PREFIX)?.last_chunk().copied().map(Ipv6Addr::from_octets)
}

fn advertised_contexts(options: Options) -> lowpan::Contexts {
    let mut contexts = lowpan::Contexts::default();
    for (kind, body) in options.iter() {
        let (option::CONTEXT, &[len, flags, _, _, high, low, ref bits @ ..]) = (kind, body) else { continue };
        let octets: [u8; 16] = std::array::from_fn(|at| bits.get(at).copied().unwrap_or(0));
        match (ContextId::new(flags & 0xf), Ipv6Net::new(octets.into(), len)) {
            _ if [high, low] == [0, 0] => {}
            (Some(id), Ok(prefix)) if flags & nd::CONTEXT_COMPRESSES != 0 => contexts.insert(id, prefix),
            (Some(id), Ok(prefix)) => contexts.insert_decompress_only(id, prefix),
            _ => {}
        }
    }
    contexts
}
