//! Carries a packet by way of its lane's history.

use std::cell::RefCell;

use slimwire_codecs::packet::Ip;
use slimwire_codecs::{Time, rohc};

use super::history::{History, classify};
use super::{SCRATCH, Sender, mark_frame};
use crate::codec_set::history::{IDLE_LIMIT, Input, MAX_INPUT_LEN, Payload};
use crate::codec_set::{CodecSet, Compressed, Form, Selection};
use crate::trunk::v2::subframe::HISTORY_ACK;
use crate::trunk::wire::NoPath;
use crate::{Codec, Direction, Output};

/// Headers that are still this long after header compression go through the history, whatever their payload.
const LONG_HEADERS: usize = 20;
/// A packet may grow by this much, besides an acknowledgement, for the sake of the packets that follow it.
const MAX_GROWTH: usize = 3;

/// The history is not worth its CPU time on a flow whose packets shrink by less than one part in this many.
const WORTHWHILE: usize = 32;

thread_local! {
    static ENCODED: RefCell<Vec<u8>> = RefCell::new(Vec::with_capacity(2 * MAX_INPUT_LEN));
}

/// A packet that may go through the history.
struct Candidate<'a> {
    ip: Ip<'a>,
    payload: Payload,
    /// Its flow's record, if its payload is to be tried.
    flow: Option<usize>,
    /// Its form, if it has been compressed in place.
    rejected: Option<Compressed>,
}

#[inline]
fn fits(packet: &[u8]) -> bool {
    packet.len() + rohc::MAX_EXPANSION <= MAX_INPUT_LEN
}

impl Sender {
    #[inline]
    pub(in crate::trunk) fn uses_history(&self) -> bool {
        self.selection.history > 0
    }

    pub(in crate::trunk) fn forget_history(&mut self) {
        self.history = None;
    }

    /// Frees a history that has long been idle, and says when it would be freed otherwise.
    pub(in crate::trunk) fn expire_history(&mut self, now: Time) -> Time {
        self.history.take_if(|history| history.last_used + IDLE_LIMIT <= now);
        self.history.as_ref().map_or(Time::NEVER, |history| history.last_used + IDLE_LIMIT)
    }

    pub(in crate::trunk) fn take_history_ack(&mut self, ack: &[u8]) {
        self.history.iter_mut().for_each(|history| history.encoder.acknowledge(ack, self.v2.sequence()));
    }

    /// Tells the far end which of its history we hold, in a subframe of its own.
    #[inline(never)]
    pub(in crate::trunk) fn acknowledge_history(
        &mut self,
        now: Time,
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) {
        if !self.settings.one_way {
            // A failure has been counted, and the far end will ask again.
            let _ = self.v2.add_control(now, HISTORY_ACK, &codecs.history_rx.ack(), out);
        }
        codecs.history_rx.note_ack_sent();
    }

    /// Like [`carry_batch`](Self::carry_batch), on a lane that uses a history.
    #[inline(never)]
    pub(super) fn carry_batch_with_history(
        &mut self,
        now: Time,
        mut packets: &[Ip<'_>],
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) {
        while let Some(&packet) = packets.split_off_first() {
            self.carry_with_history(now, packet, codecs, out);
            // Steady packets that are as long as one that stayed out are taken to be of its kind.
            if self.v2.has_run()
                && packets.first().is_some_and(|next| next.bytes().len() == packet.bytes().len())
            {
                packets = &packets[self.carry_run(now, packets, codecs, out)..];
            }
        }
    }

    /// Carries any packet on a lane that uses a history.
    #[inline(always)]
    pub(super) fn carry_with_history(
        &mut self,
        now: Time,
        ip: Ip<'_>,
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) -> Option<Compressed> {
        let (packet, inner) = (ip.bytes(), self.selection.tunnels.inner(ip));
        // The lengths of coded speech would show an eavesdropper on a keyed link what is being said.
        let (payload, bytes) = classify(inner, !self.is_keyed());
        let flow = match payload {
            Payload::Opaque(_) => None,
            _ if !fits(packet) => None,
            _ => self.history(now).and_then(|history| history.admit(inner)),
        };
        self.v2.begin(now, out).ok()?;
        mark_frame(&mut self.frame, self.v2.sequence(), self.v2.room(), codecs);
        let mut rejected = None;
        if flow.is_none()
            && !codecs.history_rx.owes_ack
            && let Some(place) = self.v2.place_for(packet.len())
        {
            let compressed = codecs.compress(now, packet, &self.selection, place, out.counters());
            if compressed.len < bytes.len() + LONG_HEADERS && self.v2.keep(now, compressed, packet, out) {
                return Some(compressed);
            }
            rejected = Some(compressed);
        }
        let payload = if flow.is_some() { payload } else { Payload::Opaque(bytes.len()) };
        self.carry_through_scratch(now, Candidate { ip, payload, flow, rejected }, codecs, out)
    }

    #[inline(never)]
    fn carry_through_scratch(
        &mut self,
        now: Time,
        Candidate { ip, payload, flow, rejected }: Candidate<'_>,
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) -> Option<Compressed> {
        let packet = ip.bytes();
        if !fits(packet) {
            return self.carry_by_copy(now, packet, rejected, codecs, out);
        }
        let (is_keyed, selection) = (self.is_keyed(), self.selection);
        let selection = Selection { deflate: selection.deflate.filter(|_| flow.is_none()), ..selection };
        let outcome = SCRATCH.with_borrow_mut(|scratch| {
            let compressed = rejected
                .inspect(|rejected| scratch[..rejected.len].copy_from_slice(self.v2.rejected(rejected.len)))
                .unwrap_or_else(|| codecs.compress(now, packet, &selection, scratch, out.counters()));
            let (form, content) = (compressed.form, &scratch[..compressed.len]);
            if !matches!(payload, Payload::Opaque(len) if content.len() < len + LONG_HEADERS)
                && matches!(form, Form::Rohc | Form::Plain)
                && let Some(history) = self.history(now)
            {
                // On a keyed link, one pair of hosts must learn nothing of another's packets from the length of its own.
                let owner = if is_keyed { history.owner(ip, selection.tunnels) } else { 0 };
                if let Some(encoded) =
                    self.add_encoded(now, packet, Input { form, content, payload, owner }, flow, codecs, out)?
                {
                    return Ok(encoded);
                }
            }
            self.v2.add_packet(now, compressed, content, packet, out).map(|()| compressed)
        });
        if codecs.history_rx.owes_ack {
            self.acknowledge_history(now, codecs, out);
        }
        // The far end will see no gap, so no context may count on a packet that was never sent.
        outcome.inspect_err(|NoPath| codecs.reset_compressors()).ok()
    }

    #[inline]
    fn is_keyed(&self) -> bool {
        self.v2.published_id.is_some()
    }

    /// It is allocated at first use, unless the process has too many. A lane that has used up its allowance has none.
    #[inline]
    fn history(&mut self, now: Time) -> Option<&mut History> {
        if self.history.is_none() {
            self.history = History::new(self.selection.history, self.seed);
        }
        self.history.as_deref_mut().filter(|history| history.has_allowance(now))
    }

    /// Adds a packet in its encoded form, unless it does better without. `flow` is its record in the history.
    #[inline(never)]
    fn add_encoded(
        &mut self,
        now: Time,
        packet: &[u8],
        input: Input<'_>,
        flow: Option<usize>,
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) -> Result<Option<Compressed>, NoPath> {
        let (Some(history), bundler, ack) = (&mut self.history, &mut self.v2, codecs.history_rx.ack()) else {
            return Ok(None);
        };
        let (plain_len, has_rohc) = (input.content.len(), input.form == Form::Rohc);
        history
            .charge(now, if let Payload::Opaque(len) = input.payload { plain_len - len } else { plain_len });
        // References count frames, so a packet that has to start a new frame is encoded again.
        ENCODED.with_borrow_mut(|encoded| {
            loop {
                history.encoder.encode(
                    (now, self.peer.round_trip()),
                    bundler.sequence(),
                    input,
                    ack.clone(),
                    encoded,
                );
                let compressed = Compressed { form: Form::History, len: encoded.len(), has_rohc };
                if encoded.len() > plain_len + ack.len() + MAX_GROWTH {
                    return Ok(None);
                }
                if bundler.has_room_for(compressed) {
                    out.counters().coded(Codec::History, Direction::Tx, plain_len, encoded.len());
                    flow.filter(|_| encoded.len() + plain_len / WORTHWHILE < plain_len)
                        .inspect(|&flow| history.note_gain(flow));
                    history.encoder.note_sent(now, bundler.sequence(), input);
                    history.last_used = now;
                    if !ack.is_empty() {
                        codecs.history_rx.note_ack_sent();
                    }
                    return bundler
                        .add_packet(now, compressed, encoded, packet, out)
                        .map(|()| Some(compressed));
                }
                // Pieces belong to no one frame, so a packet that has to be split stays out.
                if bundler.is_empty() || bundler.has_room_for(Compressed { len: plain_len, ..compressed }) {
                    return Ok(None);
                }
                bundler.flush(now, out);
                bundler.begin(now, out)?;
            }
        })
    }
}
