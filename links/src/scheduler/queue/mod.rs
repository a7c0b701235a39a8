//! The queue: three classes, each with flow queueing and CoDel (RFCs 8290 and 8289).

mod buffers;
mod codel;
mod fair;
mod slab;
#[cfg(test)]
mod tests;
mod tuning;

use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip};
use strum::{EnumCount, VariantArray};

use crate::rate_limit::Shares;
use crate::{Class, Counters, DropReason};
use buffers::Buffers;
use fair::{Entry, FairQueue, Keys, Turn};
pub use tuning::Tuning;

/// Plain packets that wait for a line. Each may carry a tag of type `T`. The queue counts its own drops.
pub struct Queue<T = ()> {
    tuning: Tuning,
    shares: Shares,
    hasher: FixedState,
    bytes: usize,
    /// Allocated when the first packet waits.
    storage: Option<Box<Storage<T>>>,
}

struct Storage<T> {
    classes: [FairQueue<T>; Class::COUNT],
    buffers: Buffers,
}

/// A packet that has left the queue. Give it back with [`Queue::charge`] before any other call to the queue.
#[must_use]
pub struct Packet<T = ()> {
    bytes: Vec<u8>,
    pub tag: T,
    pub class: Class,
    /// When it entered the queue.
    pub arrival: Time,
    /// Whether it leaves its flow's queue empty.
    pub(super) is_last_of_flow: bool,
    turn: Turn,
}

impl<T> Packet<T> {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl<T> Queue<T> {
    /// `seed` keys the hash of flows, so that a sender cannot choose another's queue.
    pub fn new(tuning: Tuning, seed: u64) -> Self {
        let (shares, hasher) = (Shares::new(tuning.priority_share), FixedState::with_seed(seed));
        Self { tuning, shares, hasher, bytes: 0, storage: None }
    }

    pub fn set_tuning(&mut self, tuning: Tuning) {
        self.tuning = tuning;
        self.shares.set_priority_share(tuning.priority_share);
    }

    /// The length of all the packets that wait.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// Whether packets of one class wait.
    pub fn holds(&self, class: Class) -> bool {
        self.storage.as_ref().is_some_and(|storage| storage.classes[class as usize].size() > 0)
    }

    /// Adds a copy of a packet. If the queue is then over its limit, the longest flow loses its oldest packets.
    pub fn push(&mut self, now: Time, packet: Ip<'_>, class: Class, tag: T, counters: &Counters) {
        self.push_in_flow(now, Flow::of(packet), packet, class, tag, counters);
    }

    /// Like [`push`](Self::push), for a packet that is queued by the flow inside it.
    pub fn push_in_flow(
        &mut self,
        now: Time,
        flow: Flow,
        packet: Ip<'_>,
        class: Class,
        tag: T,
        counters: &Counters,
    ) {
        let keys = Keys {
            flow: self.hasher.hash_one(flow),
            source: self.hasher.hash_one(flow.source),
            destination: self.hasher.hash_one(flow.destination),
        };
        self.push_with_keys(now, keys, packet.bytes(), class, tag, counters);
    }

    /// Like [`push`](Self::push), but the line is shared among `owner`s, each of which has one queue a class.
    pub fn push_for(
        &mut self,
        now: Time,
        owner: impl Hash,
        packet: Ip<'_>,
        class: Class,
        tag: T,
        counters: &Counters,
    ) {
        let key = self.hasher.hash_one(owner);
        self.push_with_keys(
            now,
            Keys { flow: key, source: key, destination: key.swap_bytes() },
            packet.bytes(),
            class,
            tag,
            counters,
        );
    }

    fn push_with_keys(
        &mut self,
        now: Time,
        keys: Keys,
        packet: &[u8],
        class: Class,
        tag: T,
        counters: &Counters,
    ) {
        let storage = self.storage.get_or_insert_with(|| {
            Box::new(Storage { classes: Default::default(), buffers: Buffers::default() })
        });
        let bytes = storage.buffers.copy(packet);
        self.bytes += bytes.len();
        storage.classes[class as usize].push(keys, Entry { bytes, arrival: now, tag });
        while self.is_over_limit() && self.drop_from_longest_flow(self.tuning.overflow, counters) {}
    }

    /// Takes the packet whose turn it is.
    pub fn pop(&mut self, now: Time, counters: &Counters) -> Option<Packet<T>> {
        loop {
            let class = self.shares.pick(|class| self.holds(class))?;
            if let Some(packet) = self.pop_class(now, class, counters) {
                return Some(packet);
            }
        }
    }

    /// Takes the next packet of one class. It returns `None` only when the class is empty.
    pub(super) fn pop_class(&mut self, now: Time, class: Class, counters: &Counters) -> Option<Packet<T>> {
        let Storage { classes, buffers } = &mut **self.storage.as_mut()?;
        let (queue, tuning) = (&mut classes[class as usize], &self.tuning);
        let target = if class == Class::Priority { tuning.priority_target } else { tuning.target };
        loop {
            let turn = queue.next_turn()?;
            let Entry { mut bytes, arrival, tag } = queue.take(turn.flow)?;
            self.bytes -= bytes.len();
            let (delay, (codel, packets_behind)) = (now.since(arrival), queue.codel(turn.flow));
            // RFC 8289 §4.1: a single packet is not a standing queue.
            let is_signal = codel.signals(now, delay >= target && packets_behind > 1, tuning.interval);
            if delay <= tuning.max_wait && (!is_signal || codel::mark(&mut bytes)) {
                counters.class(class).marks.add(is_signal.into());
                counters.class(class).dequeued(delay);
                return Some(Packet {
                    bytes,
                    tag,
                    class,
                    arrival,
                    is_last_of_flow: packets_behind == 0,
                    turn,
                });
            }
            counters.class(class).drops.add(1);
            counters.dropped(tuning.overdue);
            buffers.recycle(bytes);
        }
    }

    /// Charges a packet's flow, hosts and class the bytes that it took on the line.
    pub fn charge(&mut self, packet: Packet<T>, wire_len: usize) {
        self.shares.charge(packet.class, wire_len);
        if let Some(storage) = &mut self.storage {
            storage.classes[packet.class as usize].charge(packet.turn, wire_len);
            storage.buffers.recycle(packet.bytes);
        }
    }

    /// Drops and counts every packet, and frees the buffers.
    pub fn discard(&mut self, reason: DropReason, counters: &Counters) {
        let Some(mut storage) = self.storage.take() else { return };
        for (queue, &class) in storage.classes.iter_mut().zip(Class::VARIANTS) {
            while queue.next_turn().and_then(|turn| queue.take(turn.flow)).is_some() {
                counters.class(class).drops.add(1);
                counters.dropped(reason);
            }
        }
        self.bytes = 0;
    }

    /// Frees the buffers, if the queue is empty. Call it when the line has been idle for a while.
    pub fn release(&mut self) {
        self.storage.take_if(|_| self.bytes == 0);
    }

    fn is_over_limit(&self) -> bool {
        self.storage.as_ref().is_some_and(|storage| {
            storage.classes.iter().map(FairQueue::size).sum::<usize>() > self.tuning.limit
                || storage.buffers.exceeds_process_limit()
        })
    }

    /// RFC 8290 §4.1, within the class that holds the most. It returns false if there was nothing to drop.
    fn drop_from_longest_flow(&mut self, reason: DropReason, counters: &Counters) -> bool {
        let Some(storage) = &mut self.storage else { return false };
        let fullest = storage.classes.iter_mut().zip(Class::VARIANTS).max_by_key(|(queue, _)| queue.size());
        let Some((queue, &class)) = fullest else { return false };
        let Some(entry) = queue.longest_flow().and_then(|flow| queue.take(flow)) else { return false };
        self.bytes -= entry.bytes.len();
        storage.buffers.recycle(entry.bytes);
        counters.class(class).drops.add(1);
        counters.dropped(reason);
        true
    }
}
