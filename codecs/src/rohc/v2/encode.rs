//! Chooses the shortest header that carries all pending changes, and writes it.

use super::changes::Change;
use super::formats::{self, Format};
use super::plan::Plan;
use super::{CO_REPAIR, chains, co_common};
use crate::rohc::lsb::Spread;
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
    #[inline(always)]
    pub(super) fn write_compressed(&self, out: &mut Writer<'_>) {
        if self.changes.has_any_from(Change::FIRST_COMMON) || !self.write_pt(out) {
            co_common::write(self, out);
        }
        chains::write_irregular(self.header, self.control, self.has(Change::OuterIp), self.reach, out);
    }

    /// Writes the shortest `pt_*` format that fits, and returns whether there was one.
    #[inline(always)]
    fn write_pt(&self, out: &mut Writer<'_>) -> bool {
        let marker = self.header.marker();
        let mut scaled = None;
        for format in formats::of(self.header.profile(), self.control.id_behavior) {
            if (format.marker.is_present() || !marker)
                && let Some(timestamp) = self.timestamp_for(format, &mut scaled)
                && self.id_fits(format)
                && self.sequence_fits(format.msn.bits)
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

    #[inline(always)]
    fn id_fits(&self, format: &Format) -> bool {
        match format.id.bits {
            0 => !self.has(Change::IdOffset),
            bits => self.id_spread.fits(bits, lsb::quarter(bits)),
        }
    }

    /// What to put in the format's timestamp bits, if they are enough. Scaling needs divisions, so its result is
    /// kept in `scaled` for the next format.
    #[inline(always)]
    fn timestamp_for(&self, format: &Format, scaled: &mut Option<Option<(u32, Spread)>>) -> Option<u32> {
        match format.timestamp.bits {
            0 => (!self.has(Change::Timestamp)).then_some(0),
            bits => {
                let (timestamp, spread) = (*scaled.get_or_insert_with(|| self.scaled_timestamp()))?;
                spread.fits(bits, lsb::quarter(bits)).then_some(timestamp)
            }
        }
    }
}
