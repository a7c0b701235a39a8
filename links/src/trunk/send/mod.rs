//! Takes a lane's plain packets through the codecs to the bundler of the framing in use.

mod bypass;
mod density;
mod history;
mod plain_route;
pub(super) mod policy;
mod steady;
mod with_history;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_codecs::rohc::{self, FlowHint};

use super::digests::MAX_PACKETS;
use super::mss::Clamp;
use super::peer::{Agreement, Peer};
use super::settings::{Framing, Settings};
use super::wire::{NoPath, Wire};
use super::{v1, v2};
use crate::codec_set::{CodecSet, Compressed, Form, MAX_COMPRESSED_LEN, MAX_PACKET_LEN, Selection};
use crate::{CACHED_CONTEXTS, Direction, DropReason, Event, Hold, Output, Profile};
use bypass::{Bypass, Prices};
use density::Density;
use history::History;
use plain_route::RouteCheck;

/// On a lossy link, so that a packet that cannot be restored leaves few others unverifiable.
const LOSSY_PACKETS_PER_DIGEST: usize = 2;
/// After a loss, VJ stays off until the far end's reports can show whether more loss is to come.
const VJ_PAUSE: Duration = Duration::from_secs(2);
/// A TCP header that is not yet compressed is at most this much longer than a plain one.
const TCP_IR_GROWTH: usize = 12;
/// What a packet costs in framing when it joins a bundle that is already open.
const JOINING_COST: usize = 4;
const PREFETCH_BATCH: usize = 32;

thread_local! {
    /// For a packet that cannot be compressed straight into its bundle. One buffer serves all the lanes of a worker.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_COMPRESSED_LEN]);
}

pub(super) struct Sender {
    pub(super) v1: v1::Bundler,
    pub(super) v2: v2::Bundler,
    pub(super) agreement: Agreement,
    settings: Arc<Settings>,
    peer: Arc<Peer>,
    profile: Profile,
    /// What the profile, the far end and its loss reports allow.
    selection: Selection,
    burst: u8,
    vj_paused_until: Time,
    /// The bundle that ROHC is counting its repetitions in.
    frame: Option<u32>,
    density: Density,
    seed: u64,
    /// Allocated at first use.
    bypass: Option<(Bypass, RouteCheck)>,
    history: Option<Box<History>>,
    clamped: Vec<u8>,
}

impl Sender {
    pub(super) fn new(
        v1: v1::Bundler,
        v2: v2::Bundler,
        settings: Arc<Settings>,
        peer: Arc<Peer>,
        seed: u64,
    ) -> Self {
        Self {
            v1,
            v2,
            agreement: Agreement::default(),
            profile: settings.profile.clone(),
            settings,
            peer,
            selection: Selection::default(),
            burst: 0,
            vj_paused_until: Time::NEVER,
            frame: None,
            density: Density::new(),
            seed,
            bypass: None,
            history: None,
            clamped: Vec::new(),
        }
    }

    pub(super) fn profile(&self) -> &Profile {
        &self.profile
    }

    pub(super) fn set_profile(&mut self, profile: &Profile, codecs: &mut CodecSet) {
        self.profile.clone_from(profile);
        self.apply_policy(codecs);
    }

    /// Follows a change of the profile, the agreement or the reported loss.
    pub(super) fn apply_policy(&mut self, codecs: &mut CodecSet) {
        let history = self.selection.history;
        self.selection = policy::apply(&self.profile, self.agreement.capabilities, self.burst, codecs);
        // Only acknowledged packets are of use.
        if self.agreement.framing == Framing::V1 || self.settings.one_way {
            self.selection.history = 0;
        }
        if self.selection.history != history {
            self.forget_history();
        }
        self.selection.vj &= self.vj_paused_until == Time::NEVER;
        let packets_per_group = if self.burst > 0 { LOSSY_PACKETS_PER_DIGEST } else { MAX_PACKETS };
        (self.v1.digests.packets_per_group, self.v2.digests.packets_per_group) =
            (packets_per_group, packets_per_group);
        let hold = self.longest_hold();
        self.for_each_wire(|wire| wire.hold = hold);
    }

    pub(super) fn for_each_wire(&mut self, change: impl FnMut(&mut Wire)) {
        [&mut self.v1.wire, &mut self.v2.wire].into_iter().for_each(change);
    }

    pub(super) fn longest_hold(&self) -> Duration {
        self.profile.hold.at(self.peer.round_trip())
    }

    /// The far end has lost its VJ slots.
    pub(super) fn refresh_vj(&mut self, now: Time, codecs: &mut CodecSet) {
        codecs.vj_tx.iter_mut().for_each(|vj| vj.refresh_all());
        (self.vj_paused_until, self.selection.vj) = (now + VJ_PAUSE, false);
    }

    /// With `clamp_mss`: the longest TCP packet that is never split.
    #[inline]
    pub(super) fn max_tcp_packet(&self, out: &mut dyn Output) -> Option<usize> {
        if !self.settings.clamp_mss {
            return None;
        }
        out.path(self.settings.peer).map(|path| self.capacity(path.mtu).saturating_sub(TCP_IR_GROWTH))
    }

    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.v1.deadline().min(self.v2.deadline())
    }

    pub(super) fn wake(&mut self, now: Time, out: &mut dyn Output) {
        if self.v1.deadline() <= now {
            self.v1.flush(out);
        }
        if self.v2.deadline() <= now {
            self.v2.wake(now, out);
        }
    }

    pub(super) fn flush(&mut self, now: Time, out: &mut dyn Output) {
        self.v1.flush(out);
        self.v2.flush(now, out);
    }

    #[inline]
    pub(super) fn send_batch(
        &mut self,
        now: Time,
        packets: &[Ip<'_>],
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) {
        self.prepare(now, packets.len(), codecs, out);
        if packets.len() > 1 && codecs.rohc_contexts(Direction::Tx) > CACHED_CONTEXTS {
            codecs.rohc_tx.iter().for_each(|rohc| prefetch(rohc, packets));
        }
        if self.agreement.framing == Framing::V2
            && !self.settings.bypass
            && !self.settings.clamp_mss
            && self.selection.rohc
        {
            match self.uses_history() {
                false => self.carry_batch(now, packets, codecs, out),
                true => self.carry_batch_with_history(now, packets, codecs, out),
            }
        } else {
            packets.iter().for_each(|packet| self.send_one(now, packet.bytes(), codecs, out));
        }
    }

    /// Like [`send_batch`](Self::send_batch), for bytes that need not be an IP packet.
    pub(super) fn send(&mut self, now: Time, packet: &[u8], codecs: &mut CodecSet, out: &mut dyn Output) {
        self.prepare(now, 1, codecs, out);
        self.send_one(now, packet, codecs, out);
    }

    /// The work that is done once for each batch.
    #[inline]
    fn prepare(&mut self, now: Time, packets: usize, codecs: &mut CodecSet, out: &mut dyn Output) {
        let burst = if self.agreement.framing == Framing::V1 {
            self.agreement.burst
        } else {
            self.v2.control.burst(now)
        };
        if burst != self.burst || self.vj_paused_until <= now {
            self.burst = burst;
            if self.vj_paused_until <= now {
                self.vj_paused_until = Time::NEVER;
            }
            self.apply_policy(codecs);
        }
        if self.profile.hold == Hold::Auto || self.settings.bypass {
            let longest = self.longest_hold();
            self.density.note(now, packets, longest);
            let waits = self.profile.hold != Hold::Auto || self.density.is_worth_waiting();
            self.for_each_wire(|wire| wire.hold = if waits { longest } else { Duration::ZERO });
        }
        self.v2.resynchronise(now, out);
    }

    /// The general way, with every option.
    #[inline(never)]
    fn send_one(&mut self, now: Time, packet: &[u8], codecs: &mut CodecSet, out: &mut dyn Output) {
        let Some(clamp) = self.max_tcp_packet(out).and_then(|max| Clamp::of(packet, max)) else {
            return self.route(now, packet, codecs, out);
        };
        out.counters().event(Event::MssClamped, 1);
        let mut clamped = std::mem::take(&mut self.clamped);
        packet.clone_into(&mut clamped);
        clamp.apply(&mut clamped);
        self.route(now, &clamped, codecs, out);
        self.clamped = clamped;
    }

    fn route(&mut self, now: Time, packet: &[u8], codecs: &mut CodecSet, out: &mut dyn Output) {
        if self.agreement.framing == Framing::V1 {
            return self.carry_in_framing_1(now, packet, codecs, out);
        }
        // Bypassed packets would hide from a scheduler that follows the line's rate.
        let may_bypass = self.settings.bypass
            && self.agreement.accepts_plain
            && !self.agreement.has_nat
            && self.v2.control.report_interval.is_none();
        match Ip::new(packet)
            .filter(|_| may_bypass)
            .zip(may_bypass.then(|| out.path(self.settings.peer)).flatten())
        {
            Some((ip, path)) => self.carry_or_bypass(now, ip, path.mtu, codecs, out),
            None => _ = self.carry(now, packet, codecs, out),
        }
    }

    fn carry_or_bypass(
        &mut self,
        now: Time,
        ip: Ip<'_>,
        mtu: usize,
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) {
        let (packet, outer) = (ip.bytes(), self.v2.wire.outer);
        let overhead = outer.wire_len() + v2::frame::SHORT_OVERHEAD;
        let framing = if self.v2.is_open() { JOINING_COST } else { overhead };
        let is_queued_apart = ip.traffic_class() >> 2 != outer.traffic_class >> 2;
        let prices = Prices {
            share: JOINING_COST + self.density.share_of(overhead - JOINING_COST),
            overhead,
            capacity: self.v2.wire.frame_len(mtu) - v2::frame::SHORT_OVERHEAD,
            hold: self.v2.wire.hold,
            queueing: if is_queued_apart { self.peer.round_trip() } else { Duration::ZERO },
            context_lifetime: policy::CONTEXT_LIFETIME,
            for_history: self
                .uses_history()
                .then(|| history::classify(self.selection.tunnels.inner(ip), true)),
            tunnels: self.selection.tunnels,
        };
        let (bypass, routes) =
            self.bypass.get_or_insert_with(|| (Bypass::new(self.seed), RouteCheck::default()));
        if bypass.prefers_plain(now, ip, &prices, || codecs.deflate_gain(packet, &self.selection))
            && routes.works(now, ip, &self.peer, out)
        {
            out.counters().event(Event::BypassedPackets, 1);
            out.counters().event(Event::BypassedBytes, packet.len() as u64);
            return out.bypass(packet);
        }
        if let Some(Compressed { form, len, .. }) = self.carry(now, packet, codecs, out)
            && let Some((bypass, _)) = &mut self.bypass
        {
            let framing = framing + if len > prices.capacity { overhead } else { 0 };
            bypass.note_compressed(
                packet.len() as i32 - len as i32,
                matches!(form, Form::Deflated | Form::History),
                framing,
            );
        }
    }

    /// Carries a packet in framing 2, with or without the history.
    fn carry(
        &mut self,
        now: Time,
        packet: &[u8],
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) -> Option<Compressed> {
        if let Some(tunnels) = &mut codecs.tunnels_tx {
            tunnels.mark_frame(self.v2.sequence(), self.v2.room());
        }
        match Ip::new(packet).filter(|_| self.uses_history()) {
            Some(ip) => self.carry_with_history(now, ip, codecs, out),
            None => self.carry_in_framing_2(now, packet, codecs, out),
        }
    }

    #[inline(always)]
    fn carry_in_framing_2(
        &mut self,
        now: Time,
        packet: &[u8],
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) -> Option<Compressed> {
        self.v2.begin(now, out).ok()?;
        mark_frame(&mut self.frame, self.v2.sequence(), self.v2.room(), codecs);
        let Some(place) = self.v2.place_for(packet.len()) else {
            return self.carry_by_copy(now, packet, None, codecs, out);
        };
        let compressed = codecs.compress(now, packet, &self.selection, place, out.counters());
        if self.v2.keep(now, compressed, packet, out) {
            return Some(compressed);
        }
        self.carry_by_copy(now, packet, Some(compressed), codecs, out)
    }

    fn carry_in_framing_1(&mut self, now: Time, packet: &[u8], codecs: &mut CodecSet, out: &mut dyn Output) {
        mark_frame(&mut self.frame, self.v1.sequence(), self.v1.room(), codecs);
        self.carry_by_copy(now, packet, None, codecs, out);
    }

    /// Carries a packet by way of the scratch buffer. `rejected` is its form if it has been compressed in place.
    #[inline(never)]
    fn carry_by_copy(
        &mut self,
        now: Time,
        packet: &[u8],
        rejected: Option<Compressed>,
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) -> Option<Compressed> {
        if packet.len() > MAX_PACKET_LEN {
            out.counters().dropped(DropReason::TooBig);
            return None;
        }
        let outcome = SCRATCH.with_borrow_mut(|scratch| {
            let compressed = rejected
                .inspect(|rejected| scratch[..rejected.len].copy_from_slice(self.v2.rejected(rejected.len)))
                .unwrap_or_else(|| codecs.compress(now, packet, &self.selection, scratch, out.counters()));
            let content = &scratch[..compressed.len];
            match self.agreement.framing {
                Framing::V1 => self.v1.add_packet(now, compressed, content, packet, out),
                Framing::V2 => self.v2.add_packet(now, compressed, content, packet, out),
            }
            .map(|()| compressed)
        });
        // The far end will see no gap, so no context may count on a packet that was never sent.
        outcome.inspect_err(|NoPath| codecs.reset_compressors()).ok()
    }

    fn capacity(&self, mtu: usize) -> usize {
        match self.agreement.framing {
            Framing::V1 => self.v1.capacity(mtu),
            Framing::V2 => self.v2.capacity(mtu),
        }
    }
}

/// Tells ROHC which bundle the next packet is for, and how much room that has.
#[inline(always)]
fn mark_frame(current: &mut Option<u32>, sequence: u32, room: usize, codecs: &mut CodecSet) {
    if let Some(rohc) = &mut codecs.rohc_tx {
        if *current != Some(sequence) {
            *current = Some(sequence);
            rohc.start_frame();
        }
        rohc.set_frame_room(room);
    }
}

/// Starts to fetch the packets' contexts, in two passes so that the memory accesses overlap.
#[inline(never)]
fn prefetch(rohc: &rohc::Compressor, packets: &[Ip<'_>]) {
    for packets in packets.chunks(PREFETCH_BATCH) {
        let mut hints = [FlowHint::default(); PREFETCH_BATCH];
        hints.iter_mut().zip(packets).for_each(|(hint, packet)| *hint = rohc.prefetch_flow(packet.bytes()));
        hints[..packets.len()].iter().for_each(|&hint| rohc.prefetch_context(hint));
    }
}
