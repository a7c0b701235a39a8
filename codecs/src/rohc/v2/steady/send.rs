//! The compressor's path for steady packets that were not [predicted](super::predicted).

use super::{Prediction, Shape, require};
use crate::packet::{get_u16, get_u32, ipv4, ipv6, rtp, udp};
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::v2::changes::Change;
use crate::rohc::v2::formats::{self, Format};
use crate::rohc::v2::learn::StrideLearner;
use crate::rohc::v2::reference::{Checksum, Control};
use crate::rohc::v2::sender::Sender;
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
    /// On a channel that omits checksums, `may_omit_checksum` says whether this packet's verifies.
    #[inline(always)]
    pub(crate) fn compress_steady<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
        may_omit_checksum: Option<bool>,
        position: WindowPosition,
    ) -> Option<Short> {
        let is_v6 = Shape::<IP, LEN>::IS_V6;
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &self.reference.control);
        let (msn, checksum) = (control.msn.wrapping_add(1), get_u16(&new[IP..], udp::CHECKSUM));
        let mode = match checksum {
            0 => Checksum::Unused,
            _ if may_omit_checksum == Some(true)
                && !self.changes.will_have(Change::ChecksumHoldOff, position.opens_frame) =>
            {
                Checksum::Omitted
            }
            _ => Checksum::Sent,
        };
        require!(mode == control.checksum);
        shape.check_follows(old, new, control)?;
        let (old_id, id) = if is_v6 { (0, 0) } else { (get_u16(old, ipv4::ID), get_u16(new, ipv4::ID)) };
        let is_id_predicted = match control.id_behavior {
            IdBehavior::Sequential => id == old_id.wrapping_add(1),
            IdBehavior::Zero => id == 0,
            _ => is_v6,
        };

        // A checksum that is sent on a channel that omits them must be tested in every packet.
        let may_predict =
            position.has_bucket_to_itself() && (mode != Checksum::Sent || may_omit_checksum.is_none());
        let header =
            self.select_format(shape, new, (old_id, id), may_predict && is_id_predicted, position)?;
        if may_predict && self.changes.has(Change::IdOffset) {
            self.try_predicting_uneven_id::<IP, LEN>(msn, new);
        }
        *shape.stored(&mut self.reference.stored)? = *new;
        self.reference.control.msn = msn;
        Some(if mode == Checksum::Sent { header.then(checksum.into(), 2) } else { header })
    }

    /// Returns the base header, and any random IP-ID, that every possible reference can decode. If there is one, it
    /// also records the packet in the histories, but not in the reference.
    #[inline(always)]
    fn select_format<const IP: usize, const LEN: usize>(
        &mut self,
        _: Shape<IP, LEN>,
        new: &[u8; LEN],
        (old_id, id): (u16, u16),
        is_predicted: bool,
        position: WindowPosition,
    ) -> Option<Short> {
        let (is_v6, has_rtp) = (Shape::<IP, LEN>::IS_V6, Shape::<IP, LEN>::HAS_RTP);
        let streak = self.end_prediction();
        if !self.is_established() || self.changes.will_have_any_from(Change::Timestamp, position) {
            return None;
        }
        let control = &self.reference.control;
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
            if is_predicted && self.changes.is_empty() && id_learner.is_settled() {
                self.prediction = Prediction::after(streak + 1, LEN);
            }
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
            self.wide_values.record(get_u32(&new[Shape::<IP, LEN>::RTP..], rtp::TIMESTAMP), position);
        }
        Some(if behavior == IdBehavior::Random && !is_v6 { header.then(id.into(), 2) } else { header })
    }
}

impl<const IP: usize, const LEN: usize> Shape<IP, LEN> {
    /// Checks that `new` is the header after `old` in a steady flow, whatever its lengths, checksums and IP-ID.
    #[inline(always)]
    pub(super) fn check_follows(self, old: &[u8; LEN], new: &[u8; LEN], control: &Control) -> Option<()> {
        let is_same = |start: usize, end: usize| old[start..end] == new[start..end];
        if Self::IS_V6 {
            require!(is_same(0, ipv6::PAYLOAD_LEN.start));
            require!(is_same(ipv6::PAYLOAD_LEN.end, ipv6::SOURCE.start));
            require!(is_same(ipv6::SOURCE.start, IP));
        } else {
            require!(is_same(0, ipv4::TOTAL_LEN.start));
            require!(is_same(ipv4::ID.end, ipv4::CHECKSUM.start));
            require!(is_same(ipv4::SOURCE.start, IP));
        }
        require!(is_same(IP, IP + udp::LENGTH.start));
        if Self::HAS_RTP {
            require!(is_same(Self::RTP + rtp::SSRC.start, LEN));
            let (old, new) = (&old[Self::RTP..], &new[Self::RTP..]);
            let flags_and_type = rtp::FLAGS..rtp::SEQUENCE.start;
            require!(
                get_u16(new, flags_and_type.clone())
                    == get_u16(old, flags_and_type) & !u16::from(rtp::MARKER)
            );
            require!(get_u16(new, rtp::SEQUENCE) == control.msn.wrapping_add(1));
            let timestamp = u64::from(get_u32(old, rtp::TIMESTAMP)) + u64::from(control.ts_stride);
            require!(u64::from(get_u32(new, rtp::TIMESTAMP)) == timestamp);
        }
        Some(())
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
