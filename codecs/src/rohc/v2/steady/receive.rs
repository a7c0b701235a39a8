//! The decompressor's fast paths.

use std::num::NonZeroU16;

use super::template::{HeaderWriter, Template};
use super::{Shape, ShapeKind, WordSum, for_shape, payload, require};
use crate::packet::{ipv4, ipv6, rtp, set_u16, set_u32, udp};
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::v2::formats::{self, Base, Id, Timestamp};
use crate::rohc::v2::guard::Motion;
use crate::rohc::v2::receiver::Receiver;
use crate::rohc::v2::reference::{Checksum, Control};
use crate::rohc::v2::{CO_COMMON, co_common};
use crate::rohc::window::Serial;
use crate::rohc::wire::Reader;

/// What a bare channel's [guard](crate::rohc::v2::guard) asks of a packet on a fast path. Times are in nanoseconds
/// since the flow's last packet.
#[derive(Clone, Copy)]
enum Pace {
    /// The channel has no guard.
    Any,
    /// It must be the very next packet, and have come without a pause.
    NextOnTime(u64),
    /// It must be the very next packet.
    Next(u64),
}

impl Receiver {
    /// Restores and commits a `pt_0_crc3` or a `pt_1_seq_id`, and gives its length. Only a `GUARDED` channel uses the
    /// time that has `elapsed` since the last packet. For any other packet, this changes nothing but `out`.
    #[inline(always)]
    pub(crate) fn restore_regular<const GUARDED: bool>(
        &mut self,
        first: u8,
        rest: &[u8],
        out: &mut [u8],
        elapsed: u64,
    ) -> Option<NonZeroU16> {
        match self.template.map(|template| template.len.get()) {
            Some(40) => self.restore_usual::<GUARDED, 20, 40>(Shape, first, rest, out, elapsed),
            Some(28) => self.restore_usual::<GUARDED, 20, 28>(Shape, first, rest, out, elapsed),
            _ => self.restore_any_shape::<GUARDED>(first, rest, out, elapsed),
        }
    }

    /// The commonest case, on its own so that it keeps its values in registers: IPv4, an IP-ID that counts, a short
    /// payload, and a checksum that a guarded channel sends and any other omits.
    #[inline(never)]
    fn restore_usual<const GUARDED: bool, const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        first: u8,
        rest: &[u8],
        out: &mut [u8],
        elapsed: u64,
    ) -> Option<NonZeroU16> {
        let Control { id_behavior, checksum, .. } = self.reference.control;
        let (usual_checksum, checksum_len) =
            if GUARDED { (Checksum::Sent, 2) } else { (Checksum::Omitted, 0) };
        let pace = if GUARDED { Pace::NextOnTime(elapsed) } else { Pace::Any };
        if id_behavior == IdBehavior::Sequential && checksum == usual_checksum {
            let is_short =
                |base_len: usize| payload::is_short(rest.len().wrapping_sub(base_len - 1 + checksum_len));
            let (_, pt_1_seq_id) = formats::two_byte_formats(Shape::<IP, LEN>::HAS_RTP);
            let mut reader = Reader::new(rest);
            if formats::PT_0_CRC3.starts_with(first) && is_short(1) {
                return self.restore_as(
                    shape,
                    formats::PT_0_CRC3.read(first, &mut reader).ok()?,
                    reader,
                    out,
                    pace,
                );
            } else if pt_1_seq_id.starts_with(first) && is_short(2) {
                return self.restore_as(shape, pt_1_seq_id.read(first, &mut reader).ok()?, reader, out, pace);
            }
        }
        self.restore_any_shape::<GUARDED>(first, rest, out, elapsed)
    }

    #[inline(never)]
    fn restore_any_shape<const GUARDED: bool>(
        &mut self,
        first: u8,
        rest: &[u8],
        out: &mut [u8],
        elapsed: u64,
    ) -> Option<NonZeroU16> {
        let ShapeKind { is_v6, has_rtp } = self.template?.shape_kind();
        let pace = if GUARDED { Pace::NextOnTime(elapsed) } else { Pace::Any };
        for_shape!(is_v6, has_rtp, shape => self.restore_regular_as(shape, first, rest, out, pace))
    }

    #[inline(always)]
    fn restore_regular_as<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        first: u8,
        rest: &[u8],
        out: &mut [u8],
        pace: Pace,
    ) -> Option<NonZeroU16> {
        let mut reader = Reader::new(rest);
        if formats::PT_0_CRC3.starts_with(first) {
            let base = formats::PT_0_CRC3.read(first, &mut reader).ok()?;
            return self.restore_as(shape, base, reader, out, pace);
        }
        let (_, pt_1_seq_id) = formats::two_byte_formats(Shape::<IP, LEN>::HAS_RTP);
        require!(!Shape::<IP, LEN>::IS_V6 && pt_1_seq_id.starts_with(first));
        require!(self.reference.control.id_behavior == IdBehavior::Sequential);
        let base = pt_1_seq_id.read(first, &mut reader).ok()?;
        self.restore_as(shape, base, reader, out, pace)
    }

    /// Like [`restore_regular`](Self::restore_regular), for any base header that carries only counters and the marker,
    /// and after any pause.
    #[inline(never)]
    pub(crate) fn restore_irregular(
        &mut self,
        first: u8,
        rest: &[u8],
        out: &mut [u8],
        elapsed: Option<u64>,
    ) -> Option<NonZeroU16> {
        let (ShapeKind { is_v6, has_rtp }, control) = (self.template?.shape_kind(), &self.reference.control);
        let mut reader = Reader::new(rest);
        let base = if first == CO_COMMON && has_rtp {
            co_common::read_counters(self.header(), control, &mut reader)?
        } else {
            let formats = formats::of(self.reference.layout.profile, control.id_behavior);
            formats.iter().find(|format| format.starts_with(first))?.read(first, &mut reader).ok()?
        };
        let pace = elapsed.map_or(Pace::Any, Pace::Next);
        for_shape!(is_v6, has_rtp, shape => self.restore_as(shape, base, reader, out, pace))
    }

    /// Of the reference, it updates only the counters. The general code never reads the lengths, the checksums or the
    /// marker there.
    #[inline(always)]
    fn restore_as<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        base: Base,
        mut reader: Reader<'_>,
        out: &mut [u8],
        pace: Pace,
    ) -> Option<NonZeroU16> {
        let (is_v6, has_rtp) = (Shape::<IP, LEN>::IS_V6, Shape::<IP, LEN>::HAS_RTP);
        let template: &Template = self.template.as_ref()?;
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        let offset = match base.sequence.bits {
            4 => template.msn_offset.into(),
            bits => control.reorder_ratio.offset(bits),
        };
        let msn = base.sequence.decode(control.msn.into(), offset) as u16;
        let steps = msn.distance_from(control.msn);
        match pace {
            Pace::Any => {}
            Pace::NextOnTime(elapsed) => require!(steps == 1 && self.guard.is_on_time(elapsed)),
            Pace::Next(_) => require!(steps == 1),
        }

        let (id, id_drift) = if is_v6 {
            (0, 0)
        } else if control.id_behavior == IdBehavior::Sequential {
            sequential_id(IdBehavior::Sequential, base.id, (shape.id(old), control.msn), msn)
        } else {
            std::hint::cold_path();
            match control.id_behavior {
                IdBehavior::Random => (reader.u16().ok()?, 0),
                IdBehavior::Zero => (0, 0),
                _ => sequential_id(IdBehavior::Swapped, base.id, (shape.id(old), control.msn), msn),
            }
        };
        let mut checksum = if control.checksum == Checksum::Sent { reader.u16().ok()? } else { 0 };
        let payload = reader.rest();
        let len = u16::try_from(LEN + payload.len()).ok()?;
        let (header, room) = out.get_mut(..LEN + payload.len())?.split_first_chunk_mut()?;

        let mut new = HeaderWriter::<IP, LEN>::new(*template, old, header);
        if is_v6 {
            new.set(0, ipv6::PAYLOAD_LEN, len - IP as u16);
        } else {
            new.set_ipv4(*template, len, id);
        }
        new.set_udp_length(len - IP as u16);
        let mut timestamp = 0;
        if has_rtp {
            timestamp = next_timestamp(base.timestamp, shape.timestamp(old), steps, control)?;
            new.set_rtp(base.marker, msn, timestamp);
        }
        if control.checksum == Checksum::Omitted {
            checksum = WordSum::of(payload).add(new.udp_sum).udp_checksum();
        }
        new.set(IP, udp::CHECKSUM, checksum);
        require!(new.crc.matches(base.crc));

        match pace {
            Pace::Any => {}
            Pace::NextOnTime(elapsed) => self.guard.learn_step(elapsed, id_drift),
            Pace::Next(elapsed) => {
                let can_use_checksum = self.guard.has_checksums && control.checksum == Checksum::Sent;
                if can_use_checksum && !self.guard.is_on_time(elapsed) {
                    require!(shape.has_right_checksum(header, WordSum::of(payload)));
                }
                let ticks = has_rtp.then(|| timestamp.distance_from(shape.timestamp(old)));
                self.guard.learn(msn, Motion::new(steps, ticks, control.ts_stride, id_drift), elapsed, false);
            }
        }
        control.msn = msn;
        if !is_v6 {
            set_u16(old, ipv4::ID, id);
        }
        if has_rtp {
            set_u16(&mut old[Shape::<IP, LEN>::RTP..], rtp::SEQUENCE, msn);
            set_u32(&mut old[Shape::<IP, LEN>::RTP..], rtp::TIMESTAMP, timestamp);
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
    let offset = match sent {
        Id::Inferred => old_offset,
        Id::Offset(bits) => bits.decode_near(old_offset.into()) as u16,
        Id::Whole(id) => behavior.offset(id, msn),
    };
    (behavior.id(offset, msn), offset.distance_from(old_offset))
}

/// The timestamp of the packet that is `steps` after the `old` one, unless it is timer-based.
#[inline(always)]
fn next_timestamp(sent: Timestamp, old: u32, steps: i64, control: &Control) -> Option<u32> {
    let stride = control.ts_stride;
    Some(match sent {
        Timestamp::Inferred => old.wrapping_add((steps as u32).wrapping_mul(stride)),
        Timestamp::Unscaled(bits) => bits.decode_near(old),
        Timestamp::Scaled(bits) => {
            require!(control.time_stride == 0);
            bits.decode_near(old.checked_div(stride)?).wrapping_mul(stride).wrapping_add(old % stride)
        }
    })
}
