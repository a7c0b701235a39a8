use super::header::{FIXED_LEN, Saved, Segment};
use super::{Error, Kind, MAX_SLOTS, changes, room};
use crate::packet::{checksum, ipv4, protocol, set_u16};
use crate::{ContextInfo, Time};

/// The receiving half of a line (RFC 1144 §3.2.4).
pub struct Decompressor {
    limit: usize,
    /// As long as the highest slot id seen requires.
    slots: Vec<Option<Saved>>,
    /// The slot of a packet that names none. `None` is the RFC's toss state.
    implied: Option<u8>,
}

impl Decompressor {
    /// A decompressor with 1 to 256 slots; other numbers are clamped.
    pub fn new(slots: usize) -> Self {
        Self { limit: slots.clamp(1, MAX_SLOTS), slots: Vec::new(), implied: None }
    }

    /// Restores a packet to `out`, and returns its length.
    ///
    /// # Errors
    /// A refused TCP packet starts the toss state, and empties its slot, which has now missed a change.
    #[inline]
    pub fn decompress(
        &mut self,
        now: Time,
        kind: Kind,
        bytes: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Error> {
        match kind {
            Kind::Compressed => self.apply_changes(now, bytes, out),
            Kind::Uncompressed => self.fill_slot(now, bytes, out).inspect_err(|_| {
                self.refuse(bytes.get(ipv4::PROTOCOL).copied());
            }),
            Kind::Ip => {
                room(out, bytes.len())?.copy_from_slice(bytes);
                Ok(bytes.len())
            }
        }
    }

    fn apply_changes(&mut self, now: Time, bytes: &[u8], out: &mut [u8]) -> Result<usize, Error> {
        let (mask, id, rest) = match *bytes {
            [mask, ref rest @ ..] if mask & changes::SLOT == 0 => {
                (mask, self.implied.ok_or(Error::Tossed)?, rest)
            }
            [mask, id, ref rest @ ..] => (mask, id, rest),
            _ => {
                self.toss();
                return Err(Error::Truncated);
            }
        };
        self.implied = Some(id);
        let restored = match self.slots.get_mut(usize::from(id)) {
            Some(Some(saved)) => changes::apply(saved, mask, rest).and_then(|data| {
                if saved.has_options() {
                    restore_with_options(now, saved, data, bytes.len(), out)
                } else {
                    restore(now, saved, (&[], &[]), data, bytes.len(), out)
                }
            }),
            _ if usize::from(id) < self.limit => Err(Error::EmptySlot),
            _ => Err(Error::UnknownSlot),
        };
        restored.inspect_err(|_| self.refuse(Some(id)))
    }

    fn fill_slot(&mut self, now: Time, bytes: &[u8], out: &mut [u8]) -> Result<usize, Error> {
        let packet = room(out, bytes.len())?;
        packet.copy_from_slice(bytes);
        let id = std::mem::replace(packet.get_mut(ipv4::PROTOCOL).ok_or(Error::BadHeader)?, protocol::TCP);
        let index = usize::from(id);
        if index >= self.limit {
            return Err(Error::UnknownSlot);
        }
        let segment = Segment::new(packet).ok_or(Error::BadHeader)?;
        if index >= self.slots.len() {
            self.slots.resize(index + 1, None);
        }
        let saved = match &mut self.slots[index] {
            Some(saved) if saved.connection() == segment.connection() => {
                saved.replace(segment);
                saved
            }
            slot => slot.insert(Saved::new(now, segment)),
        };
        saved.usage.record(now, bytes.len(), bytes.len());
        self.implied = Some(id);
        Ok(bytes.len())
    }

    #[cold]
    fn refuse(&mut self, id: Option<u8>) {
        self.toss();
        if let Some(id) = id {
            self.remove(id.into());
        }
    }

    /// Reports a damaged frame: compressed packets are refused until one names its slot (RFC 1144 §4.1).
    ///
    /// The connection that lost the frame then comes out wrong, for TCP's checksum to catch, until it is
    /// refreshed. Where that will not do, use [`Decompressor::forget_all`].
    pub fn toss(&mut self) {
        self.implied = None;
    }

    /// Empties every slot: compressed packets are refused until their own slot is filled again.
    pub fn forget_all(&mut self) {
        self.toss();
        self.slots.clear();
    }

    /// The number of slots in use.
    pub fn len(&self) -> usize {
        self.slots.iter().flatten().count()
    }

    /// Whether no slot is in use.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The slots in use, in order of id, starting at `from`.
    pub fn contexts(&self, from: u32) -> impl Iterator<Item = ContextInfo> {
        let slots = self.slots.iter().enumerate().skip(from as usize);
        slots.filter_map(|(id, slot)| Some(slot.as_ref()?.describe(id, "synchronized")))
    }

    /// Empties a slot, and says whether it was in use.
    pub fn remove(&mut self, id: u32) -> bool {
        self.slots.get_mut(id as usize).and_then(Option::take).is_some()
    }
}

#[inline(never)]
fn restore_with_options(
    now: Time,
    saved: &mut Saved,
    data: &[u8],
    wire_len: usize,
    out: &mut [u8],
) -> Result<usize, Error> {
    let copy = saved.clone();
    restore(now, saved, copy.options(), data, wire_len, out)
}

/// Writes the saved headers, with a fresh length and checksum, and then `data`.
#[inline(always)]
fn restore(
    now: Time,
    saved: &mut Saved,
    (ip_options, tcp_options): (&[u8], &[u8]),
    data: &[u8],
    wire_len: usize,
    out: &mut [u8],
) -> Result<usize, Error> {
    let len = FIXED_LEN + ip_options.len() + tcp_options.len() + data.len();
    let mut out = room(out, len)?;
    set_u16(&mut saved.ip, ipv4::TOTAL_LEN, u16::try_from(len).map_err(|_| Error::TooBig)?);
    set_u16(&mut saved.ip, ipv4::CHECKSUM, 0);
    let sum = checksum::Sum::default().bytes(&saved.ip).bytes(ip_options).finish();
    set_u16(&mut saved.ip, ipv4::CHECKSUM, sum);
    saved.data_len = data.len() as u16;
    saved.usage.record(now, len, wire_len);
    let mut put = |part: &[u8]| {
        let (place, rest) = std::mem::take(&mut out).split_at_mut(part.len());
        place.copy_from_slice(part);
        out = rest;
    };
    put(&saved.ip);
    put(ip_options);
    put(&saved.tcp);
    put(tcp_options);
    put(data);
    Ok(len)
}
