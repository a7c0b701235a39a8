//! The sink's account of one run.

use std::collections::HashMap;

use slimwire_traffic::check::{Delays, Report};

use super::stamp::Stamp;

/// How far behind the latest of its flow a packet can be, and still be told from a repeat.
const WINDOW: u32 = 4096;

pub(super) struct Judge {
    run: u16,
    flows: HashMap<u16, Seen>,
    report: Report,
    delays: Delays,
}

impl Judge {
    pub(super) fn new(run: u16) -> Self {
        Self { run, flows: HashMap::new(), report: Report::default(), delays: Delays::default() }
    }

    /// Takes the stamp of an arrival, which a damaged one does not have.
    pub(super) fn arrived(&mut self, stamp: Option<Stamp>, now: u64) {
        let Some(stamp) = stamp else { return self.report.wrong += 1 };
        // A straggler from an earlier trial was counted there, as lost.
        if stamp.run != self.run {
            return;
        }
        match self.flows.entry(stamp.flow).or_insert_with(Seen::new).insert(stamp.sequence) {
            Order::Repeat => return self.report.repeated += 1,
            Order::Late => self.report.reordered += 1,
            Order::Latest => {}
        }
        self.report.arrived += 1;
        self.delays.record(stamp.age(now));
    }

    pub(super) fn report(&self, sent: u64) -> Report {
        let lost = sent.saturating_sub(self.report.arrived);
        Report { sent, lost, delay_us: self.delays.percentiles(), ..self.report }
    }
}

enum Order {
    Latest,
    Late,
    Repeat,
}

/// The sequence numbers of a flow that have arrived lately.
struct Seen {
    next: u32,
    bits: Box<[u64; (WINDOW / u64::BITS) as usize]>,
}

impl Seen {
    fn new() -> Self {
        Self { next: 0, bits: Box::new([0; _]) }
    }

    fn insert(&mut self, sequence: u32) -> Order {
        let ahead = sequence.wrapping_sub(self.next);
        if ahead.cast_signed() >= 0 {
            (1..=ahead.min(WINDOW)).for_each(|back| _ = self.replace(sequence.wrapping_sub(back), false));
            self.replace(sequence, true);
            self.next = sequence.wrapping_add(1);
            Order::Latest
        } else if ahead.wrapping_neg() <= WINDOW && self.replace(sequence, true) {
            Order::Repeat
        } else {
            Order::Late
        }
    }

    fn replace(&mut self, sequence: u32, has_arrived: bool) -> bool {
        let (word, bit) =
            (&mut self.bits[(sequence % WINDOW / u64::BITS) as usize], 1 << (sequence % u64::BITS));
        let had_arrived = *word & bit != 0;
        *word = if has_arrived { *word | bit } else { *word & !bit };
        had_arrived
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(sequences: impl IntoIterator<Item = u32>) -> Judge {
        let mut judge = Judge::new(7);
        for sequence in sequences {
            judge.arrived(Some(Stamp { run: 7, flow: 1, sequence, ticks: 0 }), 1000);
        }
        judge
    }

    #[test]
    fn tells_each_kind_of_fault() {
        let mut judge = judge([0, 2, 1, 2, 1, 5]);
        judge.arrived(None, 0);
        judge.arrived(Some(Stamp { run: 6, flow: 1, sequence: 3, ticks: 0 }), 0);
        let report = judge.report(7);
        assert_eq!(
            report,
            Report { sent: 7, arrived: 4, lost: 3, wrong: 1, repeated: 2, reordered: 1, ..report }
        );
        assert_eq!(report.delay_us.unwrap().max, 1.0);
    }

    #[test]
    fn a_late_packet_is_not_taken_for_the_one_a_window_before() {
        let report = judge((0..WINDOW).chain([WINDOW + 1, WINDOW])).report(u64::from(WINDOW) + 2);
        assert_eq!((report.lost, report.repeated, report.reordered), (0, 0, 1));
    }
}
