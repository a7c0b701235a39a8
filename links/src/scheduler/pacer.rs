//! One lane's dealings with the rate limits above it: its link's, its group's and its port's.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Duration;

use slimwire_codecs::Time;

use super::Tuning;
use super::adaptive::{DelayTracker, REPORT_INTERVAL};
use super::shaping::{Shaping, Shared};
use crate::rate_limit::{Account, Backlog, Egress, FULL_PACKET, NO_BACKLOG, RateLimit, Ticket, lock};
use crate::{Class, DropReason, PathReport};

const ETHERNET_HEADER_LEN: usize = 14;
/// Priority traffic should wait no longer than this for a frame that is already on the line.
const MAX_FRAME_TIME: Duration = Duration::from_millis(20);
/// Shorter frames would be mostly headers.
const MIN_FRAME_LEN: usize = 256;
/// Splitting costs headers, so it stops this long after the last priority packet.
const SPLIT_FOR: Duration = Duration::from_secs(2);
const LINK: usize = 0;
const GROUP: usize = 1;
const PORT: usize = 2;

pub(super) struct Pacer {
    pub(super) shared: Arc<Shared>,
    shaping: Shaping,
    ticket: Ticket,
    /// A lane waits at each of these only once the ones before have let it pass, so lanes cannot deadlock.
    levels: [Option<Level>; 3],
    tunnel_overhead: usize,
    tracker: Option<Box<DelayTracker>>,
    next_record: Time,
}

struct Level {
    limit: Arc<RateLimit>,
    account: Arc<Account>,
    is_in_line: bool,
}

impl Pacer {
    pub(super) fn new(shared: Arc<Shared>, shaping: &Shaping, waker: Waker) -> Self {
        let link = Level { limit: shared.limit.clone(), account: Arc::default(), is_in_line: false };
        let mut pacer = Self {
            shared,
            shaping: shaping.clone(),
            ticket: Ticket::new(waker),
            levels: [Some(link), None, None],
            tunnel_overhead: 0,
            tracker: None,
            next_record: Time::ZERO,
        };
        pacer.set_shaping(shaping);
        pacer
    }

    pub(super) fn set_shaping(&mut self, shaping: &Shaping) {
        if (shaping.rate, shaping.rate_min) != (self.shaping.rate, self.shaping.rate_min) {
            self.shared.set_rates(shaping);
        }
        self.shaping = shaping.clone();
        self.shared.limit.set_priority_share(shaping.priority_share);
        self.tracker = shaping.rate_min.map(|_| self.tracker.take().unwrap_or_default());
        self.set_level(GROUP, shaping.group.clone(), self.shared.group_account.clone());
    }

    pub(super) fn set_egress(&mut self, egress: Egress) {
        self.tunnel_overhead = egress.overhead;
        self.set_level(PORT, egress.limit, self.shared.port_account.clone());
    }

    fn set_level(&mut self, index: usize, limit: Option<Arc<RateLimit>>, account: Arc<Account>) {
        if limit.as_ref().map(Arc::as_ptr)
            != self.levels[index].as_ref().map(|level| Arc::as_ptr(&level.limit))
        {
            self.leave(index);
            self.levels[index] = limit.map(|limit| Level { limit, account, is_in_line: false });
        }
    }

    /// Whether any rate applies.
    #[inline]
    pub(super) fn is_limited(&self) -> bool {
        self.shaping.rate.is_some() || self.levels[GROUP].is_some() || self.levels[PORT].is_some()
    }

    /// The lowest rate that applies, in bits a second. A link that sends less than `rate_min`, to drain the modem,
    /// still has a line of at least that rate.
    pub(super) fn rate(&self) -> Option<u64> {
        let own = self.shared.limit.rate().map(|rate| rate.max(self.shaping.rate_min.unwrap_or(0)));
        self.levels[GROUP..].iter().flatten().filter_map(|level| level.limit.rate()).chain(own).min()
    }

    pub(super) fn report_interval(&self) -> Option<Duration> {
        self.shaping.rate_min.map(|_| REPORT_INTERVAL)
    }

    #[inline]
    pub(super) fn overhead(&self) -> usize {
        self.shaping.overhead.unwrap_or(ETHERNET_HEADER_LEN + self.tunnel_overhead)
    }

    pub(super) fn tuning(&self) -> Tuning {
        let round_trip = Some(self.shared.round_trip_nanos.load(Relaxed)).filter(|&nanos| nanos > 0);
        Tuning {
            priority_share: self.shaping.priority_share,
            overflow: DropReason::OverRate,
            overdue: DropReason::OverRate,
            ..Tuning::new(self.rate().unwrap_or(u64::MAX), FULL_PACKET, round_trip.map(Duration::from_nanos))
        }
    }

    /// The length to split packets to, if the line is slow and priority traffic can pass between the pieces.
    pub(super) fn frame_limit(&self, now: Time) -> Option<usize> {
        let len = (self.rate()? as f64 / 8.0 * MAX_FRAME_TIME.as_secs_f64()) as usize;
        let len = len.saturating_sub(self.overhead()).max(MIN_FRAME_LEN);
        let is_needed = self.shared.lanes > 1 && now.as_nanos() < self.shared.split_until.load(Relaxed);
        (is_needed && len < FULL_PACKET).then_some(len)
    }

    #[inline]
    pub(super) fn note_class(&self, now: Time, class: Class) {
        // Writing seldom keeps the cache line shared among workers.
        if class == Class::Priority
            && self.shared.split_until.load(Relaxed) < (now + SPLIT_FOR / 2).as_nanos()
        {
            self.shared.split_until.store((now + SPLIT_FOR).as_nanos(), Relaxed);
        }
    }

    /// The bytes that may be sent now without waiting for a turn, if any may.
    #[inline]
    pub(super) fn allowance(&self, now: Time) -> Option<usize> {
        self.levels
            .iter()
            .flatten()
            .try_fold(usize::MAX, |least, level| Some(least.min(level.limit.allowance(now)?)))
    }

    /// Takes the line's time for a frame of `len` bytes, with its overhead.
    #[inline]
    pub(super) fn charge(&mut self, now: Time, len: usize) {
        self.levels.iter().flatten().for_each(|level| level.limit.charge(now, len));
        if self.tracker.is_some() {
            let total = self.shared.sent_bytes.fetch_add(len as u64, Relaxed);
            if now >= self.next_record {
                self.next_record = now + REPORT_INTERVAL / 2;
                lock(&self.shared.controller)
                    .iter_mut()
                    .for_each(|controller| controller.record_sent(now, total));
            }
        }
    }

    /// The class whose turn it is, or else when to ask again.
    pub(super) fn request(&mut self, now: Time, mut backlog: Backlog) -> Result<Class, Time> {
        let mut outcome = Err(Time::NEVER);
        for index in LINK..=PORT {
            let Some(level) = &mut self.levels[index] else { continue };
            level.is_in_line = backlog != NO_BACKLOG;
            outcome = level.limit.request(now, &self.ticket, &level.account, backlog);
            match outcome {
                Ok(class) => backlog = std::array::from_fn(|other| other == class as usize),
                Err(_) => {
                    (index + 1..=PORT).for_each(|later| self.leave(later));
                    break;
                }
            }
        }
        outcome
    }

    /// Ends a turn that cost `len` bytes.
    pub(super) fn finish(&mut self, class: Class, len: usize) {
        for level in self.levels.iter().flatten() {
            level.limit.finish(&self.ticket, &level.account, class, len);
        }
    }

    fn leave(&mut self, index: usize) {
        if let Some(level) = self.levels[index].as_mut().filter(|level| level.is_in_line) {
            level.is_in_line = false;
            let _ = level.limit.request(Time::ZERO, &self.ticket, &level.account, NO_BACKLOG);
        }
    }

    pub(super) fn take_report(&mut self, now: Time, report: PathReport) {
        self.shared.note_round_trip(report.round_trip.as_nanos() as u64);
        if let Some(tracker) = &mut self.tracker
            && let Some(sample) = tracker.sample(report)
            && let Some(controller) = &mut *lock(&self.shared.controller)
        {
            controller.record_sent(now, self.shared.sent_bytes.load(Relaxed));
            self.shared.limit.set_rate(Some(controller.update(now, &sample, tracker)));
        }
    }
}

impl Drop for Pacer {
    fn drop(&mut self) {
        (LINK..=PORT).for_each(|index| self.leave(index));
    }
}
