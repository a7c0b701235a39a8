//! The fast paths, for a segment behind one IP header that changes only its counters, its PSH flag and its SACK blocks.
//!
//! Its options are none, or the usual timestamps, or those and SACK blocks. Each path is a special case in front of the
//! general code. It either gives exactly the same result, or changes nothing and declines. A property test checks that.

mod receive;
mod send;

use super::header::{Header, INLINE_LEN, Reference};
use super::options::{List, USUAL_LEN};
use crate::packet::{get_u16, ipv4, protocol, tcp};
use crate::rohc::crc;
use crate::rohc::headers::{Network, ip};
use crate::rohc::v2::require;

/// The length of the IP header, if TCP appears to follow it directly.
#[inline(always)]
pub(crate) fn plain_ip_len(packet: &[u8]) -> Option<usize> {
    let start = packet.first_chunk::<{ ipv4::HEADER_LEN }>()?;
    (ip::protocol(start) == protocol::TCP).then(|| ip::len(start))
}

/// A reference that suits the fast paths, with an IP header of `IP` bytes.
struct Plain<'a, const IP: usize> {
    bytes: &'a mut [u8; INLINE_LEN],
    list: List,
    len: usize,
}

impl<'a, const IP: usize> Plain<'a, IP> {
    const NETWORK: Network = Network::plain(IP, protocol::TCP);
    /// Where the options start.
    const OPTIONS: usize = IP + tcp::HEADER_LEN;
    /// Where the usual options end.
    const AFTER_USUAL: usize = Self::OPTIONS + USUAL_LEN;

    #[inline(always)]
    fn of(reference: &'a mut Reference) -> Option<Self> {
        let (list, len, bytes) = (reference.list, usize::from(reference.len), reference.stored.inline()?);
        require!(usize::from(reference.plain_ip_len) == IP && (Self::OPTIONS..=INLINE_LEN).contains(&len));
        Some(Self { bytes, list, len })
    }

    #[inline(always)]
    fn header(&self) -> Header<'_> {
        Header::new(Self::NETWORK, self.list, &self.bytes[..self.len])
    }

    /// Zero for IPv6.
    #[inline(always)]
    fn id(header: Header<'_>) -> u16 {
        if IP == ipv4::HEADER_LEN { get_u16(header.ip(), ipv4::ID) } else { 0 }
    }

    /// Copies a header of this layout. The usual lengths are constants, and so need no call.
    #[inline(always)]
    fn copy(from: &[u8], to: &mut [u8]) {
        if from.len() == Self::AFTER_USUAL {
            to[..Self::AFTER_USUAL].copy_from_slice(&from[..Self::AFTER_USUAL]);
        } else if from.len() == Self::OPTIONS {
            to[..Self::OPTIONS].copy_from_slice(&from[..Self::OPTIONS]);
        } else {
            to[..from.len()].copy_from_slice(from);
        }
    }

    #[inline(always)]
    fn crc3(header: &[u8]) -> u8 {
        if header.len() == Self::AFTER_USUAL {
            crc::crc3(&header[..Self::AFTER_USUAL])
        } else {
            crc::crc3(header)
        }
    }
}
