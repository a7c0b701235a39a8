//! The `firewall` setting, and the kernel path.

use nix::sys::signal::Signal;
use slimwire_traffic::synthetic::Voice;

use super::*;
use crate::encrypted::{INSIDE, WIREGUARD_PORT, WireGuard};
use crate::router::wait_for_trunk;
use crate::trunk::{assert_all_arrive, calls, noise};

/// Lets site A start conversations with site B, but not the other way round.
const ONE_WAY: &str =
    "nft 'table inet filter { chain forward { type filter hook forward priority 0; policy drop
    ct state established,related accept
    iifname lan0 oifname wan0 accept
}; }'";

fn frames_from_lan(appliance: &Appliance) -> u64 {
    appliance.metric("port_frames_total", &[("port", "lan0"), ("direction", "rx")])
}

#[test]
fn the_kernel_path_carries_offloaded_tcp_over_several_workers_and_applies_the_rules() {
    for dataplane in [&format!("{APPLY}\ncores = [0, 1]"), NO_PORTS] {
        let lab = Lab::new();
        lab.router_a.sh(ONE_WAY);
        lab.host_a.sh("ethtool -K eth0 tx on tso on");
        lab.router_a.sh("ethtool -K wan0 tx on tso on; echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter");
        let routes = lab.router_a.sh("ip route; ip -6 route");
        let (a, b) = start_with_prefixes(&lab, dataplane);
        wait_for_trunk(&lab, &a, &b);
        assert_eq!(lab.router_a.sh("ip route; ip -6 route"), routes);
        for v in [0, 1] {
            let before = b.packets("rx");
            lab.host_a.transfer(&lab.host_b, HOST_B[v], &noise(300_000));
            assert!(b.packets("rx") - before > 200);
            assert!(lab.router_a.reaches(HOST_B[v]), "the router's own traffic");
        }
        let before = a.packets("rx");
        assert!(!lab.host_b.reaches(HOST_A[0]) && a.packets("rx") > before);
        assert_all_arrive(&lab, &calls(10, Voice::default(), 200));
        assert_eq!((frames_from_lan(&a), a.all_drops() + b.all_drops()), (0, 0));
    }
}

#[test]
fn auto_takes_the_fast_path_only_while_there_are_no_rules() {
    let lab = Lab::new();
    let (a, b) = start_with_prefixes(&lab, AUTO);
    let is_fast = || {
        let before = frames_from_lan(&a);
        wait_for_trunk(&lab, &a, &b);
        frames_from_lan(&a) > before
    };
    for (add, remove) in [
        (ONE_WAY, "nft flush ruleset"),
        ("iptables-legacy -A FORWARD -i wan0 -p icmp --icmp-type echo-request -j DROP", "iptables-legacy -F"),
        ("ip rule add iif wan0 from 192.0.2.131 prohibit", "ip rule del iif wan0"),
    ] {
        wait_for("the fast path", || a.metric("kernel_path", &[]) == 0 && is_fast());
        lab.host_b.sh("ip addr replace 192.0.2.131/25 dev eth0");
        let from_b = || lab.host_b.try_sh("ping -n -c 1 -W 0.3 -I 192.0.2.131 192.0.2.2").is_ok();
        lab.router_a.sh(add);
        wait_for("the kernel path", || a.metric("kernel_path", &[]) == 1);
        assert!(!is_fast() && !from_b(), "{add}");
        lab.router_a.sh(remove);
        wait_for("the rule to be gone", from_b);
    }
    assert_eq!(a.metric("firewall_bypassed", &[]), 0);
}

#[test]
fn bypassing_rules_is_warned_of_everywhere_and_check_knows_our_own_program() {
    let lab = Lab::new();
    let (a, _b) = start_with_prefixes(&lab, BYPASS);
    let quiet = command(&lab.router_a, &a, "check");
    assert!(!quiet.contains("bypasses") && !quiet.contains("XDP program"), "{quiet}");

    lab.router_a.sh(ONE_WAY);
    wait_for("the metric", || a.metric("firewall_bypassed", &[]) == 1);
    let warning = "bypasses the firewall and NAT, such as the nftables chain inet filter forward";
    wait_for("the log", || a.log().contains(warning));
    assert_says(&command(&lab.router_a, &a, "check"), warning);
    assert_says(&command(&lab.router_a, &a, "status"), warning);
    wait_for("the page", || {
        a.request("GET", "/page/overview", "").unwrap().1.contains("bypasses the firewall")
    });
}

#[test]
fn the_kernel_path_fails_open() {
    let lab = Lab::new();
    let (mut a, b) = start_with_prefixes(&lab, APPLY);
    wait_for_trunk(&lab, &a, &b);
    a.process.signal(Signal::SIGSTOP);
    wait_for("the plain route", || HOST_B.iter().all(|address| lab.host_a.reaches(address)));
    a.process.signal(Signal::SIGCONT);
    wait_for_trunk(&lab, &a, &b);
    a.end(Signal::SIGKILL);
    wait_for("the plain route", || lab.host_a.reaches(HOST_B[0]));
    assert!(!lab.router_a.sh("ip link").contains("slimwire0"));
}

#[test]
fn the_kernel_path_works_on_a_wan_that_has_no_ethernet_header() {
    let lab = Lab::new();
    let routers = [&lab.router_a, &lab.router_b];
    let tunnels = [0, 1].map(|side| WireGuard::start(routers[side], side));
    for (near, far, wan, site) in [(0, 1, WAN_B[0], SITE_B[0]), (1, 0, WAN_A[0], SITE_A[0])] {
        let (device, key, inside) = (&tunnels[near].device, &tunnels[far].public_key, INSIDE[far]);
        routers[near].sh(&format!(
            "wg set {device} peer {key} endpoint {wan}:{WIREGUARD_PORT} allowed-ips {inside},{site}
             ip route replace {site} via {inside}"
        ));
    }
    lab.router_a.sh(&ONE_WAY.replace("wan0", &tunnels[0].device));
    let far = config(APPLY, INSIDE[0], &format!("prefixes = [{:?}]", SITE_A[0]));
    let (a, b) = lab.start(&config(APPLY, INSIDE[1], FOLLOW_ROUTES), &far);
    lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(100_000));
    assert!(b.packets("rx") > 70 && a.packets("rx") > 2 && !lab.host_b.reaches(HOST_A[0]));
}

#[test]
fn policy_routing_decides_what_a_link_carries() {
    let (lab, other) = (Lab::bridged(), Namespace::new());
    lab.sky().cable("c", &other, "eth0", 1);
    lab.sky().sh("ip link set dev c master sky");
    other.sh("ip addr add 198.51.100.3/24 dev eth0; ip addr add 192.0.2.130/32 dev lo; ip route add default via 198.51.100.1");
    lab.host_a.sh("ip addr add 192.0.2.9/25 dev eth0");
    lab.router_a.sh("ip rule add from 192.0.2.9 table 7; ip route add default via 198.51.100.3 table 7");
    let (a, b) = start_with_prefixes(&lab, BYPASS);
    wait_for_trunk(&lab, &a, &b);
    let (inspector, before) = (udp(&other, HOST_B[0], 7000), a.packets("tx"));
    let client = udp(&lab.host_a, "192.0.2.9", 0);
    wait_for("the policy's route", || {
        client.send_to(b"x", (HOST_B[0], 7000)).is_ok() && sender(&inspector).is_some()
    });
    assert_eq!(a.packets("tx"), before);
}
