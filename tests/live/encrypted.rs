//! A trunk inside WireGuard or IPsec, set up as `docs/security.md` says.

use std::net::UdpSocket;

use nix::sys::signal::Signal;
use slimwire_codecs::packet::Ip;
use slimwire_links::Datagram;
use slimwire_traffic::synthetic::Voice;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, noise};

pub(crate) const INSIDE: [&str; 2] = ["203.0.113.1", "203.0.113.2"];
pub(crate) const WIREGUARD_PORT: u16 = 51820;
const TRUNK_PORT: u16 = 1701;

/// The implementation in user space, since a kernel may lack its own.
pub(crate) struct WireGuard {
    process: Process,
    pub device: String,
    pub public_key: String,
}

impl WireGuard {
    pub(crate) fn start(router: &Namespace, side: usize) -> Self {
        // Its control socket is named after the device, in a folder that all namespaces share.
        let device = format!("wg{}", router.name().trim_start_matches("slimwire-test-"));
        let process = router.spawn(&format!("wireguard-go --foreground {device} > /dev/null 2>&1"));
        wait_for("wireguard-go", || router.try_sh(&format!("wg show {device}")).is_ok());
        let public_key = router.sh(&format!(
            "wg genkey | wg set {device} listen-port {WIREGUARD_PORT} private-key /dev/stdin
             ip addr add {}/30 dev {device}; ip link set dev {device} up; wg show {device} public-key",
            INSIDE[side]
        ));
        Self { process, device, public_key: public_key.trim().into() }
    }
}

impl Drop for WireGuard {
    fn drop(&mut self) {
        // So that it removes its socket.
        self.process.signal(Signal::SIGTERM);
        _ = self.process.0.wait();
    }
}

/// The destination ports of all that has passed a tap; zero where it is not UDP.
fn ports(tap: &Tap) -> Vec<u16> {
    let port = |packet: &Vec<u8>| Some(Datagram::open(Ip::new(packet)?)?.destination.port());
    tap.take().iter().map(|packet| port(packet).unwrap_or(0)).collect()
}

#[test]
fn a_trunk_runs_inside_wireguard_and_nothing_passes_outside_it() {
    let lab = Lab::bridged();
    let routers = [&lab.router_a, &lab.router_b];
    let tunnels = [0, 1].map(|side| WireGuard::start(routers[side], side));
    for (near, far, wan, site) in [(0, 1, WAN_B[0], SITE_B[0]), (1, 0, WAN_A[0], SITE_A[0])] {
        let (device, key, inside) = (&tunnels[near].device, &tunnels[far].public_key, INSIDE[far]);
        routers[near].sh(&format!(
            "wg set {device} peer {key} endpoint {wan}:{WIREGUARD_PORT} allowed-ips {inside},{site}
             ip route replace {site} dev {device}
             nft add table inet trunk
             nft add chain inet trunk input '{{ type filter hook input priority 0; }}'
             nft add rule inet trunk input iifname != {device} udp dport {TRUNK_PORT} counter drop"
        ));
    }
    wait_for("the handshake", || lab.host_a.reaches(HOST_B[0]));
    let (tap, packets) =
        (Tap::open(lab.sky(), "a", &lab.router_a.mac("wan0")), calls(100, Voice::default(), 1000));
    let wan_bytes = || lab.wan_bytes_sent()[0];
    let (mut a, b) =
        lab.start(&trunk_config(INSIDE[1], &SITE_B[..1], ""), &trunk_config(INSIDE[0], &SITE_A[..1], ""));

    let before = wan_bytes();
    assert_all_arrive(&lab, &packets);
    println!("{} bytes on the WAN for each packet", (wan_bytes() - before) / packets.len() as u64);
    assert_eq!(b.packets("rx"), packets.len() as u64);
    lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(200_000));

    // A rate allows for WireGuard's headers, which would otherwise add 4% to it.
    assert_eq!(a.request("PATCH", "/api/v1/links/far", r#"{"rate": "1Mbit"}"#).unwrap().0, 200);
    let (before, started) = (wan_bytes(), std::time::Instant::now());
    lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(300_000));
    let (bytes, seconds) = (wan_bytes() - before, started.elapsed().as_secs_f64());
    assert!((bytes as f64) < 125_000.0 * seconds + 2000.0, "{bytes} bytes in {seconds} s");

    // From the peer's address, but round the tunnel.
    lab.router_b.sh("for conf in all wan0; do echo 0 > /proc/sys/net/ipv4/conf/$conf/rp_filter; done");
    assert!(ports(&tap).iter().all(|&port| port == WIREGUARD_PORT));
    lab.router_a
        .enter(|| UdpSocket::bind((INSIDE[0], 0)).unwrap().send_to(&[0], (WAN_B[0], TRUNK_PORT)).unwrap());
    wait_for("the rule to drop it", || lab.router_b.sh("nft list ruleset").contains("packets 1 "));
    assert_eq!((ports(&tap).contains(&TRUNK_PORT), b.drops("short_frame")), (true, 0));

    a.end(Signal::SIGKILL);
    assert_all_arrive(&lab, &calls(5, Voice::default(), 200));
    let fallback = ports(&tap);
    assert!(fallback.len() >= 50 && fallback.iter().all(|&port| port == WIREGUARD_PORT), "{fallback:?}");
}

/// No keys are installed, so whatever the policies cover must go nowhere.
#[test]
fn under_ipsec_policies_no_bundle_leaves_or_is_taken_in_the_clear() {
    let lab = Lab::bridged();
    let (a, b) = lab.trunk(WATCHFUL);
    for (direction, from, to) in [("out", WAN_A[0], WAN_B[0]), ("in", WAN_B[0], WAN_A[0])] {
        lab.router_a.sh(&format!(
            "ip xfrm policy add src {from} dst {to} proto udp dport {TRUNK_PORT} dir {direction} \
             tmpl proto esp mode transport"
        ));
    }
    wait_for("both ends to go down", || !a.is_up("far") && !b.is_up("far"));
    let [from_a, from_b] = ["a", "b"].map(|side| Tap::open(lab.sky(), side, &lab.router_a.mac("wan0")));
    let taken = || a.metric("link_wire_bytes_total", &[("direction", "rx")]);
    let (before, mut keepalives) = (taken(), 0);
    wait_for("more keepalives", || {
        keepalives += ports(&from_b).len();
        keepalives > 2
    });
    assert_eq!((ports(&from_a), taken()), (Vec::new(), before));
}

#[test]
fn a_packet_from_one_link_to_another_is_held_to_ipsec_policies() {
    const BEYOND: &str = "203.0.113.0/25";
    let lab = Lab::new();
    let onward = format!("[links.onward]\ntype = 'ipcomp'\npeer = '{}'\nprefixes = ['{BEYOND}']", HOST_B[0]);
    let (_a, b) = lab
        .start(&trunk_config(WAN_B[0], &[SITE_B[0], BEYOND], ""), &trunk_config(WAN_A[0], &SITE_A, &onward));
    let count = |link, direction| b.metric("link_packets_total", &[("link", link), ("direction", direction)]);
    let is_passed_on = || {
        let before = [count("far", "rx"), count("onward", "tx")];
        wait_for("a ping to cross the trunk", || {
            !lab.host_a.reaches("203.0.113.5") && count("far", "rx") > before[0]
        });
        count("onward", "tx") > before[1]
    };
    wait_for("a ping to be passed on", is_passed_on);
    // It has no keys, so what it covers must go nowhere.
    lab.router_b.sh(&format!(
        "ip xfrm policy add dst {BEYOND} proto icmp dir out tmpl src {} dst {} proto esp mode tunnel",
        LAN_B[0], HOST_B[0]
    ));
    wait_for("the policy to hold", || !is_passed_on());
    wait_for("what it does not cover to be passed on", || {
        let before = count("onward", "tx");
        lab.host_a.enter(|| UdpSocket::bind((HOST_A[0], 0)).unwrap().send_to(&[0], "203.0.113.5:9").unwrap());
        std::thread::sleep(std::time::Duration::from_millis(100));
        count("onward", "tx") > before
    });
}
