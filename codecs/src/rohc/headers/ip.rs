//! The fields of an IP header of either version, and how its IP-ID behaves. Each function takes bytes that start
//! with the header.

use std::ops::Range;

use super::Builder;
use crate::packet::{Ipv4, Ipv6, get_u16, get_u32, ipv4, ipv6, set_u16, set_u32};
use crate::rohc::Error;
use crate::rohc::window::{Serial, WindowPosition};

pub(crate) const V4_ADDRESSES: Range<usize> = ipv4::SOURCE.start..ipv4::DESTINATION.end;
pub(crate) const V6_ADDRESSES: Range<usize> = ipv6::SOURCE.start..ipv6::DESTINATION.end;

const FLOW_LABEL_MASK: u32 = 0xf_ffff;

/// Whether a profile would restore the header that starts `packet` bit for bit.
#[inline]
pub(crate) fn is_restorable(packet: &[u8]) -> bool {
    if let Some(ip) = Ipv4::new(packet) {
        packet[ipv4::VERSION_IHL] == ipv4::NO_OPTIONS
            && ip.total_len() == packet.len()
            && ip.flags_offset() & !ipv4::DONT_FRAGMENT == 0
            && ip.has_exact_checksum()
    } else {
        Ipv6::new(packet).is_some_and(|ip| ip.payload_len() == ip.payload().len())
    }
}

#[inline(always)]
pub(crate) fn is_v6(header: &[u8]) -> bool {
    header[0] >> 4 == 6
}

#[inline]
pub(crate) fn len(header: &[u8]) -> usize {
    if is_v6(header) { ipv6::HEADER_LEN } else { ipv4::HEADER_LEN }
}

#[inline(always)]
pub(crate) fn protocol(header: &[u8]) -> u8 {
    header[if is_v6(header) { ipv6::NEXT_HEADER } else { ipv4::PROTOCOL }]
}

/// The source and then the destination.
#[inline(always)]
pub(crate) fn addresses(header: &[u8]) -> &[u8] {
    &header[if is_v6(header) { V6_ADDRESSES } else { V4_ADDRESSES }]
}

/// Zero for IPv4.
#[inline(always)]
pub(crate) fn flow_label(header: &[u8]) -> u32 {
    if is_v6(header) { get_u32(header, ipv6::VERSION_CLASS_FLOW) & FLOW_LABEL_MASK } else { 0 }
}

#[inline]
pub(crate) fn tos(header: &[u8]) -> u8 {
    if is_v6(header) { (get_u32(header, ipv6::VERSION_CLASS_FLOW) >> 20) as u8 } else { header[ipv4::TOS] }
}

pub(crate) fn set_tos(header: &mut [u8], tos: u8) {
    if is_v6(header) {
        set_u32(header, ipv6::VERSION_CLASS_FLOW, ipv6::version_class_flow(tos, flow_label(header)));
    } else {
        header[ipv4::TOS] = tos;
    }
}

#[inline]
pub(crate) fn ttl(header: &[u8]) -> u8 {
    header[if is_v6(header) { ipv6::HOP_LIMIT } else { ipv4::TTL }]
}

pub(crate) fn set_ttl(header: &mut [u8], ttl: u8) {
    header[if is_v6(header) { ipv6::HOP_LIMIT } else { ipv4::TTL }] = ttl;
}

/// False for IPv6.
#[inline]
pub(crate) fn dont_fragment(header: &[u8]) -> bool {
    !is_v6(header) && get_u16(header, ipv4::FLAGS_OFFSET) & ipv4::DONT_FRAGMENT != 0
}

/// IPv6 has no such flag to set.
pub(crate) fn set_dont_fragment(header: &mut [u8], is_set: bool) -> Result<(), Error> {
    match (is_v6(header), is_set) {
        (true, true) => return Err(Error::Malformed),
        (true, false) => {}
        (false, _) => set_u16(header, ipv4::FLAGS_OFFSET, if is_set { ipv4::DONT_FRAGMENT } else { 0 }),
    }
    Ok(())
}

/// Zero for IPv6.
#[inline]
pub(crate) fn id(header: &[u8]) -> u16 {
    if is_v6(header) { 0 } else { get_u16(header, ipv4::ID) }
}

#[inline(always)]
pub(crate) fn is_same_flow(one: &[u8], other: &[u8]) -> bool {
    match (is_v6(one), is_v6(other)) {
        (false, false) => {
            one[ipv4::PROTOCOL] == other[ipv4::PROTOCOL] && one[V4_ADDRESSES] == other[V4_ADDRESSES]
        }
        (true, true) => {
            (protocol(one), flow_label(one)) == (protocol(other), flow_label(other))
                && one[V6_ADDRESSES] == other[V6_ADDRESSES]
        }
        _ => false,
    }
}

/// Starts an IPv4 header from its static fields.
pub(crate) fn push_v4(out: &mut Builder<'_>, protocol: u8, addresses: [u8; 8]) -> Result<(), Error> {
    let header = out.push(ipv4::HEADER_LEN)?;
    header[ipv4::VERSION_IHL] = ipv4::NO_OPTIONS;
    header[ipv4::PROTOCOL] = protocol;
    header[V4_ADDRESSES].copy_from_slice(&addresses);
    Ok(())
}

/// Starts an IPv6 header from its static fields.
pub(crate) fn push_v6(
    out: &mut Builder<'_>,
    flow_label: u32,
    protocol: u8,
    addresses: [u8; 32],
) -> Result<(), Error> {
    let header = out.push(ipv6::HEADER_LEN)?;
    set_u32(header, ipv6::VERSION_CLASS_FLOW, ipv6::version_class_flow(0, flow_label));
    header[ipv6::NEXT_HEADER] = protocol;
    header[V6_ADDRESSES].copy_from_slice(&addresses);
    Ok(())
}

/// Fills in the length and checksum of a header that starts `packet_len` bytes.
#[inline]
pub(crate) fn infer(header: &mut [u8], packet_len: usize) -> Result<(), Error> {
    let length = |len: usize| u16::try_from(len).map_err(|_| Error::TooLong);
    if is_v6(header) {
        set_u16(header, ipv6::PAYLOAD_LEN, length(packet_len - ipv6::HEADER_LEN)?);
    } else {
        set_u16(header, ipv4::TOTAL_LEN, length(packet_len)?);
        ipv4::fill_checksum(&mut header[..ipv4::HEADER_LEN]);
    }
    Ok(())
}

/// How an IPv4 header's ID changes (RFC 5225 §6.3.3). An IPv6 header counts as `Random`, but sends nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum IdBehavior {
    Sequential,
    Swapped,
    #[default]
    Random,
    Zero,
}

impl IdBehavior {
    /// From the low two bits.
    pub(crate) fn from_bits(bits: u8) -> Self {
        [Self::Sequential, Self::Swapped, Self::Random, Self::Zero][usize::from(bits & 3)]
    }

    /// The best guess from a flow's first innermost header.
    pub(crate) fn guess(header: &[u8]) -> Self {
        match id(header) {
            _ if is_v6(header) => Self::Random,
            0 => Self::Zero,
            _ => Self::Sequential,
        }
    }

    #[inline]
    pub(crate) fn is_sequential(self) -> bool {
        matches!(self, Self::Sequential | Self::Swapped)
    }

    /// How far the ID, in the byte order in which it counts, runs ahead of the MSN.
    #[inline]
    pub(crate) fn offset(self, id: u16, msn: u16) -> u16 {
        self.in_order(id).wrapping_sub(msn)
    }

    /// The reverse of [`offset`](Self::offset).
    #[inline]
    pub(crate) fn id(self, offset: u16, msn: u16) -> u16 {
        self.in_order(offset.wrapping_add(msn))
    }

    #[inline]
    fn in_order(self, id: u16) -> u16 {
        if self == Self::Swapped { id.swap_bytes() } else { id }
    }
}

/// Decides when the innermost IP-ID has lastingly changed its behaviour, since announcing that costs several long
/// headers.
///
/// `MAX_DRIFT` is the most that the offset may grow within the window before a random ID would be cheaper to send.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct IdLearner<const MAX_DRIFT: i64 = 36> {
    mismatches: u8,
}

impl<const MAX_DRIFT: i64> IdLearner<MAX_DRIFT> {
    const SWITCH_THRESHOLD: u8 = 8;

    /// The behaviour to use for `id`, which follows `previous` by `msn_step`.
    #[inline(always)]
    pub(crate) fn observe(
        &mut self,
        current: IdBehavior,
        (previous, id): (u16, u16),
        msn_step: i64,
        position: WindowPosition,
        is_new_flow: bool,
    ) -> IdBehavior {
        let counts = |order: IdBehavior| {
            let drift = order.in_order(id).distance_from(order.in_order(previous)) - msn_step;
            Self::is_counting(drift, position.repetitions)
        };
        let seen = match current {
            IdBehavior::Zero if id == 0 => current,
            _ if (previous, id) == (0, 0) => IdBehavior::Zero,
            IdBehavior::Swapped if counts(current) => current,
            _ if counts(IdBehavior::Sequential) => IdBehavior::Sequential,
            _ if counts(IdBehavior::Swapped) => IdBehavior::Swapped,
            _ => IdBehavior::Random,
        };
        // A random ID is cheap to keep, so leaving that behaviour takes more evidence than leaving a sequential one.
        self.mismatches = match (seen == current, current) {
            (true, IdBehavior::Random) => 0,
            (true, _) => self.mismatches.saturating_sub(1),
            (false, IdBehavior::Zero) => Self::SWITCH_THRESHOLD,
            (false, IdBehavior::Random) => self.mismatches + 1,
            (false, _) => self.mismatches + 3,
        };
        if self.mismatches < Self::SWITCH_THRESHOLD && !is_new_flow {
            return current;
        }
        self.mismatches = 0;
        seen
    }

    /// Whether an ID whose offset moves this far with each packet still counts as sequential.
    #[inline(always)]
    pub(crate) fn is_counting(drift: i64, repetitions: u8) -> bool {
        (-7..=MAX_DRIFT).contains(&(drift * i64::from(repetitions.max(3))))
    }

    /// Whether a packet that keeps to the current behaviour would leave the learner as it is.
    #[inline]
    pub(crate) fn is_settled(self) -> bool {
        self.mismatches == 0
    }
}
