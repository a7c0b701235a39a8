//! Framing 2 on paths with jitter, narrow hops, NATs and replays.

use std::time::Duration;

use slimwire_codecs::packet::{Ip, ipv4};
use slimwire_traffic::synthetic::{Hosts, Imix, Tcp, TcpRole, Traffic, Voice};

use super::nat::Nat;
use super::simulator::{ADDRESSES, Impairments, Simulator};
use super::{FRAMINGS, SATELLITE, SECOND, bundles, one_way, restore, traffic};
use crate::offline::{Endpoint, Event};
use crate::trunk::{Framing, Settings};

fn marked_and_unmarked_calls() -> Traffic {
    let mut calls = traffic(2, &Voice::default());
    calls.add(2, Hosts::EXAMPLE, &Voice { expedited: true, ..Voice::default() });
    calls
}

#[test]
fn jitter_costs_no_packet_and_is_not_counted_as_loss() {
    let download = Tcp { role: TcpRole::Encrypted, timestamps: true, interval: SECOND / 1700 };
    let talking = Voice { talk_spurts: true, ..Voice::default() };
    for (name, mut traffic, millis, seconds) in [
        ("1 call", traffic(1, &Voice::default()), 60, 60),
        ("30 calls with silences", traffic(30, &talking), 60, 20),
        ("a download", traffic(1, &download), 1, 3),
        ("a download", traffic(1, &download), 10, 3),
        ("packets that are split", traffic(5, &Imix { interval: SECOND / 100 }), 30, 5),
    ] {
        let mut simulator = Simulator::new(1, SECOND / 50, None, |_, _| {});
        simulator.impairments =
            [Impairments { delay: SECOND / 50, jitter: SECOND * millis / 1000, ..Impairments::default() }; 2];
        simulator.run(&mut traffic, seconds * SECOND);
        let outcome = simulator.run(&mut Traffic::new(1), SECOND);
        println!(
            "{name}, {millis} ms of jitter: {} of {} lost",
            outcome.sent - outcome.delivered,
            outcome.sent
        );
        assert!(outcome.wrong == 0 && (outcome.sent - outcome.delivered) * 1000 < outcome.sent);
        assert!(simulator.event(1, "bundles_late") > 0 && simulator.event(1, "bundles_lost") == 0);
    }
}

#[test]
fn on_a_path_that_keeps_order_a_loss_soon_delays_nothing() {
    let mut simulator = Simulator::new(1, SATELLITE, None, |_, _| {});
    simulator.impairments[0].loss = 0.05;
    let mut calls = traffic(10, &Voice::default());
    simulator.run(&mut calls, 2 * SECOND);
    simulator.forget_outcome();
    assert_eq!(simulator.run(&mut calls, 5 * SECOND).longest_delay, SATELLITE + Duration::from_millis(2));
    assert!(simulator.event(1, "bundles_lost") > 50 && simulator.event(1, "bundles_late") == 0);
}

#[test]
fn a_hop_that_turns_narrow_and_sends_no_icmp_is_found() {
    let mut simulator = Simulator::new(1, SECOND / 50, None, |_, _| {});
    let mut download =
        traffic(1, &Tcp { role: TcpRole::Encrypted, timestamps: true, interval: SECOND / 100 });
    for (mtu, seconds) in [(1400, 20), (1000, 30), (1500, 70)] {
        simulator.impairments[0].mtu = Some(mtu);
        simulator.run(&mut download, seconds * SECOND);
        simulator.forget_outcome();
        let outcome = simulator.run(&mut download, SECOND);
        assert_eq!(
            (outcome.delivered, simulator.ends[0].totals().gauges["path_mtu"]),
            (outcome.sent, mtu as u64)
        );
    }
}

#[test]
fn every_lane_reaches_a_site_behind_a_nat_or_firewall_even_after_a_silence() {
    for (framing, translates, lanes) in
        [(Framing::V2, true, 2), (Framing::V2, true, 8), (Framing::V2, false, 8), (Framing::V1, true, 2)]
    {
        let configure =
            |_, settings: &mut Settings| (settings.framing, settings.lanes) = (Some(framing), lanes);
        let nat = Nat::new(translates, if translates { 30 } else { 120 } * SECOND);
        let mut simulator = Simulator::new(1, SECOND / 50, Some(nat), configure);
        for source in [1, 0, 1] {
            simulator.source = source;
            let outcome = simulator.run(&mut marked_and_unmarked_calls(), SECOND);
            assert_eq!(outcome.delivered, outcome.sent, "{framing:?}, {translates}, {lanes}");
            simulator.run(&mut Traffic::new(1), 200 * SECOND);
            simulator.start_traffic_now();
        }
    }
}

#[test]
fn the_hub_follows_a_nat_that_changes_the_port_in_mid_call() {
    let mut simulator = Simulator::new(1, SECOND / 50, Some(Nat::new(true, 30 * SECOND)), |_, _| {});
    let mut calls = marked_and_unmarked_calls();
    simulator.run(&mut calls, SECOND);
    let changes = simulator.event(1, "port_changes");
    simulator.nat().entries.clear();
    simulator.run(&mut calls, SECOND / 10);
    simulator.source = 1;
    let outcome = simulator.run(&mut calls, SECOND);
    assert_eq!((outcome.delivered, simulator.event(1, "port_changes")), (outcome.sent, changes + 1));
}

#[test]
fn a_dead_peer_is_found_in_time() {
    let (call, idle) = (|| traffic(1, &Voice::default()), || Traffic::new(1));
    for offset in 0..10 {
        for (mut traffic, keepalive, limit) in [
            (call(), 60 * SECOND, SECOND * 7 / 2),
            (idle(), 60 * SECOND, 180 * SECOND),
            (idle(), SECOND, 3 * SECOND),
        ] {
            let mut simulator =
                Simulator::new(1, SATELLITE, None, |_, settings| settings.keepalive = keepalive);
            simulator.run_exactly(&mut traffic, 10 * SECOND + SECOND * offset / 5);
            assert!(simulator.is_up());
            simulator.impairments[1].loss = 1.0;
            // What was already under way still arrives.
            simulator.run_exactly(&mut traffic, SATELLITE + limit);
            assert!(!simulator.ends[0].is_up(), "{keepalive:?}");
            // The other end still hears, and is told.
            simulator.run_exactly(&mut traffic, 2 * SATELLITE);
            assert!(!simulator.ends[1].is_up());
        }
    }
}

#[test]
fn an_icmp_error_makes_an_idle_link_check_its_peer() {
    for (loss, is_up) in [(0.0, true), (1.0, false)] {
        let mut simulator = Simulator::new(1, SATELLITE, None, |_, _| {});
        simulator.impairments[0].loss = loss;
        simulator.ends[0].path_error(simulator.now, crate::PathError::Unreachable, &mut |_, _: Event<'_>| {});
        simulator.run_exactly(&mut Traffic::new(1), 4 * SECOND);
        assert_eq!(simulator.ends[0].is_up(), is_up);
    }
}

#[test]
fn a_link_that_is_down_backs_off_and_still_returns() {
    let mut simulator = Simulator::new(1, SATELLITE, None, |_, _| {});
    simulator.impairments.iter_mut().for_each(|impairments| impairments.loss = 1.0);
    simulator.run_exactly(&mut Traffic::new(1), 600 * SECOND);
    simulator.forget_outcome();
    assert!(simulator.run_exactly(&mut Traffic::new(1), 600 * SECOND).frames < 60);
    simulator.impairments.iter_mut().for_each(|impairments| impairments.loss = 0.0);
    simulator.run_exactly(&mut Traffic::new(1), 26 * SECOND);
    assert!(simulator.is_up());
}

#[test]
fn calls_resume_within_two_round_trips_of_a_restart_at_either_end() {
    for (framing, end) in FRAMINGS.into_iter().flat_map(|framing| [(framing, 0), (framing, 1)]) {
        let mut simulator =
            Simulator::new(1, SATELLITE, None, |_, settings| settings.framing = Some(framing));
        let mut calls = marked_and_unmarked_calls();
        simulator.run(&mut calls, SECOND);
        simulator.restart(end);
        simulator.run_exactly(&mut calls, 4 * SATELLITE + SECOND / 20);
        simulator.run(&mut calls, Duration::ZERO);
        simulator.forget_outcome();
        let outcome = simulator.run(&mut calls, SECOND);
        assert_eq!(
            (outcome.delivered, simulator.event(1 - end, "peer_restarts")),
            (outcome.sent, 1),
            "{framing:?} {end}"
        );
    }
}

#[test]
fn calls_resume_when_a_standby_takes_over_and_when_the_first_hub_comes_back() {
    for source in [0, 1] {
        let (mut simulator, mut away) = (Simulator::new(1, SECOND / 50, None, |_, _| {}), None);
        let mut calls = traffic(50, &Voice::default());
        simulator.source = source;
        simulator.run(&mut calls, 6 * SECOND);
        for _ in 0..3 {
            away = Some(simulator.swap(1, away));
            simulator.run(&mut calls, 2 * SECOND);
            simulator.forget_outcome();
            let outcome = simulator.run(&mut calls, SECOND);
            assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent), "from end {source}");
        }
    }
}

#[test]
fn replays_of_this_run_and_the_last_are_counted_and_change_nothing() {
    let mut simulator = Simulator::new(1, SECOND / 50, None, |_, _| {});
    let mut calls = marked_and_unmarked_calls();
    simulator.record();
    for _ in 0..3 {
        simulator.restart(0);
        simulator.run(&mut calls, 12 * SECOND);
    }
    simulator.forget_outcome();
    let drops = |end: &Endpoint| end.totals().drops.values().sum::<u64>();
    let (before, frames) = (drops(&simulator.ends[1]), simulator.recorded());
    for frame in &frames {
        simulator.inject(1, frame);
        simulator.run_exactly(&mut calls, SECOND / 1000);
    }
    let outcome = simulator.run(&mut calls, SECOND);
    assert_eq!((outcome.wrong, outcome.repeated, simulator.event(1, "peer_restarts")), (0, 0, 3));
    assert!(outcome.delivered * 100 >= outcome.sent * 99 && simulator.is_up(), "{outcome:?}");
    // The first keepalive of an old run is answered, since a real restart looks the same.
    assert!(drops(&simulator.ends[1]) - before + 3 >= frames.len() as u64);
}

#[test]
fn the_ends_agree_on_the_highest_framing_that_both_allow() {
    let (v1, v2) = (Some(Framing::V1), Some(Framing::V2));
    for (framings, expected) in
        [([None, None], 2), ([None, v1], 1), ([v1, None], 1), ([v2, None], 2), ([v2, v1], 0)]
    {
        let mut simulator =
            Simulator::unconnected(1, Duration::ZERO, None, |end, settings| settings.framing = framings[end]);
        simulator.run_exactly(&mut Traffic::new(1), 10 * SECOND);
        for end in &simulator.ends {
            assert_eq!(
                (end.is_up(), end.totals().gauges.get("framing").copied().unwrap_or(0)),
                (expected > 0, expected)
            );
        }
    }
}

#[test]
fn a_frame_is_ecn_capable_only_if_all_its_packets_are_and_its_mark_reaches_them() {
    const CE: u8 = 3;
    let with_ecn = |packet: &[u8], field: u8| {
        let mut packet = packet.to_vec();
        packet[ipv4::TOS] = field;
        ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
        packet
    };
    let (time, packet) = traffic(1, &Voice::default()).collect(SECOND).remove(0);
    let long = [&packet[..], &(0..2000).map(|_| fastrand::u8(..)).collect::<Vec<_>>()].concat();
    for (packet, fields, outer) in
        [(&packet, &[1][..], 1), (&packet, &[2, 1], 2), (&packet, &[2, 0], 0), (&long, &[2], 2)]
    {
        let packets: Vec<_> = fields.iter().map(|&field| (time, with_ecn(packet, field))).collect();
        let mut frames = bundles(|_| {}, 1500, &packets);
        assert!(frames.iter().all(|frame| Ip::new(frame).unwrap().traffic_class() == outer));
        frames[0][ipv4::TOS] = CE;
        let marked = fields.iter().filter(|&&field| field != 0).map(|_| with_ecn(packet, CE));
        assert_eq!(restore(&mut one_way(|_| {}, 1500), &frames), marked.collect::<Vec<_>>());
    }
}

#[test]
fn an_unknown_version_is_a_counted_drop() {
    let mut frames = bundles(
        |settings| settings.peer = ADDRESSES[1],
        1500,
        &traffic(1, &Voice::default()).collect(SECOND / 50),
    );
    frames[0][28] = 0x3f;
    let mut receiver = one_way(|_| {}, 1500);
    assert!(restore(&mut receiver, &frames[..1]).is_empty());
    assert_eq!(receiver.totals().drops["unknown_version"], 1);
}
