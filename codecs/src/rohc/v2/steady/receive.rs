use super::{Shape, for_shape};
use crate::packet::{checksum, get_u16, get_u32, ipv4, ipv6, protocol, rtp, set_u16, set_u32, udp};
use crate::rohc::Profile;
use crate::rohc::headers::Network;
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::v2::formats::{self, Format, Id};
use crate::rohc::v2::receiver::Receiver;
use crate::rohc::window::Serial;
use crate::rohc::wire::Reader;

impl Receiver {
    /// Restores and commits a packet of up to two base header bytes without timestamp bits, and gives its length.
    /// A guarded channel gives the time `elapsed`, and then only the very next packet is taken, if it is on time.
    #[inline(always)]
    pub(crate) fn restore_steady(
        &mut self,
        first: u8,
        rest: &[u8],
        elapsed: Option<u64>,
        out: &mut [u8],
    ) -> Option<usize> {
        let layout = self.reference.layout;
        let is_v6 = layout.network == Network::plain(ipv6::HEADER_LEN, protocol::UDP)
            && self.reference.starts_with_ipv6();
        if !is_v6 && layout.network != Network::plain(ipv4::HEADER_LEN, protocol::UDP)
            || layout.csrc_count > 0
        {
            return None;
        }
        let has_rtp = match layout.profile {
            Profile::Rtp => true,
            Profile::Udp => false,
            _ => return None,
        };
        for_shape!(is_v6, has_rtp, shape => {
            let (pt_0_crc7, pt_1_seq_id) = formats::two_byte_formats(has_rtp);
            if formats::PT_0_CRC3.starts_with(first) {
                self.restore_as(shape, &formats::PT_0_CRC3, first, rest, elapsed, out)
            } else if pt_1_seq_id.starts_with(first) && self.reference.control.id_behavior.is_sequential() {
                self.restore_as(shape, pt_1_seq_id, first, rest, elapsed, out)
            } else if pt_0_crc7.starts_with(first) {
                self.restore_as(shape, pt_0_crc7, first, rest, elapsed, out)
            } else {
                None
            }
        })
    }

    #[inline(always)]
    fn restore_as<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        format: &Format,
        first: u8,
        rest: &[u8],
        elapsed: Option<u64>,
        out: &mut [u8],
    ) -> Option<usize> {
        let (old, control) = (shape.stored(&mut self.reference.stored)?, &mut self.reference.control);
        let mut reader = Reader::new(rest);
        let base = format.read(first, &mut reader).ok()?;
        let msn =
            base.sequence.decode(control.msn.into(), control.reorder_ratio.offset(format.msn.bits)) as u16;
        let step = msn.distance_from(control.msn);
        if elapsed.is_some_and(|elapsed| step != 1 || !self.guard.is_on_time(elapsed)) {
            return None;
        }

        let mut new = *old;
        let mut id_drift = 0;
        if !Shape::<IP, LEN>::IS_V6 {
            let behavior = control.id_behavior;
            let old_offset = behavior.offset(get_u16(old, ipv4::ID), control.msn);
            let id = match (behavior, base.id) {
                (IdBehavior::Random, _) => reader.u16().ok()?,
                (IdBehavior::Zero, _) => 0,
                (_, Id::Offset(bits)) => {
                    let offset = bits.decode_near(old_offset.into()) as u16;
                    id_drift = offset.distance_from(old_offset);
                    behavior.id(offset, msn)
                }
                _ => behavior.id(old_offset, msn),
            };
            set_u16(&mut new, ipv4::ID, id);
        }
        if control.checksum_used {
            set_u16(&mut new[IP..], udp::CHECKSUM, reader.u16().ok()?);
        }
        if Shape::<IP, LEN>::HAS_RTP {
            let rtp = &mut new[Shape::<IP, LEN>::RTP..];
            let timestamp =
                get_u32(rtp, rtp::TIMESTAMP).wrapping_add((step as u32).wrapping_mul(control.ts_stride));
            rtp[rtp::MARKER_TYPE] &= !rtp::MARKER;
            set_u16(rtp, rtp::SEQUENCE, msn);
            set_u32(rtp, rtp::TIMESTAMP, timestamp);
        }

        let payload = reader.rest();
        let len = u16::try_from(LEN + payload.len()).ok()?;
        set_u16(&mut new[IP..], udp::LENGTH, len - IP as u16);
        if Shape::<IP, LEN>::IS_V6 {
            set_u16(&mut new, ipv6::PAYLOAD_LEN, len - IP as u16);
        } else {
            set_u16(&mut new, ipv4::TOTAL_LEN, len);
            set_u16(&mut new, ipv4::CHECKSUM, 0);
            let sum = checksum::of(&new[..IP]);
            set_u16(&mut new, ipv4::CHECKSUM, sum);
        }
        let (header, room) = out.get_mut(..len.into())?.split_first_chunk_mut::<LEN>()?;
        if !base.crc.matches(&new) {
            return None;
        }
        (*header, *old, control.msn) = (new, new, msn);
        if let Some(elapsed) = elapsed {
            self.guard.learn_step(elapsed, id_drift);
        }
        room.copy_from_slice(payload);
        Some(len.into())
    }
}
