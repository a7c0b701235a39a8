//! The compressor's paths for a flow with a [`PackedWindow`], whose packet opens a frame.

use std::num::NonZeroUsize;

use super::{Shape, WordSum, payload, require};
use crate::packet::{get, udp};
use crate::rohc::crc;
use crate::rohc::framing::Cid;
use crate::rohc::headers::extension::Reach;
use crate::rohc::headers::ip::{IdBehavior, IdLearner};
use crate::rohc::lsb::{self, Spread};
use crate::rohc::v2::changes::Change;
use crate::rohc::v2::formats;
use crate::rohc::v2::full_window::MAX_SCALED_JUMP;
use crate::rohc::v2::packed_window::{self, PackedWindow, Prediction};
use crate::rohc::v2::plan::Plan;
use crate::rohc::v2::reference::Checksum;
use crate::rohc::v2::sender::{Sender, Window};
use crate::rohc::window::CLOSED_BUCKETS;
use crate::rohc::wire::Writer;

impl Sender {
    /// The fastest path, for a packet whose sequence number and timestamp are as regular as those before it. Its
    /// format is `pt_0_crc3`, or `pt_1_seq_id` if the IP-ID counts unevenly, as Linux's does.
    ///
    /// It writes the whole ROHC packet, and gives its length. For any other packet, even of another flow or malformed,
    /// it changes nothing.
    #[inline(always)]
    pub(crate) fn compress_regular<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        cid: Cid,
        packet: &[u8],
        out: &mut [u8],
    ) -> Option<NonZeroUsize> {
        let out = out.get_mut(..packet.len())?;
        match payload::is_short(packet.len().wrapping_sub(LEN)) {
            true => self.write_regular::<true, IP, LEN>(shape, packet, out, cid),
            false => self.write_regular::<false, IP, LEN>(shape, packet, out, cid),
        }
    }

    // Each case is a function of its own, so that it keeps its values in registers.
    #[inline(never)]
    fn write_regular<const IS_SHORT: bool, const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        packet: &[u8],
        out: &mut [u8],
        cid: Cid,
    ) -> Option<NonZeroUsize> {
        require!(!IS_SHORT || payload::is_short(packet.len().wrapping_sub(LEN)));
        let (new, payload) = packet.split_first_chunk()?;
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        let Window::Packed(window) = &mut self.window else { return None };
        require!(window.prediction == Prediction::regular(LEN));
        shape.check_inferred_fields(new, packet.len())?;
        shape.check_checksum(control.checksum, new, payload)?;
        shape.check_follows(old, new, control)?;

        let out = out.get_mut(..packet.len())?;
        let room = out.first_chunk_mut()?;
        let (msn, id) = (control.msn.wrapping_add(1), shape.id(new));
        let usual_step = u16::from(control.id_behavior == IdBehavior::Sequential);
        let drift = id.wrapping_sub(shape.id(old)).wrapping_sub(usual_step);
        let mut len;
        if Shape::<IP, LEN>::IS_V6 || drift | window.id_drifts[0] | window.id_drifts[1] == 0 {
            (control.msn, window.id_drifts[2]) = (msn, 0);
            len = cid.write_with(formats::PT_0_CRC3.msn.put(msn.into()) as u8 | crc::crc3(new), room);
        } else {
            let (_, format) = formats::two_byte_formats(Shape::<IP, LEN>::HAS_RTP);
            require!(usual_step == 1 && id != 0 && usize::from(window.repetitions) == CLOSED_BUCKETS);
            require!(<IdLearner>::is_counting((drift as i16).into(), CLOSED_BUCKETS as u8));
            require!(id_offset_fits(window, drift, format.id.bits));
            packed_window::push(&mut window.id_drifts, drift);
            control.msn = msn;
            let fields = format.msn.put(msn.into()) | format.id.put(id.wrapping_sub(msn).into());
            let [first, second] = (format.word(fields | format.put_crc(new)) as u16).to_be_bytes();
            len = cid.write_with(first, room);
            room[len] = second;
            len += 1;
        }
        if control.checksum == Checksum::Sent {
            room[len..len + 2].copy_from_slice(&new[IP..][udp::CHECKSUM]);
            len += 2;
        }
        *old = *new;
        // The ROHC header is always shorter than the header that it replaces. `min` lets the compiler see that.
        payload::copy(payload, &mut out[len.min(LEN)..][..payload.len()]);
        NonZeroUsize::new(len + payload.len())
    }

    /// Writes the ROHC header of a packet that has the next sequence number, and whose timestamp and IP-ID may have
    /// jumped, as at the start of a talk spurt. For any other packet it changes nothing.
    #[inline(always)]
    pub(crate) fn compress_irregular<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        new: &[u8; LEN],
        payload: &[u8],
        out: &mut Writer<'_>,
    ) -> Option<()> {
        let (is_v6, has_rtp) = (Shape::<IP, LEN>::IS_V6, Shape::<IP, LEN>::HAS_RTP);
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        let Window::Packed(window) = &mut self.window else { return None };
        require!(window.prediction.is_for(LEN));
        shape.check_checksum(control.checksum, new, payload)?;
        shape.check_inferred_fields(new, LEN + payload.len())?;
        shape.check_next_of_flow(old, new, control)?;

        let (mut next, position) = (*window, window.next_position());
        let (msn, behavior) = (control.msn.wrapping_add(1), control.id_behavior);
        let (old_id, id) = (shape.id(old), shape.id(new));
        if !is_v6 {
            let mut learner = <IdLearner>::default();
            require!(learner.observe(behavior, (old_id, id), 1, position, false) == behavior);
            require!(learner.is_settled());
        }
        let (old_offset, id_offset) = (behavior.offset(old_id, control.msn), behavior.offset(id, msn));
        let drift = id_offset.wrapping_sub(old_offset).wrapping_sub(packed_window::usual_id_drift(control));
        packed_window::push(&mut next.id_drifts, drift);

        let mut timestamp_spread = Spread::ZERO;
        if has_rtp {
            let (stride, old, new) = (control.ts_stride, shape.timestamp(old), shape.timestamp(new));
            let step = new.checked_sub(old).filter(|&step| i64::from(step) < MAX_SCALED_JUMP)?;
            require!(step == stride || step.checked_rem(stride) == Some(0));
            require!(next.stride_learner.observe(stride, step.into(), false) == stride);
            packed_window::push(&mut next.timestamp_jumps, step.wrapping_sub(stride));
            timestamp_spread = window.timestamps(old, stride).spread(new, position);
        }

        let changes = next.changes(control);
        let id_spread = match changes.has(Change::IdOffset) {
            true => window.id_offsets(old_offset, control).spread(id_offset, position),
            false => Spread::ZERO,
        };
        let sequence_spread = packed_window::msns_up_to(control.msn).spread(msn, position);
        next.predict(LEN, is_v6, behavior);
        (*old, control.msn, *window) = (*new, msn, next);
        Plan {
            header: shape.header(new),
            control,
            changes: &changes,
            csrcs: None,
            reach: Reach::Short,
            sequence: msn.into(),
            sequence_spread,
            id_offset,
            id_spread,
            timestamp_spread,
        }
        .write_compressed(out);
        Some(())
    }
}

impl<const IP: usize, const LEN: usize> Shape<IP, LEN> {
    /// Checks that the UDP checksum can cross the channel as the flow's last one did.
    #[inline(always)]
    fn check_checksum(self, mode: Checksum, new: &[u8; LEN], payload: &[u8]) -> Option<()> {
        if get(&new[IP..], udp::CHECKSUM) == [0; 2] {
            require!(mode == Checksum::Unused);
        } else if mode == Checksum::Omitted {
            require!(self.has_right_checksum(new, WordSum::of(payload)));
        } else {
            require!(mode == Checksum::Sent);
        }
        Some(())
    }
}

/// Whether `bits` bits of an IP-ID's offset, which has just moved by `drift`, decode from every reference.
#[inline(always)]
fn id_offset_fits(window: &PackedWindow, drift: u16, bits: u8) -> bool {
    let from_last = drift.wrapping_add(lsb::quarter(bits) as u16);
    let from_second = from_last.wrapping_add(window.id_drifts[0]);
    (from_last | from_second | from_second.wrapping_add(window.id_drifts[1])) >> bits == 0
}
