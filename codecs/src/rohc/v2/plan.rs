use super::changes::{Change, Changes};
use super::csrc;
use super::reference::{Control, Header};
use crate::rohc::headers::extension::Reach;
use crate::rohc::lsb::Spread;
use crate::rohc::wire::flag;
use crate::rohc::{Profile, ReorderRatio};

/// A longer distance between timestamps could be confused with one in the other direction.
const MAX_SCALED_DISTANCE: i64 = 1 << 30;

/// Whether a decompressor that expects late packets could mistake this packet for one, and so use an old reference.
#[inline]
fn looks_late(sequence_spread: Spread, reorder_ratio: ReorderRatio) -> bool {
    reorder_ratio != ReorderRatio::None && sequence_spread.least < 0
}

/// A header to send, and how it differs from the references that the decompressor may hold.
#[derive(Clone, Copy, Debug)]
pub(super) struct Plan<'a> {
    pub header: Header<'a>,
    pub control: &'a Control,
    pub changes: &'a Changes,
    pub csrcs: Option<&'a csrc::Sender>,
    pub reach: Reach,
    pub sequence: u32,
    pub sequence_spread: Spread,
    pub id_offset: u16,
    pub id_spread: Spread,
    pub timestamp_spread: Spread,
}

impl Plan<'_> {
    #[inline]
    pub(super) fn has(&self, change: Change) -> bool {
        self.changes.has(change)
    }

    #[inline]
    pub(super) fn flag(&self, change: Change, mask: u8) -> u8 {
        flag(self.has(change), mask)
    }

    /// The timestamp in strides, if every reference has the same stride and residue (RFC 5225 §6.6.8).
    #[inline]
    pub(super) fn scaled_timestamp(&self) -> Option<(u32, Spread)> {
        let (stride, Spread { least, greatest }) = (self.control.ts_stride, self.timestamp_spread);
        if stride == 0 || self.has(Change::Residue) || least.abs().max(greatest.abs()) > MAX_SCALED_DISTANCE {
            return None;
        }
        let spread = Spread { least: least / i64::from(stride), greatest: greatest / i64::from(stride) };
        Some((self.header.timestamp() / stride, spread))
    }

    /// Whether the pending changes are too much for any base header.
    #[inline]
    pub(super) fn needs_dynamic_chain(&self) -> bool {
        let has_own_sequence = self.header.profile().has_rtp() || self.header.profile() == Profile::Esp;
        self.has(Change::DynamicChain)
            || self.reach == Reach::Whole
            || !(has_own_sequence || self.sequence_fits(8))
            || looks_late(self.sequence_spread, self.control.reorder_ratio)
    }

    #[inline]
    pub(super) fn sequence_fits(&self, bits: u8) -> bool {
        self.sequence_spread.fits(bits, self.control.reorder_ratio.offset(bits))
    }
}
