//! What other values of `hold` would do, by packing the lengths that the real trunk gave its packets.

use std::time::Duration;

use slimwire_codecs::Time;

use super::batch::Packet;
use super::trunk::{Carried, MTU};

const USUAL_MILLIS: [u64; 6] = [0, 1, 2, 5, 10, 20];
/// The default trunk's.
const LANES: usize = 2;
/// A bundle's IPv4, UDP, L2TP and PPP headers, its first protocol number and its checks.
pub(super) const BUNDLE_FRAMING: usize = 50;
pub(super) const BUNDLE_ROOM: usize = MTU - BUNDLE_FRAMING;

/// RFC 3153 §1.1: a compressed packet with its length field.
#[inline]
pub(super) fn subframe_len(len: usize) -> usize {
    len + if len < 64 { 1 } else { 2 }
}

pub(super) struct Holds {
    /// The one that the real trunk had.
    pub(super) real: Duration,
    pub(super) packers: Vec<Packer>,
}

impl Holds {
    pub(super) fn new(real: Duration) -> Self {
        let mut holds: Vec<_> = USUAL_MILLIS.map(Duration::from_millis).into_iter().chain([real]).collect();
        holds.sort();
        holds.dedup();
        Self { real, packers: holds.into_iter().map(|hold| Packer { hold, ..Packer::default() }).collect() }
    }

    #[inline]
    pub(super) fn add(&mut self, packet: &Packet<'_>, carried: Carried) {
        let channel = packet.direction as usize * LANES + carried.lane % LANES;
        let len = subframe_len(carried.len);
        for packer in &mut self.packers {
            packer.add(channel, packet.time, len);
        }
    }

    pub(super) fn finish(&mut self) {
        for packer in &mut self.packers {
            (0..packer.open.len()).for_each(|channel| packer.send(channel, Time::NEVER));
        }
    }
}

#[derive(Default)]
pub(super) struct Packer {
    pub(super) hold: Duration,
    open: [Bundle; 2 * LANES],
    pub(super) bundles: u64,
    /// Summed over all packets.
    pub(super) waited_nanos: u64,
}

#[derive(Clone, Copy, Default)]
struct Bundle {
    deadline: Time,
    len: usize,
    packets: u64,
    /// Summed over its packets: the time from each one's arrival to the deadline.
    nanos_to_deadline: u64,
}

impl Packer {
    #[inline]
    fn add(&mut self, channel: usize, now: Time, mut len: usize) {
        if now >= self.open[channel].deadline || self.open[channel].len + len > BUNDLE_ROOM {
            self.send(channel, now);
            self.open[channel].deadline = now + self.hold;
            self.bundles += 1;
            // A packet too long for one bundle is split, and its last piece leaves room for others.
            while len > BUNDLE_ROOM {
                (len, self.bundles) = (len - BUNDLE_ROOM, self.bundles + 1);
            }
        }
        let bundle = &mut self.open[channel];
        bundle.len += len;
        bundle.packets += 1;
        bundle.nanos_to_deadline += bundle.deadline.as_nanos() - now.as_nanos();
    }

    /// Sends the open bundle now, or at its deadline if that came first.
    #[inline]
    fn send(&mut self, channel: usize, now: Time) {
        let bundle = std::mem::take(&mut self.open[channel]);
        let early = bundle.deadline.as_nanos().saturating_sub(now.as_nanos());
        self.waited_nanos += bundle.nanos_to_deadline - bundle.packets * early;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Bundles, and microseconds waited in all, for packets of `len` bytes that come 600 µs apart.
    fn pack(hold_micros: u64, len: usize) -> (u64, u64) {
        let mut packer = Packer { hold: Duration::from_micros(hold_micros), ..Packer::default() };
        (1..=4).for_each(|index| packer.add(0, Time::from_nanos(index * 600_000), len));
        packer.send(0, Time::NEVER);
        (packer.bundles, packer.waited_nanos / 1000)
    }

    #[test]
    fn a_bundle_leaves_at_its_deadline_or_when_it_is_full() {
        assert_eq!(pack(0, 25), (4, 0));
        assert_eq!(pack(1000, 25), (2, 2 * (1000 + 400)));
        assert_eq!(pack(5000, 700), (2, 1200 + 600 + 5000 + 4400));
    }
}
