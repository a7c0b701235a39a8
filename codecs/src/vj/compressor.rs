use super::header::{Saved, Segment};
use super::slots::{Slots, State};
use super::{Error, Kind, changes, room};
use crate::packet::ipv4;
use crate::{ContextInfo, Time};

/// The sending half of a line (RFC 1144 §3.2.3).
pub struct Compressor {
    slots: Slots,
    compress_slot_id: bool,
    /// The slot that the decompressor assumes when a packet names none.
    implied: Option<u8>,
}

impl Compressor {
    /// A compressor with 1 to 256 slots; other numbers are clamped.
    ///
    /// `compress_slot_id` leaves out a slot id that repeats, which is safe only if the decompressor learns
    /// of every damaged or lost packet.
    pub fn new(slots: usize, compress_slot_id: bool) -> Self {
        Self { slots: Slots::new(slots), compress_slot_id, implied: None }
    }

    /// Writes any IP packet to `out` as one of the three kinds, and returns that and its length.
    ///
    /// # Errors
    /// [`Error::TooBig`] if `out` is shorter than `packet`. Nothing grows.
    pub fn compress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Result<(Kind, usize), Error> {
        let out = room(out, packet.len())?;
        if let Some(segment) = Segment::without_options(packet)
            && segment.is_established()
            && let Some(len) = self.send_changes(now, segment, out)
        {
            return Ok((Kind::Compressed, len));
        }
        Ok(self.compress_any(now, packet, out))
    }

    #[inline(never)]
    pub(super) fn compress_any(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> (Kind, usize) {
        let segment = Segment::new(packet).filter(|segment| segment.is_established());
        if let Some(len) = segment.and_then(|segment| self.send_changes(now, segment, out)) {
            return (Kind::Compressed, len);
        }
        out.copy_from_slice(packet);
        let Some(segment) = segment else { return (Kind::Ip, packet.len()) };
        out[ipv4::PROTOCOL] = self.fill_slot(now, segment, packet.len());
        (Kind::Uncompressed, packet.len())
    }

    /// `out` is as long as the packet.
    #[inline(always)]
    fn send_changes(&mut self, now: Time, segment: Segment<'_>, out: &mut [u8]) -> Option<usize> {
        let (id, slot) = self.slots.find(segment.connection())?;
        if slot.state != State::Synchronized {
            return None;
        }
        let named = (self.implied != Some(id)).then_some(id);
        let header_len = changes::encode(&slot.saved, segment, named, out.first_chunk_mut()?)?;
        let len = header_len + segment.data.len();
        slot.saved.advance(segment);
        slot.saved.usage.record(now, out.len(), len);
        self.implied = self.compress_slot_id.then_some(id);
        out[header_len..len].copy_from_slice(segment.data);
        Some(len)
    }

    fn fill_slot(&mut self, now: Time, segment: Segment<'_>, len: usize) -> u8 {
        let id = if let Some((id, slot)) = self.slots.find(segment.connection()) {
            slot.state = State::Synchronized;
            slot.saved.replace(segment);
            slot.saved.usage.record(now, len, len);
            id
        } else {
            let mut saved = Saved::new(now, segment);
            saved.usage.record(now, len, len);
            self.slots.insert(saved)
        };
        self.implied = self.compress_slot_id.then_some(id);
        id
    }

    /// Sends the next segment of every connection uncompressed, for a decompressor that lost its slots.
    pub fn refresh_all(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.state = State::Refreshing);
    }

    /// The number of slots in use.
    pub fn len(&self) -> usize {
        self.slots.iter().count()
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
