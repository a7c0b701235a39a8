//! Bad links. With `--nocapture`, these print the figures of `docs/performance.md`.

use std::time::Duration;

use fastrand::Rng;
use slimwire_traffic::synthetic::{
    Hosts, Imix, Logs, Sensor, Tcp, TcpRole, Traffic, TunnelKind, Tunnelled, Voice,
};
use strum::VariantArray;

use super::simulator::{Impairments, Outcome, Simulator};
use super::{FRAMINGS, SATELLITE, SECOND, traffic, without_rohc_tcp};
use crate::trunk::{Framing, Settings};
use crate::{Profile, Tunnels};

/// As in a capture.
fn without_feedback(settings: &mut Settings) {
    settings.one_way = true;
}

fn talking() -> Voice {
    Voice { talk_spurts: true, mean_call: Some(60 * SECOND), ..Voice::default() }
}

/// All that is hard: no UDP checksums, flows that come and go, one very fast flow, TCP, and tunnels.
fn hard_traffic(seed: u64) -> Traffic {
    let mut traffic = Traffic::new(seed);
    let brief = Voice { mean_call: Some(3 * SECOND), udp_checksum: false, ..talking() };
    traffic.add(60, Hosts::EXAMPLE, &brief).add(20, Hosts::EXAMPLE_V6, &talking());
    traffic.add(40, Hosts::EXAMPLE, &Voice { expedited: true, udp_checksum: false, ..Voice::default() });
    traffic.add(1, Hosts::EXAMPLE, &Sensor { interval: SECOND / 10_000 });
    traffic.add(3, Hosts::EXAMPLE, &Imix { interval: SECOND / 100 }).add(
        2,
        Hosts::EXAMPLE,
        &Logs { interval: SECOND / 20 },
    );
    for (role, interval) in
        [(TcpRole::Acks, SECOND / 1000), (TcpRole::Polling, SECOND / 50), (TcpRole::Encrypted, SECOND / 100)]
    {
        for (hosts, timestamps) in
            [(Hosts::EXAMPLE, false), (Hosts::EXAMPLE, true), (Hosts::EXAMPLE_V6, true)]
        {
            traffic.add(1, hosts, &Tcp { role, timestamps, interval });
        }
    }
    let web_call = Voice { extensions: true, relayed: true, ..brief };
    let polling = Tcp { role: TcpRole::Polling, timestamps: true, interval: SECOND / 100 };
    traffic.add(5, Hosts::EXAMPLE, &web_call);
    for (&kind, ends) in
        TunnelKind::VARIANTS.iter().zip([Hosts::EXAMPLE, Hosts::EXAMPLE, Hosts::EXAMPLE_V6].iter().cycle())
    {
        traffic.add(6, Hosts::EXAMPLE_V6, &Tunnelled::new(brief, kind, *ends));
        traffic.add(1, Hosts::EXAMPLE, &Tunnelled::new(web_call, kind, *ends));
        traffic.add(1, Hosts::EXAMPLE, &Tunnelled::new(polling, kind, *ends));
        traffic.add(1, Hosts::EXAMPLE, &Tunnelled::new(Logs { interval: SECOND / 20 }, kind, *ends));
    }
    traffic
}

/// One link, through periods of random impairments of up to `longest` each.
fn storm(framing: Framing, seed: u64, periods: usize, longest: Duration) -> Outcome {
    let mut random = Rng::with_seed(seed);
    let mut profile = if seed.is_multiple_of(2) { Profile::default() } else { without_rohc_tcp() };
    // With no hold, an outage lasts for more bundles than Ns counts. A small table has its CIDs reused.
    profile.hold = crate::Hold::Fixed(profile.hold.longest() * random.choice([0, 1, 1, 5]).unwrap());
    profile.max_contexts = random.choice([100, 16_384]).unwrap();
    profile.history = [0, crate::MAX_HISTORY, 4096][seed as usize % 3];
    profile.tunnels = if seed % 4 == 3 { Tunnels::NONE } else { Tunnels::ALL };
    let delay = Duration::from_millis(random.u64(..=600));
    let mut simulator = Simulator::new(seed, delay, None, |_, settings| {
        (settings.profile, settings.framing) = (profile.clone(), Some(framing))
    });
    let (mut traffic, mut outcome) = (hard_traffic(seed), Outcome::default());
    for _ in 0..periods {
        let mut sometimes = |most: f64| if random.bool() { most * random.f64() } else { 0.0 };
        let (loss, burst, late, repeated, damaged) =
            (sometimes(0.3), sometimes(60.0), sometimes(0.1), sometimes(0.05), sometimes(0.05));
        simulator.impairments =
            [Impairments { delay, loss, burst, late, repeated, damaged, ..Impairments::default() }; 2];
        let mut span = longest.mul_f64(random.f64()) / 6;
        match random.u8(..12) {
            0 => {
                simulator.impairments.iter_mut().for_each(|impairments| impairments.loss = 1.0);
                span *= 6;
            }
            1 | 2 => simulator.impairments[1].loss = 1.0,
            3 | 4 => simulator.restart(random.usize(..2)),
            5 => simulator.impairments = [Impairments { delay, ..Impairments::default() }; 2],
            _ => {}
        }
        outcome = simulator.run_exactly(&mut traffic, span);
    }
    assert_eq!(outcome.wrong, 0, "seed {seed}");
    outcome
}

fn storms(framing: Framing, delivered_at_least: u64, periods: usize, longest: Duration) {
    let (mut sent, mut delivered, mut seeds) = (0, 0, 0..);
    while delivered < delivered_at_least {
        let outcome = storm(framing, seeds.next().unwrap(), periods, longest);
        (sent, delivered) = (sent + outcome.sent, delivered + outcome.delivered);
    }
    println!("{framing:?}: {} links, {sent} packets sent, {delivered} delivered, none wrong", seeds.start);
    assert!(delivered > sent / 4);
}

#[test]
fn no_packet_is_wrong_in_a_million() {
    storms(Framing::V1, 300_000, 12, 12 * SECOND);
    storms(Framing::V2, 700_000, 12, 12 * SECOND);
}

#[test]
#[ignore = "takes minutes: run `make weather`"]
fn no_packet_is_wrong_in_a_hundred_million() {
    storms(Framing::V2, 100_000_000, 30, 60 * SECOND);
}

#[test]
fn calls_bear_five_percent_loss_on_a_satellite_link() {
    let mut misses = 0;
    for (name, calls, voice) in
        [("100 steady calls", 100, Voice::default()), ("250 calls with silences", 250, talking())]
    {
        for (loss, burst) in [(0.0, 0.0), (0.05, 0.0), (0.05, 5.0), (0.05, 20.0)] {
            let mut simulator = Simulator::impaired(
                1,
                Impairments { delay: SATELLITE, loss, burst, ..Impairments::default() },
                |_| {},
            );
            let outcome = simulator.run(&mut traffic(calls, &voice), 60 * SECOND);
            let drops = simulator.ends[1].totals().drops;
            let damaged = drops.values().sum::<u64>() as f64;
            let (lost, bytes) =
                (damaged / (damaged + outcome.delivered as f64), outcome.percent_of_plain(14) / 100.0);
            println!(
                "{name}, loss {loss} in bursts of {burst}: {:.3}% lost to contexts, {:.1}% of the bytes {drops:?}",
                100.0 * lost,
                100.0 * bytes
            );
            misses += usize::from(outcome.wrong > 0 || lost > 0.005 || bytes >= 0.5);
        }
    }
    assert_eq!(misses, 0);
}

#[test]
fn without_feedback_most_packets_survive_a_tenth_of_the_bundles_missing() {
    for (calls, burst) in [(1, 0.0), (100, 0.0), (1, 20.0), (100, 20.0)] {
        let impairments =
            Impairments { loss: 0.1, burst, late: 0.02, repeated: 0.02, ..Impairments::default() };
        let outcome = Simulator::impaired(1, impairments, without_feedback)
            .run(&mut traffic(calls, &talking()), 60 * SECOND);
        let share = outcome.delivered as f64 / outcome.sent as f64;
        println!("{calls} calls, bursts of {burst}: {:.1}% delivered", 100.0 * share);
        assert_eq!((outcome.wrong, outcome.repeated), (0, 0));
        assert!(share > 0.5);
    }
}

#[test]
fn without_feedback_every_flow_recovers_from_an_outage_within_six_seconds() {
    let mut simulator = Simulator::impaired(1, Impairments::default(), without_feedback);
    let mut traffic = traffic(50, &Voice::default());
    traffic.add(5, Hosts::EXAMPLE, &Tcp { role: TcpRole::Polling, timestamps: true, interval: SECOND / 50 });
    for (loss, seconds) in [(0.0, 3), (1.0, 3), (0.0, 6)] {
        simulator.impairments[0].loss = loss;
        simulator.run(&mut traffic, seconds * SECOND);
    }
    let (before, after) = (simulator.run(&mut traffic, Duration::ZERO), simulator.run(&mut traffic, SECOND));
    assert_eq!((after.wrong, after.delivered - before.delivered), (0, after.sent - before.sent));
}

#[test]
fn a_lost_bundle_costs_vj_one_round_trip_and_no_wrong_segment() {
    for framing in FRAMINGS {
        let mut simulator = Simulator::new(1, SECOND / 20, None, |_, settings| {
            (settings.profile, settings.framing) = (without_rohc_tcp(), Some(framing))
        });
        let mut traffic =
            traffic(1, &Tcp { role: TcpRole::Polling, timestamps: false, interval: SECOND / 100 });
        for (loss, span) in [(0.0, SECOND), (1.0, SECOND / 100), (0.0, SECOND)] {
            simulator.impairments[0].loss = loss;
            simulator.run_exactly(&mut traffic, span);
        }
        let outcome = simulator.run(&mut traffic, Duration::ZERO);
        assert_eq!(outcome.wrong, 0);
        assert!((2..=20).contains(&(outcome.sent - outcome.delivered)), "{outcome:?}");
    }
}
