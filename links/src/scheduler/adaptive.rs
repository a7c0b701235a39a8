//! `rate_min`: follows the line's real rate from the far end's acknowledgements.
//!
//! A one-way delay above its recent minimum means that a queue has formed in the modem. While it stands, the line
//! delivers at its full capacity, which the acknowledgements therefore measure. The rate is then set far enough
//! below that capacity to drain the queue. Afterwards it rises slowly past the old capacity, and quickly once that
//! has proved harmless. Loss without delay changes nothing, and an idle link sends nothing.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use slimwire_codecs::Time;

use crate::PathReport;
use crate::rate_limit::FULL_PACKET;

pub(super) const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// Rates are measured over at least this long, and not across a pause of `MAX_WINDOW`.
const MIN_WINDOW: Duration = Duration::from_millis(250);
const MAX_WINDOW: Duration = Duration::from_secs(3);
const MAX_REPORTS: usize = 64;
/// The minimum delay is taken over one to two of these periods, so that it follows the drift between the clocks.
const BASE_PERIOD: Duration = Duration::from_secs(30);
/// Seconds of delay that count as a queue, beyond the jitter and the time of one full packet.
const DELAY_THRESHOLD: f64 = 0.008;
const MAX_JITTER: f64 = 0.03;
/// A queue is drained over this many seconds, but at no less than `MIN_DRAIN_RATE` of the capacity.
const DRAIN_TIME: f64 = 0.7;
const MIN_DRAIN_RATE: f64 = 0.35;
/// The share of the capacity to use once the queue has gone.
const RESUME_RATE: f64 = 0.95;
/// Growth per second: slow up to `PROVEN` times the last measured capacity, and fast above it.
const SLOW_GROWTH: f64 = 0.015;
const FAST_GROWTH: f64 = 0.25;
const PROVEN: f64 = 1.06;
/// A link that sends this share of its rate is limited by it.
const SATURATED: f64 = 0.8;
/// Delivering less than this share of what was sent is an overflowing modem, not random loss.
const OVERFLOWING: f64 = 0.85;
/// The rate does not rise until no lane has seen a queue for this long.
const CALM: Duration = Duration::from_millis(300);
/// The capacity is the median of this many measurements.
const ESTIMATES: usize = 5;
/// A delay that stays within this many seconds for `PLATEAU_TIME` is steady.
const PLATEAU_RANGE: f64 = 0.025;
const PLATEAU_TIME: Duration = Duration::from_secs(1);
const HISTORY_STEP: Duration = Duration::from_millis(50);
const MAX_HISTORY: usize = 160;

/// What one lane's recent acknowledgements show.
pub(super) struct Sample {
    sent: RangeInclusive<Time>,
    /// In seconds, like the next two.
    arrival_span: f64,
    queue_delay: f64,
    jitter: f64,
    delivered_share: f64,
}

/// Turns a lane's reports into samples. Each lane has its own, since its DSCP may give it a path of its own.
#[derive(Default)]
pub(super) struct DelayTracker {
    reports: VecDeque<PathReport>,
    /// The least one-way delay of this period and of the last, in microseconds, with the clocks' offset.
    base: [u32; 2],
    period_end: Time,
    jitter: f64,
}

fn one_way(report: &PathReport) -> u32 {
    report.arrival_micros.wrapping_sub((report.sent_at.as_nanos() / 1000) as u32)
}

/// `later - earlier` in seconds, for microseconds that wrap around.
fn seconds_between(earlier: u32, later: u32) -> f64 {
    f64::from(later.wrapping_sub(earlier) as i32) / 1e6
}

impl DelayTracker {
    pub(super) fn sample(&mut self, report: PathReport) -> Option<Sample> {
        let (delay, previous) = (one_way(&report), self.reports.back().copied());
        if previous.is_some_and(|previous| report.sent_at <= previous.sent_at) {
            return None;
        }
        // A jump of many seconds is a far end that has restarted its clock.
        let has_jumped = seconds_between(self.base[0], delay).abs() > 10.0;
        if previous.is_none() || has_jumped || report.sent_at >= self.period_end + BASE_PERIOD {
            self.reports.clear();
            (self.base, self.period_end) = ([delay; 2], report.sent_at + BASE_PERIOD);
        } else if report.sent_at >= self.period_end {
            (self.base, self.period_end) = ([delay, self.base[0]], report.sent_at + BASE_PERIOD);
        } else if seconds_between(self.base[0], delay) < 0.0 {
            self.base[0] = delay;
        }
        self.reports.push_back(report);
        let age = |old: &PathReport| report.sent_at.since(old.sent_at);
        while age(&self.reports[0]) > MAX_WINDOW
            || self.reports.len() > MAX_REPORTS
            || self.reports.get(1).is_some_and(|second| age(second) >= MIN_WINDOW)
        {
            self.reports.pop_front();
        }
        let (first, previous) = (self.reports[0], one_way(&previous?));
        self.jitter += (seconds_between(previous, delay).abs().min(MAX_JITTER) - self.jitter) / 32.0;
        let above_base =
            |delay| seconds_between(self.base[0], delay).max(seconds_between(self.base[1], delay));
        let sent = report.sent_bytes.wrapping_sub(first.sent_bytes).max(1);
        let received = report.received_bytes.wrapping_sub(first.received_bytes);
        let sample = Sample {
            sent: first.sent_at..=report.sent_at,
            arrival_span: seconds_between(first.arrival_micros, report.arrival_micros),
            // One late packet is not a queue.
            queue_delay: above_base(delay).min(above_base(previous)),
            jitter: self.jitter,
            delivered_share: (f64::from(received) / f64::from(sent)).min(1.0),
        };
        (age(&first) >= MIN_WINDOW && sample.arrival_span > 0.0).then_some(sample)
    }

    /// Takes the present delay as the path's own.
    fn rebase(&mut self) {
        self.base = self.reports.back().map_or(self.base, |report| [one_way(report); 2]);
    }
}

/// A raised delay that has not changed.
struct Plateau {
    since: Time,
    queue_delay: f64,
    highest_rate: f64,
}

/// The rate of one link. Rates are in bytes a second.
pub(super) struct Controller {
    range: RangeInclusive<f64>,
    rate: f64,
    /// As last measured.
    capacity: f64,
    /// The latest measurements of the capacity. It is empty unless a queue stands.
    estimates: VecDeque<f64>,
    plateau: Option<Plateau>,
    last_queue: Time,
    last_sample: Time,
    /// How many bytes the link had sent at recent times.
    history: VecDeque<(Time, u64)>,
}

impl Controller {
    /// The range is in bits a second. The rate starts at its top.
    pub(super) fn new(range: RangeInclusive<u64>) -> Self {
        let (least, most) = (*range.start() as f64 / 8.0, *range.end() as f64 / 8.0);
        let (last_queue, last_sample, history) = Default::default();
        Self {
            range: least.min(most)..=most,
            rate: most,
            capacity: 0.0,
            estimates: VecDeque::new(),
            plateau: None,
            last_queue,
            last_sample,
            history,
        }
    }

    pub(super) fn record_sent(&mut self, now: Time, total: u64) {
        if self.history.back().is_none_or(|&(last, _)| now >= last + HISTORY_STEP) {
            self.history.drain(..(self.history.len() + 1).saturating_sub(MAX_HISTORY));
            self.history.push_back((now, total));
        }
    }

    /// Returns the new rate, in bits a second.
    pub(super) fn update(&mut self, now: Time, sample: &Sample, tracker: &mut DelayTracker) -> u64 {
        let elapsed = now.since(std::mem::replace(&mut self.last_sample, now)).min(MIN_WINDOW).as_secs_f64();
        let (from, to) = (*sample.sent.start(), *sample.sent.end());
        if let Some((before, after)) =
            self.sent_by(from).zip(self.sent_by(to)).filter(|(before, after)| before < after)
        {
            let sent_rate = (after - before) / to.since(from).as_secs_f64();
            let share = if sample.delivered_share < OVERFLOWING { sample.delivered_share } else { 1.0 };
            let delivery_rate = share * (after - before) / sample.arrival_span;
            let is_saturated = sent_rate >= SATURATED * self.rate;
            let threshold =
                DELAY_THRESHOLD + sample.jitter + FULL_PACKET as f64 / self.rate.max(self.capacity);
            if sample.queue_delay <= threshold {
                self.grow(now, if is_saturated { elapsed } else { 0.0 });
            } else if let Some(capacity) = self.capacity_if_path_grew(now, sample, sent_rate) {
                tracker.rebase();
                self.capacity = capacity;
            } else if is_saturated || !self.estimates.is_empty() || delivery_rate < OVERFLOWING * sent_rate {
                self.drain(now, sample, delivery_rate, after);
            }
        }
        self.rate = self.rate.clamp(*self.range.start(), *self.range.end());
        (8.0 * self.rate) as u64
    }

    /// A delay that sending much less does not shorten is no queue: the path has grown longer. This then gives
    /// the rate that the line was carrying.
    fn capacity_if_path_grew(&mut self, now: Time, sample: &Sample, sent_rate: f64) -> Option<f64> {
        self.plateau.take_if(|plateau| {
            (plateau.queue_delay - sample.queue_delay).abs() > PLATEAU_RANGE
                || sample.delivered_share < OVERFLOWING
        });
        let plateau = self.plateau.get_or_insert(Plateau {
            since: now,
            queue_delay: sample.queue_delay,
            highest_rate: 0.0,
        });
        plateau.highest_rate = plateau.highest_rate.max(sent_rate);
        (now >= plateau.since + PLATEAU_TIME && sent_rate < SATURATED * plateau.highest_rate)
            .then_some(plateau.highest_rate)
    }

    fn drain(&mut self, now: Time, sample: &Sample, delivery_rate: f64, sent_by_sample: f64) {
        self.estimates.drain(..(self.estimates.len() + 1).saturating_sub(ESTIMATES));
        self.estimates.push_back(delivery_rate);
        let mut sorted: [f64; ESTIMATES] =
            std::array::from_fn(|it| self.estimates.get(it).copied().unwrap_or(f64::MAX));
        sorted.sort_by(f64::total_cmp);
        let capacity = sorted[(self.estimates.len() - 1) / 2];
        // The sample is a round trip old. The queue has since gained what was sent, and lost what the line carried.
        let sent_since = self.history.back().map_or(0.0, |&(_, total)| total as f64 - sent_by_sample);
        let backlog =
            sent_since + capacity * (sample.queue_delay - now.since(*sample.sent.end()).as_secs_f64());
        self.rate = (RESUME_RATE * capacity - backlog.max(0.0) / DRAIN_TIME).max(MIN_DRAIN_RATE * capacity);
        (self.capacity, self.last_queue) = (capacity, now);
    }

    fn grow(&mut self, now: Time, seconds: f64) {
        if now.since(self.last_queue) < CALM {
            return;
        }
        self.plateau = None;
        if !self.estimates.is_empty() {
            self.estimates.clear();
            self.rate = RESUME_RATE * self.capacity;
        }
        self.rate *=
            1.0 + seconds * if self.rate < PROVEN * self.capacity { SLOW_GROWTH } else { FAST_GROWTH };
    }

    /// The bytes that the link had sent by a recent time, by interpolation.
    fn sent_by(&self, time: Time) -> Option<f64> {
        let next = self.history.partition_point(|&(at, _)| at <= time);
        let (&(from, before), &(to, after)) =
            (self.history.get(next.checked_sub(1)?)?, self.history.get(next)?);
        Some(
            before as f64
                + after.saturating_sub(before) as f64 * time.since(from).div_duration_f64(to.since(from)),
        )
    }
}
