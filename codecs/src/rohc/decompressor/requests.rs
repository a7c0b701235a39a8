//! The decompressor's queue of feedback, and its rate limit.

use super::Decompressor;
use super::context::{Context, State};
use crate::Time;
use crate::rohc::Error;
use crate::rohc::feedback::{self, Kind, Rejection};
use crate::rohc::framing::{Cid, Packet};

impl Decompressor {
    #[cold]
    pub(super) fn fail(&mut self, packet: &Packet<'_>, error: Error) {
        let cid = packet.cid;
        if let Some(context) = self.table.get_mut(cid) {
            if error == Error::BadCrc {
                context.note_loss(self.now);
            }
            if matches!(error, Error::BadCrc | Error::Unconfirmed) && context.was_overtaken(self.now, packet)
            {
                return;
            }
        }
        if error == Error::HeadersTooLong {
            self.reject(cid, Rejection::ContextMemory);
        }
        let context = self.table.get_or_insert_with(cid, || Context::new(self.now));
        if matches!(error, Error::UnsupportedProfile | Error::HeadersTooLong) {
            // The CID now belongs to a flow that this end cannot decode, and the old context would misread its packets.
            context.enter(State::NoContext);
        }
        if let Some(kind) = context.fail(error, &self.config) {
            self.queue_feedback(cid, kind);
        }
    }

    pub(super) fn reject(&mut self, cid: u16, rejection: Rejection) {
        self.table.get_or_insert_with(cid, || Context::new(self.now)).rejection = Some(rejection);
    }

    /// Queues feedback, unless a request for repair was sent a moment ago (RFC 5225 §5.2.3).
    pub(super) fn queue_feedback(&mut self, cid: u16, kind: Kind) {
        let context = self.table.get_or_insert_with(cid, || Context::new(self.now));
        if kind != Kind::Ack && self.now < context.no_nack_until {
            return;
        }
        if context.pending_feedback.is_none() {
            // Without a feedback channel nothing drains the queue, so stale CIDs would accumulate in it.
            if self.feedback_queue.len() > 2 * usize::from(self.config.max_cid) + 1 {
                self.feedback_queue = self
                    .table
                    .iter_from(0)
                    .filter_map(|(cid, context)| context.pending_feedback.map(|_| cid))
                    .collect();
            }
            self.feedback_queue.push_back(cid);
        }
        if let Some(context) = self.table.get_mut(cid) {
            context.pending_feedback = context.pending_feedback.max(Some(kind));
        }
    }

    /// Reports that a packet of this context was restored wrongly. The context then requests an IR, and restores
    /// nothing until one arrives.
    pub fn distrust(&mut self, cid: u16) {
        if let Some(context) = self.table.get_mut(cid) {
            context.enter(State::NoContext);
        }
        self.request_refresh(cid);
    }

    /// Asks for an IR, but goes on restoring the context's packets.
    pub fn request_refresh(&mut self, cid: u16) {
        if cid <= self.config.max_cid {
            self.queue_feedback(cid, Kind::StaticNack);
        }
    }

    /// Whether [`take_feedback`](Self::take_feedback) may have something to give.
    #[inline]
    pub fn has_feedback(&self) -> bool {
        !self.feedback_queue.is_empty()
    }

    /// Writes as many waiting feedback elements as fit, and gives their length. Send them to the compressor alone, or
    /// in front of a ROHC packet that goes its way.
    pub fn take_feedback(&mut self, now: Time, out: &mut [u8]) -> usize {
        let mut len = 0;
        while let Some(&cid) = self.feedback_queue.front() {
            if let Some(context) = self.table.get_mut(cid)
                && let Some(kind) = context.pending_feedback
                && cid <= self.config.highest_cid()
            {
                let mut element = [0; feedback::MAX_LEN];
                let cid = Cid { value: cid, is_large: self.config.large_cids };
                let element_len = context.feedback(kind, &self.config).write(cid, &mut element);
                let Some(room) = out.get_mut(len..len + element_len) else { break };
                room.copy_from_slice(&element[..element_len]);
                len += element_len;
                context.pending_feedback = None;
                if kind != Kind::Ack {
                    context.no_nack_until = now + self.config.feedback_interval;
                }
            }
            self.feedback_queue.pop_front();
        }
        len
    }
}
