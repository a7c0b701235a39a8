//! The decompressor's fast path.

use std::num::NonZeroU16;

use super::template::{HeaderWriter, Template};
use super::{Shape, ShapeKind, for_shape, payload, require};
use crate::packet::{get_u16, get_u32, ipv4, ipv6, rtp, set_u16, set_u32, udp};
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::v2::formats::{self, Format, Id};
use crate::rohc::v2::receiver::Receiver;
use crate::rohc::v2::reference::Checksum;
use crate::rohc::window::Serial;
use crate::rohc::wire::Reader;

impl Receiver {
    /// Restores and commits a packet whose base header has at most two bytes and no timestamp bits, and gives its
    /// length. A `GUARDED` channel takes only the very next packet, and only if the time `elapsed` is short.
    #[inline(always)]
    pub(crate) fn restore_steady<const GUARDED: bool>(
        &mut self,
        first: u8,
        rest: &[u8],
        out: &mut [u8],
        elapsed: u64,
    ) -> Option<NonZeroU16> {
        // Voice over IPv4 is the commonest case, so it is tested first.
        if self.template.is_some_and(|template| template.len.get() == 40)
            && formats::PT_0_CRC3.starts_with(first)
        {
            return self.restore_one_byte::<GUARDED, 20, 40>(Shape, first, rest, out, elapsed);
        }
        let ShapeKind { is_v6, has_rtp } = self.template?.shape_kind();
        if formats::PT_0_CRC3.starts_with(first) {
            for_shape!(is_v6, has_rtp, shape => self.restore_one_byte::<GUARDED, _, _>(shape, first, rest, out, elapsed))
        } else {
            let elapsed = GUARDED.then_some(elapsed);
            for_shape!(is_v6, has_rtp, shape => self.restore_two_bytes(shape, first, rest, out, elapsed))
        }
    }

    // Each shape is a function of its own, so that it keeps its values in registers.
    #[inline(never)]
    fn restore_one_byte<const GUARDED: bool, const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        first: u8,
        rest: &[u8],
        out: &mut [u8],
        elapsed: u64,
    ) -> Option<NonZeroU16> {
        self.restore_as(shape, &formats::PT_0_CRC3, first, rest, out, GUARDED.then_some(elapsed))
    }

    #[inline(never)]
    fn restore_two_bytes<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        first: u8,
        rest: &[u8],
        out: &mut [u8],
        elapsed: Option<u64>,
    ) -> Option<NonZeroU16> {
        let (pt_0_crc7, pt_1_seq_id) = formats::two_byte_formats(Shape::<IP, LEN>::HAS_RTP);
        if pt_1_seq_id.starts_with(first) && self.reference.control.id_behavior.is_sequential() {
            self.restore_as(shape, pt_1_seq_id, first, rest, out, elapsed)
        } else if pt_0_crc7.starts_with(first) {
            self.restore_as(shape, pt_0_crc7, first, rest, out, elapsed)
        } else {
            None
        }
    }

    /// Of the reference, it updates only the counters. The general code never reads the lengths, the checksums or the
    /// marker there.
    #[inline(always)]
    fn restore_as<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        format: &Format,
        first: u8,
        rest: &[u8],
        out: &mut [u8],
        elapsed: Option<u64>,
    ) -> Option<NonZeroU16> {
        let template: &Template = self.template.as_ref()?;
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        let mut reader = Reader::new(rest);
        let base = format.read(first, &mut reader).ok()?;
        let offset = match format.msn.bits {
            4 => template.msn_offset.into(),
            bits => control.reorder_ratio.offset(bits),
        };
        let msn = base.sequence.decode(control.msn.into(), offset) as u16;
        let step = msn.distance_from(control.msn);
        require!(elapsed.is_none_or(|elapsed| step == 1 && self.guard.is_on_time(elapsed)));

        let old_id = get_u16(old, ipv4::ID);
        let (id, id_drift) = if Shape::<IP, LEN>::IS_V6 {
            (0, 0)
        } else if control.id_behavior == IdBehavior::Sequential {
            sequential_id(IdBehavior::Sequential, base.id, (old_id, control.msn), msn)
        } else {
            std::hint::cold_path();
            match control.id_behavior {
                IdBehavior::Random => (reader.u16().ok()?, 0),
                IdBehavior::Zero => (0, 0),
                _ => sequential_id(IdBehavior::Swapped, base.id, (old_id, control.msn), msn),
            }
        };
        let sent_checksum = if control.checksum == Checksum::Sent { reader.u16().ok()? } else { 0 };
        let payload = reader.rest();
        let len = u16::try_from(LEN + payload.len()).ok()?;
        let (header, room) = out.get_mut(..LEN + payload.len())?.split_first_chunk_mut()?;

        let mut new = HeaderWriter::<IP, LEN>::new(*template, old, header);
        if Shape::<IP, LEN>::IS_V6 {
            new.set(0, ipv6::PAYLOAD_LEN, len - IP as u16);
        } else {
            new.set_ipv4(*template, len, id);
        }
        new.set_udp_length(len - IP as u16);
        let mut timestamp = 0;
        if Shape::<IP, LEN>::HAS_RTP {
            let ticks = (step as u32).wrapping_mul(control.ts_stride);
            timestamp = get_u32(&old[Shape::<IP, LEN>::RTP..], rtp::TIMESTAMP).wrapping_add(ticks);
            new.set_rtp(msn, timestamp);
        }
        let checksum = match control.checksum {
            Checksum::Omitted => payload::sum(payload).add(new.udp_sum).udp_checksum(),
            _ => sent_checksum,
        };
        new.set(IP, udp::CHECKSUM, checksum);
        require!(new.crc.matches(base.crc));

        control.msn = msn;
        if !Shape::<IP, LEN>::IS_V6 {
            set_u16(old, ipv4::ID, id);
        }
        if Shape::<IP, LEN>::HAS_RTP {
            set_u16(&mut old[Shape::<IP, LEN>::RTP..], rtp::SEQUENCE, msn);
            set_u32(&mut old[Shape::<IP, LEN>::RTP..], rtp::TIMESTAMP, timestamp);
        }
        if let Some(elapsed) = elapsed {
            self.guard.learn_step(elapsed, id_drift);
        }
        payload::copy(payload, room);
        NonZeroU16::new(len)
    }

    /// Clears the fields of the reference that the fast path leaves stale, so that two contexts can be compared.
    #[cfg(test)]
    pub(crate) fn clear_stale_fields(&mut self) {
        let Some(ShapeKind { is_v6, has_rtp }) = self.template.map(Template::shape_kind) else { return };
        let mut bytes = self.header().bytes.to_vec();
        let transport = &mut bytes[self.reference.layout.network.len()..];
        transport[udp::LENGTH.start..udp::CHECKSUM.end].fill(0);
        if has_rtp {
            transport[udp::HEADER_LEN + rtp::MARKER_TYPE] &= !rtp::MARKER;
        }
        let ip_fields = if is_v6 { [ipv6::PAYLOAD_LEN, 0..0] } else { [ipv4::TOTAL_LEN, ipv4::CHECKSUM] };
        ip_fields.into_iter().for_each(|field| bytes[field].fill(0));
        self.reference.set_header(super::Header::new(self.reference.layout, &bytes));
    }
}

/// The IP-ID of packet `msn`, and how far its offset moved from the reference's.
#[inline(always)]
fn sequential_id(behavior: IdBehavior, sent: Id, (old_id, old_msn): (u16, u16), msn: u16) -> (u16, i64) {
    let old_offset = behavior.offset(old_id, old_msn);
    let offset =
        if let Id::Offset(bits) = sent { bits.decode_near(old_offset.into()) as u16 } else { old_offset };
    (behavior.id(offset, msn), offset.distance_from(old_offset))
}
