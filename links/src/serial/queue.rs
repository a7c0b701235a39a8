//! Plain packets that wait for the line. They are compressed only as they leave, since a codec can bear
//! neither reordering nor drops.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::io::Read;
use std::time::Duration;

use crate::DropReason;
use foldhash::fast::FixedState;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip};

use crate::Counters;
use crate::VOICE;

/// Keystrokes, acknowledgements, polls and name lookups are no longer than this.
const INTERACTIVE_LEN: usize = 128;
/// After this many interactive bytes, one bulk packet goes, so that a flood of small packets starves nothing.
const INTERACTIVE_TURN: usize = 4096;
/// For each class.
const MAX_BYTES: usize = 32 * 1024;
const MAX_PACKETS: usize = 256;

pub(super) struct Queue {
    interactive: Class,
    bulk: Class,
    /// Interactive bytes that have gone ahead of the first bulk packet.
    overtaken_by: usize,
    max_wait: Duration,
    hasher: FixedState,
}

#[derive(Default)]
struct Class {
    packets: VecDeque<Waiting>,
    bytes: VecDeque<u8>,
}

struct Waiting {
    len: usize,
    flow: u64,
    since: Time,
}

impl Queue {
    pub(crate) fn new(max_wait: Duration, seed: u64) -> Self {
        let hasher = FixedState::with_seed(seed);
        Self { interactive: Class::default(), bulk: Class::default(), overtaken_by: 0, max_wait, hasher }
    }

    pub(crate) fn push(&mut self, now: Time, packet: Ip<'_>, counters: &Counters) {
        self.expire(now, counters);
        let (bytes, flow) = (packet.bytes(), self.hasher.hash_one(Flow::of(packet)));
        let is_urgent = bytes.len() <= INTERACTIVE_LEN || packet.traffic_class() >= VOICE;
        // A flow stays in order: the short tail of a transfer must not overtake its body.
        let class = if is_urgent && !self.bulk.holds(flow) { &mut self.interactive } else { &mut self.bulk };
        if class.packets.len() == MAX_PACKETS || class.bytes.len() + bytes.len() > MAX_BYTES {
            return counters.dropped(DropReason::QueueFull);
        }
        class.packets.push_back(Waiting { len: bytes.len(), flow, since: now });
        class.bytes.extend(bytes);
    }

    /// Moves the next packet to `buffer`, which is as long as any.
    pub(crate) fn pop<'a>(
        &mut self,
        now: Time,
        buffer: &'a mut [u8],
        counters: &Counters,
    ) -> Option<&'a [u8]> {
        self.expire(now, counters);
        let first_bulk = self.bulk.packets.front();
        let is_owed = self.overtaken_by >= INTERACTIVE_TURN
            && first_bulk.is_some_and(|first| !self.interactive.holds(first.flow));
        if is_owed || self.interactive.packets.is_empty() {
            self.overtaken_by = 0;
            return self.bulk.pop(buffer);
        }
        let packet = self.interactive.pop(buffer)?;
        self.overtaken_by = first_bulk.map_or(0, |_| self.overtaken_by + packet.len());
        Some(packet)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.interactive.bytes.len() + self.bulk.bytes.len()
    }

    pub(crate) fn discard(&mut self, reason: DropReason, counters: &Counters) {
        for class in [&mut self.interactive, &mut self.bulk] {
            class.bytes.clear();
            class.packets.drain(..).for_each(|_| counters.dropped(reason));
        }
    }

    /// The queue is short in time, whatever the line's real speed; and a drop at its head tells TCP soonest.
    fn expire(&mut self, now: Time, counters: &Counters) {
        for class in [&mut self.interactive, &mut self.bulk] {
            while let Some(stale) = class.packets.pop_front_if(|first| now.since(first.since) > self.max_wait)
            {
                class.bytes.drain(..stale.len);
                counters.dropped(DropReason::QueueTimeout);
            }
        }
    }
}

impl Class {
    fn holds(&self, flow: u64) -> bool {
        self.packets.iter().any(|waiting| waiting.flow == flow)
    }

    fn pop<'a>(&mut self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let packet = &mut buffer[..self.packets.pop_front()?.len];
        self.bytes.read_exact(packet).ok()?;
        Some(packet)
    }
}
