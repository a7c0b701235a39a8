//! Whole IP packets that behave like real traffic. The same seed gives the same packets.
//!
//! ```
//! use std::time::Duration;
//! use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};
//!
//! let mut traffic = Traffic::new(1);
//! traffic.add(100, Hosts::EXAMPLE, &Voice::default());
//! assert_eq!(traffic.collect(Duration::from_secs(1)).len(), 5000);
//! ```

mod datagrams;
mod headers;
mod replay;
mod segments;
mod snmp;
mod tcp;
#[cfg(test)]
mod tests;
mod text;
mod tunnels;
mod voice;

use std::cmp::Reverse;
use std::collections::binary_heap::{BinaryHeap, PeekMut};
use std::time::Duration;

pub use datagrams::{Imix, Logs, Sensor};
use fastrand::Rng;
pub use headers::{Headers, Hosts, fill_transport_checksum};
pub use replay::Replay;
pub use segments::{Connections, Segments};
use slimwire_codecs::Time;
pub use snmp::Snmp;
pub use tcp::{Tcp, TcpRole};
pub use tunnels::{OuterChecksum, OuterIds, TunnelCounters, TunnelKind, Tunnelled};
pub use voice::{Voice, VoiceCodec};

use crate::capture::Timed;

/// A kind of flow.
pub trait Pattern {
    /// Makes one flow, and says how long it waits before its first packet.
    fn start(&self, headers: Headers, random: Rng) -> (Duration, Box<dyn Stream>);
}

/// The packets of one flow.
pub trait Stream: Send {
    /// Replaces `packet` with the next, and gives the time until the one after, if there is one.
    fn next(&mut self, packet: &mut Vec<u8>) -> Option<Duration>;
}

/// One packet of a [`Traffic`].
pub struct Packet<'a> {
    /// When it is due, on a clock that starts at zero.
    pub time: Time,
    /// Which stream it is from, in the order in which they were added.
    pub stream: usize,
    /// The IP packet.
    pub bytes: &'a mut Vec<u8>,
}

/// Any number of flows, merged in order of time. It does not allocate per packet.
pub struct Traffic {
    streams: Vec<Box<dyn Stream>>,
    schedule: BinaryHeap<Reverse<(Time, usize)>>,
    random: Rng,
    packet: Vec<u8>,
}

impl Traffic {
    /// No flows yet.
    pub fn new(seed: u64) -> Self {
        Self {
            streams: Vec::new(),
            schedule: BinaryHeap::new(),
            random: Rng::with_seed(seed),
            packet: Vec::new(),
        }
    }

    /// Adds `flows` of one kind, each with its own ports.
    pub fn add(&mut self, flows: usize, hosts: Hosts, pattern: &dyn Pattern) -> &mut Self {
        for _ in 0..flows {
            let (index, mut random) = (self.streams.len(), self.random.fork());
            let (wait, stream) = pattern.start(Headers::new(hosts, index, random.u16(..)), random);
            self.schedule.push(Reverse((Time::ZERO + wait, index)));
            self.streams.push(stream);
        }
        self
    }

    /// When the next packet is due, or [`Time::NEVER`].
    #[inline]
    pub fn due(&self) -> Time {
        self.schedule.peek().map_or(Time::NEVER, |Reverse((time, _))| *time)
    }

    /// The next packet, if it is due by `now`.
    #[inline]
    pub fn next_by(&mut self, now: Time) -> Option<Packet<'_>> {
        let mut first =
            self.schedule.peek_mut().filter(|first| first.0.0 <= now && first.0.0 != Time::NEVER)?;
        let Reverse((time, stream)) = *first;
        match self.streams[stream].next(&mut self.packet) {
            Some(gap) => first.0.0 = time + gap,
            None => drop(PeekMut::pop(first)),
        }
        Some(Packet { time, stream, bytes: &mut self.packet })
    }

    /// The packets that are due before `end`.
    pub fn collect(&mut self, end: Duration) -> Vec<Timed> {
        let last = Time::ZERO + end.saturating_sub(Duration::from_nanos(1));
        std::iter::from_fn(|| self.next_by(last).map(|packet| (packet.time, packet.bytes.clone()))).collect()
    }
}

/// A random wait of up to `interval`, so that flows are not synchronised.
fn stagger(random: &mut Rng, interval: Duration) -> Duration {
    Duration::from_micros(random.u64(..(interval.as_micros() as u64).max(1)))
}

/// An exponentially distributed time: that between independent events, `mean` apart on average.
fn exponential(random: &mut Rng, mean: Duration) -> Duration {
    mean.mul_f64(-(1.0 - random.f64()).ln())
}

/// Appends bytes that no codec can shrink.
fn push_noise(random: &mut Rng, packet: &mut Vec<u8>, len: usize) {
    let start = packet.len();
    packet.resize(start + len, 0);
    random.fill(&mut packet[start..]);
}
