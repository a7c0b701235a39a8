//! Carries a packet by way of its lane's history.

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;

use super::history::History;
use super::{SCRATCH, Sender, mark_frame};
use crate::codec_set::history::{MAX_GROWTH, MAX_INPUT_LEN, PLAIN_PREFIX};
use crate::codec_set::{CodecSet, Compressed, Form, Selection};
use crate::trunk::wire::NoPath;
use crate::{Codec, Direction, Output};

impl Sender {
    /// Carries a packet that [may gain](super::history::candidate) from the history.
    #[inline(never)]
    pub(super) fn carry_with_history(
        &mut self,
        now: Time,
        packet: Ip<'_>,
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) -> Option<Compressed> {
        let mut history = self.history.take().or_else(|| History::new(self.selection.history, self.seed));
        let outcome = match history
            .as_mut()
            .and_then(|history| Some((history.admit(self.selection.tunnels.inner(packet))?, history)))
        {
            Some((flow, history)) => SCRATCH.with_borrow_mut(|scratch| {
                let outcome = self.encode_and_add(now, packet, (history, flow), scratch, codecs, out);
                // The far end will see no gap, so no context may count on a packet that was never sent.
                outcome.inspect_err(|NoPath| codecs.reset_compressors()).ok()
            }),
            None => self.carry_in_framing_2(now, packet.bytes(), codecs, out),
        };
        self.history = history;
        outcome
    }

    fn encode_and_add(
        &mut self,
        now: Time,
        ip: Ip<'_>,
        (history, flow): (&mut History, usize),
        scratch: &mut [u8],
        codecs: &mut CodecSet,
        out: &mut dyn Output,
    ) -> Result<Compressed, NoPath> {
        self.v2.begin(now, out)?;
        mark_frame(&mut self.frame, self.v2.sequence(), self.v2.room().saturating_sub(MAX_GROWTH), codecs);
        let (packet, (input, output)) = (ip.bytes(), scratch.split_at_mut(MAX_INPUT_LEN));
        let selection = Selection { deflate: None, vj: false, ..self.selection };
        let headers = codecs.compress(now, packet, &selection, &mut input[1..], out.counters());
        input[0] = PLAIN_PREFIX;
        let (content, input) = (&input[1..=headers.len], &input[usize::from(headers.has_rohc)..=headers.len]);
        // On a keyed link, one pair of hosts must learn nothing of another's packets from the length of its own.
        let owner = if self.v2.published_id.is_some() { history.owner(ip, selection.tunnels) } else { 0 };
        // References count frames, so a packet that has to start a new frame is encoded again.
        loop {
            let frame = self.v2.sequence();
            let encoded = history.encoder.encode(frame, owner, input);
            let (encoded_len, output) = (encoded.len(), &mut output[..encoded.len()]);
            output.copy_from_slice(encoded);
            let deflated = codecs.deflate_in_place(packet, &self.selection, Form::History, output);
            let (form, len) = deflated.map_or((Form::History, encoded_len), |len| (Form::Deflated, len));
            let compressed = Compressed { form, len, ..headers };
            if self.v2.has_room_for(compressed) {
                out.counters().coded(Codec::History, Direction::Tx, headers.len, encoded_len);
                deflated.inspect(|&len| out.counters().coded(Codec::Ipcomp, Direction::Tx, encoded_len, len));
                if encoded_len < headers.len {
                    history.note_gain(flow);
                }
                history.encoder.add(frame, owner, input);
                return self.v2.add_packet(now, compressed, &output[..len], packet, out).map(|()| compressed);
            }
            if self.v2.is_empty() {
                // It has to be split, and pieces belong to no one frame.
                return self.v2.add_packet(now, headers, content, packet, out).map(|()| headers);
            }
            self.v2.flush(now, out);
            self.v2.begin(now, out)?;
        }
    }
}
