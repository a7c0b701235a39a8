//! Picks the shortest header that says all that the decompressor may not know, and writes it.

use super::formats::{self, Format};
use super::reference::{Control, Header};
use super::sender::{Change, Changes};
use super::{CO_REPAIR, chains, co_common, csrc};
use crate::rohc::headers::extension::Reach;
use crate::rohc::window::Spread;
use crate::rohc::wire::{Writer, flag};
use crate::rohc::{Profile, ReorderRatio, crc, framing, lsb};

/// Beyond this, a distance between timestamps may have gone round the other way.
const MAX_SCALED_DISTANCE: i64 = 1 << 30;

/// Whether a decompressor that expects late packets could take this one for one, and so pick an old reference.
#[inline]
fn looks_late(sequence_spread: Spread, reorder_ratio: ReorderRatio) -> bool {
    reorder_ratio != ReorderRatio::None && sequence_spread.least < 0
}

/// A header to send, and how it differs from the references that the decompressor may hold.
#[derive(Clone, Copy, Debug)]
pub struct Plan<'a> {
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
    pub fn has(&self, change: Change) -> bool {
        self.changes.has(change)
    }

    #[inline]
    pub fn flag(&self, change: Change, mask: u8) -> u8 {
        flag(self.has(change), mask)
    }

    /// The timestamp in strides, if every reference has the same stride and residue (RFC 5225 §6.6.8).
    #[inline]
    pub fn scaled_timestamp(&self) -> Option<(u32, Spread)> {
        let (stride, Spread { least, greatest }) = (self.control.ts_stride, self.timestamp_spread);
        if stride == 0 || self.has(Change::Residue) || least.abs().max(greatest.abs()) > MAX_SCALED_DISTANCE {
            return None;
        }
        let spread = Spread { least: least / i64::from(stride), greatest: greatest / i64::from(stride) };
        Some((self.header.timestamp() / stride, spread))
    }

    /// Whether no base header could say it all.
    #[inline]
    pub fn needs_dynamic_chain(&self) -> bool {
        let has_own_sequence = self.header.profile().has_rtp() || self.header.profile() == Profile::Esp;
        self.has(Change::DynamicChain)
            || self.reach == Reach::Whole
            || !(has_own_sequence || self.sequence_fits(8))
            || looks_late(self.sequence_spread, self.control.reorder_ratio)
    }

    /// Writes an IR whose CRC is still zero.
    pub fn write_ir(&self, out: &mut Writer<'_>) {
        out.bytes(&[framing::IR, self.header.profile() as u8, 0]);
        self.header.write_static_chain(out);
        chains::write_dynamic(self.header, self.control, self.csrcs, out);
    }

    pub fn write_co_repair(&self, out: &mut Writer<'_>) {
        out.bytes(&[CO_REPAIR, crc::crc7(self.header.bytes), self.control.crc(self.header)]);
        chains::write_dynamic(self.header, self.control, self.csrcs, out);
    }

    /// Writes a base header and the irregular chain.
    #[inline]
    pub fn write_compressed(&self, out: &mut Writer<'_>) {
        if self.changes.has_any_from(Change::FIRST_COMMON) || !self.write_pt(out) {
            co_common::write(self, out);
        }
        chains::write_irregular(self.header, self.control, self.has(Change::OuterIp), self.reach, out);
    }

    /// Says whether any `pt_*` format would do.
    #[inline]
    fn write_pt(&self, out: &mut Writer<'_>) -> bool {
        let marker = self.header.marker();
        for format in formats::of(self.header.profile(), self.control.id_behavior) {
            if self.sequence_fits(format.msn.bits)
                && (format.marker.is_present() || !marker)
                && self.id_fits(format)
                && let Some(timestamp) = self.timestamp_for(format)
            {
                let fields = format.msn.put(self.sequence)
                    | format.id.put(self.id_offset.into())
                    | format.timestamp.put(timestamp)
                    | format.marker.put(marker.into())
                    | format.put_crc(self.header.bytes);
                out.short(format.with(fields));
                return true;
            }
        }
        false
    }

    #[inline]
    fn sequence_fits(&self, bits: u8) -> bool {
        self.sequence_spread.fits(bits, self.control.reorder_ratio.offset(bits))
    }

    #[inline]
    fn id_fits(&self, format: &Format) -> bool {
        match format.id.bits {
            0 => !self.has(Change::IdOffset),
            bits => self.id_spread.fits(bits, lsb::quarter(bits)),
        }
    }

    /// What to put in the format's timestamp bits, if they are enough.
    #[inline]
    fn timestamp_for(&self, format: &Format) -> Option<u32> {
        match format.timestamp.bits {
            0 => (!self.has(Change::Timestamp)).then_some(0),
            bits => self
                .scaled_timestamp()
                .and_then(|(scaled, spread)| spread.fits(bits, lsb::quarter(bits)).then_some(scaled)),
        }
    }
}
