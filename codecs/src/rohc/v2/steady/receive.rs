use super::words::Words;
use super::{Shape, for_shape};
use crate::packet::{get_u16, get_u32, ipv4, ipv6, protocol, rtp, udp};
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
        for_shape!(is_v6, has_rtp, shape => self.restore_shape(shape, first, rest, elapsed, out))
    }

    // Apart, each shape keeps its values in registers.
    #[inline(never)]
    fn restore_shape<const IP: usize, const LEN: usize>(
        &mut self,
        shape: Shape<IP, LEN>,
        first: u8,
        rest: &[u8],
        elapsed: Option<u64>,
        out: &mut [u8],
    ) -> Option<usize> {
        let (pt_0_crc7, pt_1_seq_id) = formats::two_byte_formats(Shape::<IP, LEN>::HAS_RTP);
        if formats::PT_0_CRC3.starts_with(first) {
            self.restore_as(shape, &formats::PT_0_CRC3, first, rest, elapsed, out)
        } else if pt_1_seq_id.starts_with(first) && self.reference.control.id_behavior.is_sequential() {
            self.restore_as(shape, pt_1_seq_id, first, rest, elapsed, out)
        } else if pt_0_crc7.starts_with(first) {
            self.restore_as(shape, pt_0_crc7, first, rest, elapsed, out)
        } else {
            None
        }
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

        let mut new = Words::load(old);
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
            new.set(0, ipv4::ID, id);
        }
        if control.checksum_used {
            new.set(IP, udp::CHECKSUM, reader.u16().ok()?);
        }
        if Shape::<IP, LEN>::HAS_RTP {
            let (start, old) = (Shape::<IP, LEN>::RTP, &old[Shape::<IP, LEN>::RTP..]);
            let timestamp =
                get_u32(old, rtp::TIMESTAMP).wrapping_add((step as u32).wrapping_mul(control.ts_stride));
            new.set(start, rtp::MARKER_TYPE..rtp::MARKER_TYPE + 1, old[rtp::MARKER_TYPE] & !rtp::MARKER);
            new.set(start, rtp::SEQUENCE, msn);
            new.set(start, rtp::TIMESTAMP, timestamp);
        }

        let payload = reader.rest();
        let len = u16::try_from(LEN + payload.len()).ok()?;
        new.set(IP, udp::LENGTH, len - IP as u16);
        if Shape::<IP, LEN>::IS_V6 {
            new.set(0, ipv6::PAYLOAD_LEN, len - IP as u16);
        } else {
            new.set(0, ipv4::TOTAL_LEN, len);
            new.set(0, ipv4::CHECKSUM, 0u16);
            new.set(0, ipv4::CHECKSUM, new.checksum(IP));
        }
        let (header, room) = out.get_mut(..len.into())?.split_first_chunk_mut::<LEN>()?;
        if !new.has_crc(base.crc) {
            return None;
        }
        new.store(header);
        new.store(old);
        control.msn = msn;
        if let Some(elapsed) = elapsed {
            self.guard.learn_step(elapsed, id_drift);
        }
        room.copy_from_slice(payload);
        Some(len.into())
    }
}
