//! The adaptive algorithm of RFC 3173 §2.2, kept for each flow.

use std::collections::HashMap;
use std::hash::Hash;

use super::{Level, deflate};
use crate::packet::Flow;

/// Failures in a row before the first rest. After a rest, one more starts the next.
const PATIENCE: u8 = 4;
/// Rests double from this many packets...
const SHORTEST_REST: u16 = 8;
/// ...this many times, up to 256.
const DOUBLINGS: u8 = 5;
/// A packet that shrinks by less than one part in this many did not repay the work.
const WORTHWHILE: usize = 32;
/// With this many flows on record, all are forgotten: most will have ended, and the rest soon fail again.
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
    rest: u16,
}

impl<K> Default for Backoff<K> {
    fn default() -> Self {
        Self { failing: HashMap::new() }
    }
}

impl<K: Copy + Eq + Hash> Backoff<K> {
    /// [`deflate`], unless the flow is resting.
    pub fn deflate(&mut self, flow: K, level: Level, input: &[u8], out: &mut [u8]) -> Option<usize> {
        if !self.should_try(flow) {
            return None;
        }
        let len = deflate(level, input, out);
        self.record(flow, len.is_some_and(|len| input.len() - len >= input.len() / WORTHWHILE));
        len
    }

    /// Whether to try the flow's next packet. If not, the packet counts towards the flow's rest.
    pub fn should_try(&mut self, flow: K) -> bool {
        match self.failing.get_mut(&flow) {
            Some(Record { rest: rest @ 1.., .. }) => {
                *rest -= 1;
                false
            }
            _ => true,
        }
    }

    /// Notes how a try went.
    pub fn record(&mut self, flow: K, shrank: bool) {
        if shrank {
            self.failing.remove(&flow);
            return;
        }
        if self.failing.len() == MAX_FLOWS && !self.failing.contains_key(&flow) {
            self.clear();
        }
        let record = self.failing.entry(flow).or_default();
        record.failures = (record.failures + 1).min(PATIENCE + DOUBLINGS);
        record.rest = record.failures.checked_sub(PATIENCE).map_or(0, |doublings| SHORTEST_REST << doublings);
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
    fn rests_double_up_to_a_limit() {
        assert_eq!(tries(&mut Backoff::default(), 1, 1000), [0, 1, 2, 3, 12, 29, 62, 127, 256, 513, 770]);
    }

    #[test]
    fn a_success_ends_the_rests_and_other_flows_never_share_them() {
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
