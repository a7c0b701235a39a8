//! The defences of a bare channel against long losses.
//!
//! After more losses than the compressor bridges, a header may decode wrongly, and a 3-bit CRC passes one such in
//! eight. So where there is a sign of loss, the TCP checksum must agree too, if the flow's checksums have been right.

use super::decoded::Decoded;
use crate::packet::checksum::Sum;
use crate::packet::{Ip, ipv4, protocol, set_u16};
use crate::rohc::crc::HeaderCrc;
use crate::rohc::headers::ip;
use crate::rohc::v2::Policy;

/// A compressor is trusted to bridge steps of the MSN this long, as its usual three repetitions do.
const BRIDGED_STEPS: i64 = 3;
/// How far ahead an IP-ID may truly be, if the four bits of the MSN wrapped during the loss.
const MSN_LAPS: [u16; 3] = [16, 32, 48];

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Guard {
    /// The last header that had a strong CRC also had a right checksum.
    has_checksums: bool,
}

impl Guard {
    /// Whether to believe a header that passed its CRC, and whose MSN moved by `step`. `packet` is left as it was.
    #[inline]
    pub(super) fn admits(&mut self, decoded: &Decoded, step: i64, policy: Policy, packet: &mut [u8]) -> bool {
        let Some(crc @ HeaderCrc::Three(_)) = decoded.crc else {
            self.has_checksums = has_right_checksum(decoded, packet);
            return true;
        };
        let follows_gap = !(0..=BRIDGED_STEPS).contains(&step);
        !(follows_gap || policy.is_wary)
            || (!self.has_checksums || has_right_checksum(decoded, packet))
                && !(follows_gap && has_rival_id(decoded, crc, packet))
    }
}

fn has_right_checksum(decoded: &Decoded, packet: &[u8]) -> bool {
    let header = decoded.header(packet);
    let segment = &packet[header.network.len()..decoded.len];
    Ip::new(&packet[header.network.innermost()..]).is_some_and(|ip| {
        Sum::pseudo_header(ip.source(), ip.destination(), protocol::TCP, segment.len())
            .bytes(segment)
            .finish()
            == 0
    })
}

/// Whether another IP-ID that the loss could have led to passes the CRC as well. No checksum covers it.
fn has_rival_id(decoded: &Decoded, crc: HeaderCrc, packet: &mut [u8]) -> bool {
    let (header, behavior) = (decoded.header(packet), decoded.control.id_behavior);
    let (start, len, counter) =
        (header.network.innermost(), header.bytes.len(), behavior.offset(ip::id(header.ip()), 0));
    let mut passes_with = |laps: u16| {
        let ip = &mut packet[start..][..ipv4::HEADER_LEN];
        set_u16(ip, ipv4::ID, behavior.id(counter, laps));
        ipv4::fill_checksum(ip);
        crc.matches(&packet[..len])
    };
    behavior.is_sequential() && {
        let has_rival = MSN_LAPS.into_iter().any(&mut passes_with);
        passes_with(0);
        has_rival
    }
}
