//! A benchmark: a keyed trunk beside `wireguard-go`.

use super::*;
use crate::encrypted::{WIREGUARD_PORT, WireGuard};

/// The packets a second that arrive when 100 calls are sent as fast as they can be, and the WAN's IP bytes for each
/// packet at their own pace.
fn measure(lab: &Lab) -> (u64, f64) {
    let _sink = lab.host_b.spawn(&format!("{CURRENT_BINARY:?} gen --listen {} > /dev/null", HOST_B[0]));
    wait_for("the sink", || lab.host_b.sh("ss -tln").contains(":9142"));
    let arrived = |flags: &str| {
        let command =
            format!("{CURRENT_BINARY:?} gen --to {} --calls 100 --duration 3s --json {flags}", HOST_B[0]);
        serde_json::from_str::<Value>(&lab.host_a.sh(&command)).unwrap()["arrived"].as_u64().unwrap()
    };
    let before = lab.wan_ip_bytes();
    let paced = arrived("");
    let bytes = (lab.wan_ip_bytes() - before) as f64 / paced as f64;
    (arrived("--rate max") / 3, bytes)
}

#[test]
#[ignore = "a benchmark: make bench-keyed"]
fn beside_wireguard_go() {
    let (lab, keys) = (Lab::bridged(), [Key::new(), Key::new()]);
    let ends = start(&lab, &keys, WAN_B[0]);
    let ours = measure(&lab);
    drop((ends, lab));

    let lab = Lab::bridged();
    let routers = [&lab.router_a, &lab.router_b];
    let tunnels = [0, 1].map(|side| WireGuard::start(routers[side], side));
    for (near, far, wan, site) in [(0, 1, WAN_B[0], SITE_B[0]), (1, 0, WAN_A[0], SITE_A[0])] {
        let (device, key) = (&tunnels[near].device, &tunnels[far].public_key);
        routers[near].sh(&format!(
            "wg set {device} peer {key} endpoint {wan}:{WIREGUARD_PORT} allowed-ips {site}
             ip route replace {site} dev {device}"
        ));
    }
    wait_until_it_carries(&lab);
    let theirs = measure(&lab);
    for (name, (rate, bytes)) in [("slimwire", ours), ("wireguard-go", theirs)] {
        println!("{name}: {rate} packets a second, {bytes:.1} bytes a packet");
    }
    println!("slimwire carries {:.2} times as many packets", ours.0 as f64 / theirs.0 as f64);
    assert!(ours.1 < theirs.1 / 2.0);
}
