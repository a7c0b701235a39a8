//! Routes and addresses such as a WAN's DHCP server can plant draw nothing out of a keyed link.

use super::*;

/// Waits until the daemon has judged the route to `prefix`, so that the guard under test is not the one from before.
fn wait_until_ignored(appliance: &Appliance, prefix: &str) {
    wait_for("the warning", || appliance.log().contains(&format!("the route to {prefix} lies")));
}

#[test]
fn a_wan_without_a_default_route_cannot_claim_part_of_a_keyed_prefix_or_of_the_lan() {
    let (lab, [hub, site]) = (Lab::bridged(), [Key::new(), Key::new()]);
    // Router A has no `peer`, so only the link's frames show it which interface is the WAN. Its LAN is in the prefixes.
    let mut a = Appliance::start(&lab.router_a, &hub.config(&site, &["192.0.2.0/24", "2001:db8::/46"], ""));
    let _b = Appliance::start(&lab.router_b, &site.config(&hub, &SITE_A, &format!("peer = {:?}", WAN_A[0])));
    wait_until_ignored(&a, SITE_B[0]);
    wait_until_it_carries(&lab);
    assert!(lab.router_a.reaches(HOST_A[1]));
    let (wan, mac) = (Wan::record(&lab, &["a"]), lab.router_b.mac("wan0"));
    let plant = |command: &str| {
        lab.router_a.sh(command);
        // The WAN answers for every address.
        for address in PHONE_A.iter().chain(&PHONE_B) {
            lab.router_a.sh(&format!("ip neigh replace {address} lladdr {mac} dev wan0"));
        }
    };

    // The link takes back the traffic of routes, and that of a subnet is dropped.
    for (command, prefix, still_reached) in [
        ("ip route add 192.0.2.130 via 198.51.100.2", "192.0.2.130/32", Some(HOST_B[0])),
        ("ip route add 192.0.2.128/27 dev wan0", "192.0.2.128/27", Some(LAN_B[0])),
        ("ip route add 2001:db8:2::/96 dev wan0", "2001:db8:2::/96", Some(HOST_B[1])),
        ("ip addr add 192.0.2.140/28 dev wan0", "192.0.2.128/28", None),
        ("ip addr add 2001:db8:2::9/112 dev wan0", "2001:db8:2::/112", None),
    ] {
        plant(command);
        tell_secret(&lab);
        wait_until_ignored(&a, prefix);
        still_reached.inspect(|address| _ = wait_for("a ping to cross", || lab.host_a.reaches(address)));
        tell_secret(&lab);
        wan.assert_nothing_is_plain();
    }

    // What comes out of the link must not be drawn onto the WAN either.
    plant("ip route add 192.0.2.3 dev wan0; ip route add 2001:db8:1::3 dev wan0");
    let before = a.packets("rx");
    for version in 0..2 {
        let socket = lab.host_b.enter(|| UdpSocket::bind((HOST_B[version], 0)).unwrap());
        socket.send_to(SECRET, (PHONE_A[version], 9)).unwrap();
    }
    wait_for("the secret", || a.packets("rx") >= before + 2);

    // After a restart, nothing but the daemon's record tells this WAN from a LAN.
    a.end(Signal::SIGKILL);
    plant("ip addr flush dev wan0; ip addr add 192.0.2.133/29 dev wan0");
    a.restart();
    tell_secret(&lab);
    assert!(lab.router_a.reaches(HOST_A[0]));
    wan.assert_nothing_is_plain();
}

#[test]
fn a_site_that_sends_everything_to_its_hub_still_reaches_its_lans_and_its_gateway() {
    let (lab, [site, hub], second_lan) = (Lab::bridged(), [Key::new(), Key::new()], Namespace::new());
    for (address, len, gateway) in [(WAN_A[0], 24, WAN_B[0]), (WAN_A[1], 64, WAN_B[1])] {
        lab.router_a.sh(&format!(
            "ip addr change {address}/{len} dev wan0 valid_lft 3600 preferred_lft 3600
             ip route add default via {gateway} proto dhcp"
        ));
    }
    let _b = Appliance::start(&lab.router_b, &hub.config(&site, &SITE_A, ""));
    let config = site.config(&hub, &["0.0.0.0/0", "::/0"], &format!("peer = {:?}", WAN_B[0]));
    let _a = Appliance::start(&lab.router_a, &config);
    wait_until_it_carries(&lab);
    lab.router_a.cable("lan1", &second_lan, "eth0", 1);
    lab.router_a.sh("ip addr add 203.0.113.1/24 dev lan1");
    second_lan.sh("ip addr add 203.0.113.2/24 dev eth0; ip route add default via 203.0.113.1");
    wait_for("the new LAN", || lab.host_a.reaches("203.0.113.2"));

    let wan = Wan::record(&lab, &["a"]);
    for version in 0..2 {
        assert!(lab.router_a.reaches(HOST_A[version]) && lab.router_a.reaches(WAN_B[version]));
        let bind = |namespace: &Namespace, address: &str, port: u16| {
            let socket = namespace.enter(|| UdpSocket::bind((address, port)).unwrap());
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket
        };
        // The router may look up names and renew its lease there, but the leased subnet is otherwise the link's.
        for (from, to) in [(0, 53), (68, 67)].into_iter().take(2 - version) {
            let (client, server) =
                (bind(&lab.router_a, WAN_A[version], from), bind(&lab.router_b, WAN_B[version], to));
            client.send_to(b"?", (WAN_B[version], to)).unwrap();
            server.send_to(b"!", server.recv_from(&mut [0]).unwrap().1).unwrap();
            client.recv(&mut [0]).unwrap();
        }
        let own = bind(&lab.router_a, WAN_A[version], 0);
        assert!(own.send_to(SECRET, (WAN_B[version], 9)).is_err());
        bind(&lab.host_a, HOST_A[version], 0).send_to(SECRET, (WAN_B[version], 53)).unwrap();

        lab.router_a.sh(&format!("ip route add {} dev wan0 proto static", WAN_B[version]));
        wait_for("the operator's route", || own.send_to(b"allowed", (WAN_B[version], 9)).is_ok());
    }
    assert!(lab.host_a.reaches(HOST_B[1]) && wan.assert_nothing_is_plain() > 0);
}
