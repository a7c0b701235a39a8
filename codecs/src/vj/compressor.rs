use super::header::{Connection, FIXED_LEN, Saved, Segment, URGENT_POINTER};
use super::slots::{Slot, Slots, State};
use super::{Error, Kind, changes, room};
use crate::packet::{get, get_u16, ipv4, tcp};
use crate::usage::Usage;
use crate::{ContextInfo, Time};

/// The sending half of a line (RFC 1144 §3.2.3).
pub struct Compressor {
    slots: Slots,
    naming: Naming,
}

/// Decides which packets include their slot id.
struct Naming {
    is_optional: bool,
    /// The slot that the decompressor assumes.
    last: u8,
}

impl Naming {
    #[inline(always)]
    fn next(&mut self, id: u8) -> Option<u8> {
        (std::mem::replace(&mut self.last, id) != id || !self.is_optional).then_some(id)
    }
}

impl Compressor {
    /// A compressor with 1 to 256 slots; other numbers are clamped.
    ///
    /// `compress_slot_id` leaves out a slot id that repeats, which is safe only if the decompressor learns
    /// of every damaged or lost packet.
    pub fn new(slots: usize, compress_slot_id: bool) -> Self {
        Self { slots: Slots::new(slots), naming: Naming { is_optional: compress_slot_id, last: 0 } }
    }

    /// Writes any IP packet to `out` as one of the three kinds, and returns that and its length.
    ///
    /// # Errors
    /// [`Error::TooBig`] if `out` is shorter than `packet`. Nothing grows.
    #[inline]
    pub fn compress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Result<(Kind, usize), Error> {
        let out = room(out, packet.len())?;
        Ok(match self.compress_steady(now, packet, out) {
            Some(len) => (Kind::Compressed, len),
            None => self.compress_any(now, packet, out),
        })
    }

    /// The fast path. A segment that matches a steady slot is valid, and needs no parsing. `out` has the segment's
    /// length.
    #[inline(always)]
    fn compress_steady(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Option<usize> {
        let (next, data) = packet.split_first_chunk::<FIXED_LEN>()?;
        let (id, Slot { saved, .. }) =
            self.slots.find(Connection::of(next), |Slot { saved, state, .. }| {
                *state == State::Steady
                    && saved.has_constants_of(next, tcp::PSH)
                    && get_u16(&saved.fixed, URGENT_POINTER) == get_u16(next, URGENT_POINTER)
                    && usize::from(get_u16(next, ipv4::TOTAL_LEN)) == packet.len()
                    && saved.ip_checksum(next) == get(next, ipv4::CHECKSUM)
            })?;
        // If the changes cannot be encoded, the segment goes uncompressed, which names its slot too.
        let named = self.naming.next(id);
        let header_len =
            changes::encode(saved, next, !data.is_empty(), false, named, out.first_chunk_mut()?)?;
        let len = header_len + data.len();
        (saved.fixed, saved.data_len) = (*next, data.len() as u16);
        saved.usage.record(now, FIXED_LEN, header_len);
        if !data.is_empty() {
            out[header_len..len].copy_from_slice(data);
        }
        Some(len)
    }

    #[inline(never)]
    pub(super) fn compress_any(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> (Kind, usize) {
        let Some(segment) = Segment::new(packet).filter(Segment::is_established) else {
            out.copy_from_slice(packet);
            return (Kind::Ip, packet.len());
        };
        let (id, header_len) = match self.slots.find(Connection::of(&segment.fixed), |_| true) {
            Some((id, slot)) => {
                let header_len = encode_any(slot, &segment, self.naming.next(id), out);
                let len = header_len.map_or(packet.len(), |header_len| header_len + segment.data.len());
                slot.saved = Saved::new(slot.saved.usage, &segment);
                slot.state = State::after(&slot.saved);
                slot.saved.usage.record(now, packet.len(), len);
                (id, header_len)
            }
            None => {
                let mut usage = Usage::new(now);
                usage.record(now, packet.len(), packet.len());
                (self.slots.insert(Saved::new(usage, &segment)), None)
            }
        };
        self.naming.last = id;
        if let Some(header_len) = header_len {
            out[header_len..][..segment.data.len()].copy_from_slice(segment.data);
            return (Kind::Compressed, header_len + segment.data.len());
        }
        out.copy_from_slice(packet);
        out[ipv4::PROTOCOL] = id;
        (Kind::Uncompressed, packet.len())
    }

    /// Sends the next segment of every connection uncompressed, for a decompressor that lost its slots.
    pub fn refresh_all(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.state = State::Refreshing);
    }

    /// The number of slots in use.
    pub fn len(&self) -> usize {
        self.slots.in_use()
    }

    /// Whether no slot is in use.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The slots in use, in order of id, starting at `from`.
    pub fn contexts(&self, from: u32) -> impl Iterator<Item = ContextInfo> {
        self.slots.iter().filter(move |(id, _)| *id >= from as usize).map(|(id, slot)| {
            slot.saved
                .describe(id, if slot.state == State::Refreshing { "refreshing" } else { "synchronized" })
        })
    }

    /// Frees a slot, and says whether it was in use.
    pub fn remove(&mut self, id: u32) -> bool {
        self.slots.remove(id as usize)
    }
}

fn encode_any(
    Slot { saved, state, .. }: &Slot,
    next: &Segment<'_>,
    named: Option<u8>,
    out: &mut [u8],
) -> Option<usize> {
    let is_comparable = *state != State::Refreshing
        && saved.has_constants_of(&next.fixed, tcp::PSH | tcp::URG)
        && saved.options() == next.options;
    let out = out.first_chunk_mut().filter(|_| is_comparable)?;
    changes::encode(saved, &next.fixed, !next.data.is_empty(), true, named, out)
}
