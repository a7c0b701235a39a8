//! Fills the bundles of one lane, and sends them.

use std::net::IpAddr;

use slimwire_codecs::Time;

use super::frame::{self, FIRST_PIECE, HEADER_LEN, Header, LAST_PIECE, MAX_SUBFRAME_OVERHEAD, protocol};
use crate::codec_set::Compressed;
use crate::trunk::crc;
use crate::trunk::digests::{Digests, MAX_PACKETS, MAX_PLAIN_LEN};
use crate::trunk::ecn::NOT_ECT;
use crate::trunk::outer::HEADROOM;
use crate::trunk::wire::{MIN_PIECE, NoPath, Wire, copy_parts};
use crate::{Event, Output};

const START: usize = HEADROOM + HEADER_LEN;
/// The longest bundle that every release takes on its fast path.
const MAX_IPV4_MTU: usize = 1778;
/// IPv6 routers do not fragment, and this framing does not probe the path.
const SAFE_IPV6_MTU: usize = 1280;

pub(in crate::trunk) struct Bundler {
    pub(in crate::trunk) wire: Wire,
    /// The header of the bundle being filled.
    header: Header,
    pub(in crate::trunk) digests: Digests,
    /// It grows to the path's MTU at first use.
    buffer: Vec<u8>,
    open: Option<Open>,
}

/// The bundle being filled.
struct Open {
    source: IpAddr,
    deadline: Time,
    end: usize,
    /// How far subframes may reach, leaving room for the check.
    limit: usize,
    last_protocol: Option<u8>,
    packets: usize,
    plain_len: usize,
    has_piece: bool,
    /// A split packet counts as lost here only with its first piece. The far end sees the loss of any other.
    has_first_piece: bool,
}

impl Bundler {
    pub(in crate::trunk) fn new(wire: Wire, header: Header) -> Self {
        Self { wire, header, digests: Digests::new(), buffer: Vec::new(), open: None }
    }

    /// The sequence number of the bundle that the next subframe will start in, unless it is full.
    pub(in crate::trunk) fn sequence(&self) -> u32 {
        self.header.sequence
    }

    /// The room in the open bundle for the content of one more subframe.
    pub(in crate::trunk) fn room(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.limit.saturating_sub(open.end + MAX_SUBFRAME_OVERHEAD))
    }

    #[inline]
    pub(in crate::trunk) fn deadline(&self) -> Time {
        self.open.as_ref().map_or(Time::NEVER, |open| open.deadline)
    }

    /// About how many bytes the open bundle would take on the wire.
    pub(in crate::trunk) fn pending_len(&self) -> usize {
        self.open.as_ref().map_or(0, |open| self.wire.outer.len() + open.end - HEADROOM + 2 + 2 * crc::LEN)
    }

    /// The longest subframe that is not split, on a path with this MTU.
    pub(in crate::trunk) fn capacity(&self, path_mtu: usize) -> usize {
        self.limit(path_mtu, 1) - START - MAX_SUBFRAME_OVERHEAD
    }

    fn limit(&self, path_mtu: usize, groups: usize) -> usize {
        let most = if self.wire.outer.destination.is_ipv4() { MAX_IPV4_MTU } else { SAFE_IPV6_MTU };
        HEADROOM + self.wire.frame_len(path_mtu.min(most)) - MAX_SUBFRAME_OVERHEAD - (groups + 1) * crc::LEN
    }

    /// Adds the subframe that carries `plain`, split over several bundles if none could hold it.
    pub(in crate::trunk) fn add_packet(
        &mut self,
        now: Time,
        compressed: Compressed,
        content: &[u8],
        plain: &[u8],
        out: &mut dyn Output,
    ) -> Result<(), NoPath> {
        let protocol = compressed.form.ppp_protocol(content);
        if !self.make_room(now, content.len(), out)? {
            return self.add_pieces(now, [&[protocol], content, &crc::of(plain).to_be_bytes()], out);
        }
        self.append(protocol, content.len()).copy_from_slice(content);
        if compressed.has_rohc {
            self.digests.add(plain);
        }
        let Some(open) = &mut self.open else { return Ok(()) };
        open.packets += 1;
        open.plain_len += plain.len();
        // One place is kept for a split packet that ends in this bundle.
        if open.packets == MAX_PACKETS - 1 || open.plain_len >= MAX_PLAIN_LEN {
            self.flush(out);
        }
        Ok(())
    }

    /// Adds a short subframe that carries no packet.
    pub(in crate::trunk) fn add_control(
        &mut self,
        now: Time,
        protocol: u8,
        content: &[u8],
        out: &mut dyn Output,
    ) -> Result<(), NoPath> {
        if self.make_room(now, content.len(), out)? {
            self.append(protocol, content.len()).copy_from_slice(content);
        }
        Ok(())
    }

    /// Sends the open bundle, if there is one.
    pub(in crate::trunk) fn flush(&mut self, out: &mut dyn Output) {
        let Some(open) = self.open.take() else { return };
        out.counters().event(Event::BundledBytes, (open.end - START) as u64);
        out.counters().event(Event::BundlesSent, 1);
        let len =
            frame::seal(self.header, Some(&self.digests), &mut self.buffer[HEADROOM..], open.end - HEADROOM);
        let (id, buffer) = (self.header.sequence as u16, &mut self.buffer[..HEADROOM + len]);
        let packet = self.wire.outer.wrap(open.source, NOT_ECT, id, buffer);
        let carried = open.packets + usize::from(open.has_first_piece);
        Wire::transmit(packet, (carried > 0 || open.has_piece).then_some(carried), out);
        self.header.sequence = self.header.sequence.wrapping_add(1);
    }

    /// Leaves a bundle open, and says whether it has room for `len` bytes of content, as it will if any could.
    fn make_room(&mut self, now: Time, len: usize, out: &mut dyn Output) -> Result<bool, NoPath> {
        let needed = len + MAX_SUBFRAME_OVERHEAD;
        match &self.open {
            Some(open) if open.end + needed <= open.limit => return Ok(true),
            Some(open) if START + needed > open.limit => return Ok(false),
            _ => self.flush(out),
        }
        Ok(self.begin(now, out)? >= len)
    }

    /// Opens a bundle unless one is open, and returns its room for the content of one more subframe.
    fn begin(&mut self, now: Time, out: &mut dyn Output) -> Result<usize, NoPath> {
        if self.open.is_none() {
            let path = self.wire.path(out)?;
            let groups = self.wire.affordable_groups(self.digests.groups_wanted(), path.mtu);
            let limit = self.limit(path.mtu, groups);
            self.buffer.resize(limit + MAX_SUBFRAME_OVERHEAD + (groups + 1) * crc::LEN, 0);
            self.digests.begin(groups);
            self.open = Some(Open {
                source: path.source,
                deadline: now + self.wire.hold,
                end: START,
                limit,
                last_protocol: None,
                packets: 0,
                plain_len: 0,
                has_piece: false,
                has_first_piece: false,
            });
        }
        Ok(self.room())
    }

    /// Starts a subframe in the open bundle, which has room for it, and returns the place for its content.
    fn append(&mut self, protocol: u8, len: usize) -> &mut [u8] {
        let open = self.open.as_mut().expect("room was made");
        let changed = (open.last_protocol.replace(protocol) != Some(protocol)).then_some(protocol);
        let start = open.end + frame::write_subframe_header(&mut self.buffer[open.end..], changed, len);
        open.end = start + len;
        &mut self.buffer[start..open.end]
    }

    /// Cuts `parts` across as many bundles as they need. The last stays open for what follows.
    fn add_pieces(&mut self, now: Time, mut parts: [&[u8]; 3], out: &mut dyn Output) -> Result<(), NoPath> {
        out.counters().event(Event::PacketsSplit, 1);
        let (mut left, mut flags) = (parts.iter().map(|part| part.len()).sum::<usize>(), FIRST_PIECE);
        loop {
            let room = self.begin(now, out)?;
            if let Some(open) = self.open.as_mut().filter(|_| room > MIN_PIECE) {
                open.has_piece = true;
                open.has_first_piece |= flags == FIRST_PIECE;
                let len = left.min(room - 1);
                left -= len;
                let (head, place) = self.append(protocol::PIECE, 1 + len).split_at_mut(1);
                head[0] = std::mem::take(&mut flags) | if left == 0 { LAST_PIECE } else { 0 };
                copy_parts(&mut parts, place);
            }
            if left == 0 {
                return Ok(());
            }
            self.flush(out);
        }
    }
}
