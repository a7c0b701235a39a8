//! Reads the frames of one lane, in order.

use slimwire_codecs::Time;

use super::control::Control;
use super::frame::{Body, Frame};
use super::pieces::Reassembly;
use super::reorder::{Place, Reorder};
use super::subframe::{self, Subframes};
use crate::codec_set::Form;
use crate::trunk::ecn;
use crate::trunk::receive::{Batch, Reception};
use crate::{Counters, DropReason, Event, Output};

/// A damaged number passes a short frame's guard once in 256 times. So a frame that cannot be verified moves the
/// window by at most this much, unless it closely follows another such frame.
const MAX_UNVERIFIED_JUMP: u32 = 8;

#[derive(Default)]
pub(in crate::trunk) struct Reader {
    session: Option<u16>,
    /// In a capture: the session before, whose last frames may still follow.
    previous_session: Option<u16>,
    /// Whether a frame of this session has shown where its numbers are.
    has_begun: bool,
    reorder: Reorder,
    /// The number of the last frame that was too far ahead to be believed.
    unbelieved: u32,
    reassembly: Reassembly,
}

/// When and how a frame arrived.
#[derive(Clone, Copy)]
struct Stamp {
    arrived: Time,
    ecn: u8,
}

impl Reader {
    /// Starts a session whose first frame has this number.
    pub(in crate::trunk) fn restart(
        &mut self,
        session: Option<u16>,
        first: u32,
        reception: &mut Reception<'_>,
    ) {
        reception.restart();
        let reorder = Reorder::new(first, reception.peer.round_trip());
        *self = Self { session, previous_session: self.session, reorder, ..Self::default() };
    }

    /// Takes a frame, and says whether it is sure to be the far end's newest. Its drop, if any, is the caller's to count.
    #[inline]
    pub(in crate::trunk) fn receive(
        &mut self,
        bytes: &[u8],
        ecn: u8,
        reception: &mut Reception<'_>,
        control: &mut Control,
        out: &mut dyn Output,
    ) -> Result<bool, DropReason> {
        let (now, frame) = (reception.now, Frame::open(bytes, self.session, self.reorder.next())?);
        let (sequence, stamp) = (frame.id.sequence, Stamp { arrived: now, ecn });
        if Some(frame.id.session) != self.session {
            // A live link learns its sessions from keepalives.
            if !control.is_one_way() || Some(frame.id.session) == self.previous_session {
                return Err(DropReason::NoSession);
            }
            self.release(Time::NEVER, reception, control, out);
            self.restart(Some(frame.id.session), sequence, reception);
        }
        if !self.has_begun && !matches!(frame.body, Body::Guarded { .. }) {
            self.has_begun = true;
            // A lane's numbers go on from its earlier sessions.
            if sequence.wrapping_sub(self.reorder.next()) > MAX_UNVERIFIED_JUMP {
                self.release(Time::NEVER, reception, control, out);
                self.reorder = Reorder::new(sequence, reception.peer.round_trip());
            }
        }
        let place = self.reorder.place(sequence);
        match place {
            Place::Repeated => return Err(DropReason::RepeatedBundle),
            Place::Late => {
                self.reorder.note_late(now, sequence);
                reception.note_late(out.counters());
                self.read(frame, stamp, true, reception, control, out);
                return Ok(false);
            }
            _ if self.reorder.note_overtaken(now, sequence) => out.counters().event(Event::BundlesLate, 1),
            _ => {}
        }
        let is_verified = match place {
            Place::Early(ahead) if self.reorder.should_hold(ahead) => {
                self.reorder.hold(now, sequence, ecn, bytes);
                !matches!(frame.body, Body::Guarded { .. })
            }
            Place::Early(_) => {
                self.release(Time::NEVER, reception, control, out);
                self.read_next(frame, stamp, reception, control, out)
            }
            _ => self.read_next(frame, stamp, reception, control, out),
        };
        self.release(now, reception, control, out);
        Ok(is_verified)
    }

    /// The session, and the sequence number from which the next frame's is expanded.
    #[inline]
    pub(in crate::trunk) fn expected(&self) -> (Option<u16>, u32) {
        (self.session, self.reorder.next())
    }

    #[inline]
    pub(in crate::trunk) fn deadline(&self) -> Time {
        self.reorder.deadline()
    }

    /// Reads the waiting frames whose turn has come, or that are due by `until`.
    #[inline]
    pub(in crate::trunk) fn release(
        &mut self,
        until: Time,
        reception: &mut Reception<'_>,
        control: &mut Control,
        out: &mut dyn Output,
    ) {
        while let Some(held) = self.reorder.release(until) {
            if let Ok(frame) = Frame::open(&held.bytes, self.session, held.sequence) {
                self.read_next(
                    frame,
                    Stamp { arrived: held.arrived, ecn: held.ecn },
                    reception,
                    control,
                    out,
                );
            }
            self.reorder.recycle(held);
        }
    }

    /// Gives up split packets that stay incomplete, and says whether any still wait.
    pub(in crate::trunk) fn expire(&mut self, now: Time, counters: &Counters) -> bool {
        self.reorder.tidy(now);
        self.reassembly.expire(now, counters);
        !self.reassembly.is_empty()
    }

    /// Reads a frame, gives up any that are missing before it, and says whether it was verified.
    fn read_next(
        &mut self,
        frame: Frame<'_>,
        stamp: Stamp,
        reception: &mut Reception<'_>,
        control: &mut Control,
        out: &mut dyn Output,
    ) -> bool {
        let sequence = frame.id.sequence;
        let gap = sequence.wrapping_sub(self.reorder.next());
        if gap.cast_signed() < 0 {
            // The window has passed it while it waited, on the word of a frame further on.
            return self.read(frame, stamp, true, reception, control, out);
        }
        let silence = (gap > 0).then(|| reception.note_gap(stamp.arrived));
        let is_verified = self.read(frame, stamp, false, reception, control, out);
        if !is_verified
            && gap > MAX_UNVERIFIED_JUMP
            && sequence.wrapping_sub(std::mem::replace(&mut self.unbelieved, sequence)) > MAX_UNVERIFIED_JUMP
        {
            return false;
        }
        if let Some(silence) = silence {
            control.report_loss(reception.now, reception.count_missing(gap, silence));
        }
        self.reorder.advance(reception.now, sequence);
        is_verified
    }

    #[inline(never)]
    fn read(
        &mut self,
        frame: Frame<'_>,
        stamp: Stamp,
        is_late: bool,
        reception: &mut Reception<'_>,
        control: &mut Control,
        out: &mut dyn Output,
    ) -> bool {
        let mut is_verified = true;
        if let Body::Bundle { subframes, .. } = &frame.body {
            let rohc_packets = subframes.clone().flatten().filter(|(kind, _)| *kind == subframe::ROHC);
            reception.prefetch(rohc_packets.map(|(_, packet)| packet));
        }
        reception.codecs.history_rx.begin_frame(frame.id.sequence, is_late);
        reception.read_bundle(is_late, stamp.ecn, out, |batch| {
            match frame.body {
                Body::Guarded { form, content, digest } => {
                    is_verified = batch.restore_with_digest(form, content, digest, ecn::NOT_ECT)
                }
                // A plain packet needs no digest.
                Body::Single { form, content } => batch.restore(form, content),
                Body::Bundle { subframes, digests } => {
                    self.read_subframes(subframes, frame.id.sequence, stamp, batch, control);
                    return digests;
                }
            }
            &[]
        });
        if let Some(ack) = reception.codecs.history_rx.end_frame(is_verified) {
            ack[..].clone_into(&mut reception.receiver.history_ack);
        }
        if is_verified {
            reception.peer.hear(stamp.arrived);
        }
        control.report(out);
        is_verified
    }

    #[inline(always)]
    fn read_subframes(
        &mut self,
        mut subframes: Subframes<'_>,
        sequence: u32,
        stamp: Stamp,
        batch: &mut Batch<'_>,
        control: &mut Control,
    ) {
        while let Some(subframe) = subframes.next() {
            match subframe {
                Ok((subframe::ROHC, content)) if !batch.is_full() => {
                    batch.restore(Form::Rohc, content);
                    if let Some((contents, len)) = subframes.take_run(batch.places_in_run()) {
                        batch.restore_run(contents, len);
                    }
                }
                Ok((subframe::FEEDBACK, elements)) => batch.take_feedback(elements),
                Ok((subframe::VJ_REFRESH, _)) => batch.take_vj_refresh(),
                Ok((subframe::HISTORY_ACK, ack)) => batch.take_history_ack(ack),
                Ok((subframe::HISTORY_RESET, _)) => batch.take_history_reset(),
                Ok((kind @ subframe::FIRST_CONTROL.., content)) => {
                    control.receive(stamp.arrived, sequence, kind, content)
                }
                Ok((kind, content)) if !batch.is_full() => {
                    self.read_other(kind, content, sequence, stamp, batch)
                }
                _ => return batch.give_up(),
            }
        }
    }

    #[inline(never)]
    fn read_other(&mut self, kind: u8, content: &[u8], sequence: u32, stamp: Stamp, batch: &mut Batch<'_>) {
        match subframe::form(kind) {
            Some(form) => batch.restore(form, content),
            None if kind == subframe::PIECE => {
                self.reassembly.take(stamp.arrived, sequence, stamp.ecn, content, batch)
            }
            None => batch.counters().dropped(DropReason::UnknownProtocol),
        }
    }
}
