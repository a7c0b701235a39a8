//! Release 2ed0c7b's metrics, and that release as the far end of a trunk.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::signal::Signal;
use slimwire_traffic::synthetic::{Imix, Traffic, Voice};

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, noise, phones};

const RADIO: &str = "[links.plant]\ntype = \"radio\"\ngateways = [\"::1\"]\nprefixes = [\"2001:db8:6::/64\"]";

fn released_binary() -> PathBuf {
    std::env::var_os("SLIMWIRE_RELEASED").expect("SLIMWIRE_RELEASED, which `make compat` sets").into()
}

/// Each metric on a page as `metrics.txt` writes it: its name, its type, and its labels in order.
fn metric_families(page: &str) -> BTreeSet<String> {
    let (mut families, mut kind) = (BTreeSet::new(), "");
    for line in page.lines() {
        if let Some(declaration) = line.strip_prefix("# TYPE ") {
            kind = declaration.rsplit(' ').next().unwrap();
        } else if let Some((name, rest)) = line.split_once(['{', ' ']).filter(|_| !line.starts_with('#')) {
            let labels = rest.split("\",").filter_map(|pair| Some(pair.split_once("=\"")?.0));
            let words: Vec<_> = [name, kind].into_iter().chain(labels.collect::<BTreeSet<_>>()).collect();
            families.insert(words.join(" "));
        }
    }
    families
}

fn assert_has_the_released_metrics(binary: &Path) {
    let lab = Lab::new();
    let a = Appliance::start_binary(binary, &lab.router_a, &trunk_config(WAN_B[0], &SITE_B, RADIO));
    let b = Appliance::start(&lab.router_b, &trunk_config(WAN_A[0], &SITE_A, ""));
    a.wait_until_up("far");
    b.wait_until_up("far");
    assert_all_arrive(&lab, &calls(2, Voice::default(), 200));
    lab.router_b.enter(|| {
        std::net::UdpSocket::bind((WAN_B[0], 0)).unwrap().send_to(&[0xc8; 40], (WAN_A[0], 1701)).unwrap()
    });
    wait_for("a drop and a round trip", || {
        a.metric("drops_total", &[]) > 0 && !a.series("link_rtt_seconds", &[]).is_empty()
    });

    let shown = metric_families(&a.request("GET", "/metrics", "").unwrap().1);
    // Only a hub with etcd has that one, and the test of the etcd copy looks for it.
    let released = include_str!("../data/release/metrics.txt").lines().filter(|it| !it.contains("etcd_up"));
    let missing: Vec<_> = released.filter(|family| !shown.contains(*family)).collect();
    assert!(missing.is_empty(), "the release had these, and dashboards rely on them: {missing:#?}");
}

#[test]
fn metrics_keep_their_names_types_and_labels() {
    assert_has_the_released_metrics(Path::new(CURRENT_BINARY));
}

#[test]
#[ignore = "needs the released binary: run `make compat`"]
fn the_recorded_metrics_are_those_of_the_release() {
    assert_has_the_released_metrics(&released_binary());
}

/// Sends calls and mixed sizes from site A, where `binary_a` runs; again after each end has restarted; and then TCP.
fn assert_trunk_works(binary_a: &Path, binary_b: &Path, outer: usize) {
    let lab = Lab::new();
    let mut a = Appliance::start_binary(binary_a, &lab.router_a, &trunk_config(WAN_B[outer], &SITE_B, ""));
    let mut b = Appliance::start_binary(binary_b, &lab.router_b, &trunk_config(WAN_A[outer], &SITE_A, ""));
    let mut traffic = Traffic::new(1);
    traffic.add(10, phones(0), &Voice { expedited: true, ..Voice::default() });
    traffic.add(10, phones(1), &Voice::default());
    traffic.add(4, phones(0), &Imix { interval: Duration::from_millis(20) });
    let packets = traffic.collect(Duration::from_secs(1));

    let assert_carries = |a: &Appliance, b: &Appliance| {
        a.wait_until_up("far");
        b.wait_until_up("far");
        wait_for("the trunk to carry a ping", || lab.host_a.reaches(HOST_B[0]));
        let by_rohc = || b.metric("codec_packets_total", &[("codec", "rohc"), ("direction", "rx")]);
        let before = (b.packets("rx"), by_rohc());
        assert_all_arrive(&lab, &packets);
        wait_for("the trunk to count every packet", || b.packets("rx") - before.0 >= packets.len() as u64);
        assert!(by_rohc() - before.1 > 900, "the calls were not compressed");
    };
    assert_carries(&a, &b);
    assert_eq!(a.metric("drops_total", &[("link", "far")]) + b.metric("drops_total", &[("link", "far")]), 0);

    b.end(Signal::SIGKILL);
    b.restart();
    assert_carries(&a, &b);
    a.end(Signal::SIGKILL);
    a.restart();
    assert_carries(&a, &b);

    let before = b.packets("rx");
    for address in HOST_B {
        lab.host_a.transfer(&lab.host_b, address, &[noise(100_000), vec![b'a'; 100_000]].concat());
    }
    assert!(b.packets("rx") - before > 200, "the transfers went round the trunk");
}

#[test]
#[ignore = "needs the released binary: run `make compat`"]
fn the_release_restores_what_we_send() {
    for outer in [0, 1] {
        assert_trunk_works(Path::new(CURRENT_BINARY), &released_binary(), outer);
    }
}

#[test]
#[ignore = "needs the released binary: run `make compat`"]
fn we_restore_what_the_release_sends() {
    for outer in [0, 1] {
        assert_trunk_works(&released_binary(), Path::new(CURRENT_BINARY), outer);
    }
}
