//! Decides when a lane polls the far end, and when the far end is dead.
//!
//! Any frame from the far end shows that it is alive, so a link with traffic both ways needs no polls. A lane polls
//! when it has been sending without hearing anything, and the first lane also polls when the link is idle.

use std::time::Duration;

use slimwire_codecs::Time;

use crate::trunk::peer::{HEARD_PRECISION, Peer, Request};

/// How long we send without hearing anything before we poll, and before we give up.
const PATIENCE: Duration = Duration::from_millis(1100);
const DEAD: Duration = Duration::from_millis(3300);
/// The least time that polls get, whatever the round trip.
const SHORTEST_PROBING: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
/// A poll and its answer may cost one part in this many of the plain bytes sent.
const BUDGET: usize = 56;
/// How many polls a lane may save up for.
const SAVED_POLLS: usize = 4;

pub(super) struct Liveness {
    /// The plain bytes that pay for one poll.
    price: usize,
    credit: usize,
    /// When either end last polled the other on this lane.
    last_exchange: Time,
    /// When we first sent something that nothing has followed from the far end.
    waiting_since: Time,
    /// While polls are unanswered: when to give up.
    dead_at: Time,
    is_idle_poll: bool,
    next_check: Time,
    /// The `keepalive` in force, and our own random share of it. The second is zero in all lanes but the first.
    keepalive: [Duration; 2],
    next_idle_check: Time,
}

impl Liveness {
    /// `poll_cost` is the wire bytes of a poll and its answer.
    pub(super) fn new(poll_cost: usize) -> Self {
        Self {
            price: poll_cost * BUDGET,
            credit: 0,
            last_exchange: Time::ZERO,
            waiting_since: Time::NEVER,
            dead_at: Time::NEVER,
            is_idle_poll: false,
            next_check: Time::NEVER,
            keepalive: [Duration::ZERO; 2],
            next_idle_check: Time::NEVER,
        }
    }

    /// Starts watching afresh, or stops if `keepalive` is zero. `idle_interval` is zero unless this lane polls when idle.
    pub(super) fn watch(&mut self, now: Time, keepalive: Duration, idle_interval: Duration) {
        if self.keepalive != [keepalive, idle_interval] {
            self.keepalive = [keepalive, idle_interval];
            self.next_idle_check = if idle_interval.is_zero() { Time::NEVER } else { now + idle_interval };
            self.last_exchange = now;
            self.stop_waiting();
        }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.next_check.min(self.next_idle_check)
    }

    #[inline]
    pub(super) fn add_credit(&mut self, plain_len: usize) {
        self.credit = (self.credit + plain_len).min(SAVED_POLLS * self.price);
    }

    /// Pays for a poll that only measures the path, if that leaves enough for one that checks the far end.
    #[inline]
    pub(super) fn can_spare_poll(&mut self, now: Time, interval: Duration) -> bool {
        let can = self.credit >= 2 * self.price && now >= self.last_exchange + interval;
        if can {
            (self.credit, self.last_exchange) = (self.credit - self.price, now);
        }
        can
    }

    pub(super) fn note_exchange(&mut self, now: Time) {
        self.last_exchange = now;
    }

    #[inline]
    pub(super) fn note_data(&mut self, now: Time, peer: &Peer) {
        if self.keepalive[0].is_zero() {
            return;
        }
        if self.waiting_since == Time::NEVER || self.is_answered(peer) {
            (self.waiting_since, self.dead_at, self.next_check) = (now, Time::NEVER, now + PATIENCE);
        } else if self.next_check == Time::NEVER {
            self.next_check = now + PATIENCE;
        }
    }

    /// An ICMP error has cast doubt on the far end. Says whether to poll.
    pub(super) fn doubt(&mut self, now: Time, peer: &Peer) -> bool {
        let is_due = self.dead_at == Time::NEVER && now >= self.last_exchange + PATIENCE;
        is_due && !self.keepalive[0].is_zero() && {
            self.waiting_since = now;
            self.start_polling(now, DEAD, peer)
        }
    }

    /// Does what is due, and says whether to poll.
    pub(super) fn wake(&mut self, now: Time, peer: &Peer) -> bool {
        let [keepalive, idle_interval] = self.keepalive;
        if self.next_check <= now && self.is_answered(peer) {
            self.stop_waiting();
        }
        if self.next_idle_check <= now {
            self.next_idle_check = peer.last_heard() + idle_interval;
            if self.next_idle_check <= now {
                self.next_idle_check = now + idle_interval;
                if self.dead_at == Time::NEVER {
                    self.waiting_since = now;
                    let polls = self.start_polling(now, DEAD.min(keepalive * 2 - HEARD_PRECISION), peer);
                    self.is_idle_poll = true;
                    return polls;
                }
            }
        }
        if self.next_check > now {
            return false;
        }
        if self.dead_at <= now {
            if self.is_idle_poll {
                peer.request(Request::PeerWasIdle);
            }
            peer.request(Request::PeerIsDead);
            self.stop_waiting();
            return false;
        }
        if self.dead_at != Time::NEVER {
            self.next_check = (now + RETRY).min(self.dead_at);
            return true;
        }
        if self.credit < self.price && now < self.last_exchange + keepalive {
            // More traffic will pay for it, or else the idle timer will.
            self.next_check = Time::NEVER;
            return false;
        }
        self.credit = self.credit.saturating_sub(self.price);
        let left = (self.waiting_since + DEAD).since(now);
        self.start_polling(now, if left >= SHORTEST_PROBING { left } else { DEAD }, peer)
    }

    fn start_polling(&mut self, now: Time, patience: Duration, peer: &Peer) -> bool {
        let round_trip = peer.round_trip();
        self.dead_at = now + patience.max(2 * round_trip);
        self.next_check = (now + round_trip * 5 / 4 + RETRY).min(self.dead_at);
        (self.last_exchange, self.is_idle_poll) = (now, false);
        true
    }

    #[inline]
    fn is_answered(&self, peer: &Peer) -> bool {
        peer.last_heard() + HEARD_PRECISION >= self.waiting_since
    }

    fn stop_waiting(&mut self) {
        (self.waiting_since, self.dead_at, self.next_check) = (Time::NEVER, Time::NEVER, Time::NEVER);
    }
}
