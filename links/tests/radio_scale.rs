//! 10,000 sensors behind 100 gateways, in virtual time. It is a crate of its own because it weighs the heap.

use std::alloc::System;
use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::{ContextId, zep};
use slimwire_codecs::packet::Ip;
use slimwire_links::offline::{Endpoint, Event, Sink};
use slimwire_links::radio::simulation::{Gateway, Reaction, Site};
use slimwire_links::radio::{Radio, Settings};
use slimwire_links::{Envelope, Path};

#[global_allocator]
static HEAP: cap::Cap<System> = cap::Cap::new(System, usize::MAX);

const GATEWAYS: u8 = 100;
const SENSORS_EACH: u64 = 100;
const SENSORS: usize = GATEWAYS as usize * SENSORS_EACH as usize;
const ROUTER: [u8; 4] = [192, 0, 2, 254];
const SERVER: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 1);

struct World {
    link: Endpoint,
    sites: Vec<Site>,
    now: Time,
    queues: Queues,
}

#[derive(Default)]
struct Queues {
    for_gateways: VecDeque<Vec<u8>>,
    arrived: Vec<Vec<u8>>,
}

impl Queues {
    fn sink(&mut self) -> impl Sink {
        |_, event: Event| match event {
            Event::Transmitted(packet) => self.for_gateways.push_back(packet.to_vec()),
            Event::Delivered(packet) => self.arrived.push(packet.to_vec()),
            Event::GivenToHost(packet) => panic!("an error went to the host: {packet:02x?}"),
            Event::Bypassed(_) => panic!("a radio link has no plain route"),
        }
    }
}

impl World {
    fn new() -> Self {
        let hosts: Vec<IpAddr> = (0..GATEWAYS).map(|host| [192, 0, 2, host].into()).collect();
        let prefix = "2001:db8:6::/64".parse().unwrap();
        let mut settings = Settings::new(hosts.clone(), vec![prefix], || 1);
        settings.contexts.insert(ContextId::default(), prefix);
        let site = |(host, number): (IpAddr, u64)| {
            let gateway = Gateway::new((host, 4000).into(), (ROUTER, zep::PORT).into(), settings.pan);
            Site::new(gateway, (0..SENSORS_EACH).map(|sensor| 0x0212_4b00_0000_0000 | number << 16 | sensor))
        };
        let sites = hosts.into_iter().zip(0..).map(site).collect();
        let link = Endpoint::new(Radio::new(settings), Path { source: ROUTER.into(), mtu: 1500 }, 1);
        Self { link, sites, now: Time::from_nanos(1), queues: Queues::default() }
    }

    fn carry_up(&mut self, packets: Vec<Vec<u8>>) {
        packets.iter().for_each(|packet| self.link.receive(self.now, packet, &mut self.queues.sink()));
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now = self.now + Duration::from_millis(1);
            self.link.advance(self.now, &mut self.queues.sink());
            while let Some(packet) = self.queues.for_gateways.pop_front() {
                let IpAddr::V4(host) = Ip::new(&packet).unwrap().destination() else { unreachable!() };
                match self.sites[usize::from(host.octets()[3])].receive(self.now, &packet) {
                    Reaction::Replies(replies) => self.carry_up(replies),
                    Reaction::Received(packet) => self.queues.arrived.push(packet),
                }
            }
        }
    }
}

fn udp(source: Ipv6Addr, destination: Ipv6Addr, len: usize) -> Vec<u8> {
    let [source, destination] = [source, destination].map(|address| SocketAddr::from((address, 5683)));
    Envelope { source, destination, traffic_class: 0, id: 0, checksum: true }.seal(&mut vec![7; len]).to_vec()
}

#[test]
fn ten_thousand_sensors_register_at_once_and_lose_nothing() {
    let mut world = World::new();
    let solicitations = world.sites.iter_mut().flat_map(Site::solicit).collect();
    world.carry_up(solicitations);
    world.run(Duration::from_secs(2));
    let addresses =
        |(number, site): (usize, &Site)| site.registered().map(|it| (number, it)).collect::<Vec<_>>();
    let sensors: Vec<_> = world.sites.iter().enumerate().flat_map(addresses).collect();
    assert_eq!(sensors.len(), SENSORS);

    let mut sent = BTreeSet::new();
    for len in [60, 200] {
        for &(site, sensor) in &sensors {
            let (up, down) = (udp(sensor, SERVER, len), udp(SERVER, sensor, len));
            let frames = world.sites[site].send(&up);
            world.carry_up(frames);
            world.link.send(world.now, &down, &mut world.queues.sink());
            sent.extend([up, down]);
        }
        world.run(Duration::from_secs(2));
    }
    let World { link, queues: Queues { mut arrived, .. }, .. } = world;
    arrived.sort();
    assert_eq!(arrived.len(), 4 * SENSORS);
    assert!(arrived.iter().eq(&sent));
    let totals = link.totals();
    assert_eq!((totals.drops.len(), totals.gauges["nodes"], totals.gauges["gateways"]), (0, 10_000, 100));

    let with_link = HEAP.allocated();
    drop(link);
    let per_node = (with_link - HEAP.allocated()) / SENSORS;
    println!("{per_node} bytes a node");
    assert!((100..1_000).contains(&per_node), "{per_node} bytes a node");
}
