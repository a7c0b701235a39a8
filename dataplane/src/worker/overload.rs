//! Keeps one link's overload from starving the others.
//!
//! A full ring drops whatever comes next, whoever sent it. So a worker that falls far behind times its lanes. Until
//! it has caught up, it drops the packets of any lane that takes more than its share, without compressing them.

use slimwire_codecs::Time;

/// Each link's share is 1/`SHARES` of a worker's time, split among its lanes.
const SHARES: u64 = 4;
/// How far a lane may run ahead of its share. All times in this file are in nanoseconds.
const CREDIT: u64 = 80_000_000;
/// Once a batch has taken this long, lanes over their share are refused, since the rings go on filling meanwhile.
const TURN: u64 = 1_000_000;
/// If a packet seems to take longer than this, the thread was preempted.
const MAX_COST: u64 = 500_000;
/// Packets that cost less are served in runs, and only one run in `SAMPLING` packets is timed.
const CHEAP: u64 = 2_000;
const SAMPLING: u8 = 16;

/// How much of an overloaded worker's time a lane has used.
pub(super) struct Account {
    /// The lane's share is 1/`parts`.
    parts: u64,
    /// When its share will have paid for its work.
    paid_at: u64,
    /// For one packet.
    last_cost: u64,
    untimed_left: u8,
}

impl Account {
    pub(super) fn new(lanes_of_link: usize) -> Self {
        Self { parts: SHARES * lanes_of_link as u64, paid_at: 0, last_cost: 0, untimed_left: 0 }
    }

    /// Whether the lane's packets are so quick that a whole batch of them may be served at once.
    pub(super) fn is_cheap(&self) -> bool {
        (1..CHEAP).contains(&self.last_cost)
    }
}

/// Lasts from when a source has a backlog until the worker finds nothing to do.
#[derive(Default)]
pub(super) struct Overload {
    has_backlog: bool,
    began: u64,
    spent: u64,
}

impl Overload {
    /// Starts on a batch, from a source that may have a backlog.
    pub(super) fn begin(now: Time, has_backlog: bool) -> Self {
        Self { has_backlog, began: now.as_nanos(), spent: 0 }
    }

    /// Does the `work` for some `packets` and returns true, unless their lane is over its share.
    #[inline]
    pub(super) fn serve(
        &mut self,
        account: &mut Account,
        packets: usize,
        clock: impl Fn() -> Time,
        work: impl FnOnce(),
    ) -> bool {
        let limit = self.began + CREDIT;
        if account.paid_at > limit && (self.has_backlog || self.spent > TURN) {
            return false;
        }
        let started = (account.untimed_left == 0).then(&clock);
        work();
        if let Some(started) = started {
            let cost = clock().as_nanos().saturating_sub(started.as_nanos());
            account.last_cost = (cost / packets as u64).min(MAX_COST);
            account.untimed_left = if account.last_cost < CHEAP { SAMPLING } else { 1 };
        }
        account.untimed_left = account.untimed_left.saturating_sub(packets as u8);
        let cost = account.last_cost * packets as u64;
        self.spent += cost;
        // The debt is capped, so that a lane is not penalised for long for time that no other lane wanted.
        account.paid_at = (account.paid_at.max(self.began) + cost * account.parts).min(limit + CREDIT);
        true
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::VecDeque;

    use super::*;
    use crate::batch::{BATCH, is_backlog};

    const RING: usize = 2048;
    const COST_TO_DROP: u64 = 20;

    /// The share of each lane's packets that a worker serves in a second. Each lane has an interval and a cost.
    fn served(lanes: [(u64, u64); 2], is_fair: bool) -> [f64; 2] {
        let (clock, mut ring) = (Cell::new(0), VecDeque::new());
        let (mut accounts, mut offered, mut served) = ([2, 2].map(Account::new), [0; 2], [0; 2]);
        let mut is_overloaded = false;
        while clock.get() < 1_000_000_000 {
            let due = |offered: [u64; 2]| {
                [0, 1].map(|lane| (offered[lane] * lanes[lane].0, lane)).into_iter().min()
            };
            while let Some((_, lane)) = due(offered).filter(|&(at, _)| at <= clock.get()) {
                offered[lane] += 1;
                ring.extend((ring.len() < RING).then_some(lane));
            }
            let has_backlog = is_fair && is_backlog(ring.len(), RING);
            is_overloaded = has_backlog || is_overloaded && !ring.is_empty();
            let now = || Time::from_nanos(clock.get());
            let mut overload = Overload::begin(now(), has_backlog);
            for lane in ring.drain(..BATCH.min(ring.len())) {
                let mut work = || {
                    clock.set(clock.get() + lanes[lane].1);
                    served[lane] += 1;
                };
                if !is_overloaded {
                    work();
                } else if !overload.serve(&mut accounts[lane], 1, now, work) {
                    clock.set(clock.get() + COST_TO_DROP);
                }
            }
            clock.set(clock.get() + 100);
        }
        [0, 1].map(|lane| served[lane] as f64 / offered[lane] as f64)
    }

    #[test]
    fn a_modest_lane_is_served_and_a_greedy_one_gets_most_of_what_is_left() {
        let calls = (100_000, 100);
        for (cost, times_too_much) in [(200_000, 2), (200_000, 10), (200_000, 50), (10_000, 10), (500, 3)] {
            let lanes = [calls, (cost / times_too_much, cost)];
            let ([modest, greedy], [starved, _]) = (served(lanes, true), served(lanes, false));
            let case = format!("{cost} ns, {times_too_much} times: {modest} and {greedy}; {starved} without");
            assert!(modest > 0.95 && greedy * times_too_much as f64 > 0.85 && starved < 0.6, "{case}");
        }
    }
}
