//! The Trickle timer (RFC 6206 §4.2) of a DODAG root.
//!
//! It has no redundancy counter: only a DIO from a lower rank is consistent (RFC 6550 §8.3), and a root hears none.

use std::time::Duration;

use slimwire_codecs::Time;

pub(super) struct Trickle {
    min: Duration,
    max: Duration,
    interval: Duration,
    interval_end: Time,
    /// `Time::NEVER` once this interval's transmission is done.
    transmit_at: Time,
    random: fastrand::Rng,
}

impl Trickle {
    pub(super) fn new(now: Time, min: Duration, doublings: u8, seed: u64) -> Self {
        let (max, random) = (min * (1 << doublings), fastrand::Rng::with_seed(seed));
        let mut timer = Self { min, max, interval: min, interval_end: now, transmit_at: now, random };
        timer.begin(now, min);
        timer
    }

    /// Handles an inconsistency. At the shortest interval it does nothing, which limits the rate of DIOs.
    pub(super) fn reset(&mut self, now: Time) {
        if self.interval > self.min {
            self.begin(now, self.min);
        }
    }

    /// Returns whether to transmit now.
    pub(super) fn poll(&mut self, now: Time) -> bool {
        let is_due = self.transmit_at <= now;
        if is_due {
            self.transmit_at = Time::NEVER;
        }
        if self.interval_end <= now {
            self.begin(now, self.max.min(self.interval * 2));
        }
        is_due
    }

    pub(super) fn deadline(&self) -> Time {
        self.transmit_at.min(self.interval_end)
    }

    fn begin(&mut self, now: Time, interval: Duration) {
        let micros = interval.as_micros() as u64;
        self.transmit_at = now + Duration::from_micros(self.random.u64(micros / 2..micros));
        (self.interval, self.interval_end) = (interval, now + interval);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_transmits_once_in_the_second_half_of_intervals_that_double_up_to_the_limit() {
        let mut timer = Trickle::new(Time::ZERO, Duration::from_secs(2), 2, 6206);
        let next = |timer: &mut Trickle| loop {
            let now = timer.deadline();
            if timer.poll(now) {
                break now.since(Time::ZERO).as_secs();
            }
        };
        for half in [1..2, 4..6, 10..14, 18..22, 26..30] {
            assert!(half.contains(&next(&mut timer)), "{half:?}");
        }
        timer.reset(Time::ZERO + Duration::from_secs(30));
        timer.reset(Time::ZERO + Duration::from_millis(30_999));
        assert_eq!(next(&mut timer), 31);
    }
}
