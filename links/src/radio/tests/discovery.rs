//! Advertisements, registration, and ordinary neighbour discovery.

use super::super::directory::MAX_PER_NODE;
use super::super::nodes::MAX_NODES;
use super::*;

const UNREACHABLE: (Ipv6Addr, u8, u8) = (SERVER, 1, 3);

fn solicitation(source: Ipv6Addr, target: Ipv6Addr) -> Vec<u8> {
    IcmpBuilder::neighbor(kind::NEIGHBOR_SOLICITATION, 0, target)
        .finish(source, nd::solicited_node_group(target))
        .to_vec()
}

#[test]
fn a_solicitation_is_answered_with_prefix_context_and_border_router() {
    let mut lab = Lab::with(Settings { reserve_versions: || 0x0001_0002, ..settings() });
    lab.send_up(ALICE, &router_solicitation(Address::Long(ALICE)));
    let Sent { to, packet, .. } = lab.answer();
    let ip = Ipv6::new(&packet).unwrap();
    assert_eq!(
        (to, ip.source(), ip.destination()),
        (Address::Long(ALICE), ROUTER_LINK_LOCAL, to.link_local())
    );
    let expected = concat!(
        "40 08 2328 00000000 00000000",
        "0102 0200000000000001 000000000000",
        "0501 0000 00000500",
        "2303 0002 0001 2710 20010db8000600000000000000000001",
        "0304 40 40 00278d00 00093a80 00000000 20010db8000600000000000000000000",
        "2202 40 10 0000 0096 20010db800060000",
    );
    let body: String = ip.payload()[4..].iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(body, expected.replace(' ', ""));
    assert_eq!(options(&packet).iter().count(), 5);
}

#[test]
fn every_gateway_carries_an_advertisement_now_and_then() {
    let mut lab = Lab::new();
    (0..2).for_each(|gateway| lab.send_up_as(gateway, Address::Short(5), &udp(in_prefix(5), SERVER, 50)));
    let sent = lab.air(601 * SECOND);
    let sent: Vec<_> = sent.iter().map(|sent| (sent.to, summary(&sent.packet))).collect();
    assert_eq!(sent, [(Address::BROADCAST, (nd::ALL_NODES, kind::ROUTER_ADVERTISEMENT, 0)); 2]);
}

#[test]
fn a_registration_lasts_its_lifetime_however_long_the_node_sleeps() {
    let (mut lab, packet) = (Lab::new(), udp(SERVER, in_prefix(77), 50));
    lab.solicit(ALICE);
    assert_eq!(lab.register(ALICE, in_prefix(77), 120), status::SUCCESS);
    lab.wire(7_190 * SECOND);
    let [node] = &lab.nodes()[..] else { panic!() };
    assert_eq!((&*node.gateway, node.link_quality, node.idle), ("192.0.2.9:4000", 255, 7_191 * SECOND));
    let [address] = &node.addresses[..] else { panic!() };
    assert_eq!(
        (address.address, address.is_registered, address.expires_in),
        (in_prefix(77), true, 9 * SECOND)
    );
    lab.send_down(&packet);
    assert_eq!(lab.answer().packet, packet);

    lab.wire(10 * SECOND);
    lab.send_down(&packet);
    assert!(lab.air(4 * SECOND).iter().all(|sent| sent.packet != packet));
    assert_eq!(summary(&lab.seen.for_host[0]), UNREACHABLE);
    assert_eq!((lab.link.totals().gauges["nodes"], lab.link.totals().gauges["addresses"]), (0, 0));
}

#[test]
fn a_duplicate_is_refused_at_its_own_eui_64_until_the_owner_deregisters() {
    let mut lab = Lab::new();
    [ALICE, BOB].into_iter().for_each(|node| lab.join(node));
    lab.send_up_as(1, Address::Short(5), &registration(address_of(ALICE), BOB, 5, ROUTER_LINK_LOCAL));
    let Sent { gateway, to, packet } = lab.answer();
    assert_eq!((gateway, to, summary(&packet).0), (1, Address::Long(BOB), Address::Long(BOB).link_local()));
    assert_eq!(options(&packet).registration(), Some(Registration { status: 1, minutes: 5, owner: BOB }));
    assert_eq!(lab.register(BOB, address_of(ALICE), 0), status::DUPLICATE);
    assert_eq!(lab.register(BOB, ROUTER_LINK_LOCAL | Ipv6Addr::from_bits(2), 5), status::SUCCESS);

    lab.send_up(BOB, &udp(address_of(ALICE), SERVER, 50));
    lab.send_down(&udp(SERVER, address_of(ALICE), 50));
    assert_eq!(lab.answer().to, Address::Long(ALICE));

    assert_eq!(lab.register(ALICE, address_of(ALICE), 0), status::SUCCESS);
    lab.send_down(&udp(SERVER, address_of(ALICE), 50));
    assert_eq!((lab.air(SECOND), summary(&lab.seen.for_host[0])), (vec![], UNREACHABLE));
    assert_eq!(lab.register(BOB, address_of(ALICE), 5), status::SUCCESS);
}

#[test]
fn the_routers_own_address_cannot_be_registered() {
    let mut lab = Lab::new();
    assert_eq!(lab.register(ALICE, ROUTER_ADDRESS, 5), status::DUPLICATE);
}

#[test]
fn one_node_cannot_fill_the_directory() {
    let mut lab = Lab::new();
    lab.solicit(ALICE);
    for iid in 0..MAX_PER_NODE as u64 {
        assert_eq!(lab.register(ALICE, in_prefix(0x1000 + iid), 600), status::SUCCESS);
    }
    assert_eq!(lab.register(ALICE, in_prefix(0x999), 600), status::FULL);
    assert_eq!(lab.register(ALICE, in_prefix(0x1000), 600), status::SUCCESS);
    lab.join(BOB);
}

#[test]
fn forged_mac_addresses_neither_evict_a_registered_node_nor_keep_a_new_one_out() {
    let mut lab = Lab::new();
    lab.join(ALICE);
    let packet = udp(Ipv6Addr::UNSPECIFIED, nd::ALL_NODES, 48);
    (0..MAX_NODES as u64 * 9 / 8).for_each(|forged| lab.send_up(forged << 8, &packet));
    lab.join(BOB);
    assert_eq!(lab.link.totals().gauges["nodes"], MAX_NODES as u64);
    lab.send_down(&udp(SERVER, address_of(ALICE), 50));
    assert_eq!(lab.answer().to, Address::Long(ALICE));
}

#[test]
fn a_router_among_the_nodes_checks_and_then_serves_its_hosts_addresses() {
    let mut lab = Lab::new();
    [ALICE, BOB].into_iter().for_each(|node| lab.join(node));
    for (address, owner, status) in
        [(in_prefix(9), 9, 0), (in_prefix(9), 9, 0), (in_prefix(9), 8, 1), (address_of(BOB), 8, 1)]
    {
        let asked = Registration { status: 0, minutes: 5, owner };
        let mut request = IcmpBuilder::duplicate_address(kind::DUPLICATE_ADDRESS_REQUEST, address, asked);
        lab.send_up(ALICE, request.finish(address_of(ALICE), ROUTER_ADDRESS));
        let Sent { to, packet, .. } = lab.answer();
        assert_eq!(
            (to, summary(&packet), packet[ipv6::HOP_LIMIT]),
            (Address::Long(ALICE), (address_of(ALICE), 158, 0), 64)
        );
        assert_eq!(packet[44..], [&[status, 0, 0, 5][..], &owner.to_be_bytes(), &address.octets()].concat());
    }
    lab.send_down(&udp(SERVER, in_prefix(9), 50));
    assert_eq!(lab.answer().to, Address::Long(ALICE));
}

#[test]
fn discovery_that_is_malformed_or_has_passed_a_router_is_dropped() {
    let (mut lab, good) = (Lab::new(), registration(address_of(ALICE), ALICE, 5, ROUTER_LINK_LOCAL));
    let (mut forwarded, mut damaged) = (good.clone(), good.clone());
    forwarded[ipv6::HOP_LIMIT] = 254;
    *damaged.last_mut().unwrap() ^= 1;
    let with = |options: &[u8]| {
        let mut builder = IcmpBuilder::neighbor(kind::NEIGHBOR_SOLICITATION, 0, ROUTER_LINK_LOCAL);
        builder.put(options).finish(address_of(ALICE), ROUTER_LINK_LOCAL).to_vec()
    };
    let (empty_option, cut_option, short_registration) =
        ([1, 0, 0, 0, 0, 0, 0, 0], [1, 2, 0, 0, 0, 0, 0, 0], [33, 1, 0, 0, 0, 0, 0, 5]);
    for packet in [forwarded, damaged, with(&empty_option), with(&cut_option), with(&short_registration)] {
        lab.send_up(ALICE, &packet);
    }
    assert_eq!((lab.air(SECOND), lab.drops()), (vec![], vec![("bad_icmp", 5)]));
}

#[test]
fn an_ordinary_node_finds_the_router_and_through_it_the_other_nodes() {
    let mut lab = Lab::new();
    lab.join(BOB);
    for (source, target, flags, destination) in [
        (address_of(ALICE), ROUTER_LINK_LOCAL, 0xe0, address_of(ALICE)),
        (address_of(ALICE), address_of(BOB), 0x40, address_of(ALICE)),
        (Ipv6Addr::UNSPECIFIED, address_of(BOB), 0, nd::ALL_NODES),
        (Ipv6Addr::UNSPECIFIED, ROUTER_ADDRESS, 0xa0, nd::ALL_NODES),
    ] {
        lab.send_up(ALICE, &solicitation(source, target));
        let Sent { to, packet, .. } = lab.answer();
        assert_eq!(
            (to, summary(&packet).0, packet[44], &packet[48..64]),
            (Address::Long(ALICE), destination, flags, &target.octets()[..])
        );
        assert!(
            options(&packet)
                .find(option::TARGET_LINK_ADDRESS)
                .unwrap()
                .starts_with(&[2, 0, 0, 0, 0, 0, 0, 1])
        );
    }
    lab.send_up(ALICE, &solicitation(address_of(ALICE), in_prefix(404)));
    lab.send_up(ALICE, &solicitation(Ipv6Addr::UNSPECIFIED, in_prefix(5)));
    lab.send_down(&udp(SERVER, in_prefix(5), 50));
    assert_eq!(lab.answer().packet, udp(SERVER, in_prefix(5), 50));
}

#[test]
fn a_silent_ordinary_node_is_solicited_and_loses_nothing() {
    for (address, asked_at) in [(address_of(ALICE), Address::Long(ALICE)), (in_prefix(5), Address::BROADCAST)]
    {
        let (mut lab, packet) = (Lab::new(), udp(SERVER, address, 500));
        lab.solicit(ALICE);
        lab.send_down(&packet);
        let [Sent { to, packet: question, .. }] = lab.air(SECOND / 2).try_into().unwrap();
        assert_eq!((to, summary(&question).1, &question[48..64]), (asked_at, 135, &address.octets()[..]));
        lab.send_up(
            ALICE,
            IcmpBuilder::neighbor(kind::NEIGHBOR_ADVERTISEMENT, 0x60, address)
                .finish(address, ROUTER_LINK_LOCAL),
        );
        assert_eq!(lab.air(5 * SECOND), [Sent { gateway: 0, to: Address::Long(ALICE), packet }]);
    }
}

#[test]
fn a_scan_of_the_prefix_does_not_flood_the_radio() {
    let mut lab = Lab::new();
    lab.join(ALICE);
    let mut frames = 0;
    for second in 0..60 {
        (0..1_000).for_each(|host| lab.send_down(&ping(SERVER, in_prefix(0x1000 + second * 1_000 + host))));
        frames += lab.wire(SECOND).len();
    }
    lab.wire(3 * SECOND);
    assert!((60..=76).contains(&frames), "{frames}");
    assert_eq!(lab.drops(), [("unknown_node", 60_000)]);
    assert!(lab.seen.for_host.iter().all(|error| summary(error) == UNREACHABLE));
    assert!((1_000..30_000).contains(&lab.seen.for_host.len()));
}
