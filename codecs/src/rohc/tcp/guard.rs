//! How a bare channel protects TCP flows against long losses.
//!
//! After more losses than the compressor's repetitions cover, a header may decode wrongly, and a 3-bit CRC passes one
//! such header in eight. So where a flow shows signs of loss, its TCP checksum must verify too, if it has been correct
//! so far.

use super::decoded::Decoded;
use crate::packet::{ipv4, set_u16};
use crate::rohc::crc::HeaderCrc;
use crate::rohc::headers::ip;
use crate::rohc::v2::Policy;

/// How far ahead an IP-ID may truly be, if the four bits of the MSN wrapped during the loss.
const MSN_WRAPS: [u16; 3] = [16, 32, 48];

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Guard {
    /// The last header that had a strong CRC also had a right checksum.
    has_checksums: bool,
}

impl Guard {
    /// Whether to accept a header that passed its CRC, and whose MSN moved by `step`. `packet` is left as it was.
    #[inline]
    pub(super) fn admits(
        &mut self,
        decoded: &Decoded,
        step: i64,
        policy: Policy,
        had_recent_loss: bool,
        packet: &mut [u8],
    ) -> bool {
        let Some(crc @ HeaderCrc::Three(_)) = decoded.crc else {
            self.has_checksums = has_right_checksum(decoded, packet);
            return true;
        };
        let follows_gap = !(0..=policy.covered_steps()).contains(&step);
        !(follows_gap || had_recent_loss)
            || (!self.has_checksums || has_right_checksum(decoded, packet))
                && !(follows_gap && has_ambiguous_id(decoded, crc, packet))
    }
}

fn has_right_checksum(decoded: &Decoded, packet: &[u8]) -> bool {
    decoded.network.transport_checksum(&packet[..decoded.len]) == 0
}

/// Whether another IP-ID that the loss could have led to passes the CRC as well. No checksum covers it.
fn has_ambiguous_id(decoded: &Decoded, crc: HeaderCrc, packet: &mut [u8]) -> bool {
    let (header, behavior) = (decoded.header(packet), decoded.control.id_behavior);
    let (start, len, counter) =
        (header.network.innermost(), header.bytes.len(), behavior.offset(ip::id(header.ip()), 0));
    let mut passes_with = |wraps: u16| {
        let ip = &mut packet[start..][..ipv4::HEADER_LEN];
        set_u16(ip, ipv4::ID, behavior.id(counter, wraps));
        ipv4::fill_checksum(ip);
        crc.matches(&packet[..len])
    };
    behavior.is_sequential() && {
        let is_ambiguous = MSN_WRAPS.into_iter().any(&mut passes_with);
        passes_with(0);
        is_ambiguous
    }
}
