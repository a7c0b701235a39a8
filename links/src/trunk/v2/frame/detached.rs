//! Takes the frame CRC off a frame and puts it back, for a keyed link, whose tag does the same job.

use super::*;

/// The part of a frame that a keyed link sends in the clear.
#[derive(Clone, Copy)]
pub(in crate::trunk) struct Header<'a> {
    pub(in crate::trunk) bytes: &'a [u8],
    pub(in crate::trunk) lane: u8,
    /// The low bits of the sequence number.
    pub(in crate::trunk) low_bits: u16,
    is_guarded: bool,
}

impl<'a> Header<'a> {
    pub(in crate::trunk) const MAX_LEN: usize = LONG_HEADER_LEN + FULL_LEN;
    /// [`restore_check`](Self::restore_check) adds at most this much.
    pub(in crate::trunk) const MAX_CHECK_LEN: usize = crc::LEN;

    #[inline]
    pub(in crate::trunk) fn read(frame: &'a [u8]) -> Option<Self> {
        let &[first, second, third] = frame.first_chunk()?;
        let is_short = first >= SHORT;
        let bits = u16::from_be_bytes(if is_short { [first, second] } else { [second, third] });
        let len = match () {
            () if is_short => SHORT_HEADER_LEN,
            () if bits & FULL == 0 => LONG_HEADER_LEN,
            () => Self::MAX_LEN,
        };
        Some(Self {
            bytes: frame.get(..len)?,
            lane: lane(first)?,
            low_bits: bits & SEQUENCE_MASK,
            is_guarded: is_short && is_guarded((first >> SHORT_KIND_SHIFT) % SHORT_KINDS),
        })
    }

    /// Whether it has the session and the whole sequence number, so that a receiver can recover from an outage.
    #[inline]
    pub(in crate::trunk) fn is_full(&self) -> bool {
        self.bytes.len() == Self::MAX_LEN
    }

    /// Which frame this is. `session` and `expected` stand in for what the header leaves out.
    #[inline]
    pub(in crate::trunk) fn id(&self, session: Option<u16>, expected: u32) -> Option<Id> {
        let (session, sequence) = match *self.bytes {
            [_, _, _, a, b, c, d, e] => (
                u16::from_be_bytes([a, b]),
                u32::from_be_bytes([0, c, d, e]) << SEQUENCE_BITS | u32::from(self.low_bits),
            ),
            _ => (session?, expand(self.low_bits, expected)),
        };
        Some(Id { session, lane: self.lane, sequence })
    }

    /// What follows the header in `frame`, without the check; and the digest that was merged into the check, if any.
    #[inline]
    pub(in crate::trunk) fn remove_check<'f>(
        &self,
        id: Id,
        frame: &'f [u8],
    ) -> Option<(&'f [u8], Option<[u8; crc::LEN]>)> {
        let (covered, check) = frame.split_last_chunk()?;
        let covered = &covered[..covered.len().checked_sub(self.is_guarded.into())?];
        let digest = self
            .is_guarded
            .then(|| (u32::from_be_bytes(*check) ^ id.crc(covered)).rotate_right(1).to_be_bytes());
        Some((covered.get(self.bytes.len()..)?, digest))
    }

    /// Undoes [`remove_check`](Self::remove_check) on the frame in `buffer[..len]`, and returns its new length.
    #[inline]
    pub(in crate::trunk) fn restore_check(&self, id: Id, buffer: &mut [u8], len: usize) -> Option<usize> {
        if !self.is_guarded {
            let check = id.crc(&buffer[..len]);
            buffer[len..][..crc::LEN].copy_from_slice(&check.to_be_bytes());
            return Some(len + crc::LEN);
        }
        let (covered, digest) =
            buffer[..len].split_last_chunk().filter(|(it, _)| it.len() >= self.bytes.len())?;
        let (end, crc) = (covered.len(), id.crc(covered));
        let check = crc ^ u32::from_be_bytes(*digest).rotate_left(1);
        buffer[end] = crc as u8;
        buffer[end + 1..][..crc::LEN].copy_from_slice(&check.to_be_bytes());
        Some(len + 1)
    }
}

impl Id {
    /// The session and the sequence number, which are checked but mostly not sent.
    #[inline]
    pub(in crate::trunk) fn implied(self) -> u64 {
        u64::from(self.session) << 32 | u64::from(self.sequence)
    }

    #[inline]
    pub(in crate::trunk) fn from_implied(lane: u8, implied: u64) -> Self {
        Self { session: (implied >> 32) as u16, lane, sequence: implied as u32 }
    }
}
