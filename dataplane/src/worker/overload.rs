//! Keeps one link's overload from starving the others.
//!
//! A full ring drops whatever comes next, whoever sent it. So a worker that falls far behind times its lanes, and
//! until it has caught up, drops unread the packets of any that takes more than its share.

use slimwire_codecs::Time;

/// Each link may have one part in this many of a worker's time, split among its lanes.
const SHARES: u64 = 4;
/// How far a lane may run ahead of its share, in nanoseconds as all these are.
const CREDIT: u64 = 80_000_000;
/// How much work a turn holds before greedy lanes must wait, since the rings go on filling meanwhile.
const TURN: u64 = 1_000_000;
/// A packet that seems to take longer was interrupted.
const MOST_COST: u64 = 500_000;
/// Reading the clock would slow cheaper packets, so only one in `SAMPLING` of them is timed.
const CHEAP: u64 = 2_000;
const SAMPLING: u8 = 16;

/// What a lane has taken of an overloaded worker.
pub(super) struct Account {
    /// The lane's share is one part in this many.
    parts: u64,
    /// When its share will have paid for its work.
    paid_at: u64,
    last_cost: u64,
    untimed_left: u8,
}

impl Account {
    pub(super) fn new(lanes_of_link: usize) -> Self {
        Self { parts: SHARES * lanes_of_link as u64, paid_at: 0, last_cost: 0, untimed_left: 0 }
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

    /// Does a packet's `work` and says so, unless its lane must give way.
    #[inline]
    pub(super) fn serve(
        &mut self,
        account: &mut Account,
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
            account.last_cost = clock().as_nanos().saturating_sub(started.as_nanos()).min(MOST_COST);
            account.untimed_left = if account.last_cost < CHEAP { SAMPLING } else { 1 };
        }
        account.untimed_left -= 1;
        self.spent += account.last_cost;
        // Time that nobody else wanted is not held against it for long.
        account.paid_at =
            (account.paid_at.max(self.began) + account.last_cost * account.parts).min(limit + CREDIT);
        true
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::VecDeque;

    use super::*;
    use crate::port::{BATCH, is_backlog};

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
                } else if !overload.serve(&mut accounts[lane], now, work) {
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
