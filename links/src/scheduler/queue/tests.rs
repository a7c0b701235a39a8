use std::time::Duration;

use slimwire_codecs::packet::{checksum, ipv4};

use super::*;
use crate::Totals;
use crate::scheduler::test_packets::{ECT, EF, LE, TestFlow, port_of};

struct Fixture {
    queue: Queue<u32>,
    counters: Counters,
    now: Time,
    pushed: u32,
}

impl Fixture {
    fn new(limit: usize) -> Self {
        let tuning = Tuning { limit, max_wait: Duration::MAX, ..Tuning::for_line(500_000, 1500) };
        Self { queue: Queue::new(tuning, 1), counters: Counters::default(), now: Time::ZERO, pushed: 0 }
    }

    fn push(&mut self, flow: TestFlow, count: usize) {
        let packet = flow.packet();
        let ip = Ip::new(&packet).unwrap();
        for _ in 0..count {
            self.pushed += 1;
            self.queue.push(self.now, ip, Class::of(ip), self.pushed, &self.counters);
        }
    }

    fn pop(&mut self) -> Option<(Vec<u8>, u32)> {
        let packet = self.queue.pop(self.now, &self.counters)?;
        let (bytes, tag) = (packet.bytes().to_vec(), packet.tag);
        self.queue.charge(packet, bytes.len());
        Some((bytes, tag))
    }

    /// How many of the next `count` packets go to `port`.
    fn sent_to(&mut self, port: u16, count: usize) -> usize {
        (0..count).filter(|_| port_of(&self.pop().unwrap().0) == port).count()
    }

    fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        self.counters.add_to(&mut totals);
        totals
    }
}

#[test]
fn hosts_share_equally_however_many_flows_and_servers_they_use() {
    let servers: [fn(u16) -> u16; 3] = [|_| 1, |_| 2, |flow| 2 + flow];
    for server_of in servers {
        let mut fixture = Fixture::new(usize::MAX);
        for flow in 0..20 {
            fixture.push(TestFlow { source: server_of(flow), ..TestFlow::new(100 + flow, 1500) }, 40);
        }
        fixture.push(TestFlow { destination: 2, ..TestFlow::new(7, 1500) }, 400);
        let share = fixture.sent_to(7, 400);
        assert!((180..=220).contains(&share), "{share}");
    }
}

#[test]
fn flows_are_charged_their_compressed_size() {
    let mut fixture = Fixture::new(usize::MAX);
    fixture.push(TestFlow::new(1, 1500), 400);
    fixture.push(TestFlow::new(2, 1500), 400);
    let mut sent = [0; 2];
    for _ in 0..400 {
        let packet = fixture.queue.pop(Time::ZERO, &fixture.counters).unwrap();
        let flow = usize::from(port_of(packet.bytes()) - 1);
        sent[flow] += 1;
        fixture.queue.charge(packet, [500, 1500][flow]);
    }
    assert_eq!(sent, [300, 100]);
}

#[test]
fn a_ping_goes_ahead_of_a_hundred_new_downloads() {
    let mut fixture = Fixture::new(usize::MAX);
    (100..200).for_each(|port| fixture.push(TestFlow::new(port, 1500), 2));
    for _ in 0..50 {
        assert_eq!(fixture.sent_to(7, 3), 0);
        fixture.push(TestFlow::new(7, 84), 1);
        assert_eq!(fixture.sent_to(7, 1), 1);
    }
}

#[test]
fn the_classes_keep_to_their_shares_of_a_full_line() {
    for (tos, expected) in [(EF, 695..=705), (LE, 45..=55)] {
        let mut fixture = Fixture::new(usize::MAX);
        fixture.push(TestFlow { tos, ..TestFlow::new(1, 1000) }, 1000);
        fixture.push(TestFlow::new(2, 1000), 1000);
        let share = fixture.sent_to(1, 1000);
        assert!(expected.contains(&share), "{tos}: {share}");
    }
}

#[test]
fn codel_signals_at_the_times_of_its_control_law() {
    let (mut codel, interval) = (codel::Codel::default(), Duration::from_millis(100));
    let signals: Vec<u64> = (0..400)
        .filter(|millis| codel.signals(Time::from_nanos(millis * 1_000_000), true, interval))
        .collect();
    // 100 ms, then steps of 100 / sqrt(count), rounded up to the next packet.
    assert_eq!(signals, [100, 200, 271, 329, 379]);
}

#[test]
fn a_standing_queue_is_marked_if_it_supports_ecn_and_dropped_if_not() {
    for tos in [0, ECT] {
        let (mut fixture, mut marked) = (Fixture::new(usize::MAX), 0);
        fixture.push(TestFlow { tos, ..TestFlow::new(1, 1500) }, 100);
        while let Some((packet, _)) = fixture.pop() {
            assert_eq!(checksum::of(&packet[..ipv4::HEADER_LEN]), 0);
            marked += u64::from(packet[ipv4::TOS] == 0b11);
            fixture.now = fixture.now + Duration::from_millis(24);
        }
        let totals = fixture.totals().classes[&Class::Default];
        assert_eq!((totals.marks, totals.packets + totals.drops), (marked, 100));
        assert_eq!((totals.marks > 0, totals.drops > 0), (tos == ECT, tos == 0));
    }
}

#[test]
fn marking_an_ipv6_packet_changes_only_its_ecn_bits() {
    let mut packet = [0; 40];
    packet[..4].copy_from_slice(&[0x6b, 0x9a, 0xbc, 0xde]);
    assert!(codel::mark(&mut packet));
    assert_eq!(packet[..4], [0x6b, 0xba, 0xbc, 0xde]);
}

#[test]
fn a_flood_of_hosts_stays_within_the_limit_and_spares_the_priority_class() {
    let mut fixture = Fixture::new(200_000);
    fixture.push(TestFlow { tos: EF, ..TestFlow::new(7, 200) }, 5);
    for host in 0..5000 {
        fixture.push(TestFlow { source: host, destination: host, ..TestFlow::new(9, 40) }, 1);
        assert!(fixture.queue.bytes() < 200_000);
    }
    assert_eq!(fixture.totals().classes[&Class::Priority].drops, 0);
    assert!(fixture.totals().drops["queue_full"] > 3000);
    assert_eq!(fixture.sent_to(7, 20), 5);
}

#[test]
fn every_packet_leaves_in_its_flows_order_or_is_counted() {
    for seed in 0..10 {
        let (mut fixture, mut random) = (Fixture::new(30_000), fastrand::Rng::with_seed(seed));
        let (mut last_tags, mut popped) = ([0; 30], 0);
        for _ in 0..2000 {
            let port = random.u16(..30);
            let (tos, len) = ([0, EF, LE][usize::from(port % 3)], random.usize(28..1500));
            fixture.push(TestFlow { source: port % 4, destination: port % 5, port, tos, len }, 1);
            fixture.now = fixture.now + Duration::from_millis(random.u64(..30));
            for (packet, tag) in (0..random.usize(..3)).filter_map(|_| fixture.pop()) {
                assert!(std::mem::replace(&mut last_tags[usize::from(port_of(&packet))], tag) < tag);
                popped += 1;
            }
        }
        fixture.queue.discard(DropReason::LinkDown, &fixture.counters);
        assert_eq!(popped + fixture.totals().drops.values().sum::<u64>(), 2000);
        assert!(fixture.queue.is_empty() && fixture.queue.storage.is_none());
    }
}
