//! Turns one lane's acknowledgements into samples of queueing delay and delivery.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use slimwire_codecs::Time;

use crate::PathReport;

/// A sample covers at least this many seconds of arrivals, and no frame that was sent over `MAX_AGE` earlier.
const WINDOW: f64 = 0.35;
const MAX_AGE: Duration = Duration::from_secs(3);
const MAX_REPORTS: usize = 64;
/// The base delay is the minimum over one to two of these periods, so that it follows the drift between the clocks.
const BASE_PERIOD: Duration = Duration::from_secs(30);
/// A change in delay of more than this many seconds is a far end that has restarted its clock.
const CLOCK_JUMP: f64 = 10.0;
const MAX_JITTER: f64 = 0.03;

/// What one lane's recent acknowledgements show. Spans and delays are in seconds.
pub(in crate::scheduler) struct Sample {
    pub(super) sent: RangeInclusive<Time>,
    pub(super) sent_bytes: u32,
    pub(super) arrival_span: f64,
    /// The latest one-way delay above the base delay.
    pub(super) queue_delay: f64,
    /// The least such delay in the whole sample. A busy host delays some packets, but only a queue delays them all.
    pub(super) standing_delay: f64,
    pub(super) jitter: f64,
    pub(super) delivered_share: f64,
}

/// Each lane has its own, since its DSCP may give it a path of its own.
#[derive(Default)]
pub(in crate::scheduler) struct DelayTracker {
    reports: VecDeque<PathReport>,
    /// The least one-way delay of this period and of the last, in microseconds, with the clocks' offset.
    base: [u32; 2],
    period_end: Time,
    jitter: f64,
    /// When this lane last showed a queue.
    pub(super) last_queue: Time,
}

fn one_way(report: &PathReport) -> u32 {
    report.arrival_micros.wrapping_sub((report.sent_at.as_nanos() / 1000) as u32)
}

/// `later - earlier` in seconds, for microseconds that wrap around.
fn seconds_between(earlier: u32, later: u32) -> f64 {
    f64::from(later.wrapping_sub(earlier) as i32) / 1e6
}

impl DelayTracker {
    pub(in crate::scheduler) fn sample(&mut self, report: PathReport) -> Option<Sample> {
        let previous = self.reports.back().copied();
        if previous.is_some_and(|previous| report.sent_at <= previous.sent_at) {
            return None;
        }
        self.update_base(&report);
        self.reports.push_back(report);
        let span_since = |old: &PathReport| seconds_between(old.arrival_micros, report.arrival_micros);
        while report.sent_at.since(self.reports[0].sent_at) > MAX_AGE
            || self.reports.len() > MAX_REPORTS
            || self.reports.get(1).is_some_and(|second| span_since(second) >= WINDOW)
        {
            self.reports.pop_front();
        }
        let (first, previous) = (self.reports[0], previous?);
        let change = seconds_between(one_way(&previous), one_way(&report));
        self.jitter += (change.abs().min(MAX_JITTER) - self.jitter) / 32.0;
        let sent = report.sent_bytes.wrapping_sub(first.sent_bytes).max(1);
        let received = report.received_bytes.wrapping_sub(first.received_bytes);
        (span_since(&first) >= WINDOW).then(|| Sample {
            sent: first.sent_at..=report.sent_at,
            sent_bytes: sent,
            arrival_span: span_since(&first),
            // The lesser of two, since one packet may be late by chance.
            queue_delay: self.above_base(&report).min(self.above_base(&previous)),
            standing_delay: self.reports.iter().map(|it| self.above_base(it)).fold(f64::MAX, f64::min),
            jitter: self.jitter,
            delivered_share: (f64::from(received) / f64::from(sent)).min(1.0),
        })
    }

    /// Takes the present delay as the path's own.
    pub(super) fn rebase(&mut self) {
        self.base = self.reports.back().map_or(self.base, |report| [one_way(report); 2]);
    }

    fn update_base(&mut self, report: &PathReport) {
        let (delay, now) = (one_way(report), report.sent_at);
        let excess = seconds_between(self.base[0], delay);
        if self.reports.is_empty() || excess.abs() > CLOCK_JUMP || now >= self.period_end + BASE_PERIOD {
            self.reports.clear();
            (self.base, self.period_end) = ([delay; 2], now + BASE_PERIOD);
        } else if now >= self.period_end {
            (self.base, self.period_end) = ([delay, self.base[0]], now + BASE_PERIOD);
        } else if excess < 0.0 {
            self.base[0] = delay;
        }
    }

    fn above_base(&self, report: &PathReport) -> f64 {
        let [this_period, last_period] = self.base.map(|base| seconds_between(base, one_way(report)));
        this_period.max(last_period)
    }
}
