//! The packets restored from one bundle, held until its [digests](crate::trunk::digests) show which are right.

use crate::codec_set::MAX_PACKET_LEN;
use crate::trunk::crc;
use crate::trunk::digests::{MAX_DIGESTS, MAX_PACKETS, MAX_PLAIN_LEN};
use crate::{Counters, DropReason, Output, Restored};

/// A split packet that ends in the bundle, the limit, and the packet that passed it.
const CAPACITY: usize = MAX_PACKET_LEN + MAX_PLAIN_LEN + MAX_PACKET_LEN;

/// How far a restored packet can be trusted by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trust {
    /// It needs no digest.
    Certain,
    /// ROHC restored it. `is_proven` says that no bundle has been lost since its context's last IR.
    Rohc { cid: u16, is_proven: bool },
    /// ROHC could not restore it. Its drop has been counted, but it still has its place in a group.
    Missing,
}

#[derive(Clone, Copy, Default)]
struct Group {
    digest: u32,
    has_missing: bool,
    has_unproven: bool,
}

pub(super) struct Pending {
    /// The packets, end to end.
    bytes: Box<[u8; CAPACITY]>,
    end: usize,
    count: usize,
    packets: [Restored; MAX_PACKETS],
    trusts: [Trust; MAX_PACKETS],
    /// How many of them ROHC restored.
    from_rohc: usize,
}

impl Pending {
    pub(super) fn new() -> Self {
        Self {
            bytes: vec![0; CAPACITY].try_into().expect("it has that length"),
            end: 0,
            count: 0,
            packets: [Restored { start: 0, end: 0, is_checked: false }; MAX_PACKETS],
            trusts: [Trust::Missing; MAX_PACKETS],
            from_rohc: 0,
        }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.count >= MAX_PACKETS
    }

    /// How many more packets it can hold.
    #[inline]
    pub(super) fn places(&self) -> usize {
        MAX_PACKETS.saturating_sub(self.count)
    }

    /// Where to restore the next packet.
    #[inline(always)]
    pub(super) fn room(&mut self) -> &mut [u8] {
        let room = &mut self.bytes[self.end..];
        let len = room.len().min(MAX_PACKET_LEN);
        &mut room[..len]
    }

    /// Keeps the first `len` bytes of the room. The buffer must not be [full](Self::is_full).
    #[inline(always)]
    pub(super) fn push(&mut self, len: usize, trust: Trust) {
        let is_checked = matches!(trust, Trust::Rohc { .. });
        self.packets[self.count] =
            Restored { start: self.end as u32, end: (self.end + len) as u32, is_checked };
        self.trusts[self.count] = trust;
        self.count += 1;
        self.end += len;
        self.from_rohc += usize::from(is_checked);
    }

    /// Adds ROHC packets for as long as `restore` writes one to the room that it is given, and gives its length, its CID
    /// and whether it is proven. It returns their number and the sum of their lengths.
    #[inline(always)]
    pub(super) fn extend(
        &mut self,
        mut restore: impl FnMut(&mut [u8]) -> Option<(usize, u16, bool)>,
    ) -> (usize, usize) {
        let (mut count, mut end) = (self.count, self.end);
        while count < MAX_PACKETS
            && let Some(room) = self.bytes.get_mut(end..)
            && let Some((len, cid, is_proven)) = restore(room)
        {
            self.packets[count] = Restored { start: end as u32, end: (end + len) as u32, is_checked: true };
            self.trusts[count] = Trust::Rohc { cid, is_proven };
            (count, end) = (count + 1, end + len);
        }
        let added = (count - self.count, end - self.end);
        (self.count, self.end, self.from_rohc) = (count, end, self.from_rohc + added.0);
        added
    }

    /// Keeps only the packets that are right, and passes the CID of each that may be wrong to `suspect`.
    #[inline]
    pub(super) fn verify(
        &mut self,
        digests: &[[u8; crc::LEN]],
        counters: &Counters,
        suspect: impl FnMut(u16),
    ) {
        let is_right = match digests {
            [digest] => {
                self.from_rohc == self.count && crc::of(&self.bytes[..self.end]).to_be_bytes() == *digest
            }
            [] => self.trusts[..self.count].iter().all(|&trust| trust == Trust::Certain),
            _ => false,
        };
        if !is_right {
            self.verify_by_group(digests, counters, suspect);
        }
    }

    #[inline(never)]
    fn verify_by_group(
        &mut self,
        digests: &[[u8; crc::LEN]],
        counters: &Counters,
        mut suspect: impl FnMut(u16),
    ) {
        let mut groups = [Group::default(); MAX_DIGESTS];
        let mut turns = (0..digests.len().clamp(1, MAX_DIGESTS)).cycle();
        let all = self.packets.iter().zip(&self.trusts).take(self.count);
        for ((packet, trust), turn) in all.filter(|(_, trust)| **trust != Trust::Certain).zip(turns.clone()) {
            let group = &mut groups[turn];
            group.digest = crc::append(group.digest, &self.bytes[packet.range()]);
            group.has_missing |= *trust == Trust::Missing;
            group.has_unproven |= matches!(trust, Trust::Rohc { is_proven: false, .. });
        }
        for index in 0..std::mem::take(&mut self.count) {
            let trust = self.trusts[index];
            let turn = if trust == Trust::Certain { 0 } else { turns.next().unwrap_or(0) };
            let Group { digest, has_missing, has_unproven } = groups[turn];
            let is_verified = !has_missing && digests.get(turn) == Some(&digest.to_be_bytes());
            match trust {
                Trust::Missing => {}
                // A packet whose context has missed nothing is right, if another packet explains the mismatch.
                Trust::Rohc { cid, is_proven }
                    if !(is_verified || is_proven && (has_missing || has_unproven)) =>
                {
                    counters.dropped(DropReason::Unverified);
                    if !has_missing {
                        suspect(cid);
                    }
                }
                _ => self.keep(index),
            }
        }
    }

    /// Keeps only the packets for which `each`, which may change them, says so.
    pub(super) fn retain(&mut self, mut each: impl FnMut(&mut [u8]) -> bool) {
        for index in 0..std::mem::take(&mut self.count) {
            if each(&mut self.bytes[self.packets[index].range()]) {
                self.keep(index);
            }
        }
    }

    fn keep(&mut self, index: usize) {
        self.packets[self.count] = self.packets[index];
        self.count += 1;
    }

    #[inline]
    pub(super) fn deliver(&mut self, out: &mut dyn Output) {
        if self.count > 0 {
            out.deliver_batch(&mut self.bytes[..self.end], &self.packets[..self.count]);
        }
        (self.end, self.count, self.from_rohc) = (0, 0, 0);
    }
}
