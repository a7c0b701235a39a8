//! The router's interfaces, addresses and routes change under slimwire.

use nix::sys::signal::Signal;
use slimwire_codecs::packet::Ip;

use super::Day;
use crate::lab::*;
use crate::trunk::noise;

const WAN_PREFIX_LEN: [u8; 2] = [24, 64];

/// What `router_a` loses when `lan0` goes down or away, and its operator's tools would put back.
fn configure_lan(lab: &Lab) {
    lab.router_a
        .sh(&format!("ip addr replace {}/25 dev lan0; ip addr replace {}/64 dev lan0", LAN_A[0], LAN_A[1]));
}

#[test]
fn an_interface_goes_down_and_up() {
    let lab = Lab::new();
    let day = Day::begin(&lab, 0);
    lab.router_a.sh("ip link set wan0 down");
    wait_for("the link to go down", || !day.a.is_up("far"));
    lab.router_a.sh("ip link set wan0 up");
    day.assert_flowing(&lab);

    // Too quickly for slimwire to see each change.
    lab.router_a.sh("for n in 1 2 3 4 5; do for port in lan0 wan0; do ip link set $port down; ip link set $port up; done; done");
    configure_lan(&lab);
    day.assert_flowing(&lab);

    for harm in ["ip link set slimwire0 down", "ip route flush dev slimwire0"] {
        lab.router_a.sh(harm);
        wait_for("the router's own traffic to use the link again", || {
            let before = day.a.packets("tx");
            lab.router_a.reaches(HOST_B[0]) && day.a.packets("tx") > before
        });
    }
    day.end(&lab);
}

#[test]
fn an_interface_is_deleted_and_made_again() {
    let lab = Lab::new();
    let day = Day::begin(&lab, 0);
    // The second time, the new interface is there before slimwire has missed the old.
    for is_stopped in [false, true] {
        if is_stopped {
            day.a.process.signal(Signal::SIGSTOP);
        }
        lab.router_a.sh("ip link del wan0");
        wait_for("the port to be missed", || day.a.log().contains("port wan0 is gone"));
        lab.router_a.cable("wan0", &lab.router_b, "wan0", 1);
        for (router, address) in [(&lab.router_a, WAN_A[0]), (&lab.router_b, WAN_B[0])] {
            router.sh(&format!("ip addr add {address}/24 dev wan0"));
        }
        day.a.process.signal(Signal::SIGCONT);
        day.assert_flowing(&lab);
    }
    assert_eq!(day.a.log().matches("port wan0: native").count(), 3);
    day.end(&lab);
}

#[test]
fn the_slow_paths_device_is_deleted() {
    let lab = Lab::new();
    let mut day = Day::begin(&lab, 0);
    lab.router_a.sh("ip link del slimwire0");
    assert_eq!(day.a.process.wait().code(), Some(1));
    assert_says(&day.a.log(), "device has been deleted");
    wait_for("the plain route", || lab.host_a.reaches(HOST_B[0]));
    day.a.restart();
    day.end(&lab);
}

/// Sends full-size packets that may not be fragmented, and says whether the longest bundle just fits `mtu`.
fn bundles_fill(lab: &Lab, day: &Day, mtu: usize) -> bool {
    let tap = Tap::open(lab.sky(), "a", &lab.router_a.mac("wan0"));
    for (address, full_size) in HOST_B.into_iter().zip([1472, 1452]) {
        lab.host_a.sh(&format!("ping -n -c 1 -w 20 -M do -s {full_size} {address}"));
        let before = day.b.packets("rx");
        lab.host_a.transfer(&lab.host_b, address, &noise(30_000));
        assert!(day.b.packets("rx") - before >= 20, "the transfer went round the trunk");
    }
    let packets = tap.take();
    let is_whole = |packet: &Vec<u8>| Ip::new(packet).is_some_and(|ip| !ip.transport().bytes.is_empty());
    assert!(packets.iter().all(is_whole), "the kernel had to fragment a bundle");
    // A bundle keeps room for digests that it may not need.
    (mtu * 9 / 10..=mtu).contains(&packets.iter().map(Vec::len).max().unwrap())
}

#[test]
fn the_wans_mtu_is_smaller_than_the_lans_and_changes() {
    for (outer, smallest) in [(0, 576), (1, 1280)] {
        let lab = Lab::bridged();
        let set_mtu = |mtu: usize| {
            for router in [&lab.router_a, &lab.router_b] {
                router.sh(&format!("ip link set wan0 mtu {mtu}"));
            }
        };
        set_mtu(1400);
        let day = Day::begin(&lab, outer);
        wait_for("full bundles", || bundles_fill(&lab, &day, 1400));
        for mtu in [smallest, 1500] {
            set_mtu(mtu);
            day.assert_flowing(&lab);
            wait_for("bundles of the new size", || bundles_fill(&lab, &day, mtu));
        }
        day.end(&lab);
    }
}

#[test]
fn the_far_lans_mtu_shrinks_and_senders_are_told() {
    let lab = Lab::new();
    let day = Day::begin(&lab, 0);
    lab.router_b.sh("ip link set lan0 mtu 1300");
    for address in HOST_B {
        wait_for("the path's MTU to be learnt", || {
            _ = lab.host_a.try_sh(&format!("ping -n -c 1 -W 1 -M do -s 1400 {address}"));
            lab.host_a.sh(&format!("ip route get {address}")).contains("mtu 1300")
        });
        lab.host_a.transfer(&lab.host_b, address, &noise(30_000));
    }
    day.end(&lab);
}

#[test]
fn the_wans_address_changes() {
    for (outer, new) in [(0, "198.51.100.11"), (1, "2001:db8:f::11")] {
        let lab = Lab::new();
        let day = Day::begin(&lab, outer);
        let (old, len) = (WAN_A[outer], WAN_PREFIX_LEN[outer]);
        lab.router_a.sh(&format!("ip addr del {old}/{len} dev wan0; ip addr add {new}/{len} dev wan0"));
        wait_for("a frame from the new address", || {
            lab.router_a.reaches(WAN_B[outer]) && day.b.drops("foreign_frame") > 0
        });
        let link = format!(r#"{{"type": "trunk", "peer": "{new}", "prefixes": {SITE_A:?}}}"#);
        assert_eq!(day.b.request("PUT", "/api/v1/links/far", &link).unwrap().0, 200);
        day.assert_flowing(&lab);

        // The routes to the slow path named the old address as their source.
        let route = lab.router_a.sh(&format!("ip route get {}", HOST_B[outer]));
        assert!(route.contains("slimwire0") && route.contains(&format!("src {new} ")), "{route}");
        lab.router_a.transfer(&lab.host_b, HOST_B[outer], &noise(30_000));

        lab.router_a.sh("ip link set wan0 address 02:00:00:00:00:01");
        lab.router_b.sh("ip neigh flush dev wan0");
        let frames = || day.a.metric("port_frames_total", &[("port", "wan0"), ("direction", "rx")]);
        wait_for("the port to take frames for its new MAC address", || {
            let before = frames();
            lab.host_a.reaches(HOST_B[0]) && frames() > before
        });
        day.end(&lab);
    }
}

#[test]
fn the_next_hop_changes_and_then_its_mac_address() {
    for (outer, gateway) in [(0, "198.51.100.3"), (1, "2001:db8:f::3")] {
        let (lab, detour) = (Lab::bridged(), Namespace::new());
        lab.sky().cable("c", &detour, "eth0", 1);
        lab.sky().sh("ip link set dev c master sky");
        detour.sh(&format!(
            "ip addr add {gateway}/{} dev eth0; cd /proc/sys/net
             echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding ipv4/conf/eth0/arp_notify ipv6/conf/eth0/ndisc_notify
             echo 0 | tee ipv4/conf/all/send_redirects ipv4/conf/eth0/send_redirects",
            WAN_PREFIX_LEN[outer]
        ));
        let day = Day::begin(&lab, outer);
        // From now on the peer hears nothing straight from `router_a`, but for neighbour discovery.
        let direct = format!("ether saddr {} oifname b udp dport 1701 drop", lab.router_a.mac("wan0"));
        lab.weather(&direct);
        assert!(!lab.host_a.reaches(HOST_B[0]));

        lab.router_a.sh(&format!("ip route add {} via {gateway}", WAN_B[outer]));
        day.assert_flowing(&lab);
        // It ignores frames for its old address.
        detour.sh("ip link set eth0 address 02:00:00:00:00:03");
        day.assert_flowing(&lab);

        lab.weather("");
        detour.sh("ip link set eth0 down");
        lab.router_a.sh(&format!("ip route del {}", WAN_B[outer]));
        day.end(&lab);
    }
}

#[test]
fn the_best_route_to_the_peer_dies_with_its_carrier() {
    for outer in [0, 1] {
        let lab = Lab::new();
        let day = Day::begin(&lab, outer);
        lab.router_a.sh(&format!(
            "echo 1 | tee /proc/sys/net/ipv[46]/conf/*/ignore_routes_with_linkdown
             ip link add name spare up type veth peer name nowhere; ip link set dev nowhere up
             ip route add {} dev spare",
            WAN_B[outer]
        ));
        wait_for("the trunk to take the new route", || !day.a.is_up("far"));
        lab.router_a.sh("ip link set dev nowhere down");
        day.end(&lab);
    }
}

#[test]
fn netlink_overflows() {
    const DROPS_COLUMN: usize = 8;
    let lab = Lab::new();
    let day = Day::begin(&lab, 0);
    // Stopped, it cannot read its events, and the one that matters comes last.
    day.a.process.signal(Signal::SIGSTOP);
    wait_for("events to be lost", || {
        let sockets = lab.router_a.sh(
            "for verb in add del; do seq 2500 | sed \"s|.*|route $verb 2001:db8:9::& via 2001:db8:f::2|\"; done | ip -batch -
             tail -n +2 /proc/net/netlink",
        );
        sockets.lines().any(|socket| socket.split_whitespace().nth(DROPS_COLUMN).unwrap() != "0")
    });
    lab.router_a.sh("ip route add 192.0.2.130 via 198.51.100.2");
    day.a.process.signal(Signal::SIGCONT);
    wait_for("the last route to count", || {
        let before = day.a.packets("tx");
        lab.host_a.reaches(HOST_B[0]) && day.a.is_up("far") && day.a.packets("tx") == before
    });
    lab.router_a.sh("ip route del 192.0.2.130");
    day.end(&lab);
}
