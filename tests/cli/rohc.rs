//! `decompress` on ROHC streams that lost or reordered packets.

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip};
use slimwire_traffic::capture::{self, LinkType};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

use crate::support::Scratch;

#[test]
fn every_packet_that_arrives_is_restored_exactly() {
    // Each case has the number of packets that arrive, and how many of them belong to its last flow.
    let cases = [
        ("one-loss-drops", 69, 39),
        ("one-loss-wrong", 69, 39),
        ("rtp-stall-wrong", 99, 69),
        ("esp-no-loss-drops", 69, 39),
        ("late-by-two", 60, 60),
    ];
    let (scratch, folder) =
        (Scratch::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/faults/rohc"));
    std::os::unix::fs::symlink(&folder, scratch.path("faults")).unwrap();
    for (name, arrivals, of_last_flow) in cases {
        scratch.run(&format!("decompress faults/{name}.rohc.pcap restored"));
        let plain = capture::ip_packets(folder.join(format!("{name}.plain.pcap"))).unwrap();
        let restored: HashSet<_> =
            scratch.ip_packets("restored").into_iter().map(|(_, packet)| packet).collect();
        assert!(restored.iter().all(|packet| plain.iter().any(|(_, sent)| sent == packet)), "{name}");

        let flow = |packet: &[u8]| Flow::of(Ip::new(packet).unwrap());
        let last_flow = flow(&plain.last().unwrap().1);
        let restored_of_last = restored.iter().filter(|packet| flow(packet) == last_flow).count();
        assert_eq!((restored.len(), restored_of_last), (arrivals, of_last_flow), "{name}");
    }
}

#[test]
fn fast_flows_on_a_trunk_without_feedback_recover_long_before_the_timed_refresh() {
    // Two calls, sped up from 50 packets a second to 12,500.
    let calls = Traffic::new(1).add(2, Hosts::EXAMPLE, &Voice::default()).collect(Duration::from_secs(150));
    let packets: Vec<_> =
        calls.into_iter().map(|(time, it)| (Time::from_nanos(time.as_nanos() / 250), it)).collect();
    let sent: HashSet<_> = packets.iter().map(|(_, packet)| packet).collect();
    let scratch = Scratch::new();
    scratch.save("plain", LinkType::RAW, &packets);
    scratch.run("compress --codec trunk plain trunk");
    let bundles = scratch.ip_packets("trunk");
    for seed in 0..30 {
        // Every third run also misses the first bundles, and so all the IRs that start the flows.
        let (mut random, start) = (fastrand::Rng::with_seed(seed), if seed % 3 == 0 { 5 } else { 0 });
        let arrivals: Vec<_> = bundles[start..].iter().filter(|_| random.u8(..10) > 0).cloned().collect();
        scratch.save("damaged", LinkType::RAW, &arrivals);
        scratch.run("decompress --codec trunk damaged restored");
        let restored = scratch.ip_packets("restored");
        assert!(restored.iter().all(|(_, packet)| sent.contains(packet)), "seed {seed}");
        assert!(
            restored.len() > packets.len() * 2 / 3,
            "seed {seed}: {} of {}",
            restored.len(),
            packets.len()
        );
    }
}
