//! Packets between nodes, the LAN and the router itself.

use super::*;

#[test]
fn a_packet_longer_than_the_mtu_is_refused_with_the_mtu() {
    let mut lab = Lab::new();
    lab.join(ALICE);
    lab.send_down(&udp(SERVER, address_of(ALICE), 1281));
    let [error] = &lab.seen.for_host[..] else { panic!() };
    assert_eq!(
        (summary(error), error.len(), &error[44..48]),
        ((SERVER, 2, 0), 1280, &1280_u32.to_be_bytes()[..])
    );
    assert_eq!((lab.air(SECOND), lab.drops()), (vec![], vec![("too_big", 1)]));
}

#[test]
fn a_node_hears_over_the_radio_that_another_is_unreachable() {
    let mut lab = Lab::new();
    lab.join(ALICE);
    lab.send_down(&udp(address_of(ALICE), in_prefix(404), 50));
    let last = lab.air(4 * SECOND).pop().unwrap();
    assert_eq!((last.to, summary(&last.packet)), (Address::Long(ALICE), (address_of(ALICE), 1, 3)));
}

#[test]
fn the_router_answers_pings_from_both_sides() {
    let (mut lab, alice) = (Lab::new(), Address::Long(ALICE).link_local());
    let reply = |source, destination| {
        IcmpBuilder::new(kind::ECHO_REPLY).put(b"\0\x01\0\x02ping").finish(source, destination).to_vec()
    };
    for (source, destination, own) in [
        (alice, ROUTER_LINK_LOCAL, ROUTER_LINK_LOCAL),
        (alice, nd::ALL_ROUTERS, ROUTER_LINK_LOCAL),
        (address_of(ALICE), ROUTER_ADDRESS, ROUTER_ADDRESS),
    ] {
        lab.send_up(ALICE, &ping(source, destination));
        assert_eq!(lab.answer().packet, reply(own, source));
    }
    lab.send_down(&ping(SERVER, ROUTER_ADDRESS));
    assert_eq!(lab.seen.for_host, [reply(ROUTER_ADDRESS, SERVER)]);
}

#[test]
fn what_must_stay_on_the_link_is_never_routed() {
    let (mut lab, alice) = (Lab::new(), Address::Long(ALICE).link_local());
    for (source, destination, code) in [
        (alice, SERVER, 2),
        (address_of(ALICE), Address::Long(BOB).link_local(), 3),
        (alice, ROUTER_LINK_LOCAL, 4),
    ] {
        lab.send_up(ALICE, &udp(source, destination, 50));
        assert_eq!(summary(&lab.answer().packet), (source, 1, code));
    }
    lab.send_up(ALICE, &udp(Ipv6Addr::UNSPECIFIED, SERVER, 50));
    lab.send_up(
        ALICE,
        IcmpBuilder::new(kind::ROUTER_ADVERTISEMENT).put(&[0; 12]).finish(alice, nd::ALL_NODES),
    );
    let for_host = [udp(alice, "ff02::fd".parse().unwrap(), 50), udp(alice, HOST, 50)];
    for_host.iter().for_each(|packet| lab.send_up(ALICE, packet));

    assert_eq!(lab.air(SECOND), []);
    assert_eq!((lab.seen.delivered.len(), &lab.seen.for_host[..]), (0, &for_host[..]));
    assert_eq!(lab.drops(), [("beyond_scope", 3), ("not_for_router", 1)]);
}
