//! Usage for billing, beside what really crossed the WAN.

use nix::sys::signal::Signal;
use serde_json::Value;
use slimwire_traffic::synthetic::Voice;
use tempfile::TempDir;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls};

fn slimwire(namespace: &Namespace, appliance: &Appliance, arguments: &str) -> String {
    namespace.sh(&format!("{} {arguments} -c {:?}", env!("CARGO_BIN_EXE_slimwire"), appliance.config_path()))
}

/// One of the counts that `far` has sent, over all months.
fn sent(appliance: &Appliance, count: &str) -> u64 {
    let (status, text) = appliance.request("GET", "/api/v1/links/far/usage", "").unwrap();
    assert_eq!(status, 200, "{text}");
    let usage: Value = serde_json::from_str(&text).unwrap();
    let [months, days] = ["months", "days"]
        .map(|list| usage[list].as_array().unwrap().iter().map(|it| it["tx"][count].as_u64().unwrap()).sum());
    assert_eq!(months, days);
    months
}

#[test]
fn usage_matches_the_wan_across_restarts_disabling_and_deletion() {
    let lab = Lab::bridged();
    let wan = Tap::open(lab.sky(), "a", "0:0:0:0:0:0");
    let (mut a, b) = lab.trunk("description = '=Customer 7'");
    let packets = calls(10, Voice::default(), 300);
    let play = |a: &Appliance| {
        [a, &b].iter().for_each(|end| end.wait_until_up("far"));
        assert_all_arrive(&lab, &packets);
    };
    play(&a);
    assert!(a.end(Signal::SIGTERM).success());
    a.restart();
    play(&a);

    slimwire(&lab.router_a, &a, "links set far enabled=false");
    assert_says(&slimwire(&lab.router_a, &a, "links"), "disabled");
    wait_for("the plain route", || lab.host_a.reaches(HOST_B[0]));
    slimwire(&lab.router_a, &a, "links set far enabled=true");
    play(&a);
    assert_says(&slimwire(&lab.router_a, &a, "usage --csv"), "\"far\",\"'=Customer 7\",20");
    slimwire(&lab.router_a, &a, "links delete far");
    let status: Value = serde_json::from_str(&slimwire(&lab.router_a, &a, "status --json")).unwrap();
    assert_eq!(status["tx"]["packets"], 2 * packets.len(), "the totals fell");
    assert!(a.end(Signal::SIGTERM).success());
    a.restart();

    let plain_bytes: usize = packets.iter().map(|(_, packet)| packet.len()).sum();
    let wire_bytes: usize = wan.take().iter().map(Vec::len).sum();
    let counted = ["packets", "plain_bytes", "wire_bytes"].map(|count| sent(&a, count) as usize);
    assert_eq!(counted, [3 * packets.len(), 3 * plain_bytes, wire_bytes]);
    assert_says(&slimwire(&lab.router_a, &a, "usage far --days"), "far   20");
}

#[test]
fn a_full_disk_is_reported_and_loses_neither_traffic_nor_usage() {
    struct Mounted(TempDir);
    impl Drop for Mounted {
        fn drop(&mut self) {
            let _ = std::process::Command::new("umount").arg("--lazy").arg(self.0.path()).status();
        }
    }
    let (lab, disk) = (Lab::new(), Mounted(TempDir::new().unwrap()));
    let (folder, filler) = (disk.0.path().to_str().unwrap(), disk.0.path().join("filler"));
    let mount =
        std::process::Command::new("mount").args(["-t", "tmpfs", "-o", "size=4m", "none", folder]).status();
    assert!(mount.unwrap().success(), "this test needs to mount a tmpfs");
    assert!(std::fs::write(&filler, vec![1; 5 << 20]).is_err());
    let start = || {
        Appliance::start_with(
            &lab.router_a,
            &trunk_config(WAN_B[0], &SITE_B, ""),
            &[("STATE_DIRECTORY", folder)],
        )
    };
    let (mut a, b) = (start(), Appliance::start(&lab.router_b, &trunk_config(WAN_A[0], &SITE_A, "")));
    [&a, &b].iter().for_each(|end| end.wait_until_up("far"));
    let packets = calls(10, Voice::default(), 300);
    assert_all_arrive(&lab, &packets);
    assert_eq!(a.metric("usage_error", &[]), 1);
    assert_says(&slimwire(&lab.router_a, &a, "status"), "No space left on device");

    // What `kill -9` loses is the time since the last save.
    wait_for("a sample", || a.request("GET", "/api/v1/links/far/usage", "").unwrap().0 == 503);
    std::fs::remove_file(filler).unwrap();
    wait_for("the next save", || a.metric("usage_error", &[]) == 0);
    a.end(Signal::SIGKILL);
    assert_eq!(sent(&start(), "packets"), packets.len() as u64);
}
