//! Lists, counts, expires and removes the contexts of a set.

use slimwire_codecs::{ContextInfo, Time, rohc, vj};

use super::CodecSet;
use crate::{Codec, Counters, Direction, Table};

impl CodecSet {
    /// Up to `limit` contexts of one table, in order, from the id `from` on.
    pub(crate) fn contexts(&self, table: Table, from: u32, limit: usize) -> Vec<ContextInfo> {
        match (table.codec, table.direction, u16::try_from(from)) {
            (Codec::Rohc, Direction::Tx, Ok(cid)) => {
                self.rohc_tx.iter().flat_map(|rohc| rohc.contexts(cid)).take(limit).collect()
            }
            (Codec::Rohc, Direction::Rx, Ok(cid)) => {
                self.rohc_rx.iter().flat_map(|rohc| rohc.contexts(cid)).take(limit).collect()
            }
            (Codec::Vj, Direction::Tx, _) => {
                self.vj_tx.iter().flat_map(|vj| vj.contexts(from)).take(limit).collect()
            }
            (Codec::Vj, Direction::Rx, _) => {
                self.vj_rx.iter().flat_map(|vj| vj.contexts(from)).take(limit).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Removes a context, and says whether it was there.
    pub(crate) fn remove_context(&mut self, table: Table, id: u32) -> bool {
        match (table.codec, table.direction, u16::try_from(id)) {
            (Codec::Rohc, Direction::Tx, Ok(cid)) => {
                self.rohc_tx.as_mut().is_some_and(|rohc| rohc.remove(cid))
            }
            (Codec::Rohc, Direction::Rx, Ok(cid)) => {
                self.rohc_rx.as_mut().is_some_and(|rohc| rohc.remove(cid))
            }
            (Codec::Vj, Direction::Tx, _) => self.vj_tx.as_mut().is_some_and(|vj| vj.remove(id)),
            (Codec::Vj, Direction::Rx, _) => self.vj_rx.as_mut().is_some_and(|vj| vj.remove(id)),
            _ => false,
        }
    }

    /// Removes the compressors' contexts, so that every flow starts afresh.
    pub(crate) fn reset_compressors(&mut self) {
        self.rohc_tx.iter_mut().for_each(rohc::Compressor::reset);
        if let Some(vj) = self.vj_tx.as_mut().filter(|vj| !vj.is_empty()) {
            (0..vj::MAX_SLOTS as u32).for_each(|slot| _ = vj.remove(slot));
        }
        self.tunnels_tx.iter_mut().for_each(|tunnels| tunnels.reset());
        self.backoff.clear();
    }

    pub(crate) fn reset_decompressors(&mut self) {
        self.rohc_rx.iter_mut().for_each(rohc::Decompressor::reset);
        self.vj_rx.iter_mut().for_each(vj::Decompressor::forget_all);
        self.tunnels_rx = None;
    }

    /// Frees the CIDs of some idle flows. Call it a few times a second.
    pub(crate) fn expire_compressor(&mut self, now: Time) {
        self.rohc_tx.iter_mut().for_each(|rohc| rohc.expire(now));
        if self.rohc_contexts(Direction::Tx) == 0 {
            self.tunnels_tx.iter_mut().for_each(|tunnels| tunnels.reset());
        }
    }

    /// Only for a far end that is slimwire. Another may rely on a context for ever (RFC 5795 §5.1.3).
    pub(crate) fn expire_decompressor(&mut self, now: Time) {
        self.rohc_rx.iter_mut().for_each(|rohc| rohc.expire(now));
        if self.rohc_contexts(Direction::Rx) == 0 {
            self.tunnels_rx = None;
        }
    }

    /// How many ROHC contexts the compressor (`Tx`) or the decompressor (`Rx`) holds.
    #[inline]
    pub(crate) fn rohc_contexts(&self, direction: Direction) -> usize {
        match direction {
            Direction::Tx => self.rohc_tx.as_ref().map_or(0, rohc::Compressor::len),
            Direction::Rx => self.rohc_rx.as_ref().map_or(0, rohc::Decompressor::len),
        }
    }

    /// Sets the gauges of how many contexts there are.
    pub(crate) fn count_contexts(&self, counters: &Counters) {
        for direction in [Direction::Tx, Direction::Rx] {
            counters.set_contexts(Codec::Rohc, direction, self.rohc_contexts(direction));
        }
        counters.set_contexts(Codec::Vj, Direction::Tx, self.vj_tx.as_ref().map_or(0, vj::Compressor::len));
        counters.set_contexts(Codec::Vj, Direction::Rx, self.vj_rx.as_ref().map_or(0, vj::Decompressor::len));
    }
}
