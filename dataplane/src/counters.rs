//! What a lane counts. One thread writes, and a scrape sums the lanes without stopping them.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU8, AtomicU64};

use strum::{EnumCount, VariantArray};

use crate::totals::{Codec, CodecTotals, Direction, Totals, Traffic};

/// A number with one writer, which so needs no locked instruction.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Every name in use, so that each of thousands of lanes spends one byte on it. The first place is unused.
static NAMES: [OnceLock<&str>; 256] = [const { OnceLock::new() }; 256];

/// Numbers that take their names at first use, so that each link type brings its own without allocating.
#[derive(Debug)]
struct Named<const N: usize> {
    /// Places in [`NAMES`], or zero.
    names: [AtomicU8; N],
    values: [Counter; N],
    overflow: Counter,
}

impl<const N: usize> Default for Named<N> {
    fn default() -> Self {
        let (names, values) =
            (std::array::from_fn(|_| 0.into()), std::array::from_fn(|_| Counter::default()));
        Self { names, values, overflow: Counter::default() }
    }
}

impl<const N: usize> Named<N> {
    fn iter(&self) -> impl Iterator<Item = (&'static str, &Counter)> {
        let names = self.names.iter().map_while(|place| NAMES[usize::from(place.load(Acquire))].get());
        names.copied().zip(&self.values)
    }

    fn entry(&self, name: &'static str) -> &Counter {
        self.iter()
            .find(|(known, _)| std::ptr::eq(*known, name) || *known == name)
            .map_or_else(|| self.new_entry(name), |(_, counter)| counter)
    }

    #[cold]
    fn new_entry(&self, name: &'static str) -> &Counter {
        let place = (1..=u8::MAX).find(|&place| *NAMES[usize::from(place)].get_or_init(|| name) == name);
        let claim = |slot: &AtomicU8| match place
            .map(|place| (place, slot.compare_exchange(0, place, AcqRel, Acquire)))
        {
            Some((place, outcome)) => outcome.is_ok() || outcome == Err(place),
            None => false,
        };
        self.names.iter().position(claim).map_or(&self.overflow, |index| &self.values[index])
    }

    fn add_to(&self, totals: &mut BTreeMap<&'static str, u64>) {
        let overflow = Some(("other", &self.overflow)).filter(|(_, counter)| counter.get() > 0);
        for (name, counter) in self.iter().chain(overflow) {
            *totals.entry(name).or_default() += counter.get();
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
    events: Named<32>,
    gauges: Named<8>,
    drops: Named<48>,
}

impl Counters {
    /// Counts a plain packet that was given to the lane or restored by it. The worker does this.
    #[inline]
    pub fn plain(&self, direction: Direction, len: usize) {
        let volume = &self.link[direction as usize];
        volume.packets.add(1);
        volume.plain_bytes.add(len as u64);
    }

    /// Counts bytes on the wire. The worker does this for IP packets; a lane with a line of its own must.
    #[inline]
    pub fn wire(&self, direction: Direction, len: usize) {
        self.link[direction as usize].wire_bytes.add(len as u64);
    }

    /// Counts a packet's passage through a codec, with its length before and after compression.
    #[inline]
    pub fn coded(&self, codec: Codec, direction: Direction, plain_len: usize, compressed_len: usize) {
        let volume = &self.codecs[codec as usize][direction as usize];
        volume.packets.add(1);
        volume.plain_bytes.add(plain_len as u64);
        volume.wire_bytes.add(compressed_len as u64);
    }

    /// Says how many contexts a compressor (`Tx`) or decompressor (`Rx`) holds now.
    #[inline]
    pub fn set_contexts(&self, codec: Codec, direction: Direction, count: usize) {
        self.contexts[codec as usize][direction as usize].set(count as u64);
    }

    pub(crate) fn contexts(&self, codec: Codec, direction: Direction) -> u64 {
        self.contexts[codec as usize][direction as usize].get()
    }

    /// Counts a dropped packet or frame. `reason` is in snake case.
    #[cold]
    pub fn dropped(&self, reason: impl Into<&'static str>) {
        self.dropped_many(reason.into(), 1);
    }

    #[cold]
    pub(crate) fn dropped_many(&self, reason: &'static str, count: u64) {
        self.drops.entry(reason).0.fetch_add(count, Relaxed);
    }

    /// Counts something that is no drop, such as `feedback_sent`.
    pub fn event(&self, name: &'static str, amount: u64) {
        self.events.entry(name).add(amount);
    }

    /// Sets a level, such as `queued_bytes`. A link's is the sum of its lanes'.
    pub fn set_gauge(&self, name: &'static str, value: u64) {
        self.gauges.entry(name).set(value);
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
        self.events.add_to(&mut totals.events);
        self.gauges.add_to(&mut totals.gauges);
        self.drops.add_to(&mut totals.drops);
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
