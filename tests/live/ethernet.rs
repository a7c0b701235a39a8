//! A trunk with `encapsulation = "ethernet"`.

use slimwire_traffic::synthetic::Voice;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, noise};

const ETHERNET: &str = "encapsulation = \"ethernet\"";

#[test]
fn it_needs_no_ip_packet_on_the_wan_and_follows_the_peers_mac_address() {
    let lab = Lab::bridged();
    lab.weather("ether type != 0x88b5 meta l4proto != ipv6-icmp drop");
    let (a, b) =
        lab.start(&trunk_config(WAN_B[1], &SITE_B, ETHERNET), &trunk_config(WAN_A[1], &SITE_A, ETHERNET));
    assert_all_arrive(&lab, &calls(5, Voice::default(), 200));
    lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(100_000));
    assert_eq!(a.all_drops() + b.all_drops(), 0);

    // Router A still has the old address, so router B is now a stranger.
    lab.router_a.sh(&format!("ip neigh replace {} lladdr {} dev wan0", WAN_B[1], lab.router_b.mac("wan0")));
    lab.router_b.sh("ip link set wan0 address 02:00:00:00:00:0b");
    wait_for("a foreign frame", || !lab.host_b.reaches(HOST_A[0]) && a.drops("foreign_frame") > 0);
    lab.router_a.sh(&format!("ip neigh del {} dev wan0", WAN_B[1]));
    wait_for("the trunk to carry a ping again", || lab.host_b.reaches(HOST_A[0]));
}

#[test]
fn a_peer_behind_a_router_is_reported() {
    let lab = Lab::new();
    let a = Appliance::start(&lab.router_a, &trunk_config(HOST_B[0], &["203.0.113.0/24"], ETHERNET));
    assert_says(&a.request("GET", "/api/v1/links/far", "").unwrap().1, "peer_not_adjacent");
}
