//! 10,000 nodes behind 100 gateways, in virtual time. It is a crate of its own because it measures the heap.

mod peers;

use std::alloc::System;
use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::{ContextId, zep};
use slimwire_codecs::packet::{Ip, ipv6};
use slimwire_links::offline::{Endpoint, Event, Sink};
use slimwire_links::radio::simulation::{Gateway, Reaction, Site};
use slimwire_links::radio::{Mode, Radio, Rpl, Settings};
use slimwire_links::{Datagram, Path};

use self::peers::mesh::{Mesh, PAN, PREFIX};
use self::peers::packets::udp;

#[global_allocator]
static HEAP: cap::Cap<System> = cap::Cap::new(System, usize::MAX);

/// The tests take turns, since they share the heap.
static TURN: Mutex<()> = Mutex::new(());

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

#[test]
fn ten_thousand_sensors_register_at_once_and_lose_nothing() {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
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

    assert_small("registered", link);
}

fn assert_small(what: &str, link: Endpoint) {
    let with_link = HEAP.allocated();
    drop(link);
    let per_node = (with_link - HEAP.allocated()) / SENSORS;
    println!("{what}: {per_node} bytes a node");
    assert!((100..1_000).contains(&per_node), "{per_node} bytes a node");
}

/// 100 gateways of one DODAG, each with a tree of 100 nodes.
struct Forest {
    link: Endpoint,
    trees: Vec<(Gateway, Mesh)>,
    now: Time,
    queues: Queues,
}

impl Forest {
    fn new(mode: Mode) -> Self {
        let mut random = fastrand::Rng::with_seed(6550);
        let tree = |host: u8| {
            // The first ten nodes form a chain, and each of the others picks the root or a parent that is not too deep.
            let (mut parents, mut depths) = (Vec::new(), Vec::new());
            for node in 0..SENSORS_EACH as usize {
                let choices = (0..node).filter(|&other| depths[other] < 10).map(Some).chain([None; 4]);
                let parent = if node < 10 {
                    node.checked_sub(1)
                } else {
                    random.choice(choices.collect::<Vec<_>>()).flatten()
                };
                depths.push(parent.map_or(1, |parent| depths[parent] + 1));
                parents.push(parent);
            }
            let gateway = Gateway::new(([192, 0, 2, host], 4000).into(), (ROUTER, zep::PORT).into(), PAN);
            (gateway, Mesh::new(0x0212_4b00_0000_0000 | u64::from(host) << 16, parents))
        };
        let trees: Vec<_> = (0..GATEWAYS).map(tree).collect();
        let hosts = trees.iter().map(|(gateway, _)| gateway.address.ip()).collect();
        let settings = Settings {
            rpl: Some(Rpl::new(mode)),
            ..Settings::new(hosts, vec![PREFIX.parse().unwrap()], || 1)
        };
        let link = Endpoint::new(Radio::new(settings), Path { source: ROUTER.into(), mtu: 1500 }, 1);
        Self { link, trees, now: Time::from_nanos(1), queues: Queues::default() }
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now = self.now + Duration::from_millis(5);
            self.link.advance(self.now, &mut self.queues.sink());
            for packet in self.queues.for_gateways.drain(..) {
                let datagram = Datagram::open(Ip::new(&packet).unwrap()).unwrap();
                let IpAddr::V4(host) = datagram.destination.ip() else { unreachable!() };
                self.trees[usize::from(host.octets()[3])].1.hear(&datagram.payload[zep::MAX_HEADER_LEN..]);
            }
            for (gateway, mesh) in &mut self.trees {
                for frame in mesh.outbox.drain(..) {
                    self.link.receive(self.now, &gateway.wrap(&frame), &mut self.queues.sink());
                }
            }
        }
    }
}

#[test]
fn ten_thousand_rpl_nodes_up_to_ten_hops_deep_join_and_lose_nothing() {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    for mode in [Mode::Storing, Mode::NonStoring] {
        let mut forest = Forest::new(mode);
        for (_, mesh) in &mut forest.trees {
            let solicitation = peers::packets::icmp(
                mesh.mac(0).link_local(),
                peers::packets::ALL_RPL_NODES,
                [155, 0],
                &[0, 0],
            );
            mesh.transmit(0, &solicitation);
        }
        forest.run(Duration::from_secs(3));
        assert!(forest.trees.iter().all(|(_, mesh)| mesh.has_joined()));

        let mut sent = Vec::new();
        for (_, mesh) in &mut forest.trees {
            for node in 0..mesh.parents.len() {
                let (up, down) = (udp(mesh.address(node), SERVER, 60), udp(SERVER, mesh.address(node), 60));
                mesh.send(node, &up);
                forest.link.send(forest.now, &down, &mut forest.queues.sink());
                sent.extend([up, down]);
            }
        }
        forest.run(Duration::from_secs(4));
        let Forest { mut link, trees, queues: Queues { mut arrived, .. }, now } = forest;
        arrived.extend(trees.into_iter().flat_map(|(_, mesh)| mesh.received));
        for packets in [&mut sent, &mut arrived] {
            packets.iter_mut().for_each(|packet| packet[ipv6::HOP_LIMIT] = 0);
            packets.sort();
        }
        assert!(arrived.len() == 2 * SENSORS && arrived == sent);
        let nodes = link.lane(0).as_radio().unwrap().nodes(now, None, usize::MAX);
        assert_eq!((nodes.len(), nodes.iter().map(|node| node.hops.unwrap()).max()), (SENSORS, Some(10)));
        assert_eq!((link.totals().drops.len(), link.totals().gauges["routes"]), (0, 10_000));
        assert_small(mode.into(), link);
    }
}
