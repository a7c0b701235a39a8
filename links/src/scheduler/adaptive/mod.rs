//! `rate_min`: follows the line's real rate from the far end's acknowledgements.
//!
//! A one-way delay that stays above its recent minimum means that a queue has formed in the modem. While it stands,
//! the line delivers at its full capacity, which the acknowledgements therefore measure. The rate is then set far
//! enough below that capacity to drain the queue. Afterwards it rises slowly past the old capacity, and faster the
//! further it gets. Loss without delay changes nothing, and an idle link sends nothing.
//!
//! Two kinds of delay are not our queue, and the cut is undone for both: one that ends before the cut can have had
//! any effect, and one that the cut does not shorten.

mod delay;
mod history;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use slimwire_codecs::Time;

use crate::rate_limit::FULL_PACKET;
pub(super) use delay::DelayTracker;
use delay::Sample;
use history::SendHistory;

pub(super) const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// Seconds of delay that count as a queue, beyond the jitter and the time of one full packet.
const DELAY_THRESHOLD: f64 = 0.005;
/// A link that sends well below its rate is blamed only for a delay this much longer.
const UNSATURATED_THRESHOLD: f64 = 0.05;
/// A queue is drained over this many seconds, but at no less than `MIN_DRAIN_RATE` of the capacity.
const DRAIN_TIME: f64 = 0.4;
const MIN_DRAIN_RATE: f64 = 0.25;
/// A line that has faded to near `rate_min` can only be drained by sending less than that. This is allowed for so
/// long, since a queue that lasts longer is someone else's.
const MAX_TIME_BELOW_MINIMUM: Duration = Duration::from_secs(4);
/// The share of the capacity to use once the queue has gone.
const RESUME_RATE: f64 = 0.95;
/// Growth per second. It is slow up to `PROBE` times the last measured capacity, and reaches fast at `PROVEN` times.
const SLOW_GROWTH: f64 = 0.015;
const FAST_GROWTH: f64 = 0.25;
const PROBE: f64 = 1.03;
const PROVEN: f64 = 1.25;
/// The rate grows by no more than this much time's worth for one sample.
const MAX_GROWTH_STEP: Duration = Duration::from_millis(250);
/// A link that sends this share of its rate is limited by it.
const SATURATED: f64 = 0.8;
/// Delivering less than this share of what was sent is an overflowing modem, not random loss.
const OVERFLOWING: f64 = 0.85;
/// Congestion has ended when no lane has seen a queue for this long.
const CALM: Duration = Duration::from_millis(300);
/// The capacity is the median of this many measurements.
const ESTIMATES: usize = 5;
/// A lane that sends this many times less than another is not used to measure the capacity.
const QUIET_LANE: f64 = 4.0;
/// A delay that stays within this many seconds for `PLATEAU_TIME` is steady.
const PLATEAU_RANGE: f64 = 0.025;
const PLATEAU_TIME: Duration = Duration::from_secs(1);

/// In bytes a second, like all rates here.
#[derive(Clone, Copy)]
struct Rates {
    sending: f64,
    /// As last measured.
    capacity: f64,
}

/// What the whole link did during one lane's sample.
struct Throughput {
    sent: f64,
    delivered: f64,
    /// The part of the link's bytes that this lane sent.
    lane_share: f64,
}

/// A period in which a queue stands in the modem.
struct Congestion {
    since: Time,
    last_seen: Time,
    before: Rates,
    /// The latest measurements of the capacity.
    estimates: VecDeque<f64>,
    /// The highest [`Throughput::lane_share`] so far.
    busiest_lane: f64,
    plateau: Option<Plateau>,
}

/// A raised delay that has not changed.
struct Plateau {
    since: Time,
    delay: f64,
    highest_rate: f64,
    before: Rates,
}

/// The rate of one link.
pub(super) struct Controller {
    range: RangeInclusive<f64>,
    rates: Rates,
    congestion: Option<Congestion>,
    last_sample: Time,
    history: SendHistory,
}

impl Controller {
    /// The range is in bits a second. The rate starts at its top.
    pub(super) fn new(range: RangeInclusive<u64>) -> Self {
        let (least, most) = (*range.start() as f64 / 8.0, *range.end() as f64 / 8.0);
        Self {
            range: least.min(most)..=most,
            rates: Rates { sending: most, capacity: most },
            congestion: None,
            last_sample: Time::ZERO,
            history: SendHistory::default(),
        }
    }

    pub(super) fn record_sent(&mut self, now: Time, total: u64) {
        self.history.record(now, total);
    }

    /// Returns the new rate, in bits a second.
    pub(super) fn update(&mut self, now: Time, sample: &Sample, tracker: &mut DelayTracker) -> u64 {
        let elapsed = now.since(std::mem::replace(&mut self.last_sample, now)).min(MAX_GROWTH_STEP);
        if let Some(throughput) = self.throughput(sample) {
            let threshold = DELAY_THRESHOLD + sample.jitter + FULL_PACKET as f64 / self.line_rate();
            let is_saturated = throughput.sent >= SATURATED * self.rates.sending;
            if sample.standing_delay <= threshold {
                if sample.standing_delay <= threshold / 2.0 {
                    self.undo_if_spurious(sample, tracker);
                }
                self.grow(now, if is_saturated { elapsed.as_secs_f64() } else { 0.0 });
            } else if is_saturated
                || self.congestion.is_some()
                || throughput.delivered < OVERFLOWING * throughput.sent
                || throughput.sent >= *self.range.start()
                    && sample.standing_delay > threshold + UNSATURATED_THRESHOLD
            {
                tracker.last_queue = now;
                self.take_queue(now, sample, &throughput, tracker);
            }
        }
        let may_go_lower = self.congestion.as_ref().is_some_and(|it| now < it.since + MAX_TIME_BELOW_MINIMUM);
        let floor = self.range.start() * if may_go_lower { MIN_DRAIN_RATE } else { 1.0 };
        self.rates.sending = self.rates.sending.clamp(floor, *self.range.end());
        (8.0 * self.rates.sending) as u64
    }

    fn line_rate(&self) -> f64 {
        self.rates.sending.max(self.rates.capacity).max(*self.range.start())
    }

    fn throughput(&self, sample: &Sample) -> Option<Throughput> {
        let (from, to) = (*sample.sent.start(), *sample.sent.end());
        let bytes = self.history.between(from, to).filter(|&bytes| bytes > 0.0)?;
        let share = if sample.delivered_share < OVERFLOWING { sample.delivered_share } else { 1.0 };
        Some(Throughput {
            sent: bytes / to.since(from).as_secs_f64(),
            delivered: share * bytes / sample.arrival_span,
            lane_share: f64::from(sample.sent_bytes) / bytes,
        })
    }

    /// A lane that saw the queue now sees none, in frames that were still sent at the old rate.
    fn undo_if_spurious(&mut self, sample: &Sample, tracker: &DelayTracker) {
        let is_spurious =
            |it: &mut Congestion| tracker.last_queue >= it.since && *sample.sent.end() <= it.since;
        if let Some(congestion) = self.congestion.take_if(is_spurious) {
            self.rates = congestion.before;
        }
    }

    fn take_queue(
        &mut self,
        now: Time,
        sample: &Sample,
        throughput: &Throughput,
        tracker: &mut DelayTracker,
    ) {
        let congestion = self.congestion.get_or_insert_with(|| Congestion::new(now, self.rates));
        congestion.last_seen = now;
        if let Some(Rates { sending, capacity }) =
            congestion.rates_if_path_grew(sample, throughput, self.rates)
        {
            tracker.rebase();
            self.rates = Rates { sending: sending.max(RESUME_RATE * capacity), capacity };
            self.congestion = None;
            return;
        }
        let capacity = congestion.estimate_capacity(throughput);
        // The sample is a round trip old. The queue has since gained what was sent, and lost what the line carried.
        let sent_at = *sample.sent.end();
        let backlog = self.history.between(sent_at, now).unwrap_or(0.0)
            + capacity * (sample.queue_delay - now.since(sent_at).as_secs_f64());
        let sending = (RESUME_RATE * capacity - backlog.max(0.0) / DRAIN_TIME).max(MIN_DRAIN_RATE * capacity);
        self.rates = Rates { sending, capacity };
    }

    fn grow(&mut self, now: Time, seconds: f64) {
        let Rates { sending, capacity } = &mut self.rates;
        if self.congestion.take_if(|it| now >= it.last_seen + CALM).is_some() {
            *sending = RESUME_RATE * *capacity;
        } else if self.congestion.is_none() {
            let confidence = ((*sending / *capacity - PROBE) / (PROVEN - PROBE)).clamp(0.0, 1.0);
            *sending *= 1.0 + seconds * (SLOW_GROWTH + confidence * (FAST_GROWTH - SLOW_GROWTH));
        }
    }
}

impl Congestion {
    fn new(now: Time, before: Rates) -> Self {
        Self {
            since: now,
            last_seen: now,
            before,
            estimates: VecDeque::new(),
            busiest_lane: 0.0,
            plateau: None,
        }
    }

    fn estimate_capacity(&mut self, throughput: &Throughput) -> f64 {
        // A full modem drops the long frames of a busy lane, and may spare the short ones of a quiet lane. So the
        // quiet lane's losses say little about the link's.
        if throughput.lane_share > QUIET_LANE * self.busiest_lane {
            self.estimates.clear();
        }
        self.busiest_lane = self.busiest_lane.max(throughput.lane_share);
        if QUIET_LANE * throughput.lane_share >= self.busiest_lane {
            self.estimates.drain(..(self.estimates.len() + 1).saturating_sub(ESTIMATES));
            self.estimates.push_back(throughput.delivered);
        }
        let mut sorted: [f64; ESTIMATES] =
            std::array::from_fn(|it| self.estimates.get(it).copied().unwrap_or(f64::MAX));
        sorted.sort_by(f64::total_cmp);
        sorted[(self.estimates.len() - 1) / 2].max(1.0)
    }

    /// A delay that sending much less does not shorten is no queue: the path has grown longer. This then gives
    /// the rates from before that delay.
    fn rates_if_path_grew(
        &mut self,
        sample: &Sample,
        throughput: &Throughput,
        rates: Rates,
    ) -> Option<Rates> {
        let (now, delay) = (self.last_seen, sample.standing_delay);
        self.plateau
            .take_if(|it| (it.delay - delay).abs() > PLATEAU_RANGE || sample.delivered_share < OVERFLOWING);
        let plateau =
            self.plateau.get_or_insert(Plateau { since: now, delay, highest_rate: 0.0, before: rates });
        plateau.highest_rate = plateau.highest_rate.max(throughput.sent);
        (now >= plateau.since + PLATEAU_TIME && throughput.sent < SATURATED * plateau.highest_rate)
            .then_some(plateau.before)
    }
}
