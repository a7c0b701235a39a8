mod context;
mod ir;
mod requests;
mod steady;
mod tcp;

use std::collections::VecDeque;
use std::ops::Range;

use context::{Context, Outcome};

use super::feedback::Kind;
use super::framing::{self, Packet};
use super::table::{self, Table};
use super::v2::Policy;
use super::{Config, Error, ReorderRatio};
use crate::{ContextInfo, Time};

const MAX_REORDER_DEPTH: usize = 16;

/// What a ROHC packet held.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// The length of the IP packet at the start of the output. Zero if there was none.
    pub len: usize,
    /// The CID of its context.
    pub cid: u16,
    /// Whether it was an IR, which depends on no earlier packet. This is false for an IR-CR.
    pub is_ir: bool,
    /// Whether it was an IR-CR, which starts its context from another.
    pub is_ir_cr: bool,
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
    /// The CIDs that have feedback to send, oldest first.
    feedback_queue: VecDeque<u16>,
    /// When the last packet came.
    now: Time,
}

impl Decompressor {
    /// A decompressor without contexts. It allocates nothing until it has a flow.
    pub fn new(config: &Config) -> Self {
        let config = Config { max_cid: config.max_cid.min(super::MAX_CID), ..config.clone() };
        Self { config, table: Table::default(), known: 0, feedback_queue: VecDeque::new(), now: Time::ZERO }
    }

    /// Restores the IP packet in a ROHC packet to the start of `out`.
    ///
    /// `out` must also hold the context's last header, which may be longer than this packet.
    /// An `out` that is [`MAX_HEADER_LEN`](super::MAX_HEADER_LEN) bytes longer than `rohc` is always enough.
    #[inline]
    pub fn decompress(&mut self, now: Time, rohc: &[u8], out: &mut [u8]) -> Result<Restored, Error> {
        match self.decompress_steady(now, rohc, out) {
            Some((len, cid)) => Ok(Restored { len, cid, ..Restored::default() }),
            None => self.decompress_irregular(now, rohc, out),
        }
    }

    /// Starts to fetch the context of a packet that will be restored soon. Call it for a whole batch.
    ///
    /// It hides memory latency when the contexts do not fit in the caches.
    #[inline]
    pub fn prefetch(&self, rohc: &[u8]) {
        let packet = Packet::parse_compressed(rohc, self.config.large_cids);
        if let Some(slot) = packet.and_then(|packet| self.table.slot(packet.cid)) {
            table::prefetch_start(slot, context::HOT_LEN);
        }
    }

    #[inline]
    fn policy(&self) -> Policy {
        let Config { guarded, reorder_ratio, repetitions, omit_checksums, .. } = self.config;
        let reorders = guarded && reorder_ratio != ReorderRatio::None;
        let reorder_depth = if reorders { usize::from(repetitions).clamp(4, MAX_REORDER_DEPTH) } else { 0 };
        Policy { is_guarded: guarded, repetitions, reorder_depth, allows_omitted_checksums: omit_checksums }
    }

    /// Like [`decompress`](Self::decompress), for a packet that the link layer knows was overtaken. It changes no
    /// context and requests no repair. Only the ROHC CRC verifies the result.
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
            Ok(len) => {
                let is_ir = packet.stands_alone();
                Ok(Restored { len, cid: packet.cid, is_ir, is_ir_cr: packet.is_ir() && !is_ir, feedback })
            }
            Err(error) if is_late || error == Error::TooLong => Err(error),
            Err(error) => {
                self.fail(&packet, error);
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
        let Outcome { len, needs_repair } = context.restore(now, packet, is_late, policy, out)?;
        if !is_late {
            context.succeed(now, len, packet.whole.len());
            if context.is_timer_based() && !was_timer_based && self.config.clock_resolution == 0 {
                self.queue_feedback(packet.cid, Kind::Ack);
            }
            // A change of TTL may have been lost too. The 3-bit CRC would then either always fail or always pass.
            if needs_repair {
                self.queue_feedback(packet.cid, Kind::Nack);
            }
        }
        Ok(len)
    }

    /// Changes [`Config::large_cids`] for the packets and feedback from now on, as PPP may with each frame (RFC 3241).
    /// Contexts stay.
    pub fn set_large_cids(&mut self, large_cids: bool) {
        self.config.large_cids = large_cids;
    }

    /// Changes [`Config::omit_checksums`]. Turning it off rejects only the dynamic chains from now on.
    pub fn set_omit_checksums(&mut self, omit_checksums: bool) {
        self.config.omit_checksums = omit_checksums;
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
