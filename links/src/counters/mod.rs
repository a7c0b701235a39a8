//! What a lane counts. One thread writes, and a scrape sums the lanes without stopping them.

mod classes;
mod drops;
mod names;
mod totals;

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use strum::{EnumCount, VariantArray};

use crate::Class;
pub use classes::{ClassCounters, ClassTotals};
pub use drops::DropReason;
pub use names::{Event, Gauge};
pub use totals::{Codec, CodecTotals, Direction, Totals, Traffic};

/// A number that only one thread writes, so updating it needs no locked instruction.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A counter for each variant of an enum. Only those that have been used are reported.
#[derive(Debug)]
struct ByName<const N: usize> {
    used: [AtomicBool; N],
    values: [Counter; N],
}

impl<const N: usize> Default for ByName<N> {
    fn default() -> Self {
        Self {
            used: [const { AtomicBool::new(false) }; N],
            values: std::array::from_fn(|_| Counter::default()),
        }
    }
}

impl<const N: usize> ByName<N> {
    #[inline]
    fn entry(&self, index: usize) -> &Counter {
        self.used[index].store(true, Relaxed);
        &self.values[index]
    }

    fn add_to<Name: VariantArray + Copy + Into<&'static str>>(
        &self,
        totals: &mut BTreeMap<&'static str, u64>,
    ) {
        for ((&name, used), value) in Name::VARIANTS.iter().zip(&self.used).zip(&self.values) {
            if used.load(Relaxed) {
                *totals.entry(name.into()).or_default() += value.get();
            }
        }
    }
}

#[derive(Debug, Default)]
struct Volume {
    packets: Counter,
    plain_bytes: Counter,
    wire_bytes: Counter,
}

/// The counters of one lane. Any thread may count a drop; all else is for the lane's owner alone.
#[derive(Debug, Default)]
pub struct Counters {
    link: [Volume; 2],
    codecs: [[Volume; 2]; Codec::COUNT],
    contexts: [[Counter; 2]; Codec::COUNT],
    events: ByName<{ Event::COUNT }>,
    gauges: ByName<{ Gauge::COUNT }>,
    /// Allocated at the first drop, since most of a hub's thousands of lanes never have one.
    drops: OnceLock<Box<ByName<{ DropReason::COUNT }>>>,
    /// Allocated when a packet first waits in a queue.
    classes: OnceLock<Box<[ClassCounters; Class::COUNT]>>,
}

impl Counters {
    /// Counts a plain packet that was given to the lane or restored by it. The worker does this.
    #[inline]
    pub fn plain(&self, direction: Direction, len: usize) {
        self.plain_batch(direction, 1, len);
    }

    /// Like [`plain`](Self::plain), for several packets and the sum of their lengths.
    #[inline]
    pub fn plain_batch(&self, direction: Direction, packets: usize, bytes: usize) {
        let volume = &self.link[direction as usize];
        volume.packets.add(packets as u64);
        volume.plain_bytes.add(bytes as u64);
    }

    /// Starts to load the counters that most packets change.
    #[inline]
    pub fn prefetch(&self) {
        crate::prefetch(&self.link);
        crate::prefetch(&self.codecs[Codec::Rohc as usize]);
        crate::prefetch(&self.contexts[..=Codec::Vj as usize]);
        crate::prefetch(&self.events.used[Event::BundlesSent as usize]);
        crate::prefetch(&self.events.values[Event::BundledBytes as usize..=Event::BundlesSent as usize]);
    }

    /// Counts bytes on the wire. The worker does this for IP packets; a lane with a line of its own must.
    #[inline]
    pub fn wire(&self, direction: Direction, len: usize) {
        self.link[direction as usize].wire_bytes.add(len as u64);
    }

    /// Counts a packet's passage through a codec, with its length before and after compression.
    #[inline]
    pub fn coded(&self, codec: Codec, direction: Direction, plain_len: usize, compressed_len: usize) {
        self.coded_batch(codec, direction, 1, plain_len, compressed_len);
    }

    /// Like [`coded`](Self::coded), for several packets and the sums of their lengths.
    #[inline]
    pub(crate) fn coded_batch(
        &self,
        codec: Codec,
        direction: Direction,
        packets: usize,
        plain_len: usize,
        compressed_len: usize,
    ) {
        let volume = &self.codecs[codec as usize][direction as usize];
        volume.packets.add(packets as u64);
        volume.plain_bytes.add(plain_len as u64);
        volume.wire_bytes.add(compressed_len as u64);
    }

    /// Says how many contexts a compressor (`Tx`) or decompressor (`Rx`) holds now.
    #[inline]
    pub fn set_contexts(&self, codec: Codec, direction: Direction, count: usize) {
        self.contexts[codec as usize][direction as usize].set(count as u64);
    }

    pub fn contexts(&self, codec: Codec, direction: Direction) -> u64 {
        self.contexts[codec as usize][direction as usize].get()
    }

    /// Counts a dropped packet or frame.
    #[cold]
    pub fn dropped(&self, reason: impl Into<DropReason>) {
        self.dropped_many(reason.into(), 1);
    }

    #[cold]
    pub fn dropped_many(&self, reason: DropReason, count: u64) {
        self.drops.get_or_init(Box::default).entry(reason as usize).0.fetch_add(count, Relaxed);
    }

    /// Counts something that is no drop, such as `feedback_sent`.
    #[inline]
    pub fn event(&self, event: Event, amount: u64) {
        self.events.entry(event as usize).add(amount);
    }

    /// Sets a level, such as `queued_bytes`. A link's is the sum of its lanes'.
    #[inline]
    pub fn set_gauge(&self, gauge: Gauge, value: u64) {
        self.gauges.entry(gauge as usize).set(value);
    }

    /// Stops reporting a level that no longer applies.
    pub(crate) fn remove_gauge(&self, gauge: Gauge) {
        self.gauges.used[gauge as usize].store(false, Relaxed);
    }

    /// The queue's counters for one class.
    pub(crate) fn class(&self, class: Class) -> &ClassCounters {
        &self.classes.get_or_init(Box::default)[class as usize]
    }

    /// What has passed through one codec so far.
    pub fn codec_traffic(&self, codec: Codec, direction: Direction) -> Traffic {
        let mut traffic = Traffic::default();
        self.codecs[codec as usize][direction as usize].add_to(&mut traffic);
        traffic
    }

    /// Adds the present values to `totals`.
    pub fn add_to(&self, totals: &mut Totals) {
        for &direction in Direction::VARIANTS {
            let side = direction as usize;
            self.link[side].add_to(totals.traffic_mut(direction));
            for &codec in Codec::VARIANTS {
                let volume = &self.codecs[codec as usize][side];
                let contexts = self.contexts[codec as usize][side].get();
                if volume.packets.get() > 0 || contexts > 0 {
                    let sum: &mut CodecTotals = totals.codecs.entry((codec, direction)).or_default();
                    volume.add_to(&mut sum.traffic);
                    sum.contexts += contexts;
                }
                if direction == Direction::Tx {
                    totals.fullest_table = totals.fullest_table.max(contexts);
                }
            }
        }
        self.events.add_to::<Event>(&mut totals.events);
        self.gauges.add_to::<Gauge>(&mut totals.gauges);
        for (counters, &class) in self.classes.get().into_iter().flat_map(|it| it.iter()).zip(Class::VARIANTS)
        {
            counters.add_to(totals.classes.entry(class).or_default());
        }
        if let Some(drops) = self.drops.get() {
            drops.add_to::<DropReason>(&mut totals.drops);
        }
    }

    /// Zeroes the levels, for a lane that closes. Its counts go on in the lane that replaces it.
    pub fn clear_levels(&self) {
        self.contexts.iter().flatten().chain(&self.gauges.values).for_each(|level| level.set(0));
    }
}

impl Volume {
    fn add_to(&self, traffic: &mut Traffic) {
        traffic.packets += self.packets.get();
        traffic.plain_bytes += self.plain_bytes.get();
        traffic.wire_bytes += self.wire_bytes.get();
    }
}
