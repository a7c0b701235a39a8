//! The compressor's fastest path, for a flow whose sequence number and timestamp have been regular for a whole window.
//!
//! The format of such a packet is known in advance, and the histories hold nothing that the reference does not imply.
//! So no format is selected, and the histories are rebuilt only when the prediction ends.

use super::{Shape, require};
use crate::packet::{get, get_u16, get_u32, ipv4, rtp, udp};
use crate::rohc::crc;
use crate::rohc::headers::ip::{IdBehavior, IdLearner};
use crate::rohc::v2::changes::Change;
use crate::rohc::v2::formats;
use crate::rohc::v2::reference::Checksum;
use crate::rohc::v2::sender::Sender;
use crate::rohc::window::{BUCKETS, History};

/// How far a flow is from being predicted, or what is predicted. One comparison checks that and the flow's shape.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Prediction(u8);

impl Prediction {
    /// The next header has this length, and goes as `pt_0_crc3`.
    pub(crate) const fn exact(len: usize) -> Self {
        Self(len as u8)
    }

    /// The next header has this length and an IP-ID that counts unevenly, as Linux's does. It goes as `pt_1_seq_id`.
    pub(crate) const fn uneven_id(len: usize) -> Self {
        Self(len as u8 + 1)
    }

    /// After `streak` packets in a row that were exactly as predicted, each in a bucket of its own.
    pub(super) fn after(streak: u8, len: usize) -> Self {
        if usize::from(streak) >= BUCKETS { Self::exact(len) } else { Self(streak) }
    }
}

impl Sender {
    /// Checks that a packet in a new frame is as predicted, and then calls `emit` with its base header, and its UDP
    /// checksum if that must be sent. For any other packet it changes nothing.
    #[inline(always)]
    pub(crate) fn compress_predicted<const UNEVEN_ID: bool, const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
        payload: &[u8],
        repetitions: u8,
        emit: impl FnOnce([u8; 2], Option<[u8; 2]>) -> usize,
    ) -> Option<usize> {
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        shape.check_inferred_fields(new, LEN + payload.len())?;
        shape.check_follows(old, new, control)?;

        let (msn, id) = (control.msn.wrapping_add(1), get_u16(new, ipv4::ID));
        let id_step = id.wrapping_sub(get_u16(old, ipv4::ID));
        let (_, pt_1_seq_id) = formats::two_byte_formats(Shape::<IP, LEN>::HAS_RTP);
        if UNEVEN_ID {
            require!(id != 0 && <IdLearner>::is_counting(i64::from(id_step as i16) - 1, repetitions));
            require!(id_step != 1 || self.changes.will_have(Change::IdOffset, true));
            require!(self.id_offsets.single_values_fit(id.wrapping_sub(msn), pt_1_seq_id.id.bits));
        } else if !Shape::<IP, LEN>::IS_V6 {
            // The ID either counts by one or is zero.
            require!(id_step == u16::from(control.id_behavior == IdBehavior::Sequential));
        }

        let checksum = get(&new[IP..], udp::CHECKSUM);
        let checksum = if control.checksum == Checksum::Omitted {
            require!(checksum != [0; 2]);
            require!(shape.has_right_checksum(new, payload));
            None
        } else if control.checksum == Checksum::Sent {
            require!(checksum != [0; 2]);
            Some(checksum)
        } else {
            require!(checksum == [0; 2]);
            None
        };

        *old = *new;
        control.msn = msn;
        let base = if UNEVEN_ID {
            self.changes.count_down(Change::IdOffset);
            if id_step != 1 {
                self.changes.start(Change::IdOffset, repetitions);
            }
            self.id_offsets.open_bucket(id.wrapping_sub(msn));
            let fields = pt_1_seq_id.msn.put(msn.into()) | pt_1_seq_id.id.put(id.wrapping_sub(msn).into());
            (pt_1_seq_id.word(fields | pt_1_seq_id.put_crc(new)) as u16).to_be_bytes()
        } else {
            [formats::PT_0_CRC3.msn.put(msn.into()) as u8 | crc::crc3(new), 0]
        };
        Some(emit(base, checksum))
    }

    /// Starts to predict `pt_1_seq_id`, if nothing but the IP-ID has been irregular within the window.
    #[inline(always)]
    pub(super) fn try_predicting_uneven_id<const IP: usize, const LEN: usize>(
        &mut self,
        msn: u16,
        new: &[u8; LEN],
    ) {
        let control = self.reference.control;
        let has_regular_timestamps = !Shape::<IP, LEN>::HAS_RTP || {
            let timestamp = get_u32(&new[Shape::<IP, LEN>::RTP..], rtp::TIMESTAMP);
            self.wide_values == regular_timestamps(timestamp, control.ts_stride)
        };
        if has_regular_timestamps
            && self.msns == regular_msns(msn)
            && control.id_behavior == IdBehavior::Sequential
            && self.id_learner.is_settled()
            && !self.changes.has(Change::ChecksumHoldOff)
        {
            self.prediction = Prediction::uneven_id(LEN);
        }
    }

    /// Brings the histories up to date, and gives the length of the streak of exactly predicted packets. Call it before
    /// reading the histories.
    #[inline(always)]
    pub(crate) fn end_prediction(&mut self) -> u8 {
        match std::mem::take(&mut self.prediction) {
            Prediction(streak) if usize::from(streak) < BUCKETS => streak,
            prediction => self.rebuild_histories(prediction),
        }
    }

    #[inline(never)]
    fn rebuild_histories(&mut self, prediction: Prediction) -> u8 {
        let (header, control, id_offset) =
            (self.header(), self.reference.control, self.reference.id_offset());
        let is_exact = prediction == Prediction::exact(header.bytes.len());
        if header.profile().has_rtp() {
            self.wide_values = regular_timestamps(header.timestamp(), control.ts_stride);
        }
        self.msns = regular_msns(control.msn);
        if !is_exact {
            return 0;
        }
        // An ID that stays zero falls behind the MSN.
        let offset_step = u16::from(!control.id_behavior.is_sequential());
        self.id_offsets = History::of_steps(|age| id_offset.wrapping_add(age * offset_step));
        BUCKETS as u8
    }
}

#[inline(always)]
fn regular_msns(last: u16) -> History<u16> {
    History::of_steps(|age| last.wrapping_sub(age))
}

#[inline(always)]
fn regular_timestamps(last: u32, stride: u32) -> History<u32> {
    History::of_steps(|age| last.wrapping_sub(stride.wrapping_mul(age.into())))
}
