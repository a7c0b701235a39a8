//! `decompress` on a trunk that was recorded after a bad link.

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_traffic::capture::LinkType;
use slimwire_traffic::check::Ledger;
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

use crate::support::Scratch;

#[test]
fn a_capture_with_a_tenth_of_its_bundles_missing_gives_most_packets_and_no_wrong_one() {
    let (scratch, voice) =
        (Scratch::new(), Voice { talk_spurts: true, udp_checksum: false, ..Voice::default() });
    let packets = Traffic::new(1).add(40, Hosts::EXAMPLE, &voice).collect(Duration::from_secs(20));
    scratch.save("plain", LinkType::RAW, &packets);
    scratch.run("compress --codec trunk plain trunk");
    for burst in [1, 20] {
        let (mut random, mut bundles) = (fastrand::Rng::with_seed(1), Vec::new());
        for run in scratch.ip_packets("trunk").chunks(burst) {
            for (time, bundle) in if random.u8(..10) == 0 { &[] } else { run } {
                let late = *time + Duration::from_millis(random.u64(5..30));
                let arrivals: &[Time] = match random.u8(..50) {
                    0 => &[late],
                    1 => &[*time, late],
                    _ => &[*time],
                };
                bundles.extend(arrivals.iter().map(|&time| (time, bundle.clone())));
            }
        }
        bundles.sort_by_key(|(time, _)| *time);
        scratch.save("damaged", LinkType::RAW, &bundles);
        scratch.run("decompress --codec trunk damaged restored");

        let mut ledger = Ledger::new(0);
        packets.iter().for_each(|(time, packet)| ledger.sent(*time, packet));
        scratch.ip_packets("restored").iter().for_each(|(time, packet)| ledger.arrived(*time, packet));
        let report = ledger.report();
        println!("bursts of {burst}: {report:?}");
        assert_eq!((report.wrong, report.repeated), (0, 0));
        assert!((report.sent / 20..report.sent / 2).contains(&report.lost));
    }
}
