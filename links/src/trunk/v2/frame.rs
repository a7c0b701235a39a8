//! The header and the check of a frame.

pub(in crate::trunk) mod detached;

use super::subframe::{self, Subframes};
use crate::DropReason;
use crate::codec_set::Form;
use crate::trunk::crc;
use crate::trunk::digests::Digests;

const SHORT: u8 = 0x80;
const LONG: u8 = 0x40;
const SHORT_LANE_SHIFT: u8 = 6;
const SHORT_KIND_SHIFT: u8 = 4;
/// A short frame names one of this many lanes, and one of this many kinds.
const SHORT_LANES: u8 = 2;
const SHORT_KINDS: u8 = 4;
const LONG_LANE_MASK: u8 = 0x3f;
/// In the two bytes that end with the sequence number.
const FULL: u16 = 0x8000;
const GROUPS_SHIFT: u16 = 12;
const SEQUENCE_BITS: u32 = 12;
const SEQUENCE_MASK: u16 = (1 << SEQUENCE_BITS) - 1;
/// The numbers of digests that a long frame can have.
const GROUPS: [usize; 8] = [0, 1, 2, 3, 5, 8, 16, 32];

const SHORT_HEADER_LEN: usize = 2;
pub(super) const LONG_HEADER_LEN: usize = 3;
/// The session and the high bits of the sequence number.
pub(super) const FULL_LEN: usize = 5;
/// A short frame's header, guard and check.
pub(in crate::trunk) const SHORT_OVERHEAD: usize = SHORT_HEADER_LEN + 1 + crc::LEN;

/// Which frame of which channel this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::trunk) struct Id {
    pub(in crate::trunk) session: u16,
    pub(in crate::trunk) lane: u8,
    pub(in crate::trunk) sequence: u32,
}

impl Id {
    #[inline]
    fn crc(self, frame: &[u8]) -> u32 {
        let unsent = u64::from(self.session) << 32 | u64::from(self.sequence);
        crc::append(crc::of(&unsent.to_be_bytes()), frame)
    }

    #[inline]
    fn low_bits(self) -> u16 {
        self.sequence as u16 & SEQUENCE_MASK
    }
}

/// The session of the direction from one run to another.
pub(in crate::trunk) fn session(sender_run: u32, receiver_run: u32) -> u16 {
    crc::append(crc::of(&sender_run.to_be_bytes()), &receiver_run.to_be_bytes()) as u16
}

/// The lane of a frame that starts with this byte, if it is of this framing.
#[inline]
pub(in crate::trunk) fn lane(first: u8) -> Option<u8> {
    match first {
        SHORT.. => Some(first >> SHORT_LANE_SHIFT & 1),
        LONG.. => Some(first & LONG_LANE_MASK),
        _ => None,
    }
}

/// The lowest number of digests that a frame can have and that is at least `wanted`.
pub(super) fn groups_for(wanted: usize) -> usize {
    GROUPS[groups_code(wanted)]
}

fn groups_code(wanted: usize) -> usize {
    GROUPS.iter().position(|&groups| groups >= wanted).unwrap_or(GROUPS.len() - 1)
}

#[inline]
pub(super) fn may_be_short(lane: u8, kind: u8) -> bool {
    lane < SHORT_LANES && kind < SHORT_KINDS
}

/// Whether a short frame of this kind has one check for both the frame and the restored packet.
#[inline]
pub(super) fn is_guarded(kind: u8) -> bool {
    matches!(kind, subframe::ROHC | subframe::DEFLATED | subframe::HISTORY)
}

/// Writes a short frame around the packet in `buffer[start..end]`, and returns where the frame lies.
#[inline]
pub(super) fn seal_short(
    id: Id,
    kind: u8,
    digest: u32,
    buffer: &mut [u8],
    [start, mut end]: [usize; 2],
) -> [usize; 2] {
    let start = start - SHORT_HEADER_LEN;
    let first = SHORT | id.lane << SHORT_LANE_SHIFT | kind << SHORT_KIND_SHIFT;
    buffer[start..][..2].copy_from_slice(&(u16::from(first) << 8 | id.low_bits()).to_be_bytes());
    let mut check = id.crc(&buffer[start..end]);
    if is_guarded(kind) {
        buffer[end] = check as u8;
        end += 1;
        check ^= digest.rotate_left(1);
    }
    buffer[end..][..crc::LEN].copy_from_slice(&check.to_be_bytes());
    [start, end + crc::LEN]
}

/// Writes a long frame around the subframes in `buffer[start..end]`, and returns where the frame lies.
pub(super) fn seal_long(
    id: Id,
    is_full: bool,
    digests: &Digests,
    buffer: &mut [u8],
    [mut start, mut end]: [usize; 2],
) -> [usize; 2] {
    if is_full {
        start -= FULL_LEN;
        buffer[start..][..2].copy_from_slice(&id.session.to_be_bytes());
        buffer[start + 2..][..3].copy_from_slice(&(id.sequence >> SEQUENCE_BITS).to_be_bytes()[1..]);
    }
    start -= LONG_HEADER_LEN;
    let code = groups_code(digests.groups_used());
    let [high, low] =
        (if is_full { FULL } else { 0 } | (code as u16) << GROUPS_SHIFT | id.low_bits()).to_be_bytes();
    buffer[start..][..LONG_HEADER_LEN].copy_from_slice(&[LONG | id.lane, high, low]);
    end += digests.write(GROUPS[code], &mut buffer[end..]);
    let check = id.crc(&buffer[start..end]);
    buffer[end..][..crc::LEN].copy_from_slice(&check.to_be_bytes());
    [start, end + crc::LEN]
}

/// A frame that has passed as much of its check as can be done before its packets are restored.
pub(in crate::trunk) struct Frame<'a> {
    pub(in crate::trunk) id: Id,
    pub(in crate::trunk) body: Body<'a>,
}

pub(in crate::trunk) enum Body<'a> {
    /// So far only the guard vouches for it. The restored packet must have this CRC-32C.
    Guarded {
        form: Form,
        content: &'a [u8],
        digest: u32,
    },
    Single {
        form: Form,
        content: &'a [u8],
    },
    Bundle {
        subframes: Subframes<'a>,
        digests: &'a [[u8; crc::LEN]],
    },
}

impl<'a> Frame<'a> {
    /// Checks a frame. `session` and `expected` stand in for what its header leaves out.
    #[inline]
    pub(in crate::trunk) fn open(
        bytes: &'a [u8],
        session: Option<u16>,
        expected: u32,
    ) -> Result<Self, DropReason> {
        let (covered, check) = bytes.split_last_chunk().ok_or(DropReason::ShortFrame)?;
        let (&first, check) = (covered.first().ok_or(DropReason::ShortFrame)?, u32::from_be_bytes(*check));
        let lane = lane(first).ok_or(DropReason::UnknownVersion)?;
        let implied = |bits: u16| {
            let session = session.ok_or(DropReason::NoSession)?;
            Ok::<_, DropReason>(Id { session, lane, sequence: expand(bits & SEQUENCE_MASK, expected) })
        };
        if first >= SHORT {
            let (header, rest) = covered.split_first_chunk().ok_or(DropReason::ShortFrame)?;
            let (id, kind) =
                (implied(u16::from_be_bytes(*header))?, (first >> SHORT_KIND_SHIFT) % SHORT_KINDS);
            let form = subframe::form(kind).ok_or(DropReason::UnknownProtocol)?;
            if !is_guarded(kind) {
                let body = Body::Single { form, content: rest };
                return (id.crc(covered) == check).then_some(Self { id, body }).ok_or(DropReason::BadCrc);
            }
            let (&guard, content) = rest.split_last().ok_or(DropReason::ShortFrame)?;
            let crc = id.crc(&covered[..covered.len() - 1]);
            let body = Body::Guarded { form, content, digest: (check ^ crc).rotate_right(1) };
            return (crc as u8 == guard).then_some(Self { id, body }).ok_or(DropReason::BadCrc);
        }
        let (&[_, high, low], mut rest) = covered.split_first_chunk().ok_or(DropReason::ShortFrame)?;
        let bits = u16::from_be_bytes([high, low]);
        let id = if bits & FULL == 0 {
            implied(bits)?
        } else {
            let (&[a, b, c, d, e], subframes) = rest.split_first_chunk().ok_or(DropReason::ShortFrame)?;
            rest = subframes;
            let sequence =
                u32::from_be_bytes([0, c, d, e]) << SEQUENCE_BITS | u32::from(bits & SEQUENCE_MASK);
            Id { session: u16::from_be_bytes([a, b]), lane, sequence }
        };
        if id.crc(covered) != check {
            return Err(DropReason::BadCrc);
        }
        let groups = GROUPS[usize::from(bits >> GROUPS_SHIFT) % GROUPS.len()];
        let len = rest.len().checked_sub(groups * crc::LEN).ok_or(DropReason::MalformedBundle)?;
        let (subframes, digests) = rest.split_at(len);
        Ok(Self {
            id,
            body: Body::Bundle { subframes: Subframes::new(subframes), digests: digests.as_chunks().0 },
        })
    }
}

/// The sequence number nearest to `expected` that ends in these bits.
#[inline]
fn expand(bits: u16, expected: u32) -> u32 {
    let unused = u32::BITS - SEQUENCE_BITS;
    expected.wrapping_add_signed((u32::from(bits).wrapping_sub(expected) << unused).cast_signed() >> unused)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_truncated_number_expands_to_the_nearest() {
        for expected in [0, 1, 4095, 4096, 70_000, u32::MAX] {
            for distance in [-2048, -1, 0, 1, 2047] {
                let sequence = expected.wrapping_add_signed(distance);
                assert_eq!(expand(sequence as u16 & SEQUENCE_MASK, expected), sequence);
            }
        }
    }
}
