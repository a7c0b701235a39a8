mod contexts;
mod discovery;
mod frames;
mod routing;

use std::net::{Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{Address, Frame};
use slimwire_codecs::lowpan::{self, Ends};
use slimwire_codecs::packet::{Ipv6, ipv6};

use super::builder::IcmpBuilder;
use super::nd::{self, Icmp, Options, Registration, kind, option, status};
use super::simulation::{Gateway, registration, router_solicitation};
use super::{NodeInfo, Radio, Settings, VERSIONS_PER_CHANGE};
use crate::offline::{Endpoint, Event, Sink};
use crate::{Envelope, Path};

const PAN: u16 = 0x23;
const PREFIX: &str = "2001:db8:6::/64";
const ALICE: u64 = 0x0200_0000_0000_00a1;
const BOB: u64 = 0x0200_0000_0000_00b0;
const ROUTER: Address = Address::Long(0x0200_0000_0000_0001);
const ROUTER_LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
const ROUTER_ADDRESS: Ipv6Addr = in_prefix(1);
const SERVER: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0x5e);
/// The host's own address on the LAN.
const HOST: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 1);
const SECOND: Duration = Duration::from_secs(1);

const fn in_prefix(iid: u64) -> Ipv6Addr {
    Ipv6Addr::from_bits(0x2001_0db8_0006 << 80 | iid as u128)
}

fn address_of(node: u64) -> Ipv6Addr {
    in_prefix(Address::Long(node).iid())
}

fn settings() -> Settings {
    static NEXT_VERSION: AtomicU32 = AtomicU32::new(0x0001_0002);
    let reserve = || NEXT_VERSION.fetch_add(VERSIONS_PER_CHANGE, Relaxed);
    let usual = Settings::new(vec![[192, 0, 2, 9].into()], vec![PREFIX.parse().unwrap()], reserve);
    Settings { mac: ROUTER, contexts: [("0".parse().unwrap(), PREFIX.parse().unwrap())].into(), ..usual }
}

/// A UDP packet of `len` bytes in all.
fn udp(source: Ipv6Addr, destination: Ipv6Addr, len: usize) -> Vec<u8> {
    let (source, destination) = (SocketAddr::from((source, 5683)), SocketAddr::from((destination, 5683)));
    Envelope { source, destination, traffic_class: 0, id: 0, checksum: true }.seal(&mut vec![7; len]).to_vec()
}

fn ping(source: Ipv6Addr, destination: Ipv6Addr) -> Vec<u8> {
    IcmpBuilder::new(kind::ECHO_REQUEST).put(b"\0\x01\0\x02ping").finish(source, destination).to_vec()
}

/// The destination, type and code of an ICMPv6 packet.
fn summary(packet: &[u8]) -> (Ipv6Addr, u8, u8) {
    let ip = Ipv6::new(packet).unwrap();
    (ip.destination(), ip.payload()[0], ip.payload()[1])
}

fn options(packet: &[u8]) -> Options<'_> {
    match Icmp::parse(Ipv6::new(packet).unwrap()) {
        Ok(Some(Icmp::RouterAdvertisement { options } | Icmp::NeighborAdvertisement { options, .. })) => {
            options
        }
        other => panic!("no advertisement: {other:?}"),
    }
}

/// A packet that went out on the air.
#[derive(Debug, PartialEq)]
struct Sent {
    gateway: usize,
    to: Address,
    packet: Vec<u8>,
}

#[derive(Default)]
struct Seen {
    wire: Vec<(Time, Vec<u8>)>,
    delivered: Vec<Vec<u8>>,
    for_host: Vec<Vec<u8>>,
}

impl Seen {
    fn sink(&mut self) -> impl Sink {
        |now, event: Event| match event {
            Event::Transmitted(packet) | Event::Bypassed(packet) => self.wire.push((now, packet.to_vec())),
            Event::Delivered(packet) => self.delivered.push(packet.to_vec()),
            Event::GivenToHost(packet) => self.for_host.push(packet.to_vec()),
        }
    }
}

/// A radio link with two gateways on one host.
struct Lab {
    link: Endpoint,
    gateways: [Gateway; 2],
    now: Time,
    seen: Seen,
}

impl Lab {
    fn new() -> Self {
        Self::with(settings())
    }

    fn with(settings: Settings) -> Self {
        let gateways = [4000, 4001].map(|port| {
            let mut gateway =
                Gateway::new(([192, 0, 2, 9], port).into(), "192.0.2.1:17754".parse().unwrap(), PAN);
            for (&id, &prefix) in &settings.contexts {
                gateway.config.contexts.insert_decompress_only(id, prefix);
            }
            gateway
        });
        let link = Endpoint::new(Radio::new(settings), Path { source: HOST.into(), mtu: 1500 }, 1);
        Self { link, gateways, now: Time::ZERO + SECOND, seen: Seen::default() }
    }

    fn arrive(&mut self, packet: &[u8]) {
        self.link.receive(self.now, packet, &mut self.seen.sink());
    }

    fn hear(&mut self, gateway: usize, frame: &[u8]) {
        let packet = self.gateways[gateway].wrap(frame);
        self.arrive(&packet);
    }

    fn send_up_as(&mut self, gateway: usize, source: Address, packet: &[u8]) {
        let packets = self.gateways[gateway].send(Ends { source, destination: ROUTER }, packet);
        packets.iter().for_each(|packet| self.arrive(packet));
    }

    fn send_up(&mut self, node: u64, packet: &[u8]) {
        self.send_up_as(0, Address::Long(node), packet);
    }

    fn send_down(&mut self, packet: &[u8]) {
        self.link.send(self.now, packet, &mut self.seen.sink());
    }

    fn reconfigure(&mut self, settings: Settings) {
        assert!(self.link.reconfigure(self.now, &Radio::new(settings), &mut self.seen.sink()));
    }

    /// Lets time pass, and returns the IP packets for gateways since the last call.
    fn wire(&mut self, wait: Duration) -> Vec<(Time, Vec<u8>)> {
        self.now = self.now + wait;
        self.link.advance(self.now, &mut self.seen.sink());
        std::mem::take(&mut self.seen.wire)
    }

    fn air(&mut self, wait: Duration) -> Vec<Sent> {
        let mut sent = Vec::new();
        for (time, packet) in self.wire(wait) {
            for (gateway, radio) in self.gateways.iter_mut().enumerate() {
                sent.extend(radio.receive(time, &packet).map(|(ends, packet)| Sent {
                    gateway,
                    to: ends.destination,
                    packet,
                }));
            }
        }
        sent
    }

    #[track_caller]
    fn answer(&mut self) -> Sent {
        let [answer] = self.air(SECOND).try_into().unwrap();
        answer
    }

    /// The payload of the only frame that is sent.
    #[track_caller]
    fn payload(&mut self) -> Vec<u8> {
        let [(_, packet)] = self.wire(SECOND).try_into().unwrap();
        Frame::parse(self.gateways[0].unwrap(&packet).unwrap()).unwrap().payload.to_vec()
    }

    #[track_caller]
    fn solicit(&mut self, node: u64) -> Vec<u8> {
        self.send_up(node, &router_solicitation(Address::Long(node)));
        self.answer().packet
    }

    /// Returns the status.
    #[track_caller]
    fn register(&mut self, node: u64, address: Ipv6Addr, minutes: u16) -> u8 {
        self.send_up(node, &registration(address, node, minutes, ROUTER_LINK_LOCAL));
        options(&self.answer().packet).registration().unwrap().status
    }

    #[track_caller]
    fn join(&mut self, node: u64) {
        self.solicit(node);
        assert_eq!(self.register(node, address_of(node), 600), status::SUCCESS);
    }

    fn drops(&self) -> Vec<(&'static str, u64)> {
        self.link.totals().drops.into_iter().collect()
    }

    fn nodes(&mut self) -> Vec<NodeInfo> {
        self.link.lane(0).as_radio().unwrap().nodes(self.now, None, 100)
    }
}
