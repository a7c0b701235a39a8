//! What the decompressor computes once for the fields that a steady flow never changes.

use std::num::NonZeroU8;
use std::ops::Range;

use super::{Shape, ShapeKind, for_shape};
use crate::packet::{checksum, ipv4, ipv6, protocol, rtp, udp};
use crate::rohc::ReorderRatio;
use crate::rohc::crc::PartialCrc;
use crate::rohc::v2::formats::PT_0_CRC3;
use crate::rohc::v2::reference::Header;
use crate::rohc::wire::flag;

/// The contribution of a header's constant fields to its checksums and its CRC. Each packet adds only its counters and
/// lengths, which stay in registers: reading them back from memory would wait for the writes to complete.
#[derive(Clone, Copy, Debug)]
pub(in crate::rohc::v2) struct Template {
    /// The header's length, which tells its shape.
    pub(super) len: NonZeroU8,
    /// How far behind the reference the MSN of a `pt_0_crc3` may lie.
    pub(super) msn_offset: u8,
    /// One's-complement sums, in little-endian words.
    pub(super) ip_sum: u16,
    pub(super) udp_sum: u16,
    pub(super) crc: u16,
}

impl Template {
    #[inline(always)]
    pub(super) fn shape_kind(self) -> ShapeKind {
        let len = usize::from(self.len.get());
        let is_v6 = len > ipv6::HEADER_LEN;
        let ip_len = if is_v6 { ipv6::HEADER_LEN } else { ipv4::HEADER_LEN };
        ShapeKind { is_v6, has_rtp: len > ip_len + udp::HEADER_LEN }
    }

    /// The template of a header that has a [`Shape`].
    #[inline]
    pub(in crate::rohc::v2) fn of(header: Header<'_>, reorder_ratio: ReorderRatio) -> Option<Self> {
        let shape_kind = ShapeKind::of_header(header)?;
        for_shape!(shape_kind.is_v6, shape_kind.has_rtp, shape => Some(shape.template(reorder_ratio, header.bytes.first_chunk()?)))
    }
}

impl<const IP: usize, const LEN: usize> Shape<IP, LEN> {
    #[inline(always)]
    fn template(self, reorder_ratio: ReorderRatio, header: &[u8; LEN]) -> Template {
        let constant: [u8; LEN] = std::array::from_fn(|place| header[place] & Self::STEADY[place]);
        let sum = |sum: checksum::Sum| (!sum.finish()).swap_bytes();
        let pseudo_header = checksum::Sum::default().bytes(&[0, protocol::UDP]);
        Template {
            len: const { NonZeroU8::new(LEN as u8).unwrap() },
            msn_offset: reorder_ratio.offset(PT_0_CRC3.msn.bits) as u8,
            ip_sum: sum(checksum::Sum::default().bytes(&constant[..IP])),
            udp_sum: sum(pseudo_header.bytes(&constant[Self::ADDRESSES..])),
            crc: PartialCrc::<LEN>::of(&constant).stored(),
        }
    }
}

/// A header that is being built from a template, with its running CRC and UDP checksum.
pub(super) struct HeaderWriter<'a, const IP: usize, const LEN: usize> {
    bytes: &'a mut [u8; LEN],
    pub(super) crc: PartialCrc<LEN>,
    /// Of the header's fields that the UDP checksum covers.
    pub(super) udp_sum: u64,
}

impl<'a, const IP: usize, const LEN: usize> HeaderWriter<'a, IP, LEN> {
    #[inline(always)]
    pub(super) fn new(template: Template, reference: &[u8; LEN], bytes: &'a mut [u8; LEN]) -> Self {
        *bytes = *reference;
        Self { bytes, crc: PartialCrc::from_stored(template.crc), udp_sum: template.udp_sum.into() }
    }

    /// Sets a `field` of the header that begins at `start`, and gives it as a little-endian word.
    #[inline(always)]
    pub(super) fn set(&mut self, start: usize, field: Range<usize>, value: u16) -> u16 {
        self.bytes[start..][field.clone()].copy_from_slice(&value.to_be_bytes());
        self.crc.add(start + field.start, value.swap_bytes().into());
        value.swap_bytes()
    }

    /// Sets the length, ID and checksum of an IPv4 header.
    #[inline(always)]
    pub(super) fn set_ipv4(&mut self, template: Template, len: u16, id: u16) {
        let add = |one: u16, other: u16| {
            let (sum, carry) = one.overflowing_add(other);
            sum + u16::from(carry)
        };
        let sum = add(template.ip_sum, self.set(0, ipv4::TOTAL_LEN, len));
        let sum = add(sum, self.set(0, ipv4::ID, id));
        self.set(0, ipv4::CHECKSUM, (!sum).swap_bytes());
    }

    #[inline(always)]
    pub(super) fn set_udp_length(&mut self, len: u16) {
        // The pseudo-header has it too.
        self.udp_sum += 2 * u64::from(self.set(IP, udp::LENGTH, len));
    }

    #[inline(always)]
    pub(super) fn set_rtp(&mut self, marker: bool, sequence: u16, timestamp: u32) {
        let start = Shape::<IP, LEN>::RTP;
        let marker = flag(marker, rtp::MARKER);
        self.bytes[start + rtp::MARKER_TYPE] = self.bytes[start + rtp::MARKER_TYPE] & !rtp::MARKER | marker;
        self.crc.add(start + rtp::MARKER_TYPE, marker.into());
        self.udp_sum += u64::from(marker) << 8;
        self.udp_sum +=
            u64::from(self.set(start, rtp::SEQUENCE, sequence)) + u64::from(timestamp.swap_bytes());
        self.bytes[start..][rtp::TIMESTAMP].copy_from_slice(&timestamp.to_be_bytes());
        self.crc.add(start + rtp::TIMESTAMP.start, timestamp.swap_bytes());
    }
}
