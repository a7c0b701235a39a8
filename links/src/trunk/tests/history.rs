//! Polling traffic with `history`.

use std::time::Duration;

use slimwire_traffic::synthetic::{Hosts, Imix, Logs, Snmp, Tcp, TcpRole, Traffic, Voice};

use super::simulator::{Impairments, Simulator};
use super::{SATELLITE, SECOND, traffic};
use crate::trunk::Framing;
use crate::{Codec, Direction, MAX_HISTORY};

fn with_history(impairments: Impairments) -> Simulator {
    Simulator::impaired(1, impairments, |settings| settings.profile.history = MAX_HISTORY)
}

fn logs() -> Traffic {
    traffic(3, &Logs { interval: SECOND / 10 })
}

fn polls() -> Traffic {
    traffic(3, &Snmp { interval: SECOND / 10 })
}

#[test]
fn loss_costs_no_other_packet_and_little_of_the_saving() {
    for (name, traffic, seconds) in [("SNMP", polls as fn() -> Traffic, 60), ("log messages", logs, 15)] {
        let run = |history, loss| {
            let impairments = Impairments { delay: SATELLITE, loss, ..Impairments::default() };
            let mut simulator =
                Simulator::impaired(1, impairments, |settings| settings.profile.history = history);
            let outcome = simulator.run(&mut traffic(), seconds * SECOND);
            assert_eq!((outcome.wrong, simulator.ends[1].totals().drops), (0, [].into()));
            100.0 - outcome.percent_of_plain(0)
        };
        let [without, clean, lossy] = [run(0, 0.0), run(MAX_HISTORY, 0.0), run(MAX_HISTORY, 0.05)];
        println!(
            "{name}: {without:.1}% saved without history, {clean:.1}% with it, and {lossy:.1}% at 5% loss"
        );
        assert!(clean > without + 3.0 && lossy > 0.9 * clean);
    }
}

#[test]
fn a_history_is_freed_when_idle_and_no_packet_is_lost_to_that() {
    // The pauses end before the encoder is dropped, before the decoder is, and after both.
    for (minutes, is_kept) in [(9, true), (15, false), (25, false)] {
        let (mut simulator, mut traffic) = (with_history(Impairments::default()), logs());
        simulator.run(&mut traffic, 2 * SECOND);
        simulator.pause(minutes * 60 * SECOND);
        simulator.forget_outcome();
        let encoded = |simulator: &Simulator| {
            simulator.ends[0].counters(0).codec_traffic(Codec::History, Direction::Tx).wire_bytes
        };
        // These are the first packets over again, so a history that was kept holds them whole.
        let before = encoded(&simulator);
        let outcome = simulator.run(&mut logs(), SECOND / 5);
        assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent));
        assert_eq!(encoded(&simulator) - before < 50 * outcome.sent, is_kept, "after {minutes} minutes");
    }
}

#[test]
fn what_exceeds_a_lanes_allowance_is_deflated() {
    let mut simulator = with_history(Impairments::default());
    // About 7 MB a second.
    let outcome = simulator.run(&mut traffic(8, &Logs { interval: SECOND / 1000 }), SECOND / 4);
    let [coded, deflated] = [Codec::History, Codec::Ipcomp]
        .map(|codec| simulator.ends[0].counters(0).codec_traffic(codec, Direction::Tx));
    assert!((600_000..=720_000).contains(&coded.plain_bytes), "{}", coded.plain_bytes);
    assert_eq!([outcome.delivered, coded.packets + deflated.packets], [outcome.sent; 2]);
}

#[test]
fn voice_and_ciphertext_stay_out_of_the_history() {
    let mut simulator = with_history(Impairments::default());
    let mut traffic = traffic(10, &Voice::default());
    traffic.add(
        2,
        Hosts::EXAMPLE,
        &Tcp { role: TcpRole::Encrypted, timestamps: true, interval: SECOND / 500 },
    );
    traffic.add(2, Hosts::EXAMPLE, &Imix { interval: SECOND / 500 });
    let outcome = simulator.run(&mut traffic, 10 * SECOND);
    let entered = simulator.ends[0].counters(0).codec_traffic(Codec::History, Direction::Tx).packets;
    assert!(
        outcome.delivered == outcome.sent && entered * 25 < outcome.sent,
        "{entered} of {}",
        outcome.sent
    );
}

#[test]
fn it_starts_afresh_when_either_end_has_lost_its_history() {
    for end in [0, 1] {
        let (mut simulator, mut traffic, mut away) = (with_history(Impairments::default()), logs(), None);
        for _ in 0..3 {
            simulator.run(&mut traffic, 5 * SECOND);
            simulator.forget_outcome();
            let outcome = simulator.run(&mut traffic, SECOND);
            assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent));
            away = Some(simulator.swap(end, away));
        }
    }
}

#[test]
fn an_older_peer_gets_no_history() {
    let mut simulator = Simulator::new(1, Duration::ZERO, None, |end, settings| {
        (settings.profile.history, settings.framing) = (MAX_HISTORY, (end == 1).then_some(Framing::V1));
    });
    let outcome = simulator.run(&mut logs(), SECOND);
    assert_eq!(outcome.delivered, outcome.sent);
    assert!(!simulator.ends[0].totals().codecs.contains_key(&(Codec::History, Direction::Tx)));
}
