//! The scheduler in front of a real trunk, in virtual time.

mod line;
mod rate_min;
mod tcp;

use std::sync::Arc;
use std::time::Duration;

use super::Shaping;
use super::test_packets::{EF, TestFlow};
use crate::{Class, ClassRule, RateLimit};
use line::Line;

const MS: Duration = Duration::from_millis(1);
const CALL_PORT: u16 = 16_384;
/// G.729: 50 packets a second.
const CALL_RATE: u32 = 24_000;
const PING: TestFlow = TestFlow::new(7, 84);
const BULK: TestFlow = TestFlow::new(100, 1500);

fn rate(bits_per_second: u64) -> Shaping {
    Shaping { rate: Some(bits_per_second), ..Shaping::default() }
}

fn call(number: u16, tos: u8) -> TestFlow {
    TestFlow { tos, ..TestFlow::new(CALL_PORT + number, 60) }
}

fn add_downloads(line: &mut Line, count: u16, total_rate: u32) {
    (0..count)
        .for_each(|number| line.add(0, TestFlow::new(100 + number, 1500), total_rate / u32::from(count)));
}

#[test]
fn a_full_link_sends_at_its_rate_and_counts_only_what_it_carried() {
    let mut line = Line::new(512_000, &[rate(500_000)]);
    line.add(0, BULK, 1_200_000);
    let mut carried = line.run(10)[&BULK.port].delays.len() as u64;
    assert!((620_000..=627_000).contains(&line.modem.bytes_sent), "{}", line.modem.bytes_sent);
    line.stop_sources();
    carried += line.run(10)[&BULK.port].delays.len() as u64;
    let totals = line.links[0][0].totals();
    assert_eq!((totals.tx.packets, totals.drops["over_rate"]), (carried, 1000 - carried));
    assert_eq!((totals.gauges["queued_bytes"], totals.gauges["rate_bits_per_second"]), (0, 500_000));
}

#[test]
fn a_link_below_its_rate_queues_nothing_and_sends_the_same_bytes() {
    let bytes = [Shaping::default(), rate(100_000_000)].map(|shaping| {
        let mut line = Line::new(100_000_000, &[shaping]);
        (0..20).for_each(|number| line.add(0, call(number, 0), CALL_RATE));
        line.run(2);
        assert!(line.links[0][0].totals().classes.is_empty());
        line.modem.bytes_sent
    });
    assert_eq!(bytes[0], bytes[1]);
}

#[test]
fn a_ping_passes_a_hundred_downloads_and_a_flood_of_ef() {
    for has_flood in [false, true] {
        let mut line = Line::new(512_000, &[rate(500_000)]);
        match has_flood {
            true => line.add(0, TestFlow { tos: EF, ..BULK }, 700_000),
            false => add_downloads(&mut line, 100, 1_000_000),
        }
        line.add(0, PING, 5 * 8 * 84);
        line.run(2);
        let pings = &line.run(10)[&PING.port];
        assert!(pings.delays.len() >= 49 && pings.worst_delay() < 60 * MS, "{:?}", pings.delays);
    }
}

#[test]
fn a_rate_can_be_set_and_lifted_while_the_link_runs() {
    let mut line = Line::new(2_000_000, &[Shaping::default()]);
    line.add(0, BULK, 600_000);
    assert!(line.reconfigure(rate(200_000)));
    line.run(2);
    assert!(line.modem.bytes_sent < 54_000);
    assert!(line.reconfigure(Shaping::default()));
    line.run(2);
    assert!(line.run(1)[&BULK.port].worst_delay() < 15 * MS);
    assert!(!line.links[0][0].totals().gauges.contains_key("rate_bits_per_second"));
}

#[test]
fn calls_marked_or_not_wait_for_one_frame_at_most() {
    // On the slower line a full packet takes 94 ms, so it must be split.
    for (tos, bits_per_second) in [(EF, 500_000), (0, 500_000), (EF, 128_000)] {
        let mut line = Line::new(bits_per_second * 1024 / 1000, &[rate(bits_per_second)]);
        (0..if bits_per_second > 200_000 { 3 } else { 1 })
            .for_each(|number| line.add(0, call(number, tos), CALL_RATE));
        line.run(2);
        let idle = line.run(1)[&CALL_PORT].worst_delay();
        add_downloads(&mut line, 20, 1_000_000);
        line.run(2);
        let call = &line.run(10)[&CALL_PORT];
        assert!(call.delays.len() >= 499, "{tos}: {} arrived", call.delays.len());
        assert!(
            call.worst_delay() < idle + 30 * MS,
            "{tos}, {bits_per_second}: {:?} after {idle:?}",
            call.worst_delay()
        );
    }
}

#[test]
fn priority_traffic_is_held_to_its_share_across_lanes() {
    let mut line = Line::new(512_000, &[Shaping { priority_share: 0.4, ..rate(500_000) }]);
    line.add(0, TestFlow { tos: EF, ..TestFlow::new(7, 1200) }, 700_000);
    line.add(0, BULK, 700_000);
    let received = line.run(10);
    let share = received[&7].bytes as f64 / (received[&7].bytes + received[&BULK.port].bytes) as f64;
    assert!((0.37..0.43).contains(&share), "{share}");
}

#[test]
fn a_rule_overrides_the_dscp() {
    let rule = ClassRule {
        class: Class::LowerEffort,
        dscp: None,
        prefix: None,
        protocol: Some(17),
        ports: Some(7..=9),
    };
    let mut line = Line::new(512_000, &[Shaping { classes: vec![rule], ..rate(500_000) }]);
    line.add(0, TestFlow { tos: EF, ..TestFlow::new(8, 1200) }, 700_000);
    line.add(0, BULK, 700_000);
    let received = line.run(10);
    assert!(received[&8].bytes * 10 < received[&BULK.port].bytes);
}

#[test]
fn a_group_is_shared_fairly_and_a_slow_member_leaves_the_rest_to_the_others() {
    let member = Shaping { group: Some(Arc::new(RateLimit::new(Some(1_000_000)))), ..Shaping::default() };
    let slow = Shaping { rate: Some(100_000), ..member.clone() };
    let mut line = Line::new(1_024_000, &[member.clone(), member, slow]);
    for (link, len) in [(0, 1400), (1, 500), (2, 1400)] {
        line.add(link, TestFlow::new(100 + link as u16, len), 800_000);
    }
    line.run(1);
    let before = [0, 1, 2].map(|link| line.links[link][0].totals().tx.wire_bytes);
    line.run(8);
    let kilobits = [0, 1, 2].map(|link| (line.links[link][0].totals().tx.wire_bytes - before[link]) / 1000);
    let expected = [430..=460, 430..=460, 85..=101];
    assert!(kilobits.iter().zip(expected).all(|(rate, range)| range.contains(rate)), "{kilobits:?}");
}
