//! One flow at the compressor: when it needs a refresh, and which profile compresses it.

use std::time::Duration;

use crate::rohc::feedback::{Feedback, Kind};
use crate::rohc::framing::{self, Cid};
use crate::rohc::table::prefetch_all;
use crate::rohc::v2::{self, Header, WordSum, require};
use crate::rohc::window::{FrameCounter, Pending, Refresh, WindowPosition};
use crate::rohc::wire::Writer;
use crate::rohc::{Config, MAX_EXPANSION, Profile, crc, lsb, tcp};
use crate::usage::Usage;
use crate::{ContextInfo, Time};

/// Refreshes are this much rarer once the decompressor has shown that it can ask for them.
const FEEDBACK_REFRESH_FACTOR: u32 = 12;

/// At the default refresh interval, a flow without feedback is refreshed when a whole block of this many packets has
/// passed without an IR. A call of 50 packets a second never gets that far.
const REFRESH_BLOCK: u64 = 256;
const DEFAULT_REFRESH_SECONDS: u64 = 5;

/// The value of [`Parameters::frame`] while the caller does not mark frames. It differs from every frame number.
const NO_FRAME: u32 = u32::MAX;

/// The state of a context's profile.
#[derive(Debug)]
pub(super) enum Body {
    Uncompressed,
    V2(v2::Sender),
    Tcp(Box<tcp::Sender>),
}

/// A packet, parsed for the profile that will send it.
#[derive(Clone, Copy, Debug)]
pub(super) enum Parsed<'a> {
    Uncompressed,
    V2(Header<'a>),
    /// The second field is a context that this flow's can be replicated from.
    Tcp(tcp::Header<'a>, Option<tcp::Base>),
}

/// The time in units of about a millisecond. It wraps after 52 days.
#[inline]
pub(super) fn ticks(nanos: u64) -> u32 {
    (nanos >> 20) as u32
}

/// The settings that every packet needs, precomputed from the [`Config`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Parameters {
    pub repetitions: u8,
    pub omits_checksums: bool,
    /// The current frame's 16-bit number, or [`NO_FRAME`].
    frame: u32,
    /// How many more bytes are certain to fit in that frame.
    pub frame_room: usize,
    /// In [`ticks`], for each [`Mode`].
    refresh_intervals: [u32; 3],
    /// One less than the number of packets in a block: see [`REFRESH_BLOCK`].
    block_mask: u64,
    idle_nanos: u64,
}

impl Parameters {
    pub(super) fn new(config: &Config) -> Self {
        let nanos = |span: Duration| (Time::ZERO + span).as_nanos();
        let refresh = ticks(nanos(config.refresh_interval).min(u64::from(u32::MAX) << 20));
        let block =
            config.refresh_interval.as_secs().min(u32::MAX.into()) * REFRESH_BLOCK / DEFAULT_REFRESH_SECONDS;
        Self {
            repetitions: config.repetitions.max(1),
            omits_checksums: config.omit_checksums,
            frame: NO_FRAME,
            frame_room: 0,
            refresh_intervals: [refresh, refresh, refresh.saturating_mul(FEEDBACK_REFRESH_FACTOR)],
            block_mask: if config.refresh_by_count {
                block.max(REFRESH_BLOCK).next_power_of_two() - 1
            } else {
                u64::MAX
            },
            idle_nanos: nanos(config.idle_timeout),
        }
    }

    #[inline]
    pub(super) fn start_frame(&mut self) {
        self.frame = (self.frame as u16).wrapping_add(1).into();
    }

    /// For a TCP segment that needs no refresh.
    #[inline(always)]
    fn tcp_packet_info(&self, position: WindowPosition, packet: &[u8], has_stalled: bool) -> tcp::PacketInfo {
        tcp::PacketInfo {
            position,
            refresh: Refresh::Nothing,
            follows: !position.opens_frame && packet.len() + MAX_EXPANSION <= self.frame_room,
            has_stalled,
            may_omit_checksum: self.omits_checksums,
            base: None,
        }
    }
}

/// Whether a context has had feedback, and if not, whether it was refreshed in the current block of packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Refreshed,
    NotRefreshed,
    Bidirectional,
}

const _: () = assert!(size_of::<Option<Context>>() <= 160, "with its index, a context takes under 192 bytes");

#[derive(Debug)]
pub(super) struct Context {
    pub body: Body,
    pub usage: Usage,
    pub hash: u32,
    /// When the last IR was sent, in [`ticks`].
    refreshed: u32,
    frame: u16,
    frame_counter: FrameCounter,
    refreshes: Pending<2>,
    /// The refresh that feedback has requested since the last packet.
    requested: Refresh,
    mode: Mode,
    /// The decompressor has no room for the flow.
    pub is_rejected: bool,
}

impl Context {
    pub(super) fn new(now: Time, hash: u32, body: Body) -> Self {
        Self {
            body,
            usage: Usage::new(now),
            hash,
            refreshed: 0,
            frame: 0,
            frame_counter: FrameCounter::default(),
            refreshes: Pending::default(),
            requested: Refresh::Ir,
            mode: Mode::Refreshed,
            is_rejected: false,
        }
    }

    pub(super) fn profile(&self) -> Option<Profile> {
        match &self.body {
            Body::Uncompressed => None,
            Body::V2(sender) => Some(sender.header().profile()),
            Body::Tcp(_) => Some(Profile::Tcp),
        }
    }

    #[inline(always)]
    pub(super) fn serves(&self, parsed: Parsed<'_>) -> bool {
        match (&self.body, parsed) {
            (Body::Uncompressed, Parsed::Uncompressed) => true,
            (Body::V2(sender), Parsed::V2(header)) => sender.header().is_same_flow(header),
            (Body::Tcp(sender), Parsed::Tcp(header, _)) => sender.header().is_same_flow(header),
            _ => false,
        }
    }

    #[inline(always)]
    pub(super) fn serves_shape<const IP: usize, const LEN: usize>(
        &self,
        shape: v2::Shape<IP, LEN>,
        header: &[u8; LEN],
    ) -> bool {
        matches!(&self.body, Body::V2(sender) if sender.serves_shape(shape, header))
    }

    #[inline(always)]
    pub(super) fn is_idle(&self, now: Time, parameters: &Parameters) -> bool {
        now.as_nanos().saturating_sub(self.usage.last_used.as_nanos()) > parameters.idle_nanos
    }

    #[inline(always)]
    fn is_refresh_due(&self, now: Time, parameters: &Parameters) -> bool {
        let interval = parameters.refresh_intervals[self.mode as usize];
        // A capture's clock can step back a little.
        i64::from(ticks(now.as_nanos()).wrapping_sub(self.refreshed) as i32).abs() >= interval.into()
    }

    /// Whether the next packet starts a block, in a flow that is refreshed by its packet count.
    #[inline(always)]
    fn starts_block(&self, parameters: &Parameters) -> bool {
        self.usage.packets & parameters.block_mask == 0 && self.mode != Mode::Bidirectional
    }

    #[inline(always)]
    fn position(&self, parameters: &Parameters) -> WindowPosition {
        self.frame_counter.position(
            parameters.frame != self.frame.into() || self.usage.packets == 0,
            parameters.repetitions,
        )
    }

    #[inline(always)]
    fn count(
        &mut self,
        now: Time,
        parameters: &Parameters,
        position: WindowPosition,
        plain_len: usize,
        compressed_len: usize,
    ) {
        self.frame_counter.take(position);
        self.frame = parameters.frame as u16;
        self.usage.record(now, plain_len, compressed_len);
    }

    fn refresh(&mut self, now: Time, parameters: &Parameters, position: WindowPosition) -> Refresh {
        self.refreshes.advance(position);
        // The decompressor may have dropped a context that was idle.
        if self.is_idle(now, parameters) {
            self.requested = Refresh::Ir;
        }
        match std::mem::replace(&mut self.requested, Refresh::Nothing) {
            Refresh::Nothing => {}
            requested => self.refreshes.start(requested, position.repetitions),
        }
        let is_count_due = self.starts_block(parameters)
            && std::mem::replace(&mut self.mode, Mode::NotRefreshed) == Mode::NotRefreshed;
        if self.refreshes.has(Refresh::Ir) || is_count_due || self.is_refresh_due(now, parameters) {
            if self.mode == Mode::NotRefreshed {
                self.mode = Mode::Refreshed;
            }
            self.refreshed = ticks(now.as_nanos());
            Refresh::Ir
        } else if self.refreshes.has(Refresh::DynamicChain) {
            Refresh::DynamicChain
        } else {
            Refresh::Nothing
        }
    }

    /// Checks that the next packet has no refresh to carry, and will not be refused.
    #[inline(always)]
    fn check_settled(&self, now: Time, parameters: &Parameters) -> Option<()> {
        require!(self.requested == Refresh::Nothing && self.refreshes.is_empty() && !self.is_rejected);
        self.check_not_due(now, parameters)
    }

    /// Checks that a packet opens a frame and needs no refresh, if the flow's window is packed. Feedback and new
    /// settings unpack it, so no refresh is pending then.
    #[inline(always)]
    fn check_predictable(&self, now: Time, parameters: &Parameters) -> Option<()> {
        self.check_not_due(now, parameters)?;
        require!(parameters.frame != self.frame.into());
        Some(())
    }

    /// Checks that neither the packet count nor the time calls for an IR. It also fails if the clock has stepped back.
    #[inline(always)]
    fn check_not_due(&self, now: Time, parameters: &Parameters) -> Option<()> {
        if self.usage.packets & parameters.block_mask == 0 {
            std::hint::cold_path();
            require!(self.mode == Mode::Bidirectional);
        }
        require!(now.as_nanos().wrapping_sub(self.usage.last_used.as_nanos()) <= parameters.idle_nanos);
        require!(
            ticks(now.as_nanos()).wrapping_sub(self.refreshed)
                < parameters.refresh_intervals[self.mode as usize]
        );
        Some(())
    }

    /// Like [`compress`](Self::compress) for a [regular](v2::Sender::compress_regular) packet. It need not be of this
    /// context's flow, nor be well-formed: for any other packet, this changes nothing.
    #[inline(always)]
    pub(super) fn compress_regular<const IP: usize, const LEN: usize>(
        &mut self,
        now: Time,
        parameters: &Parameters,
        cid: Cid,
        shape: v2::Shape<IP, LEN>,
        packet: &[u8],
        out: &mut [u8],
    ) -> Option<usize> {
        require!(matches!(self.body, Body::V2(_)));
        self.check_predictable(now, parameters)?;
        let Body::V2(sender) = &mut self.body else { return None };
        let len = sender.compress_regular(shape, cid, packet, out)?.get();
        self.frame = parameters.frame as u16;
        self.usage.record(now, packet.len(), len);
        Some(len)
    }

    /// The same for an [irregular](v2::Sender::compress_irregular) packet.
    #[inline(always)]
    pub(super) fn compress_irregular<const IP: usize, const LEN: usize>(
        &mut self,
        now: Time,
        parameters: &Parameters,
        cid: Cid,
        shape: v2::Shape<IP, LEN>,
        packet: &[u8],
        out: &mut [u8],
    ) -> Option<usize> {
        self.check_predictable(now, parameters)?;
        let Body::V2(sender) = &mut self.body else { return None };
        let (header, payload) = packet.split_first_chunk()?;
        let mut writer = Writer::new(&mut out[cid.len()..]);
        sender.compress_irregular(shape, header, payload, &mut writer)?;
        let len = cid.len() + writer.len();
        cid.insert(out);
        self.frame = parameters.frame as u16;
        self.usage.record(now, LEN, len);
        v2::copy_payload(payload, &mut out[len..][..payload.len()]);
        Some(len + payload.len())
    }

    /// Like [`compress`](Self::compress) for a [steady](v2::Sender::compress_steady) packet. For any other, it sends
    /// nothing.
    #[inline(always)]
    pub(super) fn compress_steady<const IP: usize, const LEN: usize>(
        &mut self,
        now: Time,
        parameters: &Parameters,
        cid: Cid,
        shape: v2::Shape<IP, LEN>,
        packet: &[u8],
        out: &mut [u8],
    ) -> Option<usize> {
        self.check_settled(now, parameters)?;
        let position = self.position(parameters);
        let Body::V2(sender) = &mut self.body else { return None };
        let (header, payload) = packet.split_first_chunk()?;
        let room = out.first_chunk_mut()?;
        let packet_info = v2::PacketInfo {
            payload_len: payload.len(),
            may_omit_checksum: parameters
                .omits_checksums
                .then(|| shape.has_right_checksum(header, WordSum::of(payload))),
            position,
            refresh: Refresh::Nothing,
            repeats_refresh: false,
        };
        let header_len = cid.added_to(sender.compress_steady(shape, header, packet_info)?).store(room);
        let len = header_len + payload.len();
        self.count(now, parameters, position, packet.len(), len);
        v2::copy_payload(payload, &mut out[header_len..len]);
        Some(len)
    }

    /// Like [`compress`](Self::compress) for a [steady](tcp::Sender::compress_steady) TCP segment. For any other
    /// packet, it changes nothing.
    #[inline(always)]
    pub(super) fn compress_steady_tcp<const IP: usize>(
        &mut self,
        now: Time,
        parameters: &Parameters,
        cid: Cid,
        packet: &[u8],
        out: &mut [u8],
    ) -> Option<usize> {
        self.check_settled(now, parameters)?;
        let position = self.position(parameters);
        let packet_info =
            parameters.tcp_packet_info(position, packet, now > self.usage.last_used + tcp::STALL);
        let Body::Tcp(sender) = &mut self.body else { return None };
        prefetch_all::<tcp::Sender>(sender);
        let (rohc_len, plain_len) =
            sender.compress_steady::<IP>(packet, &packet_info, &mut out[cid.len()..])?;
        let (header_len, payload) = (cid.len() + usize::from(rohc_len), &packet[plain_len.get().into()..]);
        cid.insert(out);
        self.count(now, parameters, position, packet.len(), header_len + payload.len());
        if !payload.is_empty() {
            out[header_len..][..payload.len()].copy_from_slice(payload);
        }
        Some(header_len + payload.len())
    }

    /// Writes the whole ROHC packet for a packet that the context [serves](Self::serves), and gives its length.
    pub(super) fn compress(
        &mut self,
        now: Time,
        parameters: &Parameters,
        cid: Cid,
        parsed: Parsed<'_>,
        packet: &[u8],
        out: &mut [u8],
    ) -> usize {
        let position = self.position(parameters);
        let refresh = self.refresh(now, parameters, position);
        let mut writer = Writer::new(&mut out[cid.len()..]);
        let header_len = match (&mut self.body, parsed) {
            (Body::V2(sender), Parsed::V2(header)) => {
                let has_right_checksum =
                    || header.profile().has_udp() && header.layout.network.transport_checksum(packet) == 0;
                let packet_info = v2::PacketInfo {
                    payload_len: packet.len() - header.bytes.len(),
                    may_omit_checksum: parameters.omits_checksums.then(has_right_checksum),
                    position,
                    refresh,
                    repeats_refresh: !self.refreshes.is_empty(),
                };
                sender.compress(header, packet_info, &mut writer);
                header.bytes.len()
            }
            (Body::Tcp(sender), Parsed::Tcp(header, base)) => {
                let packet_info = tcp::PacketInfo {
                    refresh,
                    may_omit_checksum: parameters.omits_checksums && header.has_omissible_checksum(packet),
                    base,
                    ..parameters.tcp_packet_info(position, packet, now > self.usage.last_used + tcp::STALL)
                };
                sender.compress(header, packet.len() - header.bytes.len(), packet_info, &mut writer);
                header.bytes.len()
            }
            _ => {
                // RFC 5795 §5.4. A packet that is not IP could be mistaken for another ROHC packet type, so it goes in
                // an IR.
                if refresh == Refresh::Ir || packet[0] >= framing::FIRST_RESERVED {
                    writer.bytes(&[framing::IR_UNCOMPRESSED, framing::UNCOMPRESSED_PROFILE, 0]);
                }
                0
            }
        };
        let rohc_header_len = cid.len() + writer.len();
        writer.bytes(&packet[header_len..]);
        let (first, len) = (writer.written()[0], cid.len() + writer.len());
        cid.insert(out);
        let crc_place = cid.len() + 2;
        match first {
            framing::IR_UNCOMPRESSED if header_len == 0 => out[crc_place] = crc::crc8(&out[..crc_place]),
            framing::IR | framing::IR_CR | framing::IR_DYN => {
                out[crc_place] = crc::crc8(&out[..rohc_header_len])
            }
            _ => {}
        }
        self.count(now, parameters, position, packet.len(), len);
        len
    }

    /// Makes the next packet take a path that checks everything.
    pub(super) fn unpack_window(&mut self) {
        if let Body::V2(sender) = &mut self.body {
            sender.unpack_window();
        }
    }

    /// Acts on feedback (RFC 5225 §6.2 and §6.9, RFC 6846 §5.2.2). Returns `Some(true)` if this context can now be a
    /// base for replication, and `Some(false)` if the base for its pair of hosts may be damaged.
    pub(super) fn take_feedback(&mut self, feedback: Feedback) -> Option<bool> {
        self.mode = Mode::Bidirectional;
        self.unpack_window();
        if matches!(self.body, Body::Uncompressed) {
            // The uncompressed profile has only ACKs, but a decompressor without the context cannot know that.
            if feedback.kind != Kind::Ack {
                self.requested = Refresh::Ir;
            }
            return None;
        }
        self.is_rejected |= feedback.rejection.is_some();
        match (feedback.kind, feedback.msn) {
            (Kind::Ack, acked) => {
                return self.take_ack(acked.filter(|acked| acked.bits > 8)?).then_some(true);
            }
            (Kind::Nack, Some(_)) if self.requested != Refresh::Ir => self.requested = Refresh::DynamicChain,
            (Kind::Nack | Kind::StaticNack, _) => self.requested = Refresh::Ir,
        }
        let Body::Tcp(sender) = &mut self.body else { return None };
        sender.take_nack().then_some(false)
    }

    /// Cancels a new context's remaining IRs if one of them is acknowledged. Returns whether this is a TCP context's
    /// first ACK.
    fn take_ack(&mut self, acked: lsb::Lsb) -> bool {
        let is_of_new_context = match &mut self.body {
            Body::Uncompressed => false,
            Body::V2(sender) => {
                let age = u32::from(sender.msn()).wrapping_sub(acked.value) & lsb::mask(acked.bits);
                u64::from(age) < self.usage.packets
            }
            Body::Tcp(sender) => sender.acknowledge(acked),
        };
        if is_of_new_context && self.usage.packets < 256 {
            self.refreshes.cancel(Refresh::Ir);
        }
        is_of_new_context && matches!(self.body, Body::Tcp(_))
    }

    pub(super) fn info(&self, cid: u16) -> ContextInfo {
        let state = match () {
            () if self.is_rejected => "rejected",
            () if self.requested == Refresh::Ir || self.refreshes.has(Refresh::Ir) => "initializing",
            () if self.requested != Refresh::Nothing || !self.refreshes.is_empty() => "repairing",
            () if self.mode == Mode::Bidirectional => "bidirectional",
            () => "unidirectional",
        };
        let flow = match &self.body {
            Body::Uncompressed => None,
            Body::V2(sender) => sender.header().layout.network.flow(sender.header().bytes),
            Body::Tcp(sender) => sender.header().flow(),
        };
        ContextInfo {
            flow,
            ..self.usage.describe(cid.into(), self.profile().map_or("uncompressed", Profile::name), state)
        }
    }
}
