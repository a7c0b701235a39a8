//! The compressor's path for steady packets of a flow with a [`FullWindow`]: one that has several packets in a frame,
//! or whose changes are repeated in more than three frames.

use super::{Shape, require};
use crate::packet::{get_u16, udp};
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::v2::changes::Change;
use crate::rohc::v2::formats::{self, Format};
use crate::rohc::v2::full_window::FullWindow;
use crate::rohc::v2::learn::StrideLearner;
use crate::rohc::v2::reference::{Checksum, Control};
use crate::rohc::v2::sender::{PacketInfo, Sender, Window};
use crate::rohc::window::{History, WindowPosition};
use crate::rohc::wire::Short;
use crate::rohc::{ReorderRatio, lsb};

impl Sender {
    #[inline(always)]
    pub(crate) fn serves_shape<const IP: usize, const LEN: usize>(
        &self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
    ) -> bool {
        shape.is_same_flow(&self.reference, new)
    }

    /// The ROHC header for the flow's next header, if its base has at most two bytes and no timestamp bits.
    #[inline(always)]
    pub(crate) fn compress_steady<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
        packet_info: PacketInfo,
    ) -> Option<Short> {
        let PacketInfo { may_omit_checksum, position, .. } = packet_info;
        if !position.opens_frame {
            self.unpack_window();
        }
        let Window::Full(window) = &mut self.window else { return None };
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        let checksum = get_u16(&new[IP..], udp::CHECKSUM);
        let mode = match checksum {
            0 => Checksum::Unused,
            _ if may_omit_checksum == Some(true)
                && !window.changes.will_have(Change::ChecksumHoldOff, position.opens_frame) =>
            {
                Checksum::Omitted
            }
            _ => Checksum::Sent,
        };
        require!(mode == control.checksum);
        shape.check_follows(old, new, control)?;
        let header = window.select_format(shape, new, shape.id(old), control, position)?;
        (*old, control.msn) = (*new, control.msn.wrapping_add(1));
        if let Some(packed) = window.pack_after(packet_info, &self.reference) {
            self.window = Window::Packed(packed);
        }
        Some(if mode == Checksum::Sent { header.then(checksum.into(), 2) } else { header })
    }
}

impl FullWindow {
    /// Returns the base header, and any random IP-ID, that every possible reference can decode. If there is one, it
    /// also records the packet.
    #[inline(always)]
    fn select_format<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
        old_id: u16,
        control: &Control,
        position: WindowPosition,
    ) -> Option<Short> {
        let (is_v6, has_rtp, id) = (Shape::<IP, LEN>::IS_V6, Shape::<IP, LEN>::HAS_RTP, shape.id(new));
        if !self.is_established() || self.changes.will_have_any_from(Change::Timestamp, position) {
            return None;
        }
        let (msn, behavior, mut id_learner) =
            (control.msn.wrapping_add(1), control.id_behavior, self.id_learner);
        let id_offset = behavior.offset(id, msn);
        let has_new_offset = behavior.is_sequential() && id_offset != behavior.offset(old_id, control.msn);
        let leaves_learner_unchanged =
            is_v6 || behavior.is_sequential() && !has_new_offset && id_learner.is_settled();
        if !leaves_learner_unchanged
            && id_learner.observe(behavior, (old_id, id), 1, position, false) != behavior
        {
            return None;
        }

        let (msns, ratio) = (&self.msns, control.reorder_ratio);
        let (pt_0_crc7, pt_1_seq_id) = formats::two_byte_formats(has_rtp);
        let header = if has_new_offset || self.changes.will_have_any_from(Change::IdOffset, position) {
            let (behind, span) = (lsb::quarter(pt_1_seq_id.id.bits), lsb::mask(pt_1_seq_id.id.bits));
            let fits = msn_fits(pt_1_seq_id, msns, msn, position, ratio)
                && self.id_offsets.is_within(id_offset, position, behind, span - behind);
            if !fits || !behavior.is_sequential() {
                return None;
            }
            base_header(pt_1_seq_id, msn, id_offset, new)
        } else if msn_fits(&formats::PT_0_CRC3, msns, msn, position, ratio) {
            base_header(&formats::PT_0_CRC3, msn, id_offset, new)
        } else if msn_fits(pt_0_crc7, msns, msn, position, ratio) {
            base_header(pt_0_crc7, msn, id_offset, new)
        } else {
            return None;
        };

        self.id_learner = id_learner;
        self.changes.advance(position);
        if has_new_offset {
            self.changes.start(Change::IdOffset, position.repetitions);
        }
        self.msns.record(msn, position);
        self.id_offsets.record(id_offset, position);
        if has_rtp {
            self.stride_learner = StrideLearner::default();
            self.wide_values.record(shape.timestamp(new), position);
        }
        Some(if behavior == IdBehavior::Random && !is_v6 { header.then(id.into(), 2) } else { header })
    }
}

#[inline(always)]
fn base_header(format: &Format, msn: u16, id_offset: u16, header: &[u8]) -> Short {
    format.with(format.msn.put(msn.into()) | format.id.put(id_offset.into()) | format.put_crc(header))
}

/// Where late packets are expected, one that lies behind a reference is left to the general code.
#[inline(always)]
fn msn_fits(
    format: &Format,
    msns: &History<u16>,
    msn: u16,
    position: WindowPosition,
    ratio: ReorderRatio,
) -> bool {
    let (span, offset) = (lsb::mask(format.msn.bits), ratio.offset(format.msn.bits));
    msns.is_within(msn, position, if ratio == ReorderRatio::None { offset } else { 0 }, span - offset)
}
