//! The router stays a router: its routes, neighbours and own traffic.

use nix::sys::signal::Signal;
use slimwire_traffic::synthetic::Voice;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, noise};

/// All that slimwire might leave behind.
fn state(router: &Namespace) -> String {
    router.sh(
        "ip -o link; ip -o addr; ip route show table all; ip -6 route show table all; ip rule; ip -6 rule",
    )
}

pub(crate) fn device_for(router: &Namespace, address: &str) -> String {
    let route = router.sh(&format!("ip route get {address}"));
    route.split_whitespace().skip_while(|&word| word != "dev").nth(1).unwrap().into()
}

/// Waits until pings cross the trunk, over both IP versions.
#[track_caller]
pub(crate) fn wait_for_trunk(lab: &Lab, a: &Appliance, b: &Appliance) {
    for address in HOST_B {
        wait_for("a ping across the trunk", || {
            let before = [a.packets("rx"), b.packets("rx")];
            lab.host_a.reaches(address) && a.packets("rx") > before[0] && b.packets("rx") > before[1]
        });
    }
}

#[test]
fn nothing_is_left_behind_however_it_ends() {
    let lab = Lab::new();
    lab.router_a
        .sh("ip route add 203.0.113.7 via 198.51.100.2; ip route add 2001:db8:3::7 via 2001:db8:f::2");
    let before = state(&lab.router_a);
    let prefixes = [SITE_B[0], SITE_B[1], "203.0.113.7/32", "2001:db8:3::7/128"];
    let (mut a, b) =
        lab.start(&trunk_config(WAN_B[0], &prefixes, WATCHFUL), &trunk_config(WAN_A[0], &SITE_A, WATCHFUL));
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        for address in [HOST_B[0], HOST_B[1], "203.0.113.7", "2001:db8:3::7"] {
            assert_eq!(device_for(&lab.router_a, address), "slimwire0");
        }
        let during = state(&lab.router_a);
        assert!(
            before.lines().filter(|line| line.contains(" via ")).all(|route| during.contains(route)),
            "{during}"
        );
        assert_eq!(a.end(signal).success(), signal == Signal::SIGTERM);
        wait_for("the host to be as it was", || state(&lab.router_a) == before);
        wait_for("the far end to fall back", || !b.is_up("far"));
        a.restart();
        a.wait_until_up("far");
    }
}

#[test]
fn a_default_route_swallows_neither_the_peer_nor_longer_routes() {
    let lab = Lab::new();
    // The peer is reached only by the operator's default route.
    lab.router_a.sh("ip route add default via 198.51.100.2; ip route add default via 2001:db8:f::2
                     ip route del 192.0.2.128/25; ip route del 2001:db8:2::/64");
    lab.router_b.sh("ip addr add 203.0.113.9/32 dev lo");
    let (a, b) = lab.start(
        &trunk_config("203.0.113.9", &["0.0.0.0/0", "::/0"], ""),
        &trunk_config(WAN_A[0], &SITE_A, "local = \"203.0.113.9\""),
    );
    wait_for_trunk(&lab, &a, &b);
    let stays_outside = |address: &str| {
        let before = a.packets("tx");
        lab.host_a.reaches(address) && a.packets("tx") == before
    };
    assert_eq!(device_for(&lab.router_a, "203.0.113.9"), "wan0");
    assert_eq!(device_for(&lab.router_a, "203.0.113.8"), "slimwire0");
    for address in ["203.0.113.9", LAN_A[0], LAN_A[1], WAN_A[0], WAN_A[1], WAN_B[0]] {
        assert!(stays_outside(address), "{address}");
    }
    for v in [0, 1] {
        lab.router_a.sh(&format!("ip route add {} via {}", SITE_B[v], WAN_B[v]));
        wait_for("a longer route to win", || stays_outside(HOST_B[v]));
        lab.router_a.sh(&format!("ip route del {}", SITE_B[v]));
    }
    wait_for_trunk(&lab, &a, &b);

    lab.router_b.sh("ip addr del 203.0.113.9/32 dev lo");
    wait_for("the link to miss its address", || b.log().contains("down: no local address"));
}

#[test]
fn the_slow_path_works_under_strict_rp_filter() {
    let lab = Lab::new();
    for router in [&lab.router_a, &lab.router_b] {
        router.sh("echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter");
    }
    let _appliances = lab.trunk("");
    assert!(lab.host_a.reaches(HOST_B[0]) && lab.host_a.reaches(LAN_B[0]) && lab.router_a.reaches(HOST_B[0]));
}

#[test]
fn a_peer_behind_an_interface_that_is_no_port_is_served_by_the_kernel() {
    for outer in [0, 1] {
        let lab = Lab::new();
        let config = |peer, site| trunk_config(peer, site, "").replace(", \"wan0\"", "");
        let (a, b) = lab.start(&config(WAN_B[outer], &SITE_B), &config(WAN_A[outer], &SITE_A));
        assert_all_arrive(&lab, &calls(10, Voice::default(), 300));
        lab.host_b.transfer(&lab.host_a, HOST_A[1], &noise(300_000));
        assert!(a.packets("rx") > 200 && b.packets("rx") > 150);
    }
}

#[test]
fn an_ipsec_policy_is_not_bypassed() {
    let lab = Lab::new();
    let (a, b) = lab.trunk(WATCHFUL);
    lab.router_a.sh("ip xfrm policy add dst 198.51.100.2 proto udp dir out action block");
    wait_for("the policy to stop the trunk", || a.drops("kernel_refused") > 0 && !b.is_up("far"));
    lab.router_a.sh("ip xfrm policy flush");
    wait_for_trunk(&lab, &a, &b);

    lab.router_a.sh("ip xfrm policy add dst 192.0.2.0/24 dir out action block");
    wait_for("the policy to stop plain packets", || !lab.host_a.reaches(HOST_B[0]));
    assert!(lab.host_a.reaches(HOST_B[1]) && a.is_up("far"));
}

#[test]
fn neighbours_are_resolved_and_confirmed_by_the_kernel() {
    let lab = Lab::new();
    let (a, b) = lab.trunk(WATCHFUL);
    wait_for_trunk(&lab, &a, &b);
    // Nothing tells the router of the new address, and its own stack sends nothing there.
    lab.router_a.sh("ip ntable change name arp_cache dev wan0 base_reachable 300 delay_probe 100 retrans 100
                     ip neigh flush dev wan0");
    wait_for_trunk(&lab, &a, &b);
    lab.router_b.sh(&format!(
        "ip link set wan0 address 02:00:00:00:00:02
                              ip neigh replace {} lladdr {} dev wan0",
        WAN_A[0],
        lab.router_a.mac("wan0")
    ));
    wait_for("the new address", || lab.router_a.sh("ip -4 neigh").contains("02:00:00:00:00:02"));
    wait_for_trunk(&lab, &a, &b);
}

#[test]
fn jumbo_frames_take_the_slow_path() {
    let lab = Lab::new();
    for (host, router) in [(&lab.host_a, &lab.router_a), (&lab.host_b, &lab.router_b)] {
        host.sh("ip link set eth0 mtu 9000");
        router.sh("ip link set lan0 mtu 9000");
    }
    let (a, _b) = lab.trunk("");
    assert!(a.log().contains("port lan0: native XDP, copy mode"));
    for address in HOST_B {
        lab.host_a.sh(&format!("ping -n -c 1 -w 10 -M do -s 8900 {address}"));
    }
}

#[test]
fn a_simple_change_of_a_route_is_followed_without_listing_them_all() {
    let lab = Lab::new();
    let a = Appliance::start_with(
        &lab.router_a,
        &trunk_config(WAN_B[0], &SITE_B, ""),
        &[("SLIMWIRE_LOG", "debug")],
    );
    let b = Appliance::start(&lab.router_b, &trunk_config(WAN_A[0], &SITE_A, ""));
    wait_for_trunk(&lab, &a, &b);
    let listings = || a.log().matches("listing the kernel's tables").count();
    assert!(listings() > 0);
    // The interfaces may still have news of their own at first.
    wait_for("changes that cost no listing", || {
        let before = listings();
        for v in [0, 1] {
            lab.router_a.sh(&format!("ip route add {} via {}", HOST_B[v], WAN_B[v]));
            wait_for("the longer route to win", || {
                let before = a.packets("tx");
                lab.host_a.reaches(HOST_B[v]) && a.packets("tx") == before
            });
            lab.router_a.sh(&format!("ip route del {}", HOST_B[v]));
            wait_for_trunk(&lab, &a, &b);
        }
        listings() == before
    });
}
