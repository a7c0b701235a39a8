//! Fills the frames of one lane, and sends them.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use slimwire_codecs::packet::Ip;
use slimwire_codecs::{Time, rohc};

use super::control::Control;
use super::frame::{self, FULL_LEN, Id, LONG_HEADER_LEN, SHORT_OVERHEAD};
use super::pieces;
use super::subframe::{self, MAX_HEADER_LEN, Shape};
use crate::codec_set::Compressed;
use crate::trunk::digests::{Digests, MAX_PACKETS, MAX_PLAIN_LEN};
use crate::trunk::outer::HEADROOM;
use crate::trunk::wire::{MIN_PIECE, NoPath, Wire, copy_parts};
use crate::trunk::{crc, ecn};
use crate::{Event, Output, wire_len};

/// Where the first subframe's content starts. All the headers before it are written last, backwards, since only
/// then is it known whether the frame is short or long.
const START: usize = HEADROOM + LONG_HEADER_LEN + FULL_LEN + MAX_HEADER_LEN;
/// Room past a full frame, so that a small packet can be compressed in place before it is known to fit.
const SLACK: usize = 256;
/// A frame has the whole session and sequence number after this many without, if it has room for them.
const FULL_INTERVAL: u8 = 64;
/// So do this many at the start of a session, in case some are lost.
const FULL_FRAMES_AT_START: u8 = 4;
const EXPECTED_AT_START: u32 = 1024;
/// A frame with less room than this leaves at once, since no packet would fit.
const MIN_ROOM: usize = 4;

pub(in crate::trunk) struct Bundler {
    pub(in crate::trunk) wire: Wire,
    pub(in crate::trunk) digests: Digests,
    pub(in crate::trunk) control: Control,
    /// On a keyed link: where to say which frame is being sent, since its tag must cover that.
    pub(in crate::trunk) published_id: Option<Arc<AtomicU64>>,
    /// The frame being filled, or the next.
    id: Id,
    frames_since_full: u8,
    full_frames_owed: u8,
    /// It grows to the path's MTU at first use.
    buffer: Vec<u8>,
    /// Whether a packet has been sent since [`Self::free_unused_buffer`] was last called.
    has_carried_data: bool,
    open: Open,
}

/// The frame being filled. There is none while `limit` is zero.
struct Open {
    source: IpAddr,
    deadline: Time,
    end: usize,
    /// How far the subframes of a long frame may reach, and how far the packet of a short frame.
    limit: usize,
    short_limit: usize,
    /// The first subframe, and its packet's CRC-32C if a short frame would need that.
    first: Option<(Shape, u32)>,
    last: Shape,
    /// Where the header of the current run is, or zero.
    run: usize,
    ecn: u8,
    /// A split packet counts with its first piece only. The far end sees the loss of any other.
    packets: usize,
    has_piece: bool,
    plain_len: usize,
}

impl Open {
    const NONE: Self = Self {
        source: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        deadline: Time::NEVER,
        end: START,
        limit: 0,
        short_limit: 0,
        first: None,
        last: Shape::START,
        run: 0,
        ecn: ecn::NOT_ECT,
        packets: 0,
        has_piece: false,
        plain_len: 0,
    };

    #[inline]
    fn has_data(&self) -> bool {
        self.packets > 0 || self.has_piece
    }

    #[inline(always)]
    fn note_ecn(&mut self, plain: &[u8]) {
        if !self.has_data() {
            self.ecn = ecn::of(plain);
        } else if self.ecn != ecn::NOT_ECT {
            self.ecn = ecn::combine(self.ecn, ecn::of(plain));
        }
    }
}

impl Bundler {
    pub(in crate::trunk) fn new(wire: Wire, lane: u8, control: Control) -> Self {
        let (id, digests) = (Id { session: 0, lane, sequence: 0 }, Digests::new());
        Self {
            wire,
            digests,
            control,
            published_id: None,
            id,
            frames_since_full: 0,
            full_frames_owed: 0,
            buffer: Vec::new(),
            has_carried_data: false,
            open: Open::NONE,
        }
    }

    /// Starts a session, or resumes one that the far end may have forgotten. No frame may be open.
    pub(in crate::trunk) fn restart(&mut self, session: u16) {
        // A receiver expects a low number, and so can do without being told one.
        let is_expected = self.id.sequence < EXPECTED_AT_START && !self.control.is_one_way();
        self.id.session = session;
        self.full_frames_owed = if is_expected { 1 } else { FULL_FRAMES_AT_START };
        self.frames_since_full = if is_expected { 0 } else { FULL_INTERVAL };
        self.control.restart();
    }

    /// The sequence number of the frame that the next subframe will start in, unless it is full.
    #[inline]
    pub(in crate::trunk) fn sequence(&self) -> u32 {
        self.id.sequence
    }

    #[inline]
    pub(in crate::trunk) fn is_open(&self) -> bool {
        self.open.limit > 0
    }

    /// The room in the open frame for the content of one more subframe.
    #[inline]
    pub(in crate::trunk) fn room(&self) -> usize {
        self.open.limit.saturating_sub(self.open.end + MAX_HEADER_LEN)
    }

    #[inline]
    pub(in crate::trunk) fn deadline(&self) -> Time {
        self.open.deadline.min(self.control.deadline())
    }

    /// About how many bytes the open frame would take on the wire.
    pub(in crate::trunk) fn pending_len(&self) -> usize {
        if self.is_open() { self.wire.outer.len() + SHORT_OVERHEAD + self.open.end - START } else { 0 }
    }

    /// The longest subframe that no lane splits, on a path with this MTU.
    pub(in crate::trunk) fn capacity(&self, path_mtu: usize) -> usize {
        self.wire.frame_len(path_mtu) - LONG_HEADER_LEN - FULL_LEN - MAX_HEADER_LEN - 2 * crc::LEN
    }

    /// Where a packet of this length can be compressed in place, if a frame is open and the buffer has room.
    #[inline(always)]
    pub(in crate::trunk) fn place_for(&mut self, plain_len: usize) -> Option<&mut [u8]> {
        let place = self.buffer.get_mut(self.open.end..).filter(|_| self.open.limit > 0)?;
        (place.len() >= plain_len + rohc::MAX_EXPANSION).then_some(place)
    }

    /// Keeps a packet that was compressed [in place](Self::place_for), and says whether it fits the open frame.
    #[inline(always)]
    pub(in crate::trunk) fn keep(
        &mut self,
        now: Time,
        compressed: Compressed,
        plain: &[u8],
        out: &mut dyn Output,
    ) -> bool {
        let (open, len) = (&mut self.open, compressed.len);
        let shape = Shape { kind: subframe::kind(compressed.form), len: len as u16 };
        if open.end + len + MAX_HEADER_LEN > open.limit && !self.fits_alone(shape.kind, len) {
            return false;
        }
        self.append(shape);
        if compressed.has_rohc {
            self.digests.add(plain);
        }
        let open = &mut self.open;
        if open.packets == 0
            && let Some((first, digest)) = &mut open.first
            && frame::is_guarded(first.kind)
        {
            *digest = if compressed.has_rohc { self.digests.first() } else { crc::of(plain) };
        }
        open.note_ecn(plain);
        open.packets += 1;
        open.plain_len += plain.len();
        // One place is kept for a split packet that ends in this frame.
        if open.end + MIN_ROOM > open.limit
            || open.packets == MAX_PACKETS - 1
            || open.plain_len >= MAX_PLAIN_LEN
        {
            self.flush(now, out);
        }
        true
    }

    /// The fast path. While the open frame [has a run](Self::has_run), and packets of one length compress to the
    /// length of its subframes, this adds them as [`keep`](Self::keep) would. But it updates the frame only once.
    ///
    /// `compress` writes a ROHC packet to its place and gives its length, or declines. The result is the number of
    /// packets added, and the length of the next one if it has been compressed in place but ends the run.
    #[inline(always)]
    pub(in crate::trunk) fn extend_run(
        &mut self,
        packets: &[Ip<'_>],
        plain_len: usize,
        mut compress: impl FnMut(&[u8], &mut [u8]) -> Option<usize>,
    ) -> (usize, Option<usize>) {
        let (len, places) = (self.run_len(), self.places_in_run(plain_len).min(packets.len()));
        let (mut rest, mut place, mut odd_len) =
            (&packets[..places], &mut self.buffer[self.open.end..], None);
        while let [packet, others @ ..] = rest
            && packet.bytes().len() == plain_len
            && let Some(new_len) = compress(packet.bytes(), place)
        {
            if new_len != len {
                odd_len = Some(new_len);
                break;
            }
            (rest, place) = (others, &mut place[len..]);
        }
        let (taken, open) = (places - rest.len(), &mut self.open);
        self.digests.add_all(plain_len, packets[..taken].iter().map(|packet| packet.bytes()));
        self.buffer[open.run] += taken as u8;
        open.end += taken * len;
        open.packets += taken;
        open.plain_len += taken * plain_len;
        (taken, odd_len)
    }

    /// The length of the last subframe.
    #[inline]
    pub(in crate::trunk) fn run_len(&self) -> usize {
        self.open.last.len.into()
    }

    /// Whether the open frame ends with a run of ROHC subframes, and has an ECN field that no packet can change.
    #[inline(always)]
    pub(in crate::trunk) fn has_run(&self) -> bool {
        self.open.run > 0 && self.open.last.kind == subframe::ROHC && self.open.ecn == ecn::NOT_ECT
    }

    /// How many more subframes that run can take, short of any limit that ends the run or the frame.
    #[inline]
    fn places_in_run(&self, plain_len: usize) -> usize {
        let open = &self.open;
        let by_room = open.limit.saturating_sub(open.end + MIN_ROOM).checked_div(open.last.len.into());
        by_room
            .filter(|_| self.has_run())
            .unwrap_or(0)
            .min((subframe::WITH_LENGTH - 1).saturating_sub(self.buffer[open.run]).into())
            .min((MAX_PACKETS - 2).saturating_sub(open.packets))
            .min((MAX_PLAIN_LEN - 1).saturating_sub(open.plain_len) / plain_len.max(1))
    }

    /// Starts to load the memory that a small packet and its frame's headers will take.
    #[inline]
    pub(in crate::trunk) fn prefetch(&self) {
        self.buffer.get(self.open.end - 48..self.open.end + 48).inspect(|bytes| crate::prefetch(*bytes));
        self.digests.prefetch();
    }

    /// Whether [`add_packet`](Self::add_packet) would put this packet in the open frame, whole.
    pub(in crate::trunk) fn has_room_for(&self, Compressed { form, len, .. }: Compressed) -> bool {
        len.max(1) <= self.room() || self.fits_alone(subframe::kind(form), len)
    }

    /// Whether the open frame has no subframe yet.
    pub(in crate::trunk) fn is_empty(&self) -> bool {
        self.open.first.is_none()
    }

    /// The bytes that were compressed in place and did not fit.
    pub(in crate::trunk) fn rejected(&self, len: usize) -> &[u8] {
        &self.buffer[self.open.end..][..len]
    }

    /// Adds a packet that was compressed elsewhere, split over several frames if none could hold it.
    pub(in crate::trunk) fn add_packet(
        &mut self,
        now: Time,
        compressed: Compressed,
        content: &[u8],
        plain: &[u8],
        out: &mut dyn Output,
    ) -> Result<(), NoPath> {
        let (kind, len) = (subframe::kind(compressed.form), content.len());
        self.begin(now, out)?;
        if len.max(1) > self.room() && self.open.first.is_some() && self.fits_empty_frame(kind, len) {
            self.flush(now, out);
            self.begin(now, out)?;
        }
        if self.has_room_for(compressed) {
            self.buffer[self.open.end..][..len].copy_from_slice(content);
            self.keep(now, compressed, plain, out);
            return Ok(());
        }
        self.add_pieces(now, [&[kind], content, &crc::of(plain).to_be_bytes()], plain, out)
    }

    /// Adds a short subframe that carries no packet.
    pub(in crate::trunk) fn add_control(
        &mut self,
        now: Time,
        kind: u8,
        content: &[u8],
        out: &mut dyn Output,
    ) -> Result<(), NoPath> {
        if self.room() < content.len().max(1) {
            self.flush(now, out);
            self.begin(now, out)?;
        }
        self.append_if_room(kind, content);
        Ok(())
    }

    /// Sends what is due.
    pub(in crate::trunk) fn wake(&mut self, now: Time, out: &mut dyn Output) {
        self.control.wake(now);
        if self.open.deadline <= now || self.control.is_overdue(now) {
            self.flush(now, out);
        }
        if self.control.is_overdue(now) {
            // Having no path is the link's state, not a drop.
            if out.path(self.wire.outer.destination.ip()).is_some() && self.begin(now, out).is_ok() {
                self.seal(now, out);
            }
            self.control.cancel_messages();
        }
    }

    /// Opens a frame, unless one is open.
    #[inline(always)]
    pub(in crate::trunk) fn begin(&mut self, now: Time, out: &mut dyn Output) -> Result<(), NoPath> {
        if self.is_open() { Ok(()) } else { self.open_frame(now, out) }
    }

    #[inline(never)]
    fn open_frame(&mut self, now: Time, out: &mut dyn Output) -> Result<(), NoPath> {
        let path = self.wire.path(out)?;
        let frame_len = self.wire.frame_len(path.mtu);
        let groups = frame::groups_for(self.wire.affordable_groups(self.digests.groups_wanted(), path.mtu));
        self.digests.begin(groups);
        if self.buffer.len() < START + frame_len + SLACK {
            self.buffer.resize(START + frame_len + SLACK, 0);
        }
        let headers = LONG_HEADER_LEN + if self.wants_full() { FULL_LEN } else { 0 } + MAX_HEADER_LEN;
        self.open = Open {
            source: path.source,
            deadline: now + self.wire.hold,
            limit: START + frame_len - headers - (groups + 1) * crc::LEN,
            short_limit: START + frame_len - SHORT_OVERHEAD,
            ..Open::NONE
        };
        Ok(())
    }

    /// Sends the open frame, if there is one.
    #[inline(never)]
    pub(in crate::trunk) fn flush(&mut self, now: Time, out: &mut dyn Output) {
        if self.is_open() {
            self.seal(now, out);
        }
    }

    /// Sends a frame with no packet, if full-size packets have long left no room for the whole sequence number.
    #[inline]
    pub(in crate::trunk) fn resynchronise(&mut self, now: Time, out: &mut dyn Output) {
        let is_overdue = self.frames_since_full
            >= if self.full_frames_owed == FULL_FRAMES_AT_START && !self.control.is_one_way() {
                FULL_INTERVAL
            } else {
                u8::MAX
            };
        if is_overdue && !self.is_open() && self.begin(now, out).is_ok() {
            self.seal(now, out);
        }
    }

    fn seal(&mut self, now: Time, out: &mut dyn Output) {
        if self.open.has_data() {
            self.control.note_data(now, self.open.plain_len);
            self.has_carried_data = true;
        }
        while let Some(message) = self.control.next_message(now, self.room(), self.id.sequence) {
            self.append_if_room(message.kind, message.content());
        }
        let (open, is_full) = (std::mem::replace(&mut self.open, Open::NONE), self.wants_full());
        let (first, digest) = open.first.unwrap_or((Shape::START, 0));
        let is_alone = open.packets == 1 && open.end == START + usize::from(first.len);
        let is_short =
            is_alone && frame::may_be_short(self.id.lane, first.kind) && (!is_full || open.end > open.limit);
        let [start, end] = if is_short {
            frame::seal_short(self.id, first.kind, digest, &mut self.buffer, [START, open.end])
        } else {
            let (header, len) =
                if open.first.is_some() { first.header(Shape::START) } else { Default::default() };
            self.buffer[START - len..START].copy_from_slice(&header[..len]);
            frame::seal_long(self.id, is_full, &self.digests, &mut self.buffer, [START - len, open.end])
        };
        self.frames_since_full =
            if is_full && !is_short { 0 } else { self.frames_since_full.saturating_add(1) };
        self.full_frames_owed = self.full_frames_owed.saturating_sub((!is_short).into());
        if open.has_data() {
            out.counters().event(Event::BundledBytes, (open.end - START) as u64);
            out.counters().event(Event::BundlesSent, 1);
        }
        let buffer = &mut self.buffer[start - HEADROOM..end];
        let packet = self.wire.outer.wrap(open.source, open.ecn, self.id.sequence as u16, buffer);
        self.control.note_frame(self.id.sequence, wire_len(packet));
        self.published_id.iter().for_each(|id| id.store(self.id.implied(), Relaxed));
        Wire::transmit(packet, open.has_data().then_some(open.packets), out);
        self.id.sequence = self.id.sequence.wrapping_add(1);
    }

    /// Frees the buffer if it has lately held only control messages, as on most of a hub's lanes.
    pub(in crate::trunk) fn free_unused_buffer(&mut self) {
        if !std::mem::take(&mut self.has_carried_data) && !self.is_open() {
            self.buffer = Vec::new();
        }
    }

    pub(in crate::trunk) fn make_next_frame_full(&mut self) {
        self.frames_since_full = FULL_INTERVAL;
    }

    #[inline]
    fn wants_full(&self) -> bool {
        self.frames_since_full >= FULL_INTERVAL || self.full_frames_owed > 0
    }

    /// Whether the open frame is empty, and could hold this subframe and nothing else.
    #[inline]
    fn fits_alone(&self, kind: u8, len: usize) -> bool {
        self.open.first.is_none() && self.fits_empty_frame(kind, len)
    }

    #[inline]
    fn fits_empty_frame(&self, kind: u8, len: usize) -> bool {
        START + len
            <= if frame::may_be_short(self.id.lane, kind) { self.open.short_limit } else { self.open.limit }
    }

    fn append_if_room(&mut self, kind: u8, content: &[u8]) {
        if self.room() >= content.len().max(1) {
            self.buffer[self.open.end..][..content.len()].copy_from_slice(content);
            self.append(Shape { kind, len: content.len() as u16 });
        }
    }

    /// Makes a subframe of the content that lies at the end of the open frame.
    #[inline(always)]
    fn append(&mut self, shape: Shape) {
        let (open, len) = (&mut self.open, usize::from(shape.len));
        if shape == open.last && open.run > 0 && self.buffer[open.run] < subframe::WITH_LENGTH - 1 {
            self.buffer[open.run] += 1;
        } else if open.first.is_none() {
            (open.first, open.last) = (Some((shape, 0)), shape);
        } else {
            let (header, header_len) = shape.header(std::mem::replace(&mut open.last, shape));
            self.buffer.copy_within(open.end..open.end + len, open.end + header_len);
            self.buffer[open.end..][..header_len].copy_from_slice(&header[..header_len]);
            open.run = if header[0] == subframe::RUN { open.end } else { 0 };
            open.end += header_len;
        }
        open.end += len;
    }

    /// Cuts `parts` across as many consecutive frames as they need. The last stays open for what follows.
    fn add_pieces(
        &mut self,
        now: Time,
        mut parts: [&[u8]; 3],
        plain: &[u8],
        out: &mut dyn Output,
    ) -> Result<(), NoPath> {
        out.counters().event(Event::PacketsSplit, 1);
        self.control.note_split(now);
        if self.room() <= MIN_PIECE {
            self.flush(now, out);
        }
        let mut left: usize = parts.iter().map(|part| part.len()).sum();
        for index in 0.. {
            self.begin(now, out)?;
            let len = left.min(self.room() - pieces::HEADER_LEN);
            left -= len;
            let (header, place) = self.buffer[self.open.end..].split_at_mut(pieces::HEADER_LEN);
            header.copy_from_slice(&pieces::header(index, left == 0));
            copy_parts(&mut parts, &mut place[..len]);
            self.append(Shape { kind: subframe::PIECE, len: (pieces::HEADER_LEN + len) as u16 });
            self.open.note_ecn(plain);
            self.open.has_piece = true;
            self.open.packets += usize::from(index == 0);
            if left == 0 {
                break;
            }
            self.flush(now, out);
        }
        self.control.add_credit(plain.len());
        Ok(())
    }
}
