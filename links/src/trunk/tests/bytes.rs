//! What framing 2 costs. With `--nocapture`, these print the figures of `docs/performance.md`.

use std::time::Duration;

use slimwire_traffic::synthetic::{Hosts, Imix, Sensor, Tcp, TcpRole, Traffic, Voice};

use super::nat::Nat;
use super::simulator::{Impairments, Simulator};
use super::{SATELLITE, SECOND, bundles, traffic};
use crate::trunk::{Encapsulation, Framing, Settings};
use crate::{Hold, wire_len};

#[test]
fn a_steady_g729_packet_keeps_to_its_budget() {
    let packets = traffic(1, &Voice::default()).collect(SECOND);
    for (encapsulation, len) in
        [(Encapsulation::Udp, 57), (Encapsulation::Ip, 49), (Encapsulation::Ethernet, 31)]
    {
        let frames = bundles(|settings| settings.encapsulation = encapsulation, 1500, &packets);
        assert!(frames[20..].iter().all(|frame| wire_len(frame) == len), "{encapsulation:?}");
    }
}

#[test]
fn calls_take_less_than_their_targets() {
    let (default, udp) = (crate::Profile::default().hold, Encapsulation::Udp);
    for (calls, hold, encapsulation, link_header, target) in [
        (1, default, udp, 0, 100.0),
        (1, default, Encapsulation::Ip, 0, 86.0),
        (3, Hold::Auto, udp, 0, 62.0),
        (100, default, udp, 14, 38.0),
        (100, Hold::Auto, udp, 14, 33.0),
    ] {
        let configure = |_, settings: &mut Settings| {
            (settings.profile.hold, settings.encapsulation) = (hold, encapsulation)
        };
        let mut simulator = Simulator::new(1, SATELLITE, None, configure);
        let outcome = simulator.run(&mut traffic(calls, &Voice::default()), 30 * SECOND);
        let (share, upkeep) = (outcome.percent_of_plain(link_header), simulator.upkeep() as f64);
        let upkeep = 100.0 * upkeep / outcome.plain_bytes as f64;
        println!(
            "{calls} calls, {hold:?}, {encapsulation:?}: {share:.1}% of plain, with {upkeep:.2}% of upkeep"
        );
        assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent));
        assert!(share < target && upkeep < 2.0);
    }
}

#[test]
fn an_idle_site_costs_a_few_megabytes_a_month() {
    const DAY: Duration = Duration::from_secs(24 * 3600);
    let behind = |translates| Some(Nat::new(translates, 30 * SECOND));
    for (name, seed, nat, target) in [
        ("directly", 1, None, 5.0),
        ("behind a NAT", 1, behind(true), 10.0),
        ("behind a firewall", 1, behind(false), 10.0),
        ("behind a firewall", 2, behind(false), 10.0),
        ("behind a firewall", 3, behind(false), 10.0),
    ] {
        let mut simulator = Simulator::new(seed, SATELLITE, nat, |_, _| {});
        let megabytes = simulator.run(&mut Traffic::new(1), DAY / 2).wire_bytes as f64 * 60.0 / 1e6;
        println!("idle {name}: {megabytes:.1} MB in 30 days");
        assert!(megabytes < target && simulator.is_up());
    }
}

#[test]
fn upkeep_is_under_two_percent_of_any_load_beyond_the_idle_cost() {
    for millis in [10, 100, 700, 3000, 20_000] {
        let (mut simulator, seconds) = (Simulator::new(1, SATELLITE, None, |_, _| {}), 300);
        let outcome =
            simulator.run(&mut traffic(1, &Sensor { interval: SECOND * millis / 1000 }), seconds * SECOND);
        assert!(simulator.upkeep() <= outcome.plain_bytes / 50 + 2 * u64::from(seconds), "{millis} ms");
    }
}

#[test]
fn auto_hold_does_not_delay_a_packet_that_will_have_no_company() {
    let longest_wait = |flows, interval| {
        let mut simulator =
            Simulator::new(1, SATELLITE, None, |_, settings| settings.profile.hold = Hold::Auto);
        simulator.run(&mut traffic(flows, &Sensor { interval }), 5 * SECOND).longest_delay - SATELLITE
    };
    assert_eq!(longest_wait(1, SECOND / 10), Duration::ZERO);
    assert_eq!(longest_wait(10, SECOND / 50), SECOND / 50);
}

#[test]
fn a_steady_full_size_tcp_segment_fits_one_frame() {
    for (hosts, timestamps) in [(Hosts::EXAMPLE, true), (Hosts::EXAMPLE, false), (Hosts::EXAMPLE_V6, true)] {
        let (mut simulator, mut traffic) = (Simulator::new(1, SATELLITE, None, |_, _| {}), Traffic::new(1));
        traffic.add(1, hosts, &Tcp { role: TcpRole::Encrypted, timestamps, interval: SECOND / 500 });
        let outcome = simulator.run(&mut traffic, 2 * SECOND);
        assert!(
            outcome.delivered == outcome.sent && outcome.plain_bytes / outcome.sent > 1490,
            "{outcome:?}"
        );
        assert!(
            simulator.event(0, "packets_split") < 10,
            "{timestamps}: {}",
            simulator.event(0, "packets_split")
        );
    }
}

#[test]
fn with_bypass_nothing_grows_and_no_flow_is_reordered() {
    let polling = Tcp { role: TcpRole::Polling, timestamps: false, interval: SECOND / 10 };
    for (mut traffic, most) in [
        (traffic(1, &Sensor { interval: SECOND / 10 }), 101.0),
        (traffic(2, &polling), 101.0),
        (traffic(3, &Imix { interval: SECOND / 300 }), 101.0),
        (traffic(1, &Voice::default()), 99.0),
        (traffic(50, &Voice::default()), 55.0),
        (traffic(200, &Sensor { interval: SECOND / 20 }), 90.0),
    ] {
        let mut simulator = Simulator::new(1, SECOND / 50, None, |_, settings| settings.bypass = true);
        let outcome = simulator.run(&mut traffic, 15 * SECOND);
        assert_eq!((outcome.delivered, outcome.reordered), (outcome.sent, 0));
        assert!(
            outcome.percent_of_plain(0) < most,
            "{:.1}% where {most}% is allowed",
            outcome.percent_of_plain(0)
        );
    }
}

#[test]
fn nothing_is_bypassed_through_a_nat_or_to_an_older_peer() {
    for (nat, framing) in [(Some(Nat::new(true, 60 * SECOND)), None), (None, Some(Framing::V1))] {
        let configure = |end, settings: &mut Settings| {
            (settings.bypass, settings.framing) = (true, framing.filter(|_| end == 1))
        };
        let mut simulator = Simulator::new(1, Duration::ZERO, nat, configure);
        simulator.impairments = [Impairments::default(); 2];
        let outcome = simulator.run(&mut traffic(1, &Sensor { interval: SECOND / 10 }), SECOND);
        assert_eq!((outcome.delivered, simulator.event(0, "bypassed_packets")), (outcome.sent, 0));
    }
}
