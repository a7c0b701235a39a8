//! Recorded packets, sent again.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::{Headers, Pattern, Stream};
use crate::capture::Timed;

/// The pause before a replay starts over.
const REST: Duration = Duration::from_millis(20);

/// The packets of a capture, at their own pace and as they are: the hosts given with it are not used.
#[derive(Clone, Debug)]
pub struct Replay {
    /// In the order in which to send them.
    pub packets: Arc<[Timed]>,
    /// Whether to start over at the end.
    pub repeats: bool,
}

impl Pattern for Replay {
    fn start(&self, _headers: Headers, _random: Rng) -> (Duration, Box<dyn Stream>) {
        let wait = if self.packets.is_empty() { Duration::MAX } else { Duration::ZERO };
        (wait, Box::new(Playing { replay: self.clone(), next: 0 }))
    }
}

struct Playing {
    replay: Replay,
    next: usize,
}

impl Stream for Playing {
    fn next(&mut self, packet: &mut Vec<u8>) -> Option<Duration> {
        let (time, bytes) = self.replay.packets.get(self.next)?;
        packet.clone_from(bytes);
        self.next = (self.next + 1) % self.replay.packets.len();
        match self.next {
            0 => self.replay.repeats.then_some(REST),
            next => Some(self.replay.packets[next].0.since(*time)),
        }
    }
}
