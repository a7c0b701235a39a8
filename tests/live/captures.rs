//! `decompress` on a recording of a live trunk.

use std::process::Command;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_traffic::capture::{self, LinkType};
use slimwire_traffic::check::Ledger;
use slimwire_traffic::synthetic::{Hosts, Logs, Traffic, Voice};
use tempfile::TempDir;

use crate::lab::{Lab, PHONE_A, PHONE_B, Tap, assert_says};
use crate::trunk::{assert_all_arrive, calls};

#[test]
fn a_recording_of_both_directions_gives_the_packets_that_crossed() {
    let lab = Lab::bridged();
    let taps = taps_on_the_wan(&lab);
    let _routers = lab.trunk("");
    assert_says(&restore_recording(&lab, &taps), "rejected  0");
}

#[test]
fn a_recording_may_start_after_the_link_has_come_up_and_carried_traffic() {
    let lab = Lab::bridged();
    let (a, b) = lab.trunk("");
    for expedited in [false, true] {
        assert_all_arrive(&lab, &calls(2, Voice { expedited, ..Voice::default() }, 1000));
    }
    let taps = taps_on_the_wan(&lab);
    for router in [&a, &b] {
        assert_eq!(router.request("DELETE", "/api/v1/links/far/contexts", "").unwrap().0, 204);
    }
    restore_recording(&lab, &taps);
}

fn taps_on_the_wan(lab: &Lab) -> [Tap; 2] {
    ["a", "b"].map(|side| Tap::open(lab.sky(), side, &lab.sky().mac(side)))
}

/// Plays traffic, checks that the recording gives exactly its packets, and returns the summary.
#[track_caller]
fn restore_recording(lab: &Lab, taps: &[Tap]) -> String {
    let hosts = Hosts::new(PHONE_A[0].parse().unwrap(), PHONE_B[0].parse().unwrap());
    let mut traffic = Traffic::new(1);
    traffic.add(5, hosts, &Voice { expedited: true, ..Voice::default() });
    let sent = traffic
        .add(1, hosts, &Logs { interval: Duration::from_millis(20) })
        .collect(Duration::from_millis(400));
    assert_eq!(lab.play(&sent).lost, 0);

    let folder = TempDir::new().unwrap();
    let [recording, restored] = ["recording", "restored"].map(|name| folder.path().join(name));
    let frames: Vec<_> = taps.iter().flat_map(Tap::take).map(|frame| (Time::ZERO, frame)).collect();
    capture::save(&recording, LinkType::RAW, &frames).unwrap();
    let output =
        Command::new(env!("CARGO_BIN_EXE_slimwire")).arg("decompress").args([&recording, &restored]).output();
    let summary = String::from_utf8(output.unwrap().stdout).unwrap();
    assert_says(&summary, "as trunk");

    let mut ledger = Ledger::new(1);
    sent.iter().for_each(|(time, packet)| ledger.sent(*time, packet));
    capture::ip_packets(restored).unwrap().iter().for_each(|(time, packet)| ledger.arrived(*time, packet));
    assert!(ledger.report().is_flawless(), "{summary}{:?}", ledger.report());
    summary
}
