//! Polling traffic with `history`.

use std::time::Duration;

use slimwire_traffic::synthetic::{Hosts, Imix, Logs, Tcp, TcpRole, Traffic, Voice};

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

#[test]
fn loss_costs_no_other_packet_and_little_of_the_saving() {
    let run = |history, loss| {
        let impairments = Impairments { delay: SATELLITE, loss, ..Impairments::default() };
        let mut simulator =
            Simulator::impaired(1, impairments, |settings| settings.profile.history = history);
        let outcome = simulator.run(&mut logs(), 60 * SECOND);
        assert_eq!((outcome.wrong, simulator.ends[1].totals().drops), (0, [].into()));
        100.0 - outcome.percent_of_plain(0)
    };
    let [without, clean, lossy] = [run(0, 0.0), run(MAX_HISTORY, 0.0), run(MAX_HISTORY, 0.05)];
    println!(
        "log messages: {without:.1}% saved without history, {clean:.1}% with it, and {lossy:.1}% at 5% loss"
    );
    assert!(clean > without + 3.0 && lossy > 0.9 * clean);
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
