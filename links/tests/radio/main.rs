//! A radio link with scripted radios and RPL nodes, in virtual time.

#![allow(clippy::unwrap_used, clippy::panic, reason = "these are tests")]

#[path = "../peers/mod.rs"]
mod peers;
mod radios;
mod restarts;
mod rpl;
mod security;

use std::net::Ipv6Addr;
use std::task::Waker;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::{Ipv6, ipv6};
use slimwire_links::Path;
use slimwire_links::offline::{Endpoint, Event, Sink};
use slimwire_links::radio::{Attachment, Mode, NodeInfo, Radio, RadioLane, Rpl, Settings};
use slimwire_links::stream::{self, Connector, DeviceEnd, FlowControl};

use self::peers::disk::Disk;
use self::peers::firmware::{Firmware, Kind};
use self::peers::mesh::{Mesh, PREFIX};
use self::peers::packets::udp;

const SERVER: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0x5e);
const ROOT: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 6, 0, 0, 0, 0, 1);
const ROOT_MAC: Address = Address::Long(0x0200_0000_0000_0001);
const FIRST_EUI: u64 = 0x0212_4b00_0000_1000;
const BOTH_MODES: [Mode; 2] = [Mode::Storing, Mode::NonStoring];

fn settings(kind: Kind, mode: Mode) -> Settings {
    let device = stream::Settings {
        device: "/dev/radio".parse().unwrap(),
        speed: None,
        flow_control: FlowControl::None,
    };
    let radio = if kind == Kind::Spinel { Attachment::Spinel(device) } else { Attachment::Slip(device) };
    let defaults = Settings::new(Vec::new(), vec![PREFIX.parse().unwrap()], || 1);
    Settings { radios: vec![radio], rpl: Some(Rpl::new(mode)), mac: ROOT_MAC, channel: 15, ..defaults }
}

#[derive(Default)]
struct Seen {
    delivered: Vec<Vec<u8>>,
    for_host: Vec<Vec<u8>>,
    transmitted: Vec<Vec<u8>>,
}

impl Seen {
    fn sink(&mut self) -> impl Sink {
        |_, event: Event| match event {
            Event::Delivered(packet) => self.delivered.push(packet.to_vec()),
            Event::GivenToHost(packet) => self.for_host.push(packet.to_vec()),
            Event::Transmitted(packet) | Event::Bypassed(packet) => self.transmitted.push(packet.to_vec()),
        }
    }
}

/// A link with one radio, and the nodes around that.
struct Lab {
    settings: Settings,
    link: Endpoint,
    disk: Disk,
    port: Connector,
    device: Option<DeviceEnd>,
    is_plugged_in: bool,
    firmware: Firmware,
    mesh: Mesh,
    now: Time,
    seen: Seen,
}

impl Lab {
    fn new(settings: Settings, mesh: Mesh) -> Self {
        let is_slip = matches!(settings.radios.first(), Some(Attachment::Slip(_)));
        let (disk, firmware) =
            (Disk::default(), Firmware::new(if is_slip { Kind::Slip } else { Kind::Spinel }));
        let (link, port) = Self::open(&settings, &disk);
        let (now, seen) = (Time::from_nanos(1), Seen::default());
        Self { settings, link, disk, port, device: None, is_plugged_in: true, firmware, mesh, now, seen }
    }

    fn open(settings: &Settings, disk: &Disk) -> (Endpoint, Connector) {
        let port = Connector::new(Waker::noop().clone());
        let radio = Radio::new(settings.clone()).with_driver(port.clone()).with_storage(disk.clone());
        (Endpoint::new(radio, Path { source: [192, 0, 2, 1].into(), mtu: 1500 }, 1), port)
    }

    /// A chain of nodes that have all joined, through a Spinel radio.
    fn chain(mode: Mode, len: usize) -> Self {
        Self::new(settings(Kind::Spinel, mode), Mesh::chain(FIRST_EUI, len)).joined()
    }

    #[track_caller]
    fn joined(mut self) -> Self {
        self.run(3);
        assert!(self.mesh.has_joined(), "{:?}", self.drops());
        self
    }

    /// Starts the link again without closing it, as after a crash.
    fn crash(&mut self) {
        (self.link, self.port) = Self::open(&self.settings, &self.disk);
        self.device = None;
    }

    fn reconfigure(&mut self, settings: Settings) {
        assert!(self.link.reconfigure(self.now, &Radio::new(settings.clone()), &mut self.seen.sink()));
        self.settings = settings;
    }

    fn run(&mut self, seconds: u64) {
        for _ in 0..10 * seconds {
            self.now = self.now + Duration::from_millis(100);
            self.device.take_if(|device| device.is_hung_up() || !self.is_plugged_in);
            if self.is_plugged_in && self.device.is_none() {
                self.device = Some(self.port.connect());
            }
            while self.exchange() {}
        }
    }

    /// Moves bytes and frames once in each direction, and returns whether there were any.
    fn exchange(&mut self) -> bool {
        self.link.wake(self.now, &mut self.seen.sink());
        assert!(self.link.deadline() > self.now, "a worker would spin");
        let Some(device) = &mut self.device else { return false };
        let mut bytes = Vec::new();
        while !device.write_to(&mut bytes).unwrap() {}
        self.firmware.take(&bytes);
        self.firmware.air.drain(..).for_each(|frame| self.mesh.hear(&frame));
        self.mesh.outbox.drain(..).for_each(|frame| self.firmware.hear(&frame));
        let len = device.read_from(&self.firmware.output[..]).unwrap();
        self.firmware.output.drain(..len);
        len + bytes.len() > 0
    }

    fn send_down(&mut self, packet: &[u8]) {
        self.link.send(self.now, packet, &mut self.seen.sink());
        self.run(1);
    }

    /// Whether a packet from the LAN reaches a node, unchanged but for its hop limit.
    fn reaches(&mut self, node: usize, len: usize) -> bool {
        let packet = udp(SERVER, self.mesh.address(node), len);
        self.send_down(&packet);
        are_alike(&std::mem::take(&mut self.mesh.received), &packet)
    }

    /// The same from a node to the LAN.
    fn hears(&mut self, node: usize, len: usize) -> bool {
        let packet = udp(self.mesh.address(node), SERVER, len);
        self.mesh.send(node, &packet);
        self.run(1);
        are_alike(&std::mem::take(&mut self.seen.delivered), &packet)
    }

    fn lane(&mut self) -> &mut RadioLane {
        self.link.lane(0).as_radio().unwrap()
    }

    fn nodes(&mut self) -> Vec<NodeInfo> {
        let now = self.now;
        self.lane().nodes(now, None, 255)
    }

    fn drops(&self) -> Vec<(&'static str, u64)> {
        self.link.totals().drops.into_iter().collect()
    }

    fn events(&self, name: &str) -> u64 {
        self.link.totals().events.get(name).copied().unwrap_or(0)
    }
}

fn are_alike(arrived: &[Vec<u8>], sent: &[u8]) -> bool {
    let rest = |packet: &[u8]| [&packet[..ipv6::HOP_LIMIT], &packet[ipv6::HOP_LIMIT + 1..]].concat();
    matches!(arrived, [packet] if rest(packet) == rest(sent))
}

/// The first two bytes after the IPv6 header, which are the type and code of an ICMPv6 message.
fn icmp_kind(packet: &[u8]) -> [u8; 2] {
    *Ipv6::new(packet).unwrap().payload().first_chunk().unwrap()
}
