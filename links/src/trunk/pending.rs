//! The packets restored from one bundle, held until its digests say which of them are right.
//!
//! ROHC's own CRC passes one wrong header in eight, so after a loss it proves nothing. The bundle's ROHC packets
//! are therefore dealt in turn into groups, and each group has a CRC-32C of the packets as they went in.

use std::ops::Range;

use super::crc;
use super::frame::{CRC_LEN, MAX_DIGESTS, MAX_PACKET_LEN, MAX_PACKETS, MAX_PLAIN_LEN};
use crate::DropReason;
use crate::Output;

/// A split packet that ends in the bundle, the limit, and the packet that passed it.
const CAPACITY: usize = MAX_PACKET_LEN + MAX_PLAIN_LEN + MAX_PACKET_LEN;

/// How far a restored packet can be trusted by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trust {
    /// It needs no digest.
    Certain,
    /// ROHC restored it. `is_proven` says that no bundle has been lost since its context's last IR.
    Rohc { cid: u16, is_proven: bool },
    /// ROHC could not restore it. Its drop has been counted, but it still has its turn in a group.
    Missing,
}

#[derive(Clone, Copy, Default)]
struct Group {
    digest: u32,
    has_missing: bool,
    has_unproven: bool,
}

pub(super) struct Pending {
    bytes: Vec<u8>,
    end: usize,
    packets: Vec<(Range<usize>, Trust)>,
}

impl Pending {
    pub(super) fn new() -> Self {
        Self { bytes: vec![0; CAPACITY], end: 0, packets: Vec::with_capacity(MAX_PACKETS) }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.packets.len() == MAX_PACKETS
    }

    /// Where to restore the next packet.
    #[inline]
    pub(super) fn room(&mut self) -> &mut [u8] {
        let room = &mut self.bytes[self.end..];
        let len = room.len().min(MAX_PACKET_LEN);
        &mut room[..len]
    }

    /// Keeps the first `len` bytes of the room.
    #[inline]
    pub(super) fn push(&mut self, len: usize, trust: Trust) {
        self.packets.push((self.end..self.end + len, trust));
        self.end += len;
    }

    /// Delivers what is right, and passes the CID of each packet that may be wrong to `suspect`.
    pub(super) fn release(
        &mut self,
        digests: &[[u8; CRC_LEN]],
        out: &mut dyn Output,
        mut suspect: impl FnMut(u16),
    ) {
        let mut groups = [Group::default(); MAX_DIGESTS];
        let turns = (0..digests.len().clamp(1, MAX_DIGESTS)).cycle();
        for ((range, trust), turn) in
            self.packets.iter().filter(|(_, trust)| *trust != Trust::Certain).zip(turns.clone())
        {
            let group = &mut groups[turn];
            group.digest = crc::append(group.digest, &self.bytes[range.clone()]);
            group.has_missing |= *trust == Trust::Missing;
            group.has_unproven |= matches!(trust, Trust::Rohc { is_proven: false, .. });
        }
        let mut turns = turns;
        for (range, trust) in self.packets.drain(..) {
            let turn = if trust == Trust::Certain { 0 } else { turns.next().unwrap_or(0) };
            let Group { digest, has_missing, has_unproven } = groups[turn];
            match trust {
                Trust::Missing => {}
                Trust::Certain => out.deliver(&mut self.bytes[range]),
                Trust::Rohc { cid, is_proven } => {
                    let is_verified = !has_missing && digests.get(turn) == Some(&digest.to_be_bytes());
                    if is_verified || is_proven && (has_missing || has_unproven) {
                        out.deliver(&mut self.bytes[range]);
                    } else {
                        out.counters().dropped(DropReason::Unverified);
                        if !has_missing {
                            suspect(cid);
                        }
                    }
                }
            }
        }
        self.end = 0;
    }
}
