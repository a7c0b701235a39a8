//! A rate that several lanes share, on whichever workers they run.
//!
//! While no lane waits, sending costs two atomic operations a frame. Lanes that have a backlog take turns, a frame
//! each: by class, and within a class by start-time fair queueing. Only they take the lock.

mod shares;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

use slimwire_codecs::Time;
use strum::EnumCount;

use crate::Class;
pub use shares::DEFAULT_PRIORITY_SHARE;
pub(crate) use shares::{FULL_PACKET, Share, Shares};

/// The idle time that may be made up for, which is the longest burst.
const CREDIT: Duration = Duration::from_millis(2);
/// The same while lanes wait. The line is then idle only because a worker woke late, as on a busy host it often does.
const BACKLOG_CREDIT: Duration = Duration::from_millis(20);
/// A lane is woken when it becomes first in line. It also looks by itself after this long for each lane that
/// waits, since simulations have no wakers.
const RECHECK: Duration = Duration::from_micros(200);
const PICOS_PER_BYTE_AT_ONE_BIT: u64 = 8_000_000_000_000;

/// The classes in which a lane has something to send.
pub(crate) type Backlog = [bool; Class::COUNT];
pub(crate) const NO_BACKLOG: Backlog = [false; Class::COUNT];

/// The rate of a link, a group of links or a port.
pub struct RateLimit {
    /// Zero for no limit.
    picos_per_byte: AtomicU64,
    /// When all that has been sent so far will have left, in nanoseconds.
    busy_until: AtomicU64,
    waiter_count: AtomicUsize,
    turns: Mutex<Turns>,
}

/// What the interface towards a peer means for shaping.
#[derive(Clone, Default)]
pub struct Egress {
    /// The bytes that an enclosing tunnel, such as WireGuard, adds to each packet.
    pub overhead: usize,
    /// The rate that all links through the interface share.
    pub limit: Option<Arc<RateLimit>>,
}

struct Turns {
    shares: Shares,
    /// For each class, in order of their start tags.
    waiters: [VecDeque<Waiter>; Class::COUNT],
    /// For each class, the start tag of the last turn.
    virtual_time: [u64; Class::COUNT],
    /// The lane that knows that it is first in line.
    notified: Option<u64>,
}

struct Waiter {
    ticket: Ticket,
    start: u64,
}

/// Identifies a lane to the limits.
#[derive(Clone)]
pub(crate) struct Ticket {
    id: u64,
    waker: Waker,
}

impl Ticket {
    pub(crate) fn new(waker: Waker) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self { id: NEXT_ID.fetch_add(1, Relaxed), waker }
    }
}

/// The finish tags of whoever gets one fair share: a lane within its link, or a link within a group or port.
#[derive(Default)]
pub(crate) struct Account([AtomicU64; Class::COUNT]);

impl RateLimit {
    pub fn new(bits_per_second: Option<u64>) -> Self {
        let (waiters, virtual_time) = Default::default();
        let turns =
            Turns { shares: Shares::new(DEFAULT_PRIORITY_SHARE), waiters, virtual_time, notified: None };
        let (picos_per_byte, busy_until, waiter_count) = Default::default();
        let limit = Self { picos_per_byte, busy_until, waiter_count, turns: Mutex::new(turns) };
        limit.set_rate(bits_per_second);
        limit
    }

    /// In bits a second.
    pub(crate) fn rate(&self) -> Option<u64> {
        PICOS_PER_BYTE_AT_ONE_BIT.checked_div(self.picos_per_byte.load(Relaxed))
    }

    pub(crate) fn set_rate(&self, bits_per_second: Option<u64>) {
        let picos = bits_per_second.map_or(0, |rate| (PICOS_PER_BYTE_AT_ONE_BIT / rate.max(1)).max(1));
        self.picos_per_byte.store(picos, Relaxed);
    }

    pub(crate) fn set_priority_share(&self, share: f32) {
        lock(&self.turns).shares.set_priority_share(share);
    }

    /// The bytes that may be sent now without waiting for a turn, if any may.
    #[inline]
    pub(crate) fn allowance(&self, now: Time) -> Option<usize> {
        let idle_nanos = now.as_nanos().checked_sub(self.busy_until.load(Relaxed))?;
        let picos = idle_nanos.min(CREDIT.as_nanos() as u64) * 1000;
        let bytes = picos.checked_div(self.picos_per_byte.load(Relaxed)).unwrap_or(u32::MAX.into());
        (self.waiter_count.load(Relaxed) == 0).then_some(bytes as usize)
    }

    /// Takes the line's time for a frame that has been sent.
    #[inline]
    pub(crate) fn charge(&self, now: Time, len: usize) {
        self.expire_credit(now);
        self.busy_until.fetch_add(len as u64 * self.picos_per_byte.load(Relaxed) / 1000, Relaxed);
    }

    #[inline]
    fn expire_credit(&self, now: Time) {
        let credit = if self.waiter_count.load(Relaxed) == 0 { CREDIT } else { BACKLOG_CREDIT };
        self.busy_until.fetch_max(now.as_nanos().saturating_sub(credit.as_nanos() as u64), Relaxed);
    }

    /// Keeps a lane in line for exactly the classes of its `backlog`. It returns the class that the lane may send
    /// now, or else when to ask again.
    pub(crate) fn request(
        &self,
        now: Time,
        ticket: &Ticket,
        account: &Account,
        backlog: Backlog,
    ) -> Result<Class, Time> {
        let Turns { shares, waiters, virtual_time, notified } = &mut *lock(&self.turns);
        self.expire_credit(now);
        for (class, line) in waiters.iter_mut().enumerate() {
            match (line.iter().position(|waiter| waiter.ticket.id == ticket.id), backlog[class]) {
                (Some(place), false) => drop(line.remove(place)),
                (None, true) => {
                    let start = account.0[class].load(Relaxed).max(virtual_time[class]);
                    let place = line.partition_point(|waiter| waiter.start <= start);
                    line.insert(place, Waiter { ticket: ticket.clone(), start });
                }
                _ => {}
            }
        }
        let count = waiters.iter().map(VecDeque::len).sum();
        self.waiter_count.store(count, Relaxed);

        let class = shares.pick(|class| !waiters[class as usize].is_empty()).ok_or(Time::NEVER)?;
        let first = &waiters[class as usize][0].ticket;
        let is_news = notified.replace(first.id) != Some(first.id);
        let free_at = Time::from_nanos(self.busy_until.load(Relaxed));
        if first.id == ticket.id {
            return if free_at <= now { Ok(class) } else { Err(free_at) };
        }
        if is_news {
            first.waker.wake_by_ref();
        }
        Err(if backlog == NO_BACKLOG { Time::NEVER } else { free_at.max(now) + RECHECK * count as u32 })
    }

    /// Ends a turn that cost `len` bytes. The lane must then call [`request`](Self::request), which passes it on.
    pub(crate) fn finish(&self, ticket: &Ticket, account: &Account, class: Class, len: usize) {
        let turns = &mut *lock(&self.turns);
        let line = &mut turns.waiters[class as usize];
        let place = line.iter().position(|waiter| waiter.ticket.id == ticket.id);
        if let Some(Waiter { start, .. }) = place.and_then(|place| line.remove(place)) {
            turns.virtual_time[class as usize] = start;
            account.0[class as usize].store(start + len as u64, Relaxed);
        }
        turns.shares.charge(class, len);
        turns.notified = None;
    }
}

/// Locks state that stays consistent even if another worker panicked while holding it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lane_that_wakes_late_keeps_its_rate_but_an_idle_one_saves_up_no_burst() {
        // A frame takes 1 ms, and the lane looks every 15 ms.
        let (limit, ticket) = (RateLimit::new(Some(8_000_000)), Ticket::new(Waker::noop().clone()));
        let frames_at = |millis: u64| {
            let (now, account) = (Time::from_nanos(millis * 1_000_000), Account::default());
            let turns =
                std::iter::from_fn(|| limit.request(now, &ticket, &account, [true; Class::COUNT]).ok());
            turns.inspect(|_| limit.charge(now, 1000)).count()
        };
        assert_eq!([1000, 1015, 1030].map(frames_at), [3, 15, 15]);
    }
}
