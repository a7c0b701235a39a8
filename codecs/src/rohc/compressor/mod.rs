mod admission;
mod bases;
mod candidates;
mod context;
mod flows;
mod index;
mod steady;

use std::time::Duration;

use bases::Bases;
use candidates::Candidates;
use context::{Body, Context, Parameters, Parsed};
use flows::{Flows, Hasher};
pub use steady::FlowHint;

use super::feedback::{Feedback, Rejection};
use super::framing::{self, Cid};
use super::wire::{Reader, well_formed};
use super::{Config, Error, MAX_EXPANSION, Profile, Profiles, Refusal};
use crate::{ContextInfo, Time};

/// How long no context is added after a REJECT (RFC 5225 §6.9.2.1).
const REJECT_PAUSE: Duration = Duration::from_secs(5);

/// The sending end of a ROHC channel.
///
/// As long as a flow loses fewer than [`Config::repetitions`] of its frames in a row, every packet of it that arrives
/// is restored exactly. Each packet is a frame, unless [`start_frame`](Self::start_frame) is used.
#[derive(Debug)]
// What a steady packet reads comes first, so that it takes few cache lines.
#[repr(C)]
pub struct Compressor {
    flows: Flows,
    hasher: Hasher,
    parameters: Parameters,
    last_cid: u16,
    config: Config,
    candidates: Candidates,
    bases: Bases,
    random: fastrand::Rng,
    no_growth_until: Time,
}

impl Compressor {
    /// A compressor without contexts. It allocates nothing until it has a flow.
    pub fn new(config: &Config) -> Self {
        // Sequence numbers are sent in the clear, so they must not reveal the hash key.
        let hasher = Hasher::new(config.seed);
        let msn_seed = hasher.chain(|out| out.bytes(b"first sequence numbers")) >> 48;
        Self {
            config: config.clone(),
            parameters: Parameters::new(config),
            hasher,
            flows: Flows::default(),
            candidates: Candidates::default(),
            bases: Bases::default(),
            random: fastrand::Rng::with_seed(msn_seed),
            no_growth_until: Time::ZERO,
            last_cid: 0,
        }
    }

    /// Writes the ROHC packet for an IP packet, and gives its length.
    ///
    /// `out` must be [`MAX_EXPANSION`] bytes longer than `packet`.
    #[inline]
    pub fn compress(&mut self, now: Time, packet: &[u8], out: &mut [u8]) -> Result<usize, Refusal> {
        if out.len() < packet.len() + MAX_EXPANSION {
            return Err(Refusal::BufferTooSmall);
        }
        match self.compress_steady(now, packet, out) {
            Some(len) => Ok(len),
            None => self.compress_by_shape(now, packet, out),
        }
    }

    #[inline(never)]
    pub(super) fn compress_in_general(
        &mut self,
        now: Time,
        packet: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Refusal> {
        let sent = self.admit(now, packet).and_then(|(cid, parsed)| self.send(now, cid, parsed, packet, out));
        if sent.is_ok() || !self.config.uncompressed_fallback || packet.is_empty() {
            return sent;
        }
        let cid = self.admit_uncompressed(now);
        self.send(now, cid, Parsed::Uncompressed, packet, out)
    }

    #[inline(never)]
    fn send(
        &mut self,
        now: Time,
        cid: u16,
        parsed: Parsed<'_>,
        packet: &[u8],
        out: &mut [u8],
    ) -> Result<usize, Refusal> {
        let context = self.flows.table.get_mut(cid).ok_or(Refusal::TableFull)?;
        if context.is_rejected {
            context.usage.last_used = now;
            return Err(Refusal::Rejected);
        }
        self.last_cid = cid;
        let cid = Cid { value: cid, is_large: self.config.large_cids };
        Ok(context.compress(now, &self.parameters, cid, parsed, packet, out))
    }

    /// The CID of the last packet that was compressed.
    pub fn last_cid(&self) -> u16 {
        self.last_cid
    }

    /// Says that the packets from now until the next call will arrive together, or be lost together.
    #[inline]
    pub fn start_frame(&mut self) {
        self.parameters.start_frame();
    }

    /// Promises that the next ROHC packet will go in the current frame if it is no longer than `bytes`. A TCP header
    /// that is certain to fit is then compressed against only the previous one in the frame. Call this before every
    /// packet, or never.
    #[inline]
    pub fn set_frame_room(&mut self, bytes: usize) {
        self.parameters.frame_room = bytes;
    }

    /// Acts on feedback elements from the decompressor. A bad one is skipped, and its error given at the end.
    pub fn feedback(&mut self, now: Time, elements: &[u8]) -> Result<(), Error> {
        let mut reader = Reader::new(elements);
        let mut outcome = Ok(());
        while let Some(element) = framing::next_feedback(&mut reader)? {
            outcome = outcome.and(self.take_feedback(now, element));
        }
        outcome.and(well_formed(reader.rest().is_empty()))
    }

    fn take_feedback(&mut self, now: Time, element: &[u8]) -> Result<(), Error> {
        let is_tcp =
            |cid| self.flows.table.get(cid).is_some_and(|context| context.profile() == Some(Profile::Tcp));
        let (cid, feedback) = Feedback::parse(element, self.config.large_cids, is_tcp)?;
        let context = self.flows.table.get_mut(cid).ok_or(Error::NoContext)?;
        if let Some(is_base) = context.take_feedback(feedback)
            && self.config.replication
            && let Body::Tcp(sender) = &context.body
        {
            self.bases.set(&self.hasher, sender.header(), is_base.then_some(cid));
        }
        if feedback.rejection == Some(Rejection::Reject) {
            self.no_growth_until = now + REJECT_PAUSE;
        }
        Ok(())
    }

    /// Changes [`Config::repetitions`]. A higher number takes full effect once each flow has sent that many frames.
    pub fn set_repetitions(&mut self, repetitions: u8) {
        if std::mem::replace(&mut self.parameters.repetitions, repetitions.max(1)) != repetitions.max(1) {
            self.unpack_windows();
        }
    }

    /// Changes [`Config::omit_checksums`]. Each flow announces the change in its next few packets.
    pub fn set_omit_checksums(&mut self, omit_checksums: bool) {
        if std::mem::replace(&mut self.parameters.omits_checksums, omit_checksums) != omit_checksums {
            self.unpack_windows();
        }
    }

    fn unpack_windows(&mut self) {
        for cid in 0..self.flows.table.end() {
            self.flows.table.get_mut(cid).map(Context::unpack_window);
        }
    }

    /// Changes [`Config::profiles`], and drops the contexts of those that are gone.
    pub fn set_profiles(&mut self, profiles: Profiles) {
        if std::mem::replace(&mut self.config.profiles, profiles) != profiles {
            let cids = 0..self.flows.table.end();
            self.flows
                .remove_if(cids, |context| context.profile().is_some_and(|used| !profiles.contains(used)));
        }
    }

    /// Changes [`Config::max_cid`], and drops the contexts above it.
    pub fn set_max_cid(&mut self, max_cid: u16) {
        self.config.max_cid = max_cid;
        self.flows.remove_if(self.config.highest_cid() + 1..self.flows.table.end(), |_| true);
    }

    /// Changes [`Config::large_cids`] for the packets and feedback from now on. Contexts that still have a CID stay.
    pub fn set_large_cids(&mut self, large_cids: bool) {
        if std::mem::replace(&mut self.config.large_cids, large_cids) != large_cids {
            self.set_max_cid(self.config.max_cid);
        }
    }

    /// How many contexts there are.
    pub fn len(&self) -> usize {
        self.flows.table.len()
    }

    /// Whether there is no context.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The contexts, in order of CID.
    pub fn contexts(&self, from_cid: u16) -> impl Iterator<Item = ContextInfo> {
        self.flows.table.iter_from(from_cid).map(|(cid, context)| context.info(cid))
    }

    /// Drops a context, and says whether there was one. Its flow starts again with IRs.
    pub fn remove(&mut self, cid: u16) -> bool {
        self.flows.remove(cid).is_some()
    }

    /// Examines the next few hundred contexts, and drops the idle ones. Call it a few times a second.
    pub fn expire(&mut self, now: Time) {
        let cids = self.flows.table.sweep();
        self.flows.remove_if(cids, |context| context.is_idle(now, &self.parameters));
        self.candidates.expire(now);
    }

    /// Drops every context, as when the decompressor has restarted.
    pub fn reset(&mut self) {
        self.flows = Flows::default();
        self.candidates = Candidates::default();
        self.bases = Bases::default();
        self.no_growth_until = Time::ZERO;
    }
}
