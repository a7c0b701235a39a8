//! Fills the bundles of one session, and sends them.

use std::net::SocketAddr;
use std::time::Duration;

use crate::DropReason;
use crate::Event;
use slimwire_codecs::Time;

use super::crc;
use super::frame::{
    self, CRC_LEN, FIRST_PIECE, HEADER_LEN, Header, LAST_PIECE, MAX_DIGESTS, MAX_PACKETS, MAX_PLAIN_LEN,
    MAX_SUBFRAME_OVERHEAD, protocol,
};
use crate::{Envelope, Output};

const START: usize = Envelope::HEADROOM + HEADER_LEN;
/// On a path narrower than IPv4's minimum for hosts, the kernel fragments.
const MIN_MTU: usize = 576;
/// The longest bundle that every release takes on its fast path.
const MAX_IPV4_MTU: usize = 1778;
/// IPv6 routers do not fragment, and we would not hear that a frame was too big for one.
const SAFE_IPV6_MTU: usize = 1280;
/// A piece shorter than this is not worth its header.
const MIN_PIECE: usize = 32;

/// Where the bundles of a session go.
#[derive(Clone, Copy)]
pub(super) struct Address {
    pub(super) peer: SocketAddr,
    pub(super) source_port: u16,
    pub(super) traffic_class: u8,
}

pub(super) struct Bundler {
    address: Address,
    /// Of the bundle being filled.
    header: Header,
    pub(super) hold: Duration,
    /// How many ROHC packets may share a digest, and so a fate.
    pub(super) packets_per_digest: usize,
    /// Grows to the path's MTU at first use.
    buffer: Vec<u8>,
    open: Option<Open>,
    /// The number of ROHC packets in the previous bundle: the best guess for this one.
    expected: usize,
    digests: [u32; MAX_DIGESTS],
}

/// The bundle being filled.
struct Open {
    source: SocketAddr,
    deadline: Time,
    end: usize,
    /// How far subframes may reach, leaving room for the check.
    limit: usize,
    last_protocol: Option<u8>,
    groups: usize,
    digested: usize,
    packets: usize,
    plain_len: usize,
    has_piece: bool,
    /// A split packet counts as lost here only with its first piece. The far end sees the loss of any other.
    has_first_piece: bool,
}

/// The peer cannot be reached. The drop has been counted.
pub(super) struct NoPath;

impl Bundler {
    pub(super) fn new(address: Address, header: Header) -> Self {
        let (hold, digests) = (Duration::ZERO, [0; MAX_DIGESTS]);
        Self {
            address,
            header,
            hold,
            packets_per_digest: MAX_PACKETS,
            buffer: Vec::new(),
            open: None,
            expected: 0,
            digests,
        }
    }

    /// The sequence number of the bundle that the next subframe will start in, unless it is full.
    pub(super) fn sequence(&self) -> u32 {
        self.header.sequence
    }

    /// The room in the open bundle for the content of one more subframe.
    #[inline]
    pub(super) fn room(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.limit.saturating_sub(open.end + MAX_SUBFRAME_OVERHEAD))
    }

    pub(super) fn has_path(&self, out: &mut dyn Output) -> bool {
        out.path(self.address.peer.ip()).is_some()
    }

    pub(super) fn deadline(&self) -> Time {
        self.open.as_ref().map_or(Time::NEVER, |open| open.deadline)
    }

    /// Adds the subframe that carries `plain`, split over several bundles if none could hold it.
    #[inline]
    pub(super) fn add_packet(
        &mut self,
        now: Time,
        protocol: u8,
        content: &[u8],
        plain: &[u8],
        is_rohc: bool,
        out: &mut dyn Output,
    ) -> Result<(), NoPath> {
        if !self.make_room(now, content.len(), out)? {
            return self.add_pieces(now, [&[protocol], content, &crc::of(plain).to_be_bytes()], out);
        }
        self.append(protocol, content.len()).copy_from_slice(content);
        let Some(open) = &mut self.open else { return Ok(()) };
        if is_rohc {
            let digest = &mut self.digests[if open.groups == 1 { 0 } else { open.digested % open.groups }];
            *digest = crc::append(*digest, plain);
            open.digested += 1;
        }
        open.packets += 1;
        open.plain_len += plain.len();
        // One place is kept for a split packet that ends in this bundle.
        if open.packets == MAX_PACKETS - 1 || open.plain_len >= MAX_PLAIN_LEN {
            self.flush(out);
        }
        Ok(())
    }

    /// Adds a short subframe that carries no packet.
    pub(super) fn add_control(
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
    pub(super) fn flush(&mut self, out: &mut dyn Output) {
        let Some(open) = self.open.take() else { return };
        let Open { source, mut end, groups, digested, .. } = open;
        if self.header.session != frame::KEEPALIVE_SESSION {
            out.counters().event(Event::BundledBytes, (end - START) as u64);
            out.counters().event(Event::BundlesSent, 1);
        }
        let digests = &mut self.digests[..groups.min(digested)];
        end += frame::write_subframe_header(
            &mut self.buffer[end..],
            Some(protocol::CHECK),
            (digests.len() + 1) * CRC_LEN,
        );
        for digest in digests {
            self.buffer[end..][..CRC_LEN].copy_from_slice(&std::mem::take(digest).to_be_bytes());
            end += CRC_LEN;
        }
        self.header.write(&mut self.buffer[Envelope::HEADROOM..]);
        let crc = crc::of(&self.buffer[Envelope::HEADROOM..end]);
        self.buffer[end..][..CRC_LEN].copy_from_slice(&crc.to_be_bytes());

        let Address { peer: destination, traffic_class, .. } = self.address;
        let envelope =
            Envelope { source, destination, traffic_class, id: self.header.sequence as u16, checksum: false };
        // A bundle of control alone counts as one.
        let carried = if open.has_piece {
            open.packets + usize::from(open.has_first_piece)
        } else {
            open.packets.max(1)
        };
        out.transmit_bundle(envelope.seal(&mut self.buffer[..end + CRC_LEN]), carried as u16);
        self.header.sequence = self.header.sequence.wrapping_add(1);
        self.expected = digested;
    }

    /// Leaves a bundle open, and says whether it has room for `len` bytes of content, as it will if any could.
    #[inline]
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
        let open = match &mut self.open {
            Some(open) => open,
            closed => {
                let peer = self.address.peer.ip();
                let path = out
                    .path(peer)
                    .ok_or(NoPath)
                    .inspect_err(|_| out.counters().dropped(DropReason::NoRoute))?;
                let mtu = path.mtu.clamp(MIN_MTU, if peer.is_ipv4() { MAX_IPV4_MTU } else { SAFE_IPV6_MTU });
                let capacity = Envelope::HEADROOM + mtu - Envelope::len_for(peer);
                self.buffer.resize(capacity, 0);
                let groups = self.expected.div_ceil(self.packets_per_digest).clamp(1, MAX_DIGESTS);
                closed.insert(Open {
                    source: SocketAddr::new(path.source, self.address.source_port),
                    deadline: now + self.hold,
                    end: START,
                    limit: capacity - MAX_SUBFRAME_OVERHEAD - (groups + 1) * CRC_LEN,
                    last_protocol: None,
                    groups,
                    digested: 0,
                    packets: 0,
                    plain_len: 0,
                    has_piece: false,
                    has_first_piece: false,
                })
            }
        };
        Ok(open.limit.saturating_sub(open.end + MAX_SUBFRAME_OVERHEAD))
    }

    /// Starts a subframe in the open bundle, which has room for it, and returns the place for its content.
    #[inline(always)]
    fn append(&mut self, protocol: u8, len: usize) -> &mut [u8] {
        let open = self.open.as_mut().expect("room was made");
        let changed = (open.last_protocol.replace(protocol) != Some(protocol)).then_some(protocol);
        let start = open.end + frame::write_subframe_header(&mut self.buffer[open.end..], changed, len);
        open.end = start + len;
        &mut self.buffer[start..open.end]
    }

    /// Streams `parts` through as many bundles as they need. The last stays open for what follows.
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
                let (head, mut place) = self.append(protocol::PIECE, 1 + len).split_at_mut(1);
                head[0] = std::mem::take(&mut flags) | if left == 0 { LAST_PIECE } else { 0 };
                for part in &mut parts {
                    let taken;
                    (taken, *part) = part.split_at(part.len().min(place.len()));
                    place[..taken.len()].copy_from_slice(taken);
                    place = &mut place[taken.len()..];
                }
            }
            if left == 0 {
                return Ok(());
            }
            self.flush(out);
        }
    }
}
