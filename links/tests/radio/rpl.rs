//! The RPL root in both modes.

use slimwire_codecs::packet::protocol;

use super::peers::mesh::LIFETIME;
use super::peers::packets::{ALL_RPL_NODES, RPL, dao, icmp, ip, route, with_extension, with_rpl_option};
use super::*;

const DIO: [u8; 2] = [RPL, 1];

fn in_prefix(iid: u64) -> Ipv6Addr {
    Ipv6Addr::from_bits(0x2001_0db8_0006 << 80 | u128::from(iid))
}

impl Lab {
    /// Has a neighbour of the root send a DAO, and returns the status of the acknowledgement.
    #[track_caller]
    fn dao(&mut self, node: usize, options: &[u8]) -> u8 {
        self.mesh.transmit(node, &dao(self.mesh.mac(node).link_local(), ROOT_MAC.link_local(), 0, options));
        self.run(1);
        self.mesh.received.pop().unwrap()[47]
    }

    fn dios(&mut self, seconds: u64) -> Vec<Vec<u8>> {
        self.mesh.from_root.clear();
        self.run(seconds);
        self.mesh.from_root.extract_if(.., |packet| icmp_kind(packet) == DIO).collect()
    }

    fn next_hop_of(&mut self, address: Ipv6Addr) -> Option<Address> {
        self.nodes().iter().find(|node| node.mac == Address::of(address))?.next_hop
    }
}

#[test]
fn a_dio_carries_the_configuration_and_the_prefix() {
    let lab = Lab::chain(Mode::NonStoring, 1);
    let dio = lab.mesh.from_root.iter().find(|packet| icmp_kind(packet) == DIO).unwrap();
    let expected = concat!(
        "00 f0 0080 88 f0 0000 20010db8000600000000000000000001",
        "040e 00 08 0a 0a 0400 0080 0001 00 1e 003c",
        "081e 40 60 00278d00 00093a80 00000000 20010db8000600000000000000000001",
    );
    assert_eq!(
        dio[44..].iter().map(|byte| format!("{byte:02x}")).collect::<String>(),
        expected.replace(' ', "")
    );
}

#[test]
fn packets_of_every_length_cross_ten_hops_and_no_rpl_header_reaches_the_lan() {
    for mode in BOTH_MODES {
        let mut lab = Lab::chain(mode, 10);
        for (node, len) in (1190..=1280).map(|len| (9, len)).chain((0..10).map(|node| (node, 48 + node))) {
            assert!(lab.hears(node, len) && lab.reaches(node, len), "{mode:?}: {len} bytes, node {node}");
        }
        let places: Vec<_> = lab.nodes().iter().map(|node| (node.hops, node.parent, node.next_hop)).collect();
        let parent = |node: usize| match node {
            0 => Some(ROOT_MAC),
            2.. if mode == Mode::Storing => None,
            _ => Some(lab.mesh.mac(node - 1)),
        };
        let expected: Vec<_> =
            (0..10).map(|node| (Some(node as u8 + 1), parent(node), Some(lab.mesh.mac(0)))).collect();
        assert_eq!((places, lab.drops()), (expected, vec![]));
    }
}

#[test]
fn a_packet_from_the_lan_is_tunnelled_with_the_option_and_a_compressed_source_route() {
    let mut lab = Lab::chain(Mode::NonStoring, 3);
    let mut packet = udp(SERVER, lab.mesh.address(2), 60);
    lab.send_down(&packet);
    packet[ipv6::HOP_LIMIT] -= 2;
    let headers =
        [[43, 0, 0x63, 4, 0x80, 0, 0, 128], [41, 1, 3, 2, 0xff, 0x60, 0, 0], [1, 2, 0, 0, 0, 0, 0, 0]];
    let tunnel =
        ip(ROOT, lab.mesh.address(0), protocol::HOP_BY_HOP, &[headers.as_flattened(), &packet].concat());
    assert_eq!(lab.mesh.from_root.iter().rfind(|sent| icmp_kind(sent) != DIO), Some(&tunnel));
}

#[test]
fn a_tunnel_ends_where_the_hop_limit_runs_out() {
    let mut lab = Lab::chain(Mode::NonStoring, 5);
    let mut packet = udp(SERVER, lab.mesh.address(4), 60);
    packet[ipv6::HOP_LIMIT] = 3;
    lab.send_down(&packet);
    let tunnel = lab.mesh.from_root.iter().rfind(|sent| icmp_kind(sent) != DIO).unwrap();
    assert_eq!((tunnel[51], lab.mesh.received[0][ipv6::HOP_LIMIT]), (2, 1));
}

#[test]
fn in_storing_mode_only_a_node_that_sends_the_rpl_option_is_sent_it() {
    let mut lab = Lab::chain(Mode::Storing, 3);
    for sends_rpl_option in [false, true] {
        lab.mesh.sends_rpl_option = sends_rpl_option;
        assert!(lab.hears(2, 60) && lab.reaches(2, 60));
        let sent = lab.mesh.from_root.iter().rfind(|sent| icmp_kind(sent) != DIO).unwrap();
        assert_eq!(sent.len(), if sends_rpl_option { 40 + 8 + 60 } else { 60 });
    }
}

#[test]
fn without_tunnels_the_headers_are_inserted() {
    for mode in BOTH_MODES {
        let mut lab = Lab::chain(mode, 3);
        lab.mesh.ends_tunnels = false;
        lab.reconfigure(Settings {
            rpl: Some(Rpl { tunnel: false, ..Rpl::new(mode) }),
            ..lab.settings.clone()
        });
        assert!(lab.hears(2, 60) && lab.reaches(2, 60) && lab.reaches(2, 1280));
        assert_eq!(lab.drops(), []);
    }
}

#[test]
fn the_root_answers_a_distant_ping_and_ends_tunnels_from_below() {
    for mode in BOTH_MODES {
        let mut lab = Lab::chain(mode, 3);
        let far = lab.mesh.address(2);
        for len in [8, 1236] {
            lab.mesh.send(2, &icmp(far, ROOT, [128, 0], &vec![1; len]));
            lab.run(1);
            assert!(are_alike(
                &std::mem::take(&mut lab.mesh.received),
                &icmp(ROOT, far, [129, 0], &vec![1; len])
            ));
        }
        let inner = udp(far, SERVER, 100);
        lab.mesh.send(1, &ip(lab.mesh.address(1), ROOT, protocol::IPV6, &with_rpl_option(&inner, 0)));
        lab.mesh.send(1, &ip(lab.mesh.address(1), ROOT, protocol::IPV6, &udp(SERVER, SERVER, 100)));
        // Other hop-by-hop options stay, and the RPL option becomes padding.
        let with =
            |first: [u8; 6]| with_extension(&inner, 0, &[&first[..], &[5, 2, 0, 0, 1, 2, 0, 0]].concat());
        lab.mesh.transmit(0, &with([0x23, 4, 0, 0, 2, 0]));
        lab.run(1);
        assert_eq!(lab.seen.delivered, [inner.clone(), with([1, 4, 0, 0, 0, 0])]);
        assert_eq!(lab.drops(), [("foreign_source", 1)]);
    }
}

#[test]
fn a_dis_is_answered_if_its_predicates_match() {
    let mut lab = Lab::chain(Mode::Storing, 1);
    let own = lab.mesh.mac(0).link_local();
    let for_version = |version| [&[0, 0, 7, 19, 0, 0x80][..], &[0; 16], &[version]].concat();
    lab.run(130);
    for (destination, body, answers) in [
        (ROOT_MAC.link_local(), for_version(7), 0),
        (ROOT_MAC.link_local(), for_version(240), 1),
        (ALL_RPL_NODES, vec![0, 0], 2),
    ] {
        lab.mesh.transmit(0, &icmp(own, destination, [RPL, 0], &body));
        assert_eq!(lab.dios(4).len(), answers);
    }
}

#[test]
fn a_global_repair_raises_the_version_and_interrupts_nothing() {
    for mode in BOTH_MODES {
        let mut lab = Lab::chain(mode, 3);
        let (now, daos) = (lab.now, lab.events("daos_received"));
        assert!(lab.lane().repair(now) && lab.reaches(2, 60));
        let mut lab = lab.joined();
        assert_eq!((lab.mesh.dodag.unwrap().version, lab.events("daos_received")), (241, daos + 3));

        // A node remembers a later version, as after the loss of the state file.
        let dio = [&[0, 250, 2, 0, 0, 0, 0, 0][..], &ROOT.octets()].concat();
        lab.mesh.transmit(0, &icmp(lab.mesh.mac(0).link_local(), ALL_RPL_NODES, DIO, &dio));
        assert_eq!(lab.joined().mesh.dodag.unwrap().version, 251);
    }
}

#[test]
fn routes_follow_a_new_parent_and_expire_without_a_dao() {
    for mode in BOTH_MODES {
        let rpl = Some(Rpl { lifetime: Duration::from_secs(60), ..Rpl::new(mode) });
        let mesh = Mesh::new(FIRST_EUI, vec![None, None, Some(0)]);
        let mut lab = Lab::new(Settings { rpl, ..settings(Kind::Spinel, mode) }, mesh).joined();
        lab.run(30);
        lab.mesh.parents[2] = Some(1);
        [1, 2].into_iter().for_each(|node| lab.mesh.advertise(node));
        lab.run(55);
        assert!(lab.reaches(2, 60));
        lab.run(5);
        assert!(!lab.reaches(2, 60));
        lab.run(3);
        assert_eq!((icmp_kind(&lab.seen.for_host[0]), lab.link.totals().gauges["routes"]), ([1, 3], 0));
    }
}

#[test]
fn a_delayed_dao_or_no_path_does_not_undo_a_newer_route() {
    let mut lab =
        Lab::new(settings(Kind::Spinel, Mode::Storing), Mesh::new(FIRST_EUI, vec![None, None])).joined();
    let target = in_prefix(0x77);
    for (node, path_sequence, lifetime, next_hop) in [
        (0, 241, 9, Some(0)),
        (1, 242, 9, Some(1)),
        (0, 241, 9, Some(1)),
        (0, 242, 0, Some(1)),
        (1, 243, 0, None),
    ] {
        assert_eq!(lab.dao(node, &route(target, None, path_sequence, lifetime)), 0);
        assert_eq!(lab.next_hop_of(target), next_hop.map(|node| lab.mesh.mac(node)));
    }
}

#[test]
fn a_prefix_or_an_external_target_is_tunnelled_to_its_router() {
    let mut lab = Lab::chain(Mode::NonStoring, 2);
    let (parent, router) = (lab.mesh.address(0), lab.mesh.address(1));
    let mut prefix = route(in_prefix(0x7700), Some(parent), 0, LIFETIME);
    let mut external = route(in_prefix(0x99), Some(router), 0, LIFETIME);
    (prefix[3], external[22]) = (120, 0x80);
    lab.mesh.send(1, &dao(router, ROOT, 0, &[prefix, external].concat()));
    lab.run(1);
    for destination in [0x7742, 0x99].map(in_prefix) {
        lab.mesh.received.clear();
        lab.send_down(&udp(SERVER, destination, 60));
        assert!(are_alike(&lab.mesh.received, &udp(SERVER, destination, 60)));
        assert_eq!(lab.mesh.received[0][ipv6::HOP_LIMIT], 63);
    }
}

#[test]
fn bad_daos_and_stray_source_routes_are_counted_drops() {
    let mut lab = Lab::chain(Mode::NonStoring, 1);
    let (own, good) = (lab.mesh.address(0), route(in_prefix(9), Some(ROOT), 0, 9));
    for options in [
        route(SERVER, Some(ROOT), 0, 9),
        route(ROOT, Some(own), 0, 9),
        route(in_prefix(9), Some(SERVER), 0, 9),
    ] {
        assert_eq!(lab.dao(0, &options), 128);
    }
    let mut damaged = dao(own, ROOT, 0, &good);
    damaged[50] ^= 1;
    let source_routed =
        |packet| with_extension(packet, protocol::ROUTING, &[3, 1, 0xff, 0x70, 0, 0, 5, 0, 0, 0, 0, 0, 0, 0]);
    let (up, down) = (udp(own, SERVER, 60), udp(SERVER, own, 60));
    for packet in
        [damaged, dao(own, ROOT, 0, &good[..20]), dao(own, ROOT, 0, &good[..30]), source_routed(&up)]
    {
        lab.mesh.transmit(0, &packet);
    }
    lab.send_down(&source_routed(&down));
    assert_eq!(lab.drops(), [("bad_rpl", 3), ("foreign_source_route", 2), ("foreign_target", 3)]);
    assert_eq!((lab.nodes().len(), lab.seen.delivered.len(), lab.mesh.received.len()), (1, 0, 0));
}

#[test]
fn loops_and_overlong_routes_are_counted_drops() {
    let mut lab = Lab::chain(Mode::NonStoring, 64);
    let own = lab.mesh.address(0);
    let [a, b] = [0xa, 0xb].map(in_prefix);
    lab.dao(0, &[route(a, Some(b), 0, 9), route(b, Some(a), 0, 9)].concat());
    lab.send_down(&udp(SERVER, a, 60));
    lab.mesh.transmit(0, &with_rpl_option(&udp(own, SERVER, 60), 0xc0));
    lab.dao(0, &route(a, Some(lab.mesh.address(63)), 0, 9));
    assert!(lab.reaches(62, 1280));
    lab.send_down(&udp(SERVER, a, 60));
    assert_eq!(lab.drops(), [("route_too_long", 1), ("routing_loop", 2)]);
    assert!(lab.seen.for_host.iter().map(|error| icmp_kind(error)).eq([[1, 3]; 2]));

    // In storing mode, the next hop returns a packet that it has no route for.
    let mut lab = Lab::chain(Mode::Storing, 2);
    let far = lab.mesh.address(1);
    lab.mesh.transmit(0, &udp(SERVER, far, 60));
    assert!(lab.reaches(1, 60));
    lab.mesh.transmit(0, &with_rpl_option(&udp(SERVER, far, 60), 0xa0));
    lab.run(1);
    assert_eq!((lab.drops(), lab.next_hop_of(far)), (vec![("routing_loop", 2)], None));
}

#[test]
fn one_node_cannot_use_up_the_routes_of_others() {
    for (mode, parent, share) in [(Mode::Storing, None, 4095), (Mode::NonStoring, Some(ROOT), 64)] {
        let mut lab = Lab::new(settings(Kind::Spinel, mode), Mesh::new(FIRST_EUI, vec![None, None])).joined();
        let routes: Vec<_> =
            (0..share).map(|host| route(in_prefix(0x10000 + host), parent, 0, 255)).collect();
        routes.chunks(28).for_each(|routes| assert_eq!(lab.dao(0, &routes.concat()), 0));
        let another = route(in_prefix(5), parent, 0, 9);
        assert_eq!([lab.dao(0, &another), lab.dao(0, &routes[0]), lab.dao(1, &another)], [128, 0, 0]);
        assert_eq!(lab.drops(), [("route_table_full", 1)]);
    }
}

#[test]
fn a_change_of_mode_starts_a_new_version() {
    let mut lab = Lab::chain(Mode::Storing, 3);
    lab.reconfigure(settings(Kind::Spinel, Mode::NonStoring));
    let mut lab = lab.joined();
    assert_eq!(lab.mesh.dodag.map(|dodag| (dodag.version, dodag.is_storing)), Some((241, false)));
    assert!(lab.reaches(2, 60));
}
