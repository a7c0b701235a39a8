//! A steady clock from a capture's timestamps.

use std::time::Duration;

use slimwire_codecs::Time;

use super::{Record, Repairs};

/// A longer pause is more likely a join between two recordings than an idle link.
const MAX_PAUSE: Duration = Duration::from_secs(60);
/// A recorder that writes several interfaces in turn puts records out of order by less than this.
const ORDINARY_DISORDER: Duration = Duration::from_secs(2);
/// A first or last record has one neighbour, so only a gap this long makes it a stray rather than a pause.
const STRAY_AT_AN_END: Duration = Duration::from_secs(3600);

/// Replaces stray timestamps and sorts by time. The first `sorted` records have been through this before.
pub(super) fn sort(records: &mut [Record], sorted: usize, repairs: &mut Repairs) {
    let mut latest = records[..sorted].last().map_or(Time::ZERO, |record| record.stamp);
    for index in sorted..records.len() {
        let stamp_at = |index: Option<usize>| Some(records.get(index?)?.stamp);
        let around =
            [index.checked_sub(2), index.checked_sub(1), Some(index + 1), Some(index + 2)].map(stamp_at);
        if let Some(stamp) = replacement(records[index].stamp, around) {
            records[index].stamp = stamp;
            repairs.stray_timestamps += 1;
        }
        repairs.out_of_order += u64::from(records[index].stamp < latest);
        latest = latest.max(records[index].stamp);
    }
    records.sort_by_key(|record| record.stamp);
}

/// A better timestamp for one that is far from its neighbours', while they agree with each other.
fn replacement(stamp: Time, [second_before, before, after, second_after]: [Option<Time>; 4]) -> Option<Time> {
    let distance = |one: Time, other: Time| one.since(other).max(other.since(one));
    let agree =
        |one, other: Option<Time>| other.is_some_and(|other| distance(one, other) < ORDINARY_DISORDER);
    match (before, after) {
        (Some(before), Some(after)) => {
            let outside = before.min(after).since(stamp).max(stamp.since(before.max(after)));
            let is_stray = outside > ORDINARY_DISORDER.max(10 * distance(before, after));
            is_stray.then(|| before + after.since(before) / 2)
        }
        (None, Some(after)) if agree(after, second_after) => {
            (stamp.since(after) > ORDINARY_DISORDER || after.since(stamp) > STRAY_AT_AN_END).then_some(after)
        }
        (Some(before), None) if agree(before, second_before) => (before.since(stamp) > ORDINARY_DISORDER
            || stamp.since(before) > STRAY_AT_AN_END)
            .then_some(before),
        _ => None,
    }
}

/// Starts at zero and follows the timestamps, but never backwards and never by a leap.
#[derive(Default)]
pub(super) struct Clock {
    last_stamp: Option<Time>,
    now: Time,
}

impl Clock {
    pub(super) fn advance(&mut self, stamp: Time, repairs: &mut Repairs) -> Time {
        let last = self.last_stamp.replace(stamp).unwrap_or(stamp);
        repairs.clock_steps_back += u64::from(stamp < last);
        repairs.long_pauses += u64::from(stamp.since(last) > MAX_PAUSE);
        self.now = self.now + stamp.since(last).min(MAX_PAUSE);
        self.now
    }
}
