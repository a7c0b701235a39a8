//! The compressor's fast paths.

use super::{Shape, require};
use crate::packet::{get, get_u16, get_u32, ipv4, ipv6, rtp, udp};
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::v2::changes::Change;
use crate::rohc::v2::formats::{self, Format};
use crate::rohc::v2::learn::StrideLearner;
use crate::rohc::v2::reference::{Checksum, Control};
use crate::rohc::v2::sender::Sender;
use crate::rohc::window::{BUCKETS, History, Turn};
use crate::rohc::wire::Short;
use crate::rohc::{ReorderRatio, crc, lsb};

/// After a streak of this many packets, the histories hold nothing that the reference does not imply.
const FULL_STREAK: u8 = BUCKETS as u8;

impl Sender {
    #[inline(always)]
    pub(crate) fn serves_shape<const IP: usize, const LEN: usize>(
        &self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
    ) -> bool {
        shape.is_same_flow(&self.reference, new)
    }

    /// Whether the flow has this shape and a full streak. `streak` then holds the header's length.
    #[inline(always)]
    pub(crate) fn is_predicting<const IP: usize, const LEN: usize>(&self, _: Shape<IP, LEN>) -> bool {
        usize::from(self.streak) == LEN
    }

    /// The `pt_0_crc3` octet for a packet that continues a full streak in a new frame, and its checksum if that must
    /// be sent. No format is selected and no history is updated: [`end_streak`](Self::end_streak) rebuilds them.
    #[inline(always)]
    pub(crate) fn compress_predicted<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
        payload: &[u8],
    ) -> Option<(u8, Option<[u8; 2]>)> {
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        let checksum = get(&new[IP..], udp::CHECKSUM);
        if control.checksum == Checksum::Omitted {
            require!(checksum != [0; 2]);
            require!(shape.has_right_checksum(new, payload));
        } else {
            require!((checksum == [0; 2]) == (control.checksum == Checksum::Unused));
        }
        shape.check_inferred_fields(new, LEN + payload.len())?;
        shape.check_follows(old, new, control)?;
        if !Shape::<IP, LEN>::IS_V6 {
            // During a streak, the ID either counts by one or is zero.
            let step = u16::from(control.id_behavior == IdBehavior::Sequential);
            require!(get_u16(new, ipv4::ID) == get_u16(old, ipv4::ID).wrapping_add(step));
        }
        *old = *new;
        control.msn = control.msn.wrapping_add(1);
        let base = formats::PT_0_CRC3.msn.put(control.msn.into()) as u8 | crc::crc3(new);
        Some((base, (control.checksum == Checksum::Sent).then_some(checksum)))
    }

    /// The ROHC header for the flow's next header, if its base has at most two bytes and no timestamp bits.
    /// On a channel that omits checksums, `may_omit_checksum` says whether this packet's verifies.
    #[inline(always)]
    pub(crate) fn compress_steady<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
        may_omit_checksum: Option<bool>,
        turn: Turn,
    ) -> Option<Short> {
        let is_v6 = Shape::<IP, LEN>::IS_V6;
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &self.reference.control);
        let (msn, checksum) = (control.msn.wrapping_add(1), get_u16(&new[IP..], udp::CHECKSUM));
        let mode = match checksum {
            0 => Checksum::Unused,
            _ if may_omit_checksum == Some(true)
                && !self.changes.will_have(Change::ChecksumHoldOff, turn) =>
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
        let is_predicted =
            is_id_predicted && turn.opens_bucket && (mode != Checksum::Sent || may_omit_checksum.is_none());
        let header = self.weigh(shape, new, (old_id, id), is_predicted, turn)?;
        *shape.stored(&mut self.reference.stored)? = *new;
        self.reference.control.msn = msn;
        Some(if mode == Checksum::Sent { header.then(checksum.into(), 2) } else { header })
    }

    /// The base header, and any random IP-ID, that every possible reference can decode. If there is one, it notes
    /// the packet in all but the reference.
    #[inline(always)]
    fn weigh<const IP: usize, const LEN: usize>(
        &mut self,
        _: Shape<IP, LEN>,
        new: &[u8; LEN],
        (old_id, id): (u16, u16),
        is_predicted: bool,
        turn: Turn,
    ) -> Option<Short> {
        let (is_v6, has_rtp) = (Shape::<IP, LEN>::IS_V6, Shape::<IP, LEN>::HAS_RTP);
        let streak = self.end_streak();
        if !self.is_mature() || self.changes.outlasts(Change::Timestamp, turn) {
            return None;
        }
        let control = &self.reference.control;
        let (msn, behavior, mut id_learner) =
            (control.msn.wrapping_add(1), control.id_behavior, self.id_learner);
        let id_offset = behavior.offset(id, msn);
        let has_new_offset = behavior.is_sequential() && id_offset != behavior.offset(old_id, control.msn);
        let teaches_nothing =
            is_v6 || behavior.is_sequential() && !has_new_offset && id_learner.has_no_doubt();
        if !teaches_nothing && id_learner.observe(behavior, (old_id, id), 1, turn, false) != behavior {
            return None;
        }

        let (msns, ratio) = (&self.msns, control.reorder_ratio);
        let (pt_0_crc7, pt_1_seq_id) = formats::two_byte_formats(has_rtp);
        let header = if has_new_offset || self.changes.outlasts(Change::IdOffset, turn) {
            let (behind, span) = (lsb::quarter(pt_1_seq_id.id.bits), lsb::mask(pt_1_seq_id.id.bits));
            let fits = msn_fits(pt_1_seq_id, msns, msn, turn, ratio)
                && self.id_offsets.is_within(id_offset, turn, behind, span - behind);
            if !fits || !behavior.is_sequential() {
                return None;
            }
            base_header(pt_1_seq_id, msn, id_offset, new)
        } else if msn_fits(&formats::PT_0_CRC3, msns, msn, turn, ratio) {
            if is_predicted && self.changes.is_empty() && id_learner.has_no_doubt() {
                self.streak = if streak + 1 >= FULL_STREAK { LEN as u8 } else { streak + 1 };
            }
            base_header(&formats::PT_0_CRC3, msn, id_offset, new)
        } else if msn_fits(pt_0_crc7, msns, msn, turn, ratio) {
            base_header(pt_0_crc7, msn, id_offset, new)
        } else {
            return None;
        };

        self.id_learner = id_learner;
        self.changes.advance(turn);
        if has_new_offset {
            self.changes.start(Change::IdOffset, turn.repetitions);
        }
        self.msns.record(msn, turn);
        self.id_offsets.record(id_offset, turn);
        if has_rtp {
            self.stride_learner = StrideLearner::default();
            self.wide_values.record(get_u32(&new[Shape::<IP, LEN>::RTP..], rtp::TIMESTAMP), turn);
        }
        Some(if behavior == IdBehavior::Random && !is_v6 { header.then(id.into(), 2) } else { header })
    }

    /// Gives the length of the streak. To be called before the histories are read.
    #[inline(always)]
    pub(crate) fn end_streak(&mut self) -> u8 {
        if self.streak >= FULL_STREAK {
            self.recall_histories();
        }
        std::mem::take(&mut self.streak).min(FULL_STREAK)
    }

    #[inline(never)]
    fn recall_histories(&mut self) {
        let (header, control, id_offset) =
            (self.header(), self.reference.control, self.reference.id_offset());
        // An ID that stays zero falls behind the MSN.
        let offset_step = u16::from(!control.id_behavior.is_sequential());
        if header.profile().has_rtp() {
            let timestamp = header.timestamp();
            self.wide_values =
                History::of_steps(|age| timestamp.wrapping_sub(control.ts_stride.wrapping_mul(age.into())));
        }
        self.msns = History::of_steps(|age| control.msn.wrapping_sub(age));
        self.id_offsets = History::of_steps(|age| id_offset.wrapping_add(age * offset_step));
    }
}

impl<const IP: usize, const LEN: usize> Shape<IP, LEN> {
    /// Checks that `new` is the header after `old` in a steady flow, whatever its lengths, checksums and IP-ID.
    #[inline(always)]
    fn check_follows(self, old: &[u8; LEN], new: &[u8; LEN], control: &Control) -> Option<()> {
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
fn msn_fits(format: &Format, msns: &History<u16>, msn: u16, turn: Turn, ratio: ReorderRatio) -> bool {
    let (span, offset) = (lsb::mask(format.msn.bits), ratio.offset(format.msn.bits));
    msns.is_within(msn, turn, if ratio == ReorderRatio::None { offset } else { 0 }, span - offset)
}
