//! The fast paths, for UDP or RTP behind one IP header, in a flow where only the counters change.
//!
//! Each is a special case in front of the general code. It either gives exactly the same result, or changes nothing and
//! declines. A property test checks that. The compressor has three: two in [`predicted`] for a flow whose window is
//! packed, and one in [`send`] for any other. The decompressor's are in [`receive`].

mod payload;
mod predicted;
mod receive;
mod send;
mod template;

use std::ops::Range;

pub(crate) use payload::{WordSum, copy as copy_payload};
pub(super) use template::Template;

use super::reference::{Control, Header, INLINE_LEN, Layout, Reference};
use crate::packet::{get_u16, get_u32, ipv4, ipv6, protocol, rtp, udp};
use crate::rohc::Profile;
use crate::rohc::headers::{Network, Stored, ip, is_same};

/// Expands `$body` for the IP header length, and the whole header length, of a UDP or RTP header.
macro_rules! for_shape {
    ($is_v6:expr, $has_rtp:expr, $shape:ident => $body:expr) => {
        match ($is_v6, $has_rtp) {
            (false, false) => for_shape!(@20, 28, $shape => $body),
            (false, true) => for_shape!(@20, 40, $shape => $body),
            (true, false) => for_shape!(@40, 48, $shape => $body),
            (true, true) => for_shape!(@40, 60, $shape => $body),
        }
    };
    (@$ip_len:literal, $len:literal, $shape:ident => $body:expr) => {{
        let $shape = $crate::rohc::v2::Shape::<$ip_len, $len>;
        $body
    }};
}
pub(in crate::rohc) use for_shape;

/// Leaves a fast path unless the condition holds. The hint keeps each test a plain compare and branch.
macro_rules! require {
    ($condition:expr) => {
        if !$condition {
            std::hint::cold_path();
            return None;
        }
    };
}
pub(in crate::rohc) use require;

/// A header of `LEN` bytes, of which the first `IP` are the IP header. Every offset in it is a constant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape<const IP: usize, const LEN: usize>;

impl<const IP: usize, const LEN: usize> Shape<IP, LEN> {
    const IS_V6: bool = IP == ipv6::HEADER_LEN;
    const RTP: usize = IP + udp::HEADER_LEN;
    const HAS_RTP: bool = LEN > Self::RTP;
    /// Where the addresses start. The UDP checksum covers everything from there on.
    const ADDRESSES: usize = if Self::IS_V6 { ipv6::SOURCE.start } else { ipv4::SOURCE.start };
    /// The protocol in the pseudo-header, as a little-endian word.
    const PROTOCOL_WORD: u64 = (protocol::UDP as u64) << 8;
    const PROFILE: Profile = if Self::HAS_RTP { Profile::Rtp } else { Profile::Udp };
    const LAYOUT: Layout =
        Layout { profile: Self::PROFILE, network: Network::plain(IP, protocol::UDP), csrc_count: 0 };

    /// The bits that tell flows apart.
    const STATIC: [u8; LEN] = {
        let mut mask = [0; LEN];
        if Self::IS_V6 {
            (mask[0], mask[1]) = (0xf0, 0x0f);
            mask = fill(mask, 0, 2..ipv6::VERSION_CLASS_FLOW.end, 0xff);
            mask = fill(mask, 0, ip::V6_ADDRESSES, 0xff);
        } else {
            mask = fill(mask, 0, ip::V4_ADDRESSES, 0xff);
        }
        mask = fill(mask, IP, udp::SOURCE_PORT.start..udp::DESTINATION_PORT.end, 0xff);
        if Self::HAS_RTP { fill(mask, Self::RTP, rtp::SSRC, 0xff) } else { mask }
    };

    /// The bits that stay as they are from one steady packet to the next.
    const STEADY: [u8; LEN] = {
        let mut mask = [0xff; LEN];
        if Self::IS_V6 {
            mask = fill(mask, 0, ipv6::PAYLOAD_LEN, 0);
        } else {
            mask = fill(mask, 0, ipv4::TOTAL_LEN.start..ipv4::ID.end, 0);
            mask = fill(mask, 0, ipv4::CHECKSUM, 0);
        }
        mask = fill(mask, IP, udp::LENGTH.start..udp::CHECKSUM.end, 0);
        if Self::HAS_RTP {
            mask[Self::RTP + rtp::MARKER_TYPE] = !rtp::MARKER;
            mask = fill(mask, Self::RTP, rtp::SEQUENCE.start..rtp::TIMESTAMP.end, 0);
        }
        mask
    };

    /// The header of a packet that [`ShapeKind`] gave this shape.
    #[inline(always)]
    pub(crate) fn header(self, bytes: &[u8; LEN]) -> Header<'_> {
        Header { layout: Self::LAYOUT, bytes }
    }

    /// Whether a packet of this shape and length would be restored bit for bit.
    #[inline(always)]
    pub(crate) fn is_restorable(self, bytes: &[u8; LEN], packet_len: usize) -> bool {
        let has_plain_ip = if Self::IS_V6 {
            ip::is_v6(bytes)
        } else {
            bytes[ipv4::VERSION_IHL] == ipv4::NO_OPTIONS
                && get_u16(bytes, ipv4::FLAGS_OFFSET) & !ipv4::DONT_FRAGMENT == 0
        };
        has_plain_ip && self.check_inferred_fields(bytes, packet_len).is_some()
    }

    /// Checks that the lengths and the IPv4 header checksum are those that the decompressor would compute.
    #[inline(always)]
    fn check_inferred_fields(self, bytes: &[u8; LEN], packet_len: usize) -> Option<()> {
        require!(usize::from(get_u16(&bytes[IP..], udp::LENGTH)) + IP == packet_len);
        if Self::IS_V6 {
            require!(usize::from(get_u16(bytes, ipv6::PAYLOAD_LEN)) + IP == packet_len);
        } else {
            require!(usize::from(get_u16(bytes, ipv4::TOTAL_LEN)) == packet_len);
            require!(get_u16(bytes, ipv4::CHECKSUM) != 0xffff);
            require!(WordSum::default().words(&bytes[..IP]).verifies());
        }
        Some(())
    }

    /// Whether the UDP checksum of a packet with correct lengths verifies.
    #[inline(always)]
    pub(crate) fn has_right_checksum(self, bytes: &[u8; LEN], payload: WordSum) -> bool {
        let rest_of_pseudo_header =
            u64::from(get_u16(&bytes[IP..], udp::LENGTH).swap_bytes()) + Self::PROTOCOL_WORD;
        payload.words(&bytes[Self::ADDRESSES..]).add(rest_of_pseudo_header).verifies()
    }

    /// Zero for IPv6.
    #[inline(always)]
    fn id(self, bytes: &[u8; LEN]) -> u16 {
        if Self::IS_V6 { 0 } else { get_u16(bytes, ipv4::ID) }
    }

    /// The shape must have RTP.
    #[inline(always)]
    fn timestamp(self, bytes: &[u8; LEN]) -> u32 {
        get_u32(&bytes[Self::RTP..], rtp::TIMESTAMP)
    }

    /// Checks that `new` has the sequence number after `old`, and differs in nothing else but its lengths, checksums,
    /// IP-ID, timestamp and marker.
    #[inline(always)]
    fn check_next_of_flow(self, old: &[u8; LEN], new: &[u8; LEN], control: &Control) -> Option<()> {
        self.check_unchanged(old, new, control)?;
        require!(!Self::HAS_RTP || self.flags_and_type(old) == self.flags_and_type(new));
        Some(())
    }

    /// Like [`check_next_of_flow`](Self::check_next_of_flow), but the timestamp must have moved by one stride, and the
    /// marker be clear.
    #[inline(always)]
    fn check_follows(self, old: &[u8; LEN], new: &[u8; LEN], control: &Control) -> Option<()> {
        self.check_unchanged(old, new, control)?;
        if Self::HAS_RTP {
            require!(get_u16(&new[Self::RTP..], rtp::FLAGS..rtp::SEQUENCE.start) == self.flags_and_type(old));
            require!(
                u64::from(self.timestamp(new))
                    == u64::from(self.timestamp(old)) + u64::from(control.ts_stride)
            );
        }
        Some(())
    }

    /// Checks the IP and UDP fields that a steady flow never changes, the SSRC and the sequence number.
    #[inline(always)]
    fn check_unchanged(self, old: &[u8; LEN], new: &[u8; LEN], control: &Control) -> Option<()> {
        if Self::IS_V6 {
            require!(is_same(old, new, 0, ipv6::PAYLOAD_LEN.start));
            require!(is_same(old, new, ipv6::PAYLOAD_LEN.end, ipv6::SOURCE.start));
            require!(is_same(old, new, ipv6::SOURCE.start, IP));
        } else {
            require!(is_same(old, new, 0, ipv4::TOTAL_LEN.start));
            require!(is_same(old, new, ipv4::ID.end, ipv4::CHECKSUM.start));
            require!(is_same(old, new, ipv4::SOURCE.start, IP));
        }
        require!(is_same(old, new, IP, IP + udp::LENGTH.start));
        if Self::HAS_RTP {
            require!(is_same(old, new, Self::RTP + rtp::SSRC.start, LEN));
            require!(get_u16(&new[Self::RTP..], rtp::SEQUENCE) == control.msn.wrapping_add(1));
        }
        Some(())
    }

    /// The first two octets of the RTP header, without the marker.
    #[inline(always)]
    fn flags_and_type(self, bytes: &[u8; LEN]) -> u16 {
        get_u16(&bytes[Self::RTP..], rtp::FLAGS..rtp::SEQUENCE.start) & !u16::from(rtp::MARKER)
    }

    /// Whether `bytes` belong to the flow of `reference`.
    #[inline(always)]
    fn is_same_flow(self, reference: &Reference, bytes: &[u8; LEN]) -> bool {
        match &reference.stored {
            Stored::Inline(stored) if reference.layout == Self::LAYOUT => {
                stored.first_chunk().is_some_and(|stored| agree(stored, bytes, &Self::STATIC))
            }
            _ => false,
        }
    }

    #[inline(always)]
    fn stored(self, stored: &mut Stored<INLINE_LEN>) -> Option<&mut [u8; LEN]> {
        const { assert!(LEN <= INLINE_LEN) };
        stored.inline()?.first_chunk_mut()
    }
}

/// Which [`Shape`] a UDP packet with one IP header appears to have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ShapeKind {
    pub is_v6: bool,
    pub has_rtp: bool,
}

impl ShapeKind {
    /// The shape of a context's header, if it has one.
    #[inline]
    pub(crate) fn of_header(header: Header<'_>) -> Option<Self> {
        let Layout { profile, network, csrc_count } = header.layout;
        (profile.has_udp() && csrc_count == 0 && network.is_plain(header.bytes))
            .then(|| Self { is_v6: ip::is_v6(header.bytes), has_rtp: profile.has_rtp() })
    }

    #[inline(always)]
    pub(crate) fn of(packet: &[u8], may_have_rtp: bool) -> Option<Self> {
        let start = packet.first_chunk::<{ ipv4::HEADER_LEN }>()?;
        let has_rtp = |ip_len: usize| {
            let flags = packet
                .get(..ip_len + udp::HEADER_LEN + rtp::HEADER_LEN)
                .map(|it| it[ip_len + udp::HEADER_LEN]);
            flags.is_some_and(|flags| flags >> 6 == rtp::VERSION_2 >> 6) && may_have_rtp
        };
        if start[ipv4::VERSION_IHL] == ipv4::NO_OPTIONS {
            (start[ipv4::PROTOCOL] == protocol::UDP)
                .then(|| Self { is_v6: false, has_rtp: has_rtp(ipv4::HEADER_LEN) })
        } else {
            let is_udp = ip::is_v6(start) && start[ipv6::NEXT_HEADER] == protocol::UDP;
            is_udp.then(|| Self { is_v6: true, has_rtp: has_rtp(ipv6::HEADER_LEN) })
        }
    }
}

/// Sets the `field` of the header that starts at `start`.
const fn fill<const LEN: usize>(
    mut mask: [u8; LEN],
    start: usize,
    field: Range<usize>,
    value: u8,
) -> [u8; LEN] {
    let mut place = start + field.start;
    while place < start + field.end {
        mask[place] = value;
        place += 1;
    }
    mask
}

/// Whether two headers have the same bits under `mask`, compared a word at a time.
#[inline(always)]
fn agree<const LEN: usize>(one: &[u8; LEN], other: &[u8; LEN], mask: &[u8; LEN]) -> bool {
    let word = |bytes: &[u8; LEN], index: usize| {
        let start = (8 * index).min(LEN - 8);
        u64::from_ne_bytes(crate::packet::get(bytes, start..start + 8))
    };
    let mut differences = 0;
    for index in 0..LEN.div_ceil(8) {
        differences |= (word(one, index) ^ word(other, index)) & word(mask, index);
    }
    differences == 0
}
