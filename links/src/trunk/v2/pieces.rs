//! Joins the pieces of split packets, in whatever order they arrive.

use std::ops::Range;
use std::time::Duration;

use slimwire_codecs::Time;

use super::subframe;
use crate::codec_set::MAX_COMPRESSED_LEN;
use crate::trunk::receive::Batch;
use crate::trunk::{crc, ecn};
use crate::{Counters, DropReason, Event};

pub(super) const HEADER_LEN: usize = 2;
const LAST: u16 = 0x8000;
/// More than the longest packet needs in the shortest frames.
const MAX_PIECES: u16 = 2048;
/// How many packets may be incomplete at once. The oldest then gives way.
const MAX_PARTIAL: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) fn header(index: u16, is_last: bool) -> [u8; HEADER_LEN] {
    (index | if is_last { LAST } else { 0 }).to_be_bytes()
}

/// A packet that is being joined. Its buffers are reused while it is empty.
#[derive(Default)]
struct Partial {
    /// The sequence number of its first piece's frame.
    id: u32,
    started: Time,
    /// Each piece's index and place in `bytes`, in the order of arrival.
    pieces: Vec<(u16, Range<usize>)>,
    bytes: Vec<u8>,
    count: Option<usize>,
    is_congested: bool,
}

impl Partial {
    /// A packet's loss is counted by the end that had its first piece, so that it is counted once.
    fn abandon(&mut self, counters: &Counters) {
        if self.pieces.iter().any(|(index, _)| *index == 0) {
            counters.dropped(DropReason::PieceLost);
        } else if !self.pieces.is_empty() {
            counters.event(Event::StrayPieces, self.pieces.len() as u64);
        }
        self.clear();
    }

    fn clear(&mut self) {
        self.pieces.clear();
        self.bytes.clear();
        (self.count, self.is_congested) = (None, false);
    }

    /// The pieces in order.
    fn join(&mut self) -> &[u8] {
        if self.pieces.is_sorted_by_key(|(index, _)| *index) {
            return &self.bytes;
        }
        let len = self.bytes.len();
        self.pieces.sort_unstable_by_key(|(index, _)| *index);
        self.pieces.iter().for_each(|(_, place)| self.bytes.extend_from_within(place.clone()));
        &self.bytes[len..]
    }
}

#[derive(Default)]
pub(super) struct Reassembly(Vec<Partial>);

impl Reassembly {
    /// Takes a piece from the frame with this sequence number and outer ECN field.
    pub(super) fn take(
        &mut self,
        now: Time,
        sequence: u32,
        outer_ecn: u8,
        piece: &[u8],
        batch: &mut Batch<'_>,
    ) {
        let counters = batch.counters();
        let header = piece.split_first_chunk().map(|(header, bytes)| (u16::from_be_bytes(*header), bytes));
        let Some((header, bytes)) = header.filter(|(header, _)| header & !LAST < MAX_PIECES) else {
            return counters.dropped(DropReason::MalformedBundle);
        };
        let index = header & !LAST;
        let partial = self.find(now, sequence.wrapping_sub(index.into()), counters);
        let is_repeated = partial.pieces.iter().any(|(other, _)| *other == index);
        if is_repeated || partial.bytes.len() + bytes.len() > MAX_COMPRESSED_LEN + crc::LEN {
            partial.clear();
            return counters.dropped(DropReason::MalformedBundle);
        }
        partial.pieces.push((index, partial.bytes.len()..partial.bytes.len() + bytes.len()));
        partial.bytes.extend_from_slice(bytes);
        partial.is_congested |= outer_ecn == ecn::CE;
        if header & LAST != 0 {
            partial.count = Some(usize::from(index) + 1);
        }
        if partial.count == Some(partial.pieces.len()) {
            let ecn = if partial.is_congested { ecn::CE } else { ecn::NOT_ECT };
            batch.restore_split(partial.join(), subframe::form, ecn);
            partial.clear();
        }
    }

    fn find(&mut self, now: Time, id: u32, counters: &Counters) -> &mut Partial {
        if let Some(at) = self.0.iter().position(|partial| partial.id == id && !partial.pieces.is_empty()) {
            return &mut self.0[at];
        }
        if self.0.len() < MAX_PARTIAL && self.0.iter().all(|partial| !partial.pieces.is_empty()) {
            self.0.push(Partial::default());
        }
        let partial = self.0.iter_mut().min_by_key(|partial| (!partial.pieces.is_empty(), partial.started));
        let partial = partial.expect("there is at least one");
        partial.abandon(counters);
        (partial.id, partial.started) = (id, now);
        partial
    }

    /// Gives up the packets that have waited too long, and frees buffers that are no longer in use.
    pub(super) fn expire(&mut self, now: Time, counters: &Counters) {
        self.0.retain_mut(|partial| {
            let is_recent = now.since(partial.started) < TIMEOUT;
            if !is_recent {
                partial.abandon(counters);
            }
            is_recent
        });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
