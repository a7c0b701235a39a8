//! Finds the longest packet that reaches the far end, by probing (RFC 8899).

use std::time::Duration;

use slimwire_codecs::Time;

use crate::trunk::wire::{MAX_MTU, MIN_MTU};

/// §5.1.2: BASE_PLPMTU over IPv4, and IPv6's own minimum.
const BASE_IPV4: usize = 1200;
const BASE_IPV6: usize = 1280;
/// §5.1.2.
pub(super) const MAX_PROBES: u8 = 3;
/// §5.1.1: the least that PROBE_TIMER may be.
const PROBE_TIMER: Duration = Duration::from_secs(1);
/// The search ends when it is this close.
const STEP: usize = 4;
/// The least time between two confirmations, and between two searches for a larger size. Each doubles, up to its
/// second value, while nothing changes.
const CONFIRM_INTERVALS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(60)];
const RAISE_INTERVALS: [Duration; 2] = [Duration::from_secs(30), Duration::from_secs(600)];

/// How long to wait for a probe's reply.
pub(super) fn probe_timer(round_trip: Duration) -> Duration {
    PROBE_TIMER.max(2 * round_trip)
}

#[derive(Clone, Copy, Default)]
struct Backoff {
    interval: Duration,
    next: Time,
}

impl Backoff {
    fn allows(&mut self, now: Time, [shortest, longest]: [Duration; 2]) -> bool {
        let allows = now >= self.next;
        if allows {
            self.interval = (2 * self.interval).clamp(shortest, longest);
            self.next = now + self.interval;
        }
        allows
    }
}

pub(super) struct PathMtu {
    /// The MTU of our own route to the far end.
    max: usize,
    base: usize,
    /// The size in use.
    current: usize,
    /// The search is between a size that has arrived, or the least, and one that may.
    low: usize,
    high: usize,
    /// Whether `low` was already the result of a search, and so is probably still right.
    is_raising: bool,
    probed: usize,
    probes_sent: u8,
    due: Time,
    confirm: Backoff,
    raise: Backoff,
}

impl PathMtu {
    /// Starts with the route's own MTU, which most paths carry.
    pub(super) fn new(now: Time, route_mtu: usize, is_ipv4: bool) -> Self {
        let max = route_mtu.clamp(MIN_MTU, MAX_MTU);
        let base = max.min(if is_ipv4 { BASE_IPV4 } else { BASE_IPV6 });
        Self {
            max,
            base,
            current: base,
            low: MIN_MTU,
            high: max,
            is_raising: false,
            probed: max,
            probes_sent: 0,
            due: if max > MIN_MTU { now } else { Time::NEVER },
            confirm: Backoff::default(),
            raise: Backoff { interval: RAISE_INTERVALS[0], next: now + RAISE_INTERVALS[0] },
        }
    }

    pub(super) fn current(&self) -> usize {
        self.current
    }

    pub(super) fn is_for_route(&self, route_mtu: usize) -> bool {
        self.max == route_mtu.clamp(MIN_MTU, MAX_MTU)
    }

    pub(super) fn deadline(&self) -> Time {
        self.due
    }

    /// The size of the probe to send now, if any.
    pub(super) fn poll(&mut self, now: Time, round_trip: Duration) -> Option<usize> {
        if self.due <= now && self.probes_sent == MAX_PROBES {
            self.high = self.probed - 1;
            if self.probed <= self.current {
                self.fall_to(now, if self.probed > self.base { self.base } else { MIN_MTU });
            }
            self.search_on(now);
        }
        (self.due <= now).then(|| {
            (self.probes_sent, self.due) = (self.probes_sent + 1, now + probe_timer(round_trip));
            self.probed
        })
    }

    pub(super) fn note_arrived(&mut self, now: Time, size: usize) {
        if self.due != Time::NEVER && size == self.probed {
            (self.current, self.low, self.is_raising) = (size, size, false);
            self.search_on(now);
        }
    }

    /// §4.6.2: a router's "too big" only lowers the size, and is then checked by a probe.
    pub(super) fn note_too_big(&mut self, now: Time, mtu: usize) {
        let in_use = if self.due == Time::NEVER { self.current } else { self.probed.max(self.current) };
        if (MIN_MTU..in_use).contains(&mtu) {
            if mtu < self.current {
                self.fall_to(now, mtu);
            }
            self.high = mtu;
            self.probe(now, mtu);
        }
    }

    /// Frames have been lost: checks that the path has not become narrower.
    pub(super) fn confirm(&mut self, now: Time) {
        if self.due == Time::NEVER && self.current > MIN_MTU && self.confirm.allows(now, CONFIRM_INTERVALS) {
            self.high = self.current;
            self.probe(now, self.current);
        }
    }

    /// Packets are being split: checks whether the path has become wider.
    pub(super) fn raise(&mut self, now: Time) {
        if self.due == Time::NEVER && self.current < self.max && self.raise.allows(now, RAISE_INTERVALS) {
            (self.low, self.high, self.is_raising) = (self.current, self.max, true);
            self.probe(now, self.max);
        }
    }

    fn fall_to(&mut self, now: Time, size: usize) {
        (self.current, self.low, self.is_raising, self.confirm) = (size, MIN_MTU, false, Backoff::default());
        self.raise = Backoff { interval: RAISE_INTERVALS[0], next: now + RAISE_INTERVALS[0] };
    }

    fn search_on(&mut self, now: Time) {
        let Self { low, high, base, .. } = *self;
        match () {
            () if low < base && base <= high => self.probe(now, base),
            () if high < low + STEP => self.due = Time::NEVER,
            () if self.is_raising => self.probe(now, low + STEP),
            () => self.probe(now, low + ((high - low) / STEP).div_ceil(2) * STEP),
        }
    }

    fn probe(&mut self, now: Time, size: usize) {
        (self.probed, self.probes_sent, self.due) = (size, 0, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs probes over a path with this MTU until the search ends, and returns how many there were.
    fn settle(mtu: &mut PathMtu, now: &mut Time, path: usize) -> usize {
        let mut probes = 0;
        while mtu.deadline() != Time::NEVER {
            *now = mtu.deadline().max(*now);
            if let Some(size) = mtu.poll(*now, Duration::ZERO) {
                probes += 1;
                if size <= path {
                    mtu.note_arrived(*now, size);
                }
            }
        }
        probes
    }

    #[test]
    fn finds_any_path_and_follows_it_down_and_up() {
        for (first, second) in [(1500, 1400), (1400, 1500), (1492, 600), (1000, 1280), (576, 1499)] {
            let (mut now, mut mtu) = (Time::ZERO, PathMtu::new(Time::ZERO, 1500, true));
            let probes = settle(&mut mtu, &mut now, first);
            assert!(probes <= if first == 1500 { 1 } else { 32 }, "{probes}");
            assert!((first - 3..=first).contains(&mtu.current()), "{first}: {}", mtu.current());
            now = now + RAISE_INTERVALS[1];
            if second < first {
                mtu.confirm(now)
            } else {
                mtu.raise(now)
            }
            settle(&mut mtu, &mut now, second);
            assert!((second - 3..=second).contains(&mtu.current()), "{second}: {}", mtu.current());
        }
    }

    #[test]
    fn an_icmp_error_shortens_the_search_and_never_raises_the_size() {
        let (mut now, mut mtu) = (Time::ZERO, PathMtu::new(Time::ZERO, 1500, true));
        mtu.poll(now, Duration::ZERO);
        mtu.note_too_big(now, 1400);
        assert_eq!((settle(&mut mtu, &mut now, 1400), mtu.current()), (1, 1400));
        [9000, 1450, 68].into_iter().for_each(|size| mtu.note_too_big(now, size));
        assert_eq!((mtu.deadline(), mtu.current()), (Time::NEVER, 1400));
    }
}
