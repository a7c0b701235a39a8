//! The adaptive algorithm of RFC 3173 §2.2, kept for each flow.

use std::collections::HashMap;
use std::hash::Hash;

use super::{Level, deflate};
use crate::packet::Flow;

/// How many packets in a row must fail to shrink before the flow's packets are skipped. After that, each further
/// failure starts another run of skipped packets.
const FAILURES_BEFORE_SKIPPING: u8 = 4;
/// The first run of skipped packets has this length.
const MIN_SKIP: u16 = 8;
/// The run doubles at most this many times, to 256 packets.
const DOUBLINGS: u8 = 5;
/// A packet counts as a failure unless it shrinks by at least its length divided by this.
const MIN_GAIN_DIVISOR: usize = 32;
/// When this many flows are on record, the table is cleared. Most will have ended, and the others soon fail again.
const MAX_FLOWS: usize = 3584;

/// Remembers which flows do not compress, so that encrypted traffic costs almost nothing.
///
/// It holds only the flows whose last try failed, and allocates nothing until there is one.
#[derive(Debug)]
pub struct Backoff<K = Flow> {
    failing: HashMap<K, Record>,
}

#[derive(Debug, Default)]
struct Record {
    failures: u8,
    to_skip: u16,
}

impl<K> Default for Backoff<K> {
    fn default() -> Self {
        Self { failing: HashMap::new() }
    }
}

impl<K: Copy + Eq + Hash> Backoff<K> {
    /// Calls [`deflate`], unless the flow's packets are being skipped.
    pub fn deflate(&mut self, flow: K, level: Level, input: &[u8], out: &mut [u8]) -> Option<usize> {
        if !self.should_try(flow) {
            return None;
        }
        let len = deflate(level, input, out);
        self.record(flow, len.is_some_and(|len| input.len() - len >= input.len() / MIN_GAIN_DIVISOR));
        len
    }

    /// Whether to try to compress the flow's next packet. If not, the packet counts as skipped.
    pub fn should_try(&mut self, flow: K) -> bool {
        match self.failing.get_mut(&flow) {
            Some(Record { to_skip: to_skip @ 1.., .. }) => {
                *to_skip -= 1;
                false
            }
            _ => true,
        }
    }

    /// Records whether a packet shrank.
    pub fn record(&mut self, flow: K, shrank: bool) {
        if shrank {
            self.failing.remove(&flow);
            return;
        }
        if self.failing.len() == MAX_FLOWS && !self.failing.contains_key(&flow) {
            self.clear();
        }
        let record = self.failing.entry(flow).or_default();
        record.failures = (record.failures + 1).min(FAILURES_BEFORE_SKIPPING + DOUBLINGS);
        record.to_skip = record
            .failures
            .checked_sub(FAILURES_BEFORE_SKIPPING)
            .map_or(0, |doublings| MIN_SKIP << doublings);
    }

    /// Forgets every flow.
    pub fn clear(&mut self) {
        self.failing.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The numbers of the packets that are tried, of `count` that would all fail.
    fn tries(backoff: &mut Backoff<usize>, flow: usize, count: usize) -> Vec<usize> {
        let mut try_one = || backoff.should_try(flow).then(|| backoff.record(flow, false)).is_some();
        (0..count).filter(|_| try_one()).collect()
    }

    #[test]
    fn skips_double_up_to_a_limit() {
        assert_eq!(tries(&mut Backoff::default(), 1, 1000), [0, 1, 2, 3, 12, 29, 62, 127, 256, 513, 770]);
    }

    #[test]
    fn a_success_ends_the_skipping_and_other_flows_are_unaffected() {
        let mut backoff = Backoff::default();
        tries(&mut backoff, 1, 100);
        assert!(backoff.should_try(2));
        backoff.record(1, true);
        assert_eq!(tries(&mut backoff, 1, 5), [0, 1, 2, 3]);
    }

    #[test]
    fn memory_is_bounded() {
        let mut backoff = Backoff::default();
        (0..3 * MAX_FLOWS).for_each(|flow| backoff.record(flow, false));
        assert!(backoff.failing.capacity() <= MAX_FLOWS);
    }
}
