//! How many bytes a link had sent at recent times.

use std::collections::VecDeque;
use std::time::Duration;

use slimwire_codecs::Time;

const STEP: Duration = Duration::from_millis(50);
const MAX_ENTRIES: usize = 160;

#[derive(Default)]
pub(super) struct SendHistory(VecDeque<(Time, u64)>);

impl SendHistory {
    pub(super) fn record(&mut self, now: Time, total: u64) {
        if self.0.back().is_none_or(|&(last, _)| now >= last + STEP) {
            self.0.drain(..(self.0.len() + 1).saturating_sub(MAX_ENTRIES));
            self.0.push_back((now, total));
        }
    }

    /// The bytes sent between two recent times.
    pub(super) fn between(&self, from: Time, to: Time) -> Option<f64> {
        Some(self.total_at(to)? - self.total_at(from)?)
    }

    /// Interpolates between the two nearest entries.
    fn total_at(&self, time: Time) -> Option<f64> {
        let next = self.0.partition_point(|&(at, _)| at <= time);
        let &(from, before) = self.0.get(next.checked_sub(1)?)?;
        let since_then = self.0.get(next).map_or(0.0, |&(to, after)| {
            after.saturating_sub(before) as f64 * time.since(from).div_duration_f64(to.since(from))
        });
        Some(before as f64 + since_then)
    }
}
