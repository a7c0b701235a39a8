use std::collections::{HashMap, VecDeque};

use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, checksum, get_u16, ipv4, ipv6, set_u16};

use super::{Delays, Report};

/// Keeps a copy of each packet that is sent, and compares each arrival with it, byte for byte.
pub struct Ledger {
    hops: u8,
    flows: HashMap<Option<Flow>, Sent>,
    report: Report,
    delays: Delays,
}

#[derive(Default)]
struct Sent {
    entries: VecDeque<Entry>,
    /// The position just after the latest entry that has arrived.
    next: usize,
}

struct Entry {
    time: Time,
    expected: Vec<u8>,
    has_arrived: bool,
}

impl Ledger {
    /// For a path of this many routers, each of which must lower the TTL by one.
    pub fn new(hops: u8) -> Self {
        Self { hops, flows: HashMap::new(), report: Report::default(), delays: Delays::default() }
    }

    /// Records a packet as sent. Call it before the packet can arrive.
    pub fn sent(&mut self, time: Time, packet: &[u8]) {
        self.report.sent += 1;
        let entry = Entry { time, expected: after_hops(packet, self.hops), has_arrived: false };
        self.flows.entry(flow_of(packet)).or_default().entries.push_back(entry);
    }

    /// Counts an arrival as intact, reordered, repeated or wrong.
    pub fn arrived(&mut self, time: Time, packet: &[u8]) {
        let Some(Sent { entries, next }) = self.flows.get_mut(&flow_of(packet)) else {
            return self.report.wrong += 1;
        };
        let is_awaited = |&at: &usize| !entries[at].has_arrived && entries[at].expected == packet;
        let Some(at) = (*next..entries.len()).chain((0..*next).rev()).find(is_awaited) else {
            let is_known = entries.iter().any(|entry| entry.expected == packet);
            return *if is_known { &mut self.report.repeated } else { &mut self.report.wrong } += 1;
        };
        entries[at].has_arrived = true;
        self.delays.record(time.since(entries[at].time));
        self.report.arrived += 1;
        self.report.reordered += u64::from(at < *next);
        *next = (*next).max(at + 1);
    }

    /// Drops the copies of packets sent before `time`, so that a long run needs no more memory than a short one.
    pub fn forget_before(&mut self, time: Time) {
        self.flows.retain(|_, Sent { entries, next }| {
            let old = entries.partition_point(|entry| entry.time < time);
            entries.drain(..old);
            *next = next.saturating_sub(old);
            !entries.is_empty()
        });
    }

    /// How many packets have not arrived.
    pub fn outstanding(&self) -> u64 {
        self.report.sent - self.report.arrived
    }

    /// The counts so far. Packets that are still in flight count as lost.
    pub fn report(&self) -> Report {
        Report { lost: self.outstanding(), delay_us: self.delays.percentiles(), ..self.report }
    }
}

fn flow_of(packet: &[u8]) -> Option<Flow> {
    Ip::new(packet).map(Flow::of)
}

fn after_hops(packet: &[u8], hops: u8) -> Vec<u8> {
    const TTL_AND_PROTOCOL: std::ops::Range<usize> = ipv4::TTL..ipv4::PROTOCOL + 1;
    let mut routed = packet.to_vec();
    match Ip::new(packet).filter(|_| hops > 0) {
        Some(Ip::V4(ip)) => {
            routed[ipv4::TTL] = ip.ttl().saturating_sub(hops);
            let (old, new) = (get_u16(packet, TTL_AND_PROTOCOL), get_u16(&routed, TTL_AND_PROTOCOL));
            set_u16(&mut routed, ipv4::CHECKSUM, checksum::update(ip.checksum(), old, new));
        }
        Some(Ip::V6(ip)) => routed[ipv6::HOP_LIMIT] = ip.hop_limit().saturating_sub(hops),
        None => {}
    }
    routed
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::synthetic::{Hosts, Traffic, Voice};

    fn calls() -> Vec<Vec<u8>> {
        let packets =
            Traffic::new(1).add(1, Hosts::EXAMPLE, &Voice::default()).collect(Duration::from_millis(100));
        packets.into_iter().map(|(_, packet)| packet).collect()
    }

    fn routed_twice(packet: &[u8]) -> Vec<u8> {
        let mut routed = packet.to_vec();
        routed[ipv4::TTL] -= 2;
        ipv4::fill_checksum(&mut routed[..ipv4::HEADER_LEN]);
        routed
    }

    #[test]
    fn tells_each_kind_of_fault() {
        let (packets, mut ledger) = (calls(), Ledger::new(2));
        packets.iter().for_each(|packet| ledger.sent(Time::ZERO, packet));
        let later = Time::from_nanos(1000);
        for index in [0, 2, 1, 2] {
            ledger.arrived(later, &routed_twice(&packets[index]));
        }
        ledger.arrived(later, &packets[3]);
        let report = ledger.report();
        assert_eq!(
            report,
            Report { sent: 5, arrived: 3, lost: 2, wrong: 1, repeated: 1, reordered: 1, ..report }
        );
        assert_eq!(report.delay_us.unwrap().p50, 1.0);
    }

    #[test]
    fn forgetting_old_packets_keeps_the_order_of_the_rest() {
        let mut ledger = Ledger::new(0);
        for (nanos, packet) in (0..).zip(calls()) {
            ledger.sent(Time::from_nanos(nanos), &packet);
            ledger.forget_before(Time::from_nanos(nanos));
            ledger.arrived(Time::from_nanos(nanos), &packet);
        }
        assert!(ledger.report().is_flawless());
        assert_eq!(ledger.flows.values().map(|sent| sent.entries.len()).sum::<usize>(), 1);
    }
}
