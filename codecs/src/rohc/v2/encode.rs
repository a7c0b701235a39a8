//! Chooses the shortest header that carries all pending changes, and writes it.

use super::changes::Change;
use super::formats::{self, Format};
use super::plan::Plan;
use super::{CO_REPAIR, chains, co_common};
use crate::rohc::wire::Writer;
use crate::rohc::{crc, framing, lsb};

impl Plan<'_> {
    /// Writes an IR whose CRC is still zero.
    pub(super) fn write_ir(&self, out: &mut Writer<'_>) {
        out.bytes(&[framing::IR, self.header.profile() as u8, 0]);
        self.header.write_static_chain(out);
        chains::write_dynamic(self.header, self.control, self.csrcs, out);
    }

    pub(super) fn write_co_repair(&self, out: &mut Writer<'_>) {
        out.bytes(&[CO_REPAIR, crc::crc7(self.header.bytes), self.control.crc(self.header)]);
        chains::write_dynamic(self.header, self.control, self.csrcs, out);
    }

    /// Writes a base header and the irregular chain.
    #[inline]
    pub(super) fn write_compressed(&self, out: &mut Writer<'_>) {
        if self.changes.has_any_from(Change::FIRST_COMMON) || !self.write_pt(out) {
            co_common::write(self, out);
        }
        chains::write_irregular(self.header, self.control, self.has(Change::OuterIp), self.reach, out);
    }

    /// Writes the shortest `pt_*` format that fits, and returns whether there was one.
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
