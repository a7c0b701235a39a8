//! Holds a link's wire packets to its rate, voice first.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use crate::port::ETHERNET_HEADER_LEN;
use slimwire_links::{VOICE, is_voice};

/// How much a queue may hold before plain packets are refused, though never less than `MIN_BACKLOG`.
const BACKLOG: Duration = Duration::from_millis(50);
const MIN_BACKLOG: usize = 6000;
/// Room beyond the backlog for what a lane has already compressed, or sends of its own accord.
const OVERDRAFT: usize = 1 << 17;
/// Unused time that may be made up for, since workers wake a little late.
const CREDIT: Duration = Duration::from_millis(2);
/// Voice may run this many bytes ahead of the rate, and so never waits for a bulk frame on another worker.
const VOICE_LEAD: usize = 2000;

/// The rate of a link, which all its lanes draw on.
pub(crate) struct Bucket {
    bits_per_second: u64,
    /// When all that has been sent so far will have left, in nanoseconds.
    busy_until: AtomicU64,
}

impl Bucket {
    pub(crate) fn new(bits_per_second: u64) -> Self {
        Self { bits_per_second: bits_per_second.max(1), busy_until: AtomicU64::new(0) }
    }

    fn nanos_for(&self, len: usize) -> u64 {
        len as u64 * 8_000_000_000 / self.bits_per_second
    }

    fn backlog(&self) -> usize {
        MIN_BACKLOG.max((self.bits_per_second / 8000 * BACKLOG.as_millis() as u64) as usize)
    }

    fn opens_at(&self, class: Class) -> Time {
        let lead = if class == Class::Voice { self.nanos_for(VOICE_LEAD) } else { 0 };
        Time::from_nanos(self.busy_until.load(Relaxed).saturating_sub(lead))
    }

    fn charge(&self, now: Time, len: usize) {
        self.busy_until.fetch_max(now.as_nanos().saturating_sub(CREDIT.as_nanos() as u64), Relaxed);
        self.busy_until.fetch_add(self.nanos_for(len + ETHERNET_HEADER_LEN), Relaxed);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Voice,
    Bulk,
}

impl Class {
    fn of(packet: &[u8]) -> Self {
        if Ip::new(packet).is_some_and(|ip| ip.traffic_class() >= VOICE) { Self::Voice } else { Self::Bulk }
    }
}

/// The wire packets of one lane that wait their turn.
#[derive(Default)]
pub(crate) struct Queues {
    /// For each class: a length, how many plain packets it carries, a wire packet, and so on.
    bytes: [VecDeque<u8>; 2],
    head: Vec<u8>,
}

impl Queues {
    /// Whether there is room for a plain packet. Refusing it before compression leaves every context whole.
    pub(crate) fn admit(&self, bucket: &Bucket, packet: &[u8]) -> bool {
        let is_voice = Ip::new(packet).is_some_and(is_voice);
        let [voice, bulk] = self.bytes.each_ref().map(VecDeque::len);
        // The lane may mark its wire packet otherwise, so the other queue has a say too.
        let (own, other) = if is_voice { (voice, bulk) } else { (bulk, voice) };
        own < bucket.backlog() && other < 2 * bucket.backlog()
    }

    /// Queues a wire packet, and says whether there was room.
    pub(crate) fn push(&mut self, bucket: &Bucket, packet: &[u8], carried: u16) -> bool {
        let queue = &mut self.bytes[Class::of(packet) as usize];
        let fits = queue.len() < bucket.backlog() + OVERDRAFT;
        if fits {
            queue.extend((packet.len() as u32).to_ne_bytes());
            queue.extend(carried.to_ne_bytes());
            queue.extend(packet);
        }
        fits
    }

    /// The next packet whose turn has come, and how many it carries. With no bucket, every packet's has.
    pub(crate) fn pop(&mut self, bucket: Option<&Bucket>, now: Time) -> Option<(&[u8], u16)> {
        let class =
            self.waiting().find(|&class| bucket.is_none_or(|bucket| bucket.opens_at(class) <= now))?;
        let queue = &mut self.bytes[class as usize];
        let len = u32::from_ne_bytes(std::array::from_fn(|_| queue.pop_front().unwrap_or(0))) as usize;
        let carried = u16::from_ne_bytes(std::array::from_fn(|_| queue.pop_front().unwrap_or(0)));
        self.head.clear();
        self.head.extend(queue.drain(..len));
        bucket.inspect(|bucket| bucket.charge(now, len));
        Some((&self.head, carried))
    }

    pub(crate) fn deadline(&self, bucket: &Bucket) -> Time {
        // Lanes that wait for the same moment draw lots, or the same one would always go first.
        let lot = || Duration::from_nanos(fastrand::u8(..).into());
        self.waiting().next().map_or(Time::NEVER, |class| bucket.opens_at(class) + lot())
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.iter().map(VecDeque::len).sum()
    }

    fn waiting(&self) -> impl Iterator<Item = Class> {
        [Class::Voice, Class::Bulk].into_iter().filter(|&class| !self.bytes[class as usize].is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 1,000 bytes as a frame.
    fn packet(traffic_class: u8) -> Vec<u8> {
        let mut packet = vec![0; 1000 - ETHERNET_HEADER_LEN];
        packet[..2].copy_from_slice(&[0x45, traffic_class]);
        packet
    }

    /// Frames sent in ten seconds at 100 a second, by a voice lane offered one every `voice_gap` ms and a
    /// flooded bulk lane.
    fn frames_sent(voice_gap: u64) -> [usize; 2] {
        let bucket = Bucket::new(800_000);
        let (mut lanes, mut sent) = ([Queues::default(), Queues::default()], [0; 2]);
        for millis in 1000..11_000 {
            for (lane, class, gap) in [(1, 0, 1), (0, VOICE, voice_gap)] {
                if millis % gap == 0 && lanes[lane].admit(&bucket, &packet(class)) {
                    assert!(lanes[lane].push(&bucket, &packet(class), 7));
                }
                while let Some(frame) = lanes[lane].pop(Some(&bucket), Time::from_nanos(millis * 1_000_000)) {
                    assert_eq!(frame, (&packet(class)[..], 7));
                    sent[lane] += 1;
                }
                assert!(lanes[lane].len() < MIN_BACKLOG + 1000);
            }
        }
        sent
    }

    #[test]
    fn bulk_gets_what_voice_leaves() {
        assert_eq!(frames_sent(20), [500, 501]);
    }

    #[test]
    fn voice_is_held_to_the_rate_too() {
        assert_eq!(frames_sent(1), [1002, 1]);
    }
}
