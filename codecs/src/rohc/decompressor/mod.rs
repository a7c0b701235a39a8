mod context;
mod tcp;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use context::{Body, Context, Outcome, State};

use super::feedback::{self, Kind, Objection};
use super::framing::{self, Cid, Packet};
use super::headers::append_payload;
use super::table::{self, Table};
use super::v2::{self, Policy};
use super::wire::{Reader, well_formed};
use super::{Config, Error, Profile, ReorderRatio, crc};
use crate::usage::Usage;
use crate::{ContextInfo, Time};

/// How long after a sign of loss the guard refuses what it cannot confirm.
const WARINESS: Duration = Duration::from_secs(60);

const MAX_REORDER_DEPTH: usize = 16;

/// What a ROHC packet held.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// The length of the IP packet at the start of the output. Zero if there was none.
    pub len: usize,
    /// The CID of its context.
    pub cid: u16,
    /// Whether it was an IR, which depends on no earlier packet. An IR-CR does, and is none.
    pub is_ir: bool,
    /// Where in the input its feedback elements are, for the compressor at this end.
    pub feedback: Range<usize>,
}

/// The receiving end of a ROHC channel.
#[derive(Debug)]
pub struct Decompressor {
    config: Config,
    table: Table<Context>,
    /// The contexts in the table that have had an IR.
    known: usize,
    /// The CIDs that owe feedback, oldest first.
    owing: VecDeque<u16>,
    /// When the last packet came.
    now: Time,
    /// Until then, the channel counts as one that loses packets.
    wary_until: Time,
}

impl Decompressor {
    /// A decompressor without contexts. It allocates nothing until it has a flow.
    pub fn new(config: &Config) -> Self {
        let config = Config { max_cid: config.max_cid.min(super::MAX_CID), ..config.clone() };
        Self {
            config,
            table: Table::default(),
            known: 0,
            owing: VecDeque::new(),
            now: Time::ZERO,
            wary_until: Time::ZERO,
        }
    }

    /// Restores the IP packet in a ROHC packet to the start of `out`.
    ///
    /// `out` must also hold the context's last header, which may be longer than this packet.
    pub fn decompress(&mut self, now: Time, rohc: &[u8], out: &mut [u8]) -> Result<Restored, Error> {
        self.now = now;
        match self.decompress_steady(now, rohc, out) {
            Some(restored) => Ok(restored),
            None => self.receive(now, rohc, false, out),
        }
    }

    /// The fast path, for a packet without padding or feedback: see [`v2::Shape`].
    #[inline(always)]
    fn decompress_steady(&mut self, now: Time, rohc: &[u8], out: &mut [u8]) -> Option<Restored> {
        let packet =
            Packet::parse(rohc, self.config.large_cids).ok().filter(|_| self.policy().reorder_depth == 0)?;
        let len = self.table.get_mut(packet.cid)?.restore_steady(now, &packet, self.config.guarded, out)?;
        Some(Restored { len, cid: packet.cid, ..Restored::default() })
    }

    /// Starts to fetch the context of a packet that will be restored some eight packets from now.
    ///
    /// It hides the wait for memory where contexts outgrow the caches.
    #[inline]
    pub fn prefetch(&self, rohc: &[u8]) {
        if let Some(slot) =
            Packet::parse(rohc, self.config.large_cids).ok().and_then(|packet| self.table.slot(packet.cid))
        {
            table::prefetch(slot);
        }
    }

    #[inline]
    fn policy(&self) -> Policy {
        let Config { guarded, reorder_ratio, repetitions, .. } = self.config;
        let reorders = guarded && reorder_ratio != ReorderRatio::None;
        let reorder_depth = if reorders { usize::from(repetitions).clamp(4, MAX_REORDER_DEPTH) } else { 0 };
        Policy { is_guarded: guarded, is_wary: self.now < self.wary_until, reorder_depth }
    }

    /// Like [`decompress`](Self::decompress), for a packet that the link layer knows was overtaken. It changes no
    /// context and asks for no repair. Only the ROHC CRC vouches for the result.
    pub fn decompress_late(&mut self, now: Time, rohc: &[u8], out: &mut [u8]) -> Result<Restored, Error> {
        self.receive(now, rohc, true, out)
    }

    #[inline(never)]
    pub(super) fn receive(
        &mut self,
        now: Time,
        rohc: &[u8],
        is_late: bool,
        out: &mut [u8],
    ) -> Result<Restored, Error> {
        self.now = now;
        let feedback = framing::feedback_range(rohc);
        if feedback.end == rohc.len() && !feedback.is_empty() {
            return Ok(Restored { feedback, ..Restored::default() });
        }
        let packet = Packet::parse(&rohc[feedback.end..], self.config.large_cids)?;
        if packet.cid > self.config.max_cid {
            return Err(Error::BadCid);
        }
        let restored = if packet.is_ir() {
            self.receive_ir(now, &packet, is_late, out)
        } else {
            self.receive_compressed(now, &packet, is_late, out)
        };
        match restored {
            Ok(len) => Ok(Restored { len, cid: packet.cid, is_ir: packet.stands_alone(), feedback }),
            Err(error) if is_late || error == Error::TooLong => Err(error),
            Err(error) => {
                self.fail(packet.cid, error);
                Err(error)
            }
        }
    }

    #[inline]
    fn receive_compressed(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        is_late: bool,
        out: &mut [u8],
    ) -> Result<usize, Error> {
        let policy = self.policy();
        let context = self.table.get_mut(packet.cid).ok_or(Error::NoContext)?;
        let was_timer_based = context.is_timer_based();
        let Outcome { len, is_repaired, follows_gap } = context.restore(now, packet, is_late, policy, out)?;
        if !is_late {
            context.succeed(now, len, packet.whole.len());
            if context.is_timer_based() && !was_timer_based && self.config.clock_resolution == 0 {
                self.owe(packet.cid, Kind::Ack);
            }
            if is_repaired {
                self.wary_until = now + WARINESS;
            }
            // A change of TTL that was missed would pass the 3-bit CRC either never or always.
            if follows_gap && (is_repaired || policy.is_wary) {
                self.owe(packet.cid, Kind::Nack);
            }
        }
        Ok(len)
    }

    fn receive_ir(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        is_late: bool,
        out: &mut [u8],
    ) -> Result<usize, Error> {
        let mut reader = Reader::new(packet.rest);
        let [profile, crc] = reader.array()?;
        if profile == framing::UNCOMPRESSED_PROFILE {
            well_formed(packet.first == framing::IR_UNCOMPRESSED)?;
            if !crc::agrees(crc, crc::crc8(&packet.whole[..packet.ir_crc_place()])) {
                return Err(Error::BadCrc);
            }
            let len = append_payload(out, 0, reader.rest())?.len();
            if !is_late {
                self.establish(now, packet, len, |body| {
                    !matches!(std::mem::replace(body, Body::Uncompressed), Body::Uncompressed)
                });
            }
            return Ok(len);
        }

        let profile = Profile::from_octet(profile).ok_or(Error::UnsupportedProfile)?;
        if profile == Profile::Tcp {
            return self.receive_tcp_ir(now, packet, is_late, out);
        }
        let ir = v2::read_ir(profile, packet, out)?;
        self.require(profile, packet.cid, is_late)?;
        if !is_late {
            let policy = self.policy();
            self.establish(now, packet, ir.len, |body| match body {
                Body::V2(receiver) if receiver.header().profile() == profile => {
                    receiver.take_ir(&ir, out, policy)
                }
                _ => {
                    *body = Body::V2(v2::Receiver::new(&ir, out, policy));
                    true
                }
            });
        }
        Ok(ir.len)
    }

    /// Rejects the flow of a valid IR whose profile is not enabled.
    fn require(&mut self, profile: Profile, cid: u16, is_late: bool) -> Result<(), Error> {
        if self.config.profiles.contains(profile) {
            return Ok(());
        }
        if !is_late {
            self.object(cid, Objection::Reject);
        }
        Err(Error::UnsupportedProfile)
    }

    /// Takes in a valid IR. `update` puts it into the context's body, and says whether its flow is new there.
    fn establish(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        len: usize,
        update: impl FnOnce(&mut Body) -> bool,
    ) {
        let context = self.table.get_or_insert_with(packet.cid, || Context::new(now));
        self.known += usize::from(!context.is_known());
        let is_new_flow = update(&mut context.body);
        if is_new_flow {
            (context.usage, context.quiet_until) = (Usage::new(now), Time::ZERO);
        }
        context.enter(State::FullContext);
        context.succeed(now, len, packet.whole.len());
        context.objection = None;
        // Whatever was about to be asked for has come.
        context.owed = context.owed.filter(|&kind| kind == Kind::Ack);
        let acks = self.config.acks || self.config.replication && matches!(context.body, Body::Tcp(_));
        if is_new_flow && acks || context.is_timer_based() && self.config.clock_resolution == 0 {
            self.owe(packet.cid, Kind::Ack);
        }
    }

    #[cold]
    fn fail(&mut self, cid: u16, error: Error) {
        if matches!(error, Error::BadCrc | Error::Unconfirmed) {
            self.wary_until = self.now + WARINESS;
        }
        if error == Error::HeadersTooLong {
            self.object(cid, Objection::ContextMemory);
        }
        let context = self.table.get_or_insert_with(cid, || Context::new(self.now));
        if matches!(error, Error::UnsupportedProfile | Error::HeadersTooLong) {
            // The CID has gone to a flow that cannot be followed here: the old context would misread its packets.
            context.enter(State::NoContext);
        }
        if let Some(kind) = context.fail(error, &self.config) {
            self.owe(cid, kind);
        }
    }

    fn object(&mut self, cid: u16, objection: Objection) {
        self.table.get_or_insert_with(cid, || Context::new(self.now)).objection = Some(objection);
    }

    /// Queues feedback, unless a request for repair was sent a moment ago (RFC 5225 §5.2.3).
    fn owe(&mut self, cid: u16, kind: Kind) {
        let context = self.table.get_or_insert_with(cid, || Context::new(self.now));
        if kind != Kind::Ack && self.now < context.quiet_until {
            return;
        }
        if context.owed.is_none() {
            // Without a feedback channel nobody drains the queue, and CIDs that no longer owe would pile up in it.
            if self.owing.len() > 2 * usize::from(self.config.max_cid) + 1 {
                self.owing =
                    self.table.iter_from(0).filter_map(|(cid, context)| context.owed.map(|_| cid)).collect();
            }
            self.owing.push_back(cid);
        }
        if let Some(context) = self.table.get_mut(cid) {
            context.owed = context.owed.max(Some(kind));
        }
    }

    /// Says that a packet of this context was restored wrongly. It restores no more until an IR, and asks for one.
    pub fn distrust(&mut self, cid: u16) {
        if let Some(context) = self.table.get_mut(cid) {
            context.enter(State::NoContext);
        }
        self.request_refresh(cid);
    }

    /// Asks for an IR, but goes on restoring the context's packets.
    pub fn request_refresh(&mut self, cid: u16) {
        if cid <= self.config.max_cid {
            self.owe(cid, Kind::StaticNack);
        }
    }

    /// Whether [`take_feedback`](Self::take_feedback) may have something to give.
    #[inline]
    pub fn has_feedback(&self) -> bool {
        !self.owing.is_empty()
    }

    /// Writes as many waiting feedback elements as fit, and gives their length. Send them to the compressor alone, or
    /// in front of a ROHC packet that goes its way.
    pub fn take_feedback(&mut self, now: Time, out: &mut [u8]) -> usize {
        let mut len = 0;
        while let Some(&cid) = self.owing.front() {
            if let Some(context) = self.table.get_mut(cid)
                && let Some(kind) = context.owed
                && cid <= self.config.highest_cid()
            {
                let mut element = [0; feedback::MAX_LEN];
                let cid = Cid { value: cid, is_large: self.config.large_cids };
                let element_len = context.feedback(kind, &self.config).write(cid, &mut element);
                let Some(room) = out.get_mut(len..len + element_len) else { break };
                room.copy_from_slice(&element[..element_len]);
                len += element_len;
                context.owed = None;
                if kind != Kind::Ack {
                    context.quiet_until = now + self.config.feedback_interval;
                }
            }
            self.owing.pop_front();
        }
        len
    }

    /// Changes [`Config::large_cids`] for the packets and feedback from now on, as PPP may with each frame (RFC 3241).
    /// Contexts stay.
    pub fn set_large_cids(&mut self, large_cids: bool) {
        self.config.large_cids = large_cids;
    }

    /// How many contexts there are.
    pub fn len(&self) -> usize {
        self.known
    }

    /// Whether there is no context.
    pub fn is_empty(&self) -> bool {
        self.known == 0
    }

    /// The contexts, in order of CID.
    pub fn contexts(&self, from_cid: u16) -> impl Iterator<Item = ContextInfo> {
        self.table.iter_from(from_cid).filter_map(|(cid, context)| context.info(cid))
    }

    /// Drops a context, and says whether there was one. Its flow's packets are lost until the next IR.
    pub fn remove(&mut self, cid: u16) -> bool {
        let was_known = self.table.remove(cid).is_some_and(|context| context.is_known());
        self.known -= usize::from(was_known);
        was_known
    }

    /// Among the next few hundred contexts, drops those that were silent for twice [`Config::idle_timeout`].
    ///
    /// A [`Compressor`](super::Compressor) starts such a flow again with IRs. Another implementation may rely on the
    /// context for ever (RFC 5795 §5.1.3), so do not call this on a channel from one.
    pub fn expire(&mut self, now: Time) {
        let timeout = self.config.idle_timeout.saturating_mul(2);
        for cid in self.table.sweep() {
            if self.table.get(cid).is_some_and(|context| now.since(context.usage.last_used) > timeout) {
                self.remove(cid);
            }
        }
    }

    /// Drops every context, as when the compressor has restarted.
    pub fn reset(&mut self) {
        *self = Self::new(&self.config);
    }
}
