//! A sender's congestion window, much as CUBIC's. A packet is known by its time of sending, and is never sent again.

use std::collections::VecDeque;
use std::time::Duration;

use slimwire_codecs::Time;

const INITIAL_WINDOW: f64 = 10.0;
const MIN_WINDOW: f64 = 2.0;
const BETA: f64 = 0.7;
const C: f64 = 0.4;
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Cubic {
    /// In packets.
    window: f64,
    /// When the window was last cut, and what it had reached. `None` in slow start.
    last_cut: Option<(Time, f64)>,
    in_flight: VecDeque<Time>,
    /// When each acknowledgement arrives, and the packet that it is for.
    acks: VecDeque<(Time, Time)>,
}

impl Cubic {
    pub(super) fn new() -> Self {
        Self { window: INITIAL_WINDOW, last_cut: None, in_flight: VecDeque::new(), acks: VecDeque::new() }
    }

    pub(super) fn acknowledge_at(&mut self, arrival: Time, packet: Time) {
        self.acks.push_back((arrival, packet));
    }

    /// Says whether the window has room for a packet, and if so counts it as sent.
    pub(super) fn try_send(&mut self, now: Time) -> bool {
        while let Some((_, acked)) = self.acks.pop_front_if(|ack| ack.0 <= now) {
            while let Some(packet) = self.in_flight.pop_front_if(|packet| *packet <= acked) {
                if packet == acked { self.grow(now) } else { self.cut(now, packet) }
            }
        }
        while let Some(packet) = self.in_flight.pop_front_if(|packet| *packet + TIMEOUT <= now) {
            self.cut(now, packet);
        }
        let has_room = (self.in_flight.len() as f64) < self.window;
        self.in_flight.extend(has_room.then_some(now));
        has_room
    }

    fn grow(&mut self, now: Time) {
        self.window += self.last_cut.map_or(1.0, |(at, peak)| {
            let time_to_peak = (peak * (1.0 - BETA) / C).cbrt();
            let target = peak + C * (now.since(at).as_secs_f64() - time_to_peak).powi(3);
            (target - self.window).clamp(0.0, self.window / 2.0) / self.window
        });
    }

    /// Losses within one round trip count once.
    fn cut(&mut self, now: Time, lost: Time) {
        if self.last_cut.is_none_or(|(at, _)| lost > at) {
            self.last_cut = Some((now, self.window));
            self.window = (BETA * self.window).max(MIN_WINDOW);
        }
    }
}
