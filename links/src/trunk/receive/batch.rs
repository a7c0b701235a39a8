//! Passes the subframes of one bundle through the codecs.

use slimwire_codecs::rohc;

use super::Receiver;
use super::pending::{Pending, Trust};
use crate::codec_set::{Arrival, CodecSet, Form, Outcome};
use crate::trunk::{crc, ecn};
use crate::{Codec, Counters, Direction, DropReason};

pub(in crate::trunk) struct Batch<'a> {
    pub(super) arrival: Arrival<'a>,
    pub(super) codecs: &'a mut CodecSet,
    pub(super) receiver: &'a mut Receiver,
    pub(super) pending: &'a mut Pending,
}

impl<'a> Batch<'a> {
    #[inline]
    pub(in crate::trunk) fn counters(&self) -> &'a Counters {
        self.arrival.counters
    }

    pub(in crate::trunk) fn is_late(&self) -> bool {
        self.arrival.is_late
    }

    /// Whether it has as many packets as a bundle may hold.
    #[inline]
    pub(in crate::trunk) fn is_full(&self) -> bool {
        self.pending.is_full()
    }

    /// Restores a packet. If it has ROHC headers, the bundle's digests decide whether it is delivered.
    #[inline(always)]
    pub(in crate::trunk) fn restore(&mut self, form: Form, content: &[u8]) {
        match self.decompress(form, content) {
            Ok((len, trust)) => self.pending.push(len, trust),
            Err(Form::Rohc) => self.pending.push(0, Trust::Missing),
            Err(_) => {}
        }
    }

    /// How many packets [`restore_run`](Self::restore_run) may be given.
    #[inline]
    pub(in crate::trunk) fn places_in_run(&self) -> usize {
        if self.is_late() { 0 } else { self.pending.places() }
    }

    /// The fast path: does what [`restore`](Self::restore) would for ROHC packets of one length that lie end to end.
    #[inline]
    pub(in crate::trunk) fn restore_run(&mut self, mut contents: &[u8], len: usize) {
        while let Some(content) = match &mut self.codecs.rohc_rx {
            Some(rohc) => restore_steady(self.arrival, rohc, self.receiver, self.pending, &mut contents, len),
            None => contents.split_off(..len),
        } {
            self.restore(Form::Rohc, content);
        }
    }

    /// Restores a packet that has a digest of its own, and says whether it is right.
    #[inline]
    pub(in crate::trunk) fn restore_with_digest(
        &mut self,
        form: Form,
        content: &[u8],
        digest: u32,
        ecn: u8,
    ) -> bool {
        let Ok((len, trust)) = self.decompress(form, content) else { return false };
        let packet = &mut self.pending.room()[..len];
        if crc::of(packet) != digest {
            self.counters().dropped(DropReason::Unverified);
            if let (Trust::Rohc { cid, .. }, false) = (trust, self.is_late()) {
                self.receiver.suspect(self.codecs, cid);
            }
            return false;
        }
        if ecn == ecn::NOT_ECT || ecn::decapsulate(ecn, packet) {
            self.pending.push(len, Trust::Certain);
        } else {
            self.counters().dropped(DropReason::CongestionExperienced);
        }
        true
    }

    /// Restores a packet from its joined pieces: a byte that names its form, its content and its digest.
    pub(in crate::trunk) fn restore_split(&mut self, whole: &[u8], form_of: fn(u8) -> Option<Form>, ecn: u8) {
        let Some(([name, content @ ..], digest)) = whole.split_last_chunk() else {
            return self.counters().dropped(DropReason::MalformedBundle);
        };
        match form_of(*name) {
            Some(form) => _ = self.restore_with_digest(form, content, u32::from_be_bytes(*digest), ecn),
            None => self.counters().dropped(DropReason::UnknownProtocol),
        }
    }

    pub(in crate::trunk) fn take_feedback(&mut self, elements: &[u8]) {
        self.codecs.receive_feedback(self.arrival.now, elements, self.arrival.counters);
    }

    pub(in crate::trunk) fn take_vj_refresh(&mut self) {
        self.receiver.owes_vj_refresh = true;
    }

    pub(in crate::trunk) fn take_history_ack(&mut self, ack: &[u8]) {
        ack.clone_into(&mut self.receiver.history_ack);
    }

    pub(in crate::trunk) fn take_history_reset(&mut self) {
        self.receiver.owes_history_reset = true;
    }

    /// The rest of the bundle cannot be read.
    pub(in crate::trunk) fn give_up(&mut self) {
        self.counters().dropped(DropReason::MalformedBundle);
        self.receiver.distrust_all(self.codecs);
        self.codecs.history_rx.spoil_frame();
    }

    /// Writes the packet to the pending buffer's room. A failure is counted, and gives the form of the headers.
    #[inline(always)]
    fn decompress(&mut self, form: Form, content: &[u8]) -> Result<(usize, Trust), Form> {
        let Outcome { form, result } = self.codecs.restore(self.arrival, form, content, self.pending.room());
        let unpacked = result.map_err(|reason| self.fail(form, reason))?;
        if form != Form::Rohc {
            return Ok((unpacked.len, Trust::Certain));
        }
        let (cid, is_late) = (unpacked.cid, self.arrival.is_late);
        if (unpacked.is_ir || unpacked.is_ir_cr) && !is_late {
            // A replicated context is only as right as its base.
            self.receiver.set_proven(cid, unpacked.is_ir);
        }
        let is_proven = unpacked.is_ir || !is_late && self.receiver.is_proven(cid);
        Ok((unpacked.len, Trust::Rohc { cid, is_proven }))
    }

    #[cold]
    fn fail(&mut self, form: Form, reason: DropReason) -> Form {
        self.counters().dropped(reason);
        match form {
            _ if self.is_late() => {}
            Form::Rohc => self.receiver.needs_repair = true,
            // The request, or the refresh that it brought, may have been lost too.
            Form::VjCompressed | Form::VjUncompressed => self.receiver.wants_vj_refresh = true,
            // It may have held a ROHC packet, which its context and the rest of the frame have now missed.
            Form::Deflated | Form::History => {
                self.receiver.distrust_all(self.codecs);
                self.codecs.history_rx.spoil_frame();
            }
            Form::Plain => {}
        }
        form
    }
}

/// Restores packets until one is not steady, and returns that one. It is a function of its own, so that its few
/// values stay in registers.
#[inline(never)]
fn restore_steady<'c>(
    Arrival { now, counters, .. }: Arrival<'_>,
    rohc: &mut rohc::Decompressor,
    receiver: &Receiver,
    pending: &mut Pending,
    contents: &mut &'c [u8],
    len: usize,
) -> Option<&'c [u8]> {
    let mut rest = *contents;
    let (packets, plain_len) = pending.extend(
        #[inline(always)]
        |room| {
            let (content, others) = rest.split_at_checked(len)?;
            let (plain_len, cid) = rohc.decompress_steady(now, content, room)?;
            rest = others;
            Some((plain_len, cid, receiver.is_proven(cid)))
        },
    );
    counters.coded_batch(Codec::Rohc, Direction::Rx, packets, plain_len, packets * len);
    *contents = rest;
    contents.split_off(..len)
}
