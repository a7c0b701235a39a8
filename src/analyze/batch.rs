//! Packets in batches that threads can share.

use std::sync::Arc;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use super::direction::Direction;

/// Small enough to stay in a core's cache.
const BATCH_BYTES: usize = 64 << 10;
/// A sample ends when it has this many batches or packets.
const SAMPLE_BATCHES: usize = 256;
const SAMPLE_PACKETS: usize = 100_000;

#[derive(Clone, Copy)]
pub(super) struct Packet<'a> {
    /// Since the first packet.
    pub(super) time: Time,
    pub(super) direction: Direction,
    pub(super) ip: Ip<'a>,
    /// How many of its last bytes the capture lacked, and were made up.
    pub(super) invented: usize,
}

struct Entry {
    time: Time,
    direction: Direction,
    len: usize,
    invented: usize,
}

#[derive(Default)]
pub(super) struct Batch {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
}

impl Batch {
    #[inline]
    pub(super) fn push(&mut self, Packet { time, direction, ip, invented }: Packet<'_>) {
        self.entries.push(Entry { time, direction, len: ip.bytes().len(), invented });
        self.bytes.extend_from_slice(ip.bytes());
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() >= BATCH_BYTES
    }

    pub(super) fn packets(&self) -> impl Iterator<Item = Packet<'_>> {
        let mut rest = self.bytes.as_slice();
        self.entries.iter().filter_map(move |&Entry { time, direction, len, invented }| {
            Some(Packet { time, direction, ip: Ip::new(rest.split_off(..len)?)?, invented })
        })
    }
}

/// The start of a capture, kept in memory so that it can be replayed.
pub(super) struct Sample(pub(super) Vec<Arc<Batch>>);

impl Sample {
    pub(super) fn take(batches: &mut impl Iterator<Item = Arc<Batch>>) -> Self {
        let (mut taken, mut packets) = (Vec::new(), 0);
        while taken.len() < SAMPLE_BATCHES
            && packets < SAMPLE_PACKETS
            && let Some(batch) = batches.next()
        {
            packets += batch.entries.len();
            taken.push(batch);
        }
        Self(taken)
    }

    pub(super) fn packets(&self) -> impl Iterator<Item = Packet<'_>> {
        self.0.iter().flat_map(|batch| batch.packets())
    }
}
