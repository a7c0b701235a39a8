//! Reads the bundles of one lane.

use std::sync::atomic::Ordering::Relaxed;

use super::frame::{FIRST_PIECE, Header, LAST_PIECE, Subframes, protocol};
use super::sequence::{Order, Sequence};
use crate::codec_set::{Form, MAX_COMPRESSED_LEN};
use crate::trunk::receive::{Batch, Reception};
use crate::trunk::{crc, ecn};
use crate::{Counters, DropReason, Event, Output};

#[derive(Default)]
pub(in crate::trunk) struct Reader {
    sequence: Sequence,
    /// The pieces so far of a split packet; empty if none is under way.
    pieces: Vec<u8>,
}

impl Reader {
    /// Reads a bundle whose CRC is right.
    pub(in crate::trunk) fn read(
        &mut self,
        header: Header,
        subframes: Subframes<'_>,
        reception: &mut Reception<'_>,
        out: &mut dyn Output,
    ) {
        let (now, order) = (reception.now, self.sequence.classify(reception.now, header));
        match order {
            Order::Repeated => return out.counters().dropped(DropReason::RepeatedBundle),
            Order::First => reception.restart(),
            Order::AfterGap(missing) => {
                let silence = reception.note_gap(now);
                reception.peer.burst.fetch_max(reception.count_missing(missing, silence), Relaxed);
            }
            Order::Late => reception.note_late(out.counters()),
            Order::Next => {}
        }
        if matches!(order, Order::First | Order::AfterGap(_)) {
            self.abandon_pieces(out.counters());
        }
        reception.peer.hear_bundle(now);
        let rohc_packets =
            subframes.clone().flatten().filter(|(protocol, _)| *protocol == protocol::ROHC_LARGE_CIDS);
        reception.prefetch(rohc_packets.map(|(_, packet)| packet));
        reception.read_bundle(order == Order::Late, ecn::NOT_ECT, out, |batch| {
            let mut digests = &[][..];
            for subframe in subframes {
                match subframe {
                    Ok((protocol::CHECK, content)) => {
                        digests = content.as_chunks().0.split_last().map_or(&[], |(_crc, rest)| rest)
                    }
                    Ok((protocol::VJ_REFRESH, _)) => batch.take_vj_refresh(),
                    Ok((protocol::ROHC_LARGE_CIDS, content)) if is_feedback(content) => {
                        batch.take_feedback(content)
                    }
                    Ok((protocol::PIECE, piece)) if !batch.is_full() => self.take_piece(piece, batch),
                    Ok((protocol, content)) if !batch.is_full() => match Form::from_ppp_protocol(protocol) {
                        Some(form) => batch.restore(form, content),
                        None => batch.counters().dropped(DropReason::UnknownProtocol),
                    },
                    _ => {
                        batch.give_up();
                        self.abandon_pieces(batch.counters());
                        break;
                    }
                }
            }
            digests
        });
    }

    fn abandon_pieces(&mut self, counters: &Counters) {
        if !self.pieces.is_empty() {
            self.pieces.clear();
            counters.dropped(DropReason::PieceLost);
        }
    }

    fn take_piece(&mut self, piece: &[u8], batch: &mut Batch<'_>) {
        let counters = batch.counters();
        let Some((&flags, bytes)) = piece.split_first() else {
            return counters.dropped(DropReason::MalformedBundle);
        };
        // A packet's loss is counted where its first piece is given up.
        match (flags & FIRST_PIECE != 0, batch.is_late()) {
            (true, true) => return counters.dropped(DropReason::PieceLost),
            (true, false) => self.abandon_pieces(counters),
            (false, false) if !self.pieces.is_empty() => {}
            (false, _) => return counters.event(Event::StrayPieces, 1),
        }
        if self.pieces.len() + bytes.len() > MAX_COMPRESSED_LEN + crc::LEN {
            return self.abandon_pieces(counters);
        }
        self.pieces.extend_from_slice(bytes);
        if flags & LAST_PIECE != 0 {
            batch.restore_split(&self.pieces, Form::from_ppp_protocol, ecn::NOT_ECT);
            self.pieces.clear();
        }
    }
}

/// RFC 5795 §5.2.4.1. On a trunk, feedback has subframes of its own.
#[inline]
fn is_feedback(rohc_packet: &[u8]) -> bool {
    rohc_packet.first().is_some_and(|first| first >> 3 == 0b11110)
}
