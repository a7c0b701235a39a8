//! Restores the packets of one lane's bundles.

use std::cell::RefCell;

use crate::DropReason;
use crate::Event;
use slimwire_codecs::{Time, ipcomp, rohc, vj};

use super::crc;
use super::frame::{CRC_LEN, FIRST_PIECE, LAST_PIECE, MAX_PACKET_LEN, Subframes, protocol};
use super::pending::{Pending, Trust};
use super::sender::Sender;
use super::sequence::Order;
use crate::{CACHED_CONTEXTS, Output};
use crate::{Codec, Counters, Direction};

const MAX_SUBFRAME_LEN: usize = 1 + MAX_PACKET_LEN + rohc::MAX_EXPANSION;

thread_local! {
    /// A bundle's packets, and room to inflate a subframe. One pair serves all the lanes of a worker.
    static SCRATCH: RefCell<(Pending, Vec<u8>)> = RefCell::new((Pending::new(), vec![0; MAX_SUBFRAME_LEN]));
}

/// Why a subframe gave no packet.
struct Failure {
    reason: DropReason,
    is_rohc: bool,
}

impl Failure {
    fn new(reason: impl Into<DropReason>) -> Self {
        Self { reason: reason.into(), is_rohc: false }
    }
}

pub(super) struct Receiver {
    pub(super) rohc: rohc::Decompressor,
    pub(super) vj: vj::Decompressor,
    /// Whether the far end should be told to refresh its VJ slots.
    pub(super) wants_vj_refresh: bool,
    /// A bit for each CID that has missed nothing since its last IR.
    proven: Vec<u64>,
    /// The pieces so far of a split packet; empty if none is under way.
    pieces: Vec<u8>,
}

/// The bundle being read.
#[derive(Clone, Copy)]
struct Reading<'a> {
    now: Time,
    /// Later bundles have been read, so this one must change no context.
    is_late: bool,
    counters: &'a Counters,
}

impl Receiver {
    pub(super) fn new(rohc: &rohc::Config) -> Self {
        let (rohc, vj) = (rohc::Decompressor::new(rohc), vj::Decompressor::new(vj::MAX_SLOTS));
        Self { rohc, vj, wants_vj_refresh: false, proven: Vec::new(), pieces: Vec::new() }
    }

    /// Reads a bundle. What the far end says to our compressors goes to `sender`.
    pub(super) fn receive(
        &mut self,
        now: Time,
        order: Order,
        subframes: Subframes<'_>,
        sender: &mut Sender,
        out: &mut dyn Output,
    ) {
        if order == Order::First {
            self.rohc.reset();
        }
        if matches!(order, Order::First | Order::AfterGap(_)) {
            self.distrust_all(out.counters());
        }
        if self.rohc.len() > CACHED_CONTEXTS {
            let rohc_packets =
                subframes.clone().flatten().filter(|(protocol, _)| *protocol == protocol::ROHC_LARGE_CIDS);
            rohc_packets.for_each(|(_, packet)| self.rohc.prefetch(packet));
        }
        SCRATCH.with_borrow_mut(|(pending, inflated)| {
            let reading = Reading { now, is_late: order == Order::Late, counters: out.counters() };
            let mut digests = &[][..];
            for subframe in subframes {
                match subframe.and_then(|it| {
                    if pending.is_full() && it.0 != protocol::CHECK {
                        Err(DropReason::MalformedBundle)
                    } else {
                        Ok(it)
                    }
                }) {
                    Ok((protocol::CHECK, content)) => {
                        digests = content.as_chunks().0.split_last().map_or(&[], |(_crc, rest)| rest)
                    }
                    Ok((protocol::VJ_REFRESH, _)) => sender.refresh_vj(now),
                    Ok((protocol::ROHC_LARGE_CIDS, content)) if is_feedback(content) => {
                        reading.counters.event(Event::FeedbackReceived, 1);
                        // No packet is lost by it: most often its context has just been removed.
                        if sender.rohc.feedback(now, content).is_err() {
                            reading.counters.event(Event::FeedbackIgnored, 1);
                        }
                    }
                    Ok((protocol::PIECE, content)) => self.take_piece(reading, content, pending, inflated),
                    Ok((protocol, content)) => {
                        match self.restore(reading, protocol, content, pending.room(), inflated) {
                            Ok((len, trust)) => pending.push(len, trust),
                            Err(Failure { reason, is_rohc }) => {
                                reading.counters.dropped(reason);
                                if is_rohc {
                                    pending.push(0, Trust::Missing);
                                }
                            }
                        }
                    }
                    Err(damage) => {
                        reading.counters.dropped(damage);
                        self.distrust_all(reading.counters);
                        break;
                    }
                }
            }
            pending.release(digests, out, |cid| {
                if order != Order::Late {
                    self.suspect(cid);
                }
            });
        });
    }

    /// Something is missing, and any context may have needed it.
    fn distrust_all(&mut self, counters: &Counters) {
        self.proven.fill(0);
        // VJ has no check of its own, and each packet builds on the one before.
        self.wants_vj_refresh |= !self.vj.is_empty();
        self.vj.forget_all();
        self.abandon_pieces(counters);
    }

    fn abandon_pieces(&mut self, counters: &Counters) {
        if !self.pieces.is_empty() {
            self.pieces.clear();
            counters.dropped(DropReason::PieceLost);
        }
    }

    fn suspect(&mut self, cid: u16) {
        if let Some(word) = self.proven.get_mut(usize::from(cid / 64)) {
            *word &= !(1 << (cid % 64));
        }
        self.rohc.request_refresh(cid);
    }

    fn take_piece(&mut self, reading: Reading<'_>, piece: &[u8], pending: &mut Pending, inflated: &mut [u8]) {
        let Some((&flags, bytes)) = piece.split_first() else {
            return reading.counters.dropped(DropReason::MalformedBundle);
        };
        // A packet's loss is counted where its first piece is given up.
        match (flags & FIRST_PIECE != 0, reading.is_late) {
            (true, true) => return reading.counters.dropped(DropReason::PieceLost),
            (true, false) => self.abandon_pieces(reading.counters),
            (false, false) if !self.pieces.is_empty() => {}
            (false, _) => return reading.counters.event(Event::StrayPieces, 1),
        }
        if self.pieces.len() + bytes.len() > MAX_SUBFRAME_LEN + CRC_LEN {
            return self.distrust_all(reading.counters);
        }
        self.pieces.extend_from_slice(bytes);
        if flags & LAST_PIECE != 0 {
            let mut whole = std::mem::take(&mut self.pieces);
            match self.restore_split(reading, &whole, pending.room(), inflated) {
                Ok(len) => pending.push(len, Trust::Certain),
                Err(failure) => reading.counters.dropped(failure.reason),
            }
            whole.clear();
            self.pieces = whole;
        }
    }

    /// A split packet is in no group, but ends with a digest of its own.
    fn restore_split(
        &mut self,
        reading: Reading<'_>,
        whole: &[u8],
        out: &mut [u8],
        inflated: &mut [u8],
    ) -> Result<usize, Failure> {
        let Some(([protocol, content @ ..], digest)) = whole.split_last_chunk::<CRC_LEN>() else {
            return Err(Failure::new(DropReason::MalformedBundle));
        };
        let (len, trust) = self.restore(reading, *protocol, content, out, inflated)?;
        if crc::of(&out[..len]).to_be_bytes() == *digest {
            return Ok(len);
        }
        if let Trust::Rohc { cid, .. } = trust {
            self.suspect(cid);
        }
        Err(Failure::new(DropReason::Unverified))
    }

    #[inline(always)]
    fn restore(
        &mut self,
        reading: Reading<'_>,
        protocol: u8,
        content: &[u8],
        out: &mut [u8],
        inflated: &mut [u8],
    ) -> Result<(usize, Trust), Failure> {
        let is_deflated = protocol == protocol::DEFLATED;
        let (protocol, content) = if is_deflated {
            let len = ipcomp::inflate(content, inflated).map_err(Failure::new)?;
            let (&protocol, inner) =
                inflated[..len].split_first().ok_or(Failure::new(DropReason::MalformedBundle))?;
            reading.counters.coded(Codec::Ipcomp, Direction::Rx, inner.len(), content.len());
            (protocol, inner)
        } else {
            (protocol, content)
        };
        let (codec, (len, trust)) = match protocol {
            protocol::ROHC_LARGE_CIDS => (Codec::Rohc, self.restore_rohc(reading, content, out)?),
            protocol::VJ_COMPRESSED => {
                (Codec::Vj, self.restore_vj(reading, vj::Kind::Compressed, content, out)?)
            }
            protocol::VJ_UNCOMPRESSED => {
                (Codec::Vj, self.restore_vj(reading, vj::Kind::Uncompressed, content, out)?)
            }
            protocol::IPV4 | protocol::IPV6 => {
                out.get_mut(..content.len())
                    .ok_or(Failure::new(DropReason::TooBig))?
                    .copy_from_slice(content);
                (Codec::Plain, (content.len(), Trust::Certain))
            }
            _ => return Err(Failure::new(DropReason::UnknownProtocol)),
        };
        if codec != Codec::Plain || !is_deflated {
            reading.counters.coded(codec, Direction::Rx, len, content.len());
        }
        Ok((len, trust))
    }

    #[inline(always)]
    fn restore_rohc(
        &mut self,
        reading: Reading<'_>,
        content: &[u8],
        out: &mut [u8],
    ) -> Result<(usize, Trust), Failure> {
        let restored = match reading.is_late {
            false => self.rohc.decompress(reading.now, content, out),
            true => self.rohc.decompress_late(reading.now, content, out),
        };
        let rohc::Restored { len, cid, is_ir, is_ir_cr, .. } =
            restored.map_err(|error| Failure { reason: error.into(), is_rohc: true })?;
        let (word, bit) = (usize::from(cid / 64), 1 << (cid % 64));
        if (is_ir || is_ir_cr) && !reading.is_late {
            self.proven.resize(self.proven.len().max(word + 1), 0);
            // A replica is only as right as its base, whatever had its CID before.
            self.proven[word] = self.proven[word] & !bit | if is_ir { bit } else { 0 };
        }
        let is_proven =
            is_ir || !reading.is_late && self.proven.get(word).is_some_and(|word| word & bit != 0);
        Ok((len, Trust::Rohc { cid, is_proven }))
    }

    fn restore_vj(
        &mut self,
        reading: Reading<'_>,
        kind: vj::Kind,
        content: &[u8],
        out: &mut [u8],
    ) -> Result<(usize, Trust), Failure> {
        if reading.is_late {
            return Err(Failure::new(DropReason::LateBundle));
        }
        let outcome = self.vj.decompress(reading.now, kind, content, out);
        // The request, or the refresh that it brought, may have been lost too.
        self.wants_vj_refresh |= outcome.is_err();
        outcome.map(|len| (len, Trust::Certain)).map_err(Failure::new)
    }
}

/// RFC 5795 §5.2.4.1. On a trunk, feedback has subframes of its own.
#[inline]
fn is_feedback(rohc_packet: &[u8]) -> bool {
    rohc_packet.first().is_some_and(|first| first >> 3 == 0b11110)
}
