use super::{Shape, agree};
use crate::packet::{get_u16, get_u32, ipv4, rtp, udp};
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::lsb;
use crate::rohc::v2::encode;
use crate::rohc::v2::formats::{self, Format};
use crate::rohc::v2::learn::StrideLearner;
use crate::rohc::v2::sender::{Change, Sender};
use crate::rohc::window::Turn;
use crate::rohc::wire::Writer;

impl Sender {
    #[inline(always)]
    pub fn serves_shape<const IP: usize, const LEN: usize>(
        &self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
    ) -> bool {
        shape.is_same_flow(&self.reference, new)
    }

    /// Writes the ROHC header for the next header of the flow, if that needs no timestamp bits and two bytes at most.
    #[inline(always)]
    pub fn compress_steady<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
        turn: Turn,
        out: &mut Writer<'_>,
    ) -> Option<()> {
        let (has_rtp, rtp_start) = (Shape::<IP, LEN>::HAS_RTP, Shape::<IP, LEN>::RTP);
        let is_mature = self.is_mature();
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        let checksum = get_u16(&new[IP..], udp::CHECKSUM);
        if !is_mature
            || !agree(old, new, &Shape::<IP, LEN>::STEADY)
            || (checksum != 0) != control.checksum_used
        {
            return None;
        }
        let msn = control.msn.wrapping_add(1);
        let mut timestamp = 0;
        if has_rtp {
            timestamp = get_u32(&old[rtp_start..], rtp::TIMESTAMP).checked_add(control.ts_stride)?;
            let rtp = &new[rtp_start..];
            if (get_u16(rtp, rtp::SEQUENCE), get_u32(rtp, rtp::TIMESTAMP)) != (msn, timestamp)
                || rtp[rtp::MARKER_TYPE] & rtp::MARKER != 0
            {
                return None;
            }
        }

        let (behavior, mut id_learner) = (control.id_behavior, self.id_learner);
        let id_of = |header: &[u8; LEN]| if Shape::<IP, LEN>::IS_V6 { 0 } else { get_u16(header, ipv4::ID) };
        let (old_id, id) = (id_of(old), id_of(new));
        let id_offset = behavior.offset(id, msn);
        let has_new_offset = behavior.is_sequential() && id_offset != behavior.offset(old_id, control.msn);
        let is_as_learnt = behavior.is_sequential() && !has_new_offset && id_learner.has_no_doubt();
        if !Shape::<IP, LEN>::IS_V6
            && !is_as_learnt
            && id_learner.observe(behavior, (old_id, id), 1, turn, false) != behavior
        {
            return None;
        }

        let mut changes = self.changes;
        changes.advance(turn);
        let msn_spread = self.msns.spread(msn, turn);
        if encode::looks_late(msn_spread, control.reorder_ratio) {
            return None;
        }
        let msn_fits =
            |format: &Format| msn_spread.fits(format.msn.bits, control.reorder_ratio.offset(format.msn.bits));
        let (pt_0_crc7, pt_1_seq_id) = formats::two_byte_formats(has_rtp);
        let mut write = |format: &Format| {
            let fields = format.msn.put(msn.into()) | format.id.put(id_offset.into()) | format.put_crc(new);
            format.write(fields, out);
        };
        if changes.is_empty() && !has_new_offset {
            if msn_fits(&formats::PT_0_CRC3) {
                write(&formats::PT_0_CRC3);
            } else if msn_fits(pt_0_crc7) {
                write(pt_0_crc7);
            } else {
                return None;
            }
        } else {
            let id_bits = pt_1_seq_id.id.bits;
            if changes.has_any_from(Change::Timestamp)
                || !behavior.is_sequential()
                || !msn_fits(pt_1_seq_id)
                || !self.id_offsets.spread(id_offset, turn).fits(id_bits, lsb::quarter(id_bits))
            {
                return None;
            }
            if has_new_offset {
                changes.start(Change::IdOffset, turn.repetitions);
            }
            write(pt_1_seq_id);
        }
        if behavior == IdBehavior::Random && !Shape::<IP, LEN>::IS_V6 {
            out.u16(id);
        }
        if control.checksum_used {
            out.u16(checksum);
        }

        (*old, control.msn, self.changes, self.id_learner) = (*new, msn, changes, id_learner);
        self.msns.record(msn, turn);
        self.id_offsets.record(id_offset, turn);
        if has_rtp {
            self.stride_learner = StrideLearner::default();
            self.wide_values.record(timestamp, turn);
        }
        Some(())
    }
}
