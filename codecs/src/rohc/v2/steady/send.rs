use super::{Shape, agree};
use crate::packet::{get_u16, get_u32, ipv4, rtp, udp};
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::v2::formats::{self, Format};
use crate::rohc::v2::learn::StrideLearner;
use crate::rohc::v2::sender::{Change, Sender};
use crate::rohc::window::{History, Turn};
use crate::rohc::wire::Short;
use crate::rohc::{ReorderRatio, lsb};

impl Sender {
    #[inline(always)]
    pub fn serves_shape<const IP: usize, const LEN: usize>(
        &self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
    ) -> bool {
        shape.is_same_flow(&self.reference, new)
    }

    /// The ROHC header for the next header of the flow, if its base has two bytes at most and no timestamp bits.
    #[inline(always)]
    pub fn compress_steady<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
        turn: Turn,
    ) -> Option<Short> {
        let (is_v6, has_rtp) = (Shape::<IP, LEN>::IS_V6, Shape::<IP, LEN>::HAS_RTP);
        if !self.is_mature() || self.changes.outlasts(Change::Timestamp, turn) {
            return None;
        }
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        let checksum = get_u16(&new[IP..], udp::CHECKSUM);
        if !agree(old, new, &Shape::<IP, LEN>::STEADY) || (checksum != 0) != control.checksum_used {
            return None;
        }
        let msn = control.msn.wrapping_add(1);
        let mut timestamp = 0;
        if has_rtp {
            let (old, new) = (&old[Shape::<IP, LEN>::RTP..], &new[Shape::<IP, LEN>::RTP..]);
            timestamp = get_u32(old, rtp::TIMESTAMP).checked_add(control.ts_stride)?;
            if (get_u16(new, rtp::SEQUENCE), get_u32(new, rtp::TIMESTAMP)) != (msn, timestamp)
                || new[rtp::MARKER_TYPE] & rtp::MARKER != 0
            {
                return None;
            }
        }

        let (behavior, mut id_learner) = (control.id_behavior, self.id_learner);
        let (old_id, id) = if is_v6 { (0, 0) } else { (get_u16(old, ipv4::ID), get_u16(new, ipv4::ID)) };
        let id_offset = behavior.offset(id, msn);
        let has_new_offset = behavior.is_sequential() && id_offset != behavior.offset(old_id, control.msn);
        let teaches_nothing =
            is_v6 || behavior.is_sequential() && !has_new_offset && id_learner.has_no_doubt();
        if !teaches_nothing && id_learner.observe(behavior, (old_id, id), 1, turn, false) != behavior {
            return None;
        }

        let (msns, ratio) = (&self.msns, control.reorder_ratio);
        let (pt_0_crc7, pt_1_seq_id) = formats::two_byte_formats(has_rtp);
        let mut header = if has_new_offset || self.changes.outlasts(Change::IdOffset, turn) {
            let (behind, span) = (lsb::quarter(pt_1_seq_id.id.bits), lsb::mask(pt_1_seq_id.id.bits));
            let fits = msn_fits(pt_1_seq_id, msns, msn, turn, ratio)
                && self.id_offsets.is_within(id_offset, turn, behind, span - behind);
            if !fits || !behavior.is_sequential() {
                return None;
            }
            base_header(pt_1_seq_id, msn, id_offset, new)
        } else if msn_fits(&formats::PT_0_CRC3, msns, msn, turn, ratio) {
            base_header(&formats::PT_0_CRC3, msn, id_offset, new)
        } else if msn_fits(pt_0_crc7, msns, msn, turn, ratio) {
            base_header(pt_0_crc7, msn, id_offset, new)
        } else {
            return None;
        };
        if behavior == IdBehavior::Random && !is_v6 {
            header = header.then(id.into(), 2);
        }
        if checksum != 0 {
            header = header.then(checksum.into(), 2);
        }

        (*old, control.msn, self.id_learner) = (*new, msn, id_learner);
        self.changes.advance(turn);
        if has_new_offset {
            self.changes.start(Change::IdOffset, turn.repetitions);
        }
        self.msns.record(msn, turn);
        self.id_offsets.record(id_offset, turn);
        if has_rtp {
            self.stride_learner = StrideLearner::default();
            self.wide_values.record(timestamp, turn);
        }
        Some(header)
    }
}

#[inline(always)]
fn base_header(format: &Format, msn: u16, id_offset: u16, header: &[u8]) -> Short {
    format.with(format.msn.put(msn.into()) | format.id.put(id_offset.into()) | format.put_crc(header))
}

/// Where late packets are expected, one that lies behind a reference is left to the general code.
#[inline(always)]
fn msn_fits(format: &Format, msns: &History<u16>, msn: u16, turn: Turn, ratio: ReorderRatio) -> bool {
    let (span, offset) = (lsb::mask(format.msn.bits), ratio.offset(format.msn.bits));
    msns.is_within(msn, turn, if ratio == ReorderRatio::None { offset } else { 0 }, span - offset)
}
