//! Chooses the shortest packet that carries all pending changes, and writes it.

use super::changes::Change;
use super::formats::{self, Format};
use super::plan::Plan;
use super::{chains, co_common, options};
use crate::packet::tcp;
use crate::rohc::headers::extension::Reach;
use crate::rohc::headers::ip;
use crate::rohc::wire::Writer;
use crate::rohc::{crc, framing};

impl Plan<'_> {
    /// The CRC is left zero.
    #[inline(never)]
    pub(super) fn write_ir(&self, out: &mut Writer<'_>) {
        out.bytes(&[framing::IR, self.control.profile_octet(), 0]);
        self.header.write_static_chain(out);
        chains::write_dynamic(self.header, self.control, out);
    }

    /// The CRC is left zero.
    #[inline(never)]
    pub(super) fn write_ir_dyn(&self, out: &mut Writer<'_>) {
        out.bytes(&[framing::IR_DYN, self.control.profile_octet(), 0]);
        chains::write_dynamic(self.header, self.control, out);
    }

    /// Writes a CO packet if one will do.
    #[inline(never)]
    pub(super) fn write_compressed(&self, out: &mut Writer<'_>) {
        let Self { header, changes, .. } = *self;
        let needs_chain = self.reach == Reach::Whole || changes.has(Change::DynamicChain);
        let Some(rsf_index) = header.rsf_index().filter(|_| !needs_chain) else {
            return self.write_ir_dyn(out);
        };
        match self.base_header(rsf_index) {
            Some((octets, len)) => out.leading(octets, len),
            None => co_common::write(self, rsf_index, out),
        }
        if changes.has(Change::List) {
            options::write_list(header.options(), header.ack(), Some(changes), out);
        }
        chains::write_irregular(header, self.control, changes.has(Change::OuterTtl), self.reach, out);
        options::write_irregular(header.options(), header.ack(), changes, self.timestamp_forms, out);
    }

    /// The shortest `seq_*` or `rnd_*` header that will do, unless `co_common` is as short.
    #[inline]
    fn base_header(&self, rsf_index: u8) -> Option<([u8; 8], usize)> {
        let Self { header, changes, .. } = *self;
        if changes.has_any_from(Change::FIRST_COMMON) || header.has(tcp::URG) || !header.has(tcp::ACK) {
            return None;
        }
        let needs_extended = rsf_index != 0 || changes.has(Change::List) || changes.has(Change::EcnUsed);
        if !needs_extended && let Some(short) = self.short_header(crc::crc3(header.bytes)) {
            return Some(short);
        }
        let [.., extended] = formats::of(self.control.id_behavior);
        (self.suits(extended) && extended.len < co_common::len_in_place_of_format(self)).then(|| {
            extended.with(
                self.put_counters(extended)
                    | extended.crc.put(crc::crc7(header.bytes))
                    | extended.ttl.put(ip::ttl(header.ip()))
                    | extended.ecn_used.put(self.control.ecn_used)
                    | extended.rsf.put(rsf_index)
                    | extended.list_present.put(changes.has(Change::List)),
            )
        })
    }

    /// The shortest header with a 3-bit CRC that carries the counters. No other change may be pending.
    #[inline(always)]
    pub(super) fn short_header(&self, crc3: u8) -> Option<([u8; 8], usize)> {
        formats::find_short(
            self.control.id_behavior,
            #[inline(always)]
            |format| match self.suits(format) {
                true => Some(format.with(self.put_counters(format) | format.crc.put(crc3))),
                false => None,
            },
        )
    }

    /// What the format divides the sequence and acknowledgement numbers by. Zero means that the format cannot be used.
    #[inline(always)]
    fn units(&self, format: &Format) -> (u32, u32) {
        let unit = |is_scaled: bool, change: Change, factor: u32| match is_scaled {
            true if self.changes.has(change) => 0,
            true => factor,
            false => 1,
        };
        (
            unit(format.scales_sequence, Change::SequenceScale, self.payload_len),
            unit(format.scales_ack, Change::AckScale, self.control.ack_stride.into()),
        )
    }

    #[inline(always)]
    fn suits(&self, format: &Format) -> bool {
        let (sequence_unit, ack_unit) = self.units(format);
        ack_unit != 0
            && sequence_unit != 0
            && format.ack.reaches(self.counters.ack, ack_unit)
            && format.sequence.reaches(self.counters.sequence, sequence_unit)
            && (format.window.bits == 16 || format.window.reaches(self.counters.window, 1))
            && format.id.reaches(self.counters.id, 1)
    }

    /// The fields that every format may have, each in its place.
    #[inline(always)]
    fn put_counters(&self, format: &Format) -> u64 {
        let (header, (sequence_unit, ack_unit)) = (self.header, self.units(format));
        format.sequence.put(header.sequence() / sequence_unit)
            | format.ack.put(header.ack() / ack_unit)
            | format.window.put(header.window())
            | format.id.put(self.counters.id_offset)
            | format.msn.put(self.control.msn)
            | format.psh.put(header.has(tcp::PSH))
    }
}
