//! When to wake each of a worker's lanes. A lane may be woken too early, which does no harm.

use std::collections::VecDeque;
use std::time::Duration;

use slimwire_codecs::Time;

use super::deadline_tree::DeadlineTree;

/// Deadlines this near are mostly the ends of `hold`. Those come in order, so a queue can keep them.
const SOON: Duration = Duration::from_millis(20);
/// Deadlines beyond this are put off to a multiple of `GRID_NANOS`, so that an idle hub wakes once for many keepalives.
const DISTANT: Duration = Duration::from_secs(10);
const GRID_NANOS: u64 = 1 << 28;

pub(super) struct Timers {
    /// In order of time, with at most one entry for each lane. A lane's later deadline waits in the tree meanwhile.
    soon: VecDeque<(Time, u32)>,
    /// By lane: the time of its entry in `soon`, or [`Time::NEVER`].
    in_soon: Vec<Time>,
    tree: DeadlineTree,
}

impl Timers {
    pub(super) fn new() -> Self {
        Self { soon: VecDeque::new(), in_soon: Vec::new(), tree: DeadlineTree::new() }
    }

    /// Makes room for a lane, and has it woken at once.
    pub(super) fn add(&mut self, lane: u32) {
        self.in_soon.resize(self.in_soon.len().max(lane as usize + 1), Time::NEVER);
        self.soon.reserve(self.in_soon.len() - self.soon.len());
        self.tree.set(lane, Time::ZERO);
    }

    #[inline]
    pub(super) fn earliest(&self) -> Time {
        self.soon.front().map_or(Time::NEVER, |&(time, _)| time).min(self.tree.earliest())
    }

    #[inline]
    pub(super) fn set(&mut self, now: Time, lane: u32, deadline: Time) {
        let (in_soon, in_tree) = (&mut self.in_soon[lane as usize], self.tree.get(lane));
        if deadline == in_tree || *in_soon != Time::NEVER && *in_soon <= deadline {
            return;
        }
        if *in_soon == Time::NEVER
            && deadline < in_tree
            && deadline <= now + SOON
            && self.soon.back().is_none_or(|&(last, _)| last <= deadline)
        {
            *in_soon = deadline;
            self.soon.push_back((deadline, lane));
        } else if deadline > now + DISTANT {
            self.tree.set(
                lane,
                deadline
                    .as_nanos()
                    .checked_next_multiple_of(GRID_NANOS)
                    .map_or(Time::NEVER, Time::from_nanos),
            );
        } else {
            self.tree.set(lane, deadline);
        }
    }

    /// A lane that is due. It is not woken again until its deadline has been [set](Self::set).
    #[inline]
    pub(super) fn take_due(&mut self, now: Time) -> Option<u32> {
        let time = Some(self.earliest()).filter(|&time| time <= now && time != Time::NEVER)?;
        if time == self.tree.earliest() {
            let lane = self.tree.first();
            self.tree.set(lane, Time::NEVER);
            return Some(lane);
        }
        let (_, lane) = self.soon.pop_front()?;
        self.in_soon[lane as usize] = Time::NEVER;
        Some(lane)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_lane_is_woken_late_and_few_are_woken_early() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut timers, mut latest, mut now) = (Timers::new(), [Time::ZERO; 100], Time::ZERO);
        let (mut deadlines, mut wakes, mut changes) = (latest, 0, latest.len());
        (0..100).for_each(|lane| timers.add(lane));
        for _ in 0..5000 {
            let mut lanes: Vec<_> = std::iter::from_fn(|| timers.take_due(now)).collect();
            wakes += lanes.len();
            assert!((0..100).all(|lane| latest[lane as usize] > now || lanes.contains(&lane)));
            let changed = random.u32(..100);
            lanes.push(changed);
            for lane in lanes {
                let (deadline, latest) = (&mut deadlines[lane as usize], &mut latest[lane as usize]);
                if *deadline <= now || lane == changed {
                    let wait = Duration::from_millis([2, 2, 2, 15, 250, 11_000][random.usize(..6)]);
                    *deadline = if random.u8(..9) == 0 { Time::NEVER } else { now + wait };
                    *latest = *deadline + Duration::from_nanos(if wait > DISTANT { GRID_NANOS } else { 0 });
                    changes += 1;
                }
                timers.set(now, lane, *deadline);
            }
            assert!(timers.earliest() > now && Some(&timers.earliest()) <= latest.iter().min());
            let longest_step = if random.bool() { 500 } else { 30_000 };
            now = now + Duration::from_micros(random.u64(1..longest_step));
        }
        assert!(wakes <= 2 * changes, "{wakes} for {changes}");
    }
}
