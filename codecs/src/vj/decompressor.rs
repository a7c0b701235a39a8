use super::header::{Connection, FIXED_LEN, Saved, Segment};
use super::{Error, Kind, MAX_SLOTS, changes, room};
use crate::packet::{ipv4, protocol, set_u16};
use crate::usage::Usage;
use crate::{ContextInfo, Time};

/// The receiving half of a line (RFC 1144 §3.2.4).
pub struct Decompressor {
    limit: usize,
    /// Grows to hold the highest slot id that has been seen.
    slots: Vec<Option<Saved>>,
    in_use: usize,
    /// The slot of a packet without a slot id. `None` is the RFC's toss state.
    implied: Option<u8>,
}

impl Decompressor {
    /// A decompressor with 1 to 256 slots; other numbers are clamped.
    pub fn new(slots: usize) -> Self {
        Self { limit: slots.clamp(1, MAX_SLOTS), slots: Vec::new(), in_use: 0, implied: None }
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

    #[inline(always)]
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
            Some(Some(saved)) => restore(now, saved, mask, rest, bytes.len(), out),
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
            self.slots.resize_with(index + 1, || None);
        }
        let slot = &mut self.slots[index];
        let same =
            slot.as_ref().filter(|saved| Connection::of(&saved.fixed) == Connection::of(&segment.fixed));
        let usage = same.map_or(Usage::new(now), |saved| saved.usage);
        self.in_use += usize::from(slot.is_none());
        let saved = slot.insert(Saved::new(usage, &segment));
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
        self.in_use = 0;
    }

    /// The number of slots in use.
    pub fn len(&self) -> usize {
        self.in_use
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
        let was_in_use = self.slots.get_mut(id as usize).and_then(Option::take).is_some();
        self.in_use -= usize::from(was_in_use);
        was_in_use
    }
}

/// Brings the saved headers up to date, and writes them and the data.
#[inline(always)]
fn restore(
    now: Time,
    saved: &mut Saved,
    mask: u8,
    rest: &[u8],
    wire_len: usize,
    out: &mut [u8],
) -> Result<usize, Error> {
    let data = changes::apply(saved, mask, rest)?;
    let len = saved.len() + data.len();
    let (headers, place) = room(out, len)?.split_at_mut(saved.len());
    let total_len = u16::try_from(len).map_err(|_| Error::TooBig)?;
    saved.data_len = data.len() as u16;
    saved.usage.record(now, len, wire_len);
    match headers.try_into() {
        Ok::<&mut [u8; FIXED_LEN], _>(headers) => *headers = saved.fixed,
        Err(_) => write_with_options(saved, headers),
    }
    set_u16(headers, ipv4::TOTAL_LEN, total_len);
    let checksum = saved.ip_checksum(headers);
    headers[ipv4::CHECKSUM].copy_from_slice(&checksum);
    if !data.is_empty() {
        place.copy_from_slice(data);
    }
    Ok(len)
}

#[inline(never)]
fn write_with_options(saved: &Saved, mut out: &mut [u8]) {
    let ((ip, tcp), (ip_options, tcp_options)) = (saved.fixed.split_at(ipv4::HEADER_LEN), saved.options());
    for part in [ip, ip_options, tcp, tcp_options] {
        let (place, rest) = out.split_at_mut(part.len());
        place.copy_from_slice(part);
        out = rest;
    }
}
