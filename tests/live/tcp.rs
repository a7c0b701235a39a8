//! The TCP of today's Linux across a trunk with the default profile, which gives it to ROHC-TCP.

use std::time::{Duration, Instant};

use crate::lab::*;
use crate::trunk::noise;

const LOSS: &str = "numgen random mod 100 < 2 drop";
/// With the trunk's framing, such a segment fits one bundle.
const UNSPLIT_MSS: usize = 1400;

/// The packets that an appliance gave ROHC, and the mean lengths that they had before and after.
fn rohc_sent(appliance: &Appliance) -> (u64, f64, f64) {
    let total = |name| appliance.metric(name, &[("codec", "rohc"), ("direction", "tx")]);
    let packets = total("codec_packets_total");
    let mean = |name| total(name) as f64 / packets as f64;
    (packets, mean("codec_plain_bytes_total"), mean("codec_compressed_bytes_total"))
}

/// A lab whose WAN carries so much a second in each direction, and queues 50 ms.
fn thin_lab(rate: Option<&str>) -> Lab {
    let lab = Lab::bridged();
    if let Some(rate) = rate {
        lab.sky().sh(&format!(
            "for end in a b; do tc qdisc add dev $end root tbf rate {rate} burst 3k latency 50ms; done"
        ));
    }
    lab
}

fn avoid_splitting(lab: &Lab) {
    for lan in LAN_B {
        lab.host_b.sh(&format!("ip route change default via {lan} advmss {UNSPLIT_MSS}"));
    }
}

#[test]
fn the_acknowledgements_of_a_bulk_transfer_shrink_to_12_bytes_or_fewer() {
    let lab = thin_lab(Some("10mbit"));
    let (_a, b) = lab.trunk("");
    lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(5_000_000));
    let (acks, before, after) = rohc_sent(&b);
    assert!(
        acks > 100 && before >= 52.0 && after <= 12.0,
        "{acks} went from {before:.1} to {after:.1} bytes"
    );
}

#[test]
fn transfers_finish_intact_with_2_percent_of_bundles_lost() {
    let lab = Lab::bridged();
    lab.host_a.sh("echo 1 > /proc/sys/net/ipv4/tcp_ecn");
    let (a, b) = lab.trunk("");
    lab.weather(&format!("udp dport 1701 {LOSS}"));
    // Short connections start as copies of the one before.
    for host in HOST_B {
        for len in [600_000, 100, 3000, 100] {
            lab.host_a.transfer(&lab.host_b, host, &noise(len));
        }
    }
    assert!(rohc_sent(&a).0 > 800);
    // A missing bundle counts as lost only once it can no longer be late.
    wait_for("a bundle to count as lost", || b.metric("link_events_total", &[("event", "bundles_lost")]) > 0);
    for host in [&lab.host_a, &lab.host_b] {
        assert_eq!(host.sh("nstat -asz TcpInCsumErrors | awk '/^Tcp/ { print $2 }'").trim(), "0");
    }
}

/// The median time of a few transfers.
fn time_transfers(lab: &Lab, data: &[u8]) -> Duration {
    let mut times = [(); 5].map(|()| {
        let started = Instant::now();
        lab.host_a.transfer(&lab.host_b, HOST_B[0], data);
        started.elapsed()
    });
    times.sort();
    times[2]
}

#[test]
#[ignore = "a benchmark of two minutes: it judges speed"]
fn measure_acknowledgements_and_speed_under_loss() {
    let mut misses = Vec::new();
    for (rate, len) in [
        (Some("2mbit"), 600_000),
        (Some("10mbit"), 3_000_000),
        (Some("50mbit"), 6_000_000),
        (None, 6_000_000),
    ] {
        let (lab, data) = (thin_lab(rate), noise(len));
        let appliances = lab.trunk("");
        lab.host_a.transfer(&lab.host_b, HOST_B[0], &data.repeat(2));
        let (_, before, after) = rohc_sent(&appliances.1);

        avoid_splitting(&lab);
        lab.weather(LOSS);
        let trunk = time_transfers(&lab, &data);
        let unrestored = [&appliances.0, &appliances.1].map(|end| end.metric("drops_total", &[]));
        drop(appliances);
        let plain = time_transfers(&lab, &data);
        let (share, rate) = (plain.div_duration_f64(trunk), rate.unwrap_or("unlimited"));
        println!(
            "{rate}: acknowledgements {before:.1} to {after:.1} bytes; with 2% lost, {trunk:.2?} against {plain:.2?} \
             for plain routing: {:.0}% of its speed, and drops {unrestored:?}",
            100.0 * share
        );
        // On a bare veth, the round trip of plain routing is a hundredth of the trunk's `hold`.
        misses.extend((share < 0.8 && rate != "unlimited").then_some(rate));
    }
    assert!(misses.is_empty(), "under 80% of the speed at {misses:?}");
}
