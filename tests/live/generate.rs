//! `gen` across routers, on AF_XDP and on sockets.

use serde_json::Value;

use crate::lab::{HOST_B, Lab, Process, wait_for};

const SLIMWIRE: &str = env!("CARGO_BIN_EXE_slimwire");
const XDP: &str = "--interface eth0";

fn sink(lab: &Lab, address: &str, flags: &str) -> Process {
    let sink = lab.host_b.spawn(&format!("{SLIMWIRE} gen --listen {address} {flags} >/dev/null 2>&1"));
    wait_for("the sink to listen", || lab.host_b.sh("ss -Htln").contains(":9142"));
    sink
}

fn send(lab: &Lab, address: &str, flags: &str) -> Value {
    let command = format!("{SLIMWIRE} gen --json --to {address} --duration 500ms --wait 700ms {flags}");
    serde_json::from_str(&lab.host_a.sh(&command)).unwrap()
}

fn count(result: &Value, field: &str) -> u64 {
    result[field].as_u64().unwrap()
}

#[test]
fn packets_cross_a_trunk_with_af_xdp_at_either_end_or_both() {
    let lab = Lab::new();
    let (near, _far) = lab.trunk("");
    let mut sent = 0;
    for (address, sink_flags, flags, checked) in [
        (HOST_B[0], XDP, format!("{XDP} --traffic tcp --flows 2"), "packet"),
        (HOST_B[1], XDP, format!("{XDP} --calls 10"), "packet"),
        (HOST_B[0], XDP, "--traffic imix --flows 2".to_owned(), "payload"),
        (HOST_B[0], "", format!("{XDP} --calls 10"), "payload"),
    ] {
        let _sink = sink(&lab, address, sink_flags);
        let result = send(&lab, address, &flags);
        assert!(count(&result, "sent") > 0 && result["arrived"] == result["sent"], "{flags}: {result}");
        assert!(result["checked"] == checked && result["wrong"] == 0, "{flags}: {result}");
        sent += count(&result, "sent");
    }
    assert!(near.packets("tx") >= sent);
}

#[test]
fn the_sink_counts_what_the_path_drops_and_changes() {
    let lab = Lab::bridged();
    let _sink = sink(&lab, HOST_B[0], XDP);
    for (harm, field) in [("drop", "lost"), ("ip dscp set cs1", "wrong")] {
        lab.weather(&format!("udp dport 9143 numgen inc mod 10 0 {harm}"));
        let result = send(&lab, HOST_B[0], &format!("{XDP} --calls 8"));
        assert_eq!(count(&result, field), count(&result, "sent").div_ceil(10), "{result}");
    }
}
