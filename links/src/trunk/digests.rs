//! The sender's digests of a bundle's ROHC packets, as they were before compression.
//!
//! ROHC's own CRC passes one wrong header in eight, so after a loss it proves nothing. The packets are therefore
//! assigned round-robin to groups, and each group has a CRC-32C.

use super::crc;

pub(super) const MAX_DIGESTS: usize = 32;
/// A bundle ends once it holds this many packets, or restores to this many bytes.
pub(super) const MAX_PACKETS: usize = 256;
pub(super) const MAX_PLAIN_LEN: usize = 65_535;

pub(super) struct Digests {
    /// How many packets may share a digest. If one of them cannot be restored, the others cannot be verified.
    pub(super) packets_per_group: usize,
    /// The digests of the groups; empty until the first bundle.
    values: Vec<u32>,
    next: usize,
    packets: usize,
}

impl Digests {
    pub(super) fn new() -> Self {
        Self { packets_per_group: MAX_PACKETS, values: Vec::new(), next: 0, packets: 0 }
    }

    /// How many groups the next bundle should have, if it holds as many packets as the last.
    pub(super) fn groups_wanted(&self) -> usize {
        self.packets.div_ceil(self.packets_per_group).clamp(1, MAX_DIGESTS)
    }

    pub(super) fn begin(&mut self, groups: usize) {
        self.values.clear();
        self.values.resize(groups, 0);
        (self.next, self.packets) = (0, 0);
    }

    #[inline(always)]
    pub(super) fn add(&mut self, plain: &[u8]) {
        self.packets += 1;
        if let [only] = &mut self.values[..] {
            *only = crc::append(*only, plain);
        } else {
            self.add_to_next_group(plain);
        }
    }

    /// Like [`add`](Self::add), for several packets of one length.
    #[inline]
    pub(super) fn add_all<'a>(&mut self, len: usize, packets: impl ExactSizeIterator<Item = &'a [u8]>) {
        self.packets += packets.len();
        match &mut self.values[..] {
            [only] => *only = crc::append_all(*only, len, packets),
            _ => packets.for_each(|plain| self.add_to_next_group(plain)),
        }
    }

    pub(super) fn prefetch(&self) {
        crate::prefetch(&self.values[..]);
    }

    #[inline(never)]
    fn add_to_next_group(&mut self, plain: &[u8]) {
        if let Some(digest) = self.values.get_mut(self.next) {
            *digest = crc::append(*digest, plain);
        }
        self.next = if self.next + 1 == self.values.len() { 0 } else { self.next + 1 };
    }

    /// How many groups have a packet.
    pub(super) fn groups_used(&self) -> usize {
        self.values.len().min(self.packets)
    }

    pub(super) fn first(&self) -> u32 {
        self.values.first().copied().unwrap_or(0)
    }

    /// Writes the first `groups` digests, and returns their length.
    pub(super) fn write(&self, groups: usize, out: &mut [u8]) -> usize {
        for (place, digest) in out.as_chunks_mut().0.iter_mut().zip(&self.values[..groups]) {
            *place = digest.to_be_bytes();
        }
        groups * crc::LEN
    }
}
