use std::net::IpAddr;

use super::{Ipv4, Ipv6, ipv6, protocol};

/// An IP header of either version, and what follows it.
#[derive(Clone, Copy, Debug)]
pub enum Ip<'a> {
    /// Version 4.
    V4(Ipv4<'a>),
    /// Version 6.
    V6(Ipv6<'a>),
}

/// What an IP packet carries, past any IPv6 options and routing headers.
#[derive(Clone, Copy, Debug)]
pub struct Transport<'a> {
    /// Its protocol number. For a fragment, that of the whole datagram.
    pub protocol: u8,
    /// Its header and payload. Empty for a fragment, so that all the fragments of a datagram look alike.
    pub bytes: &'a [u8],
}

impl<'a> Ip<'a> {
    /// Checks that the header is whole. Its length field may be wrong.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        Ipv4::new(bytes).map(Self::V4).or_else(|| Ipv6::new(bytes).map(Self::V6))
    }

    /// Checks that the packet is whole, and cuts off any link padding after it.
    #[inline]
    pub fn trimmed(bytes: &'a [u8]) -> Option<Self> {
        Self::new(bytes.get(..Self::new(bytes)?.total_len())?)
    }

    /// All that the view was made from.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::V4(ip) => ip.bytes(),
            Self::V6(ip) => ip.bytes(),
        }
    }

    /// The length that the header gives the whole packet.
    #[inline]
    pub fn total_len(self) -> usize {
        match self {
            Self::V4(ip) => ip.total_len(),
            Self::V6(ip) => ipv6::HEADER_LEN + ip.payload_len(),
        }
    }

    /// The source address.
    #[inline]
    pub fn source(self) -> IpAddr {
        match self {
            Self::V4(ip) => ip.source().into(),
            Self::V6(ip) => ip.source().into(),
        }
    }

    /// The destination address.
    #[inline]
    pub fn destination(self) -> IpAddr {
        match self {
            Self::V4(ip) => ip.destination().into(),
            Self::V6(ip) => ip.destination().into(),
        }
    }

    /// The type of service or traffic class: the DSCP, then two ECN bits.
    #[inline]
    pub fn traffic_class(self) -> u8 {
        match self {
            Self::V4(ip) => ip.tos(),
            Self::V6(ip) => ip.traffic_class(),
        }
    }

    /// The TTL or hop limit.
    #[inline]
    pub fn hop_limit(self) -> u8 {
        match self {
            Self::V4(ip) => ip.ttl(),
            Self::V6(ip) => ip.hop_limit(),
        }
    }

    /// What the packet carries.
    #[inline]
    pub fn transport(self) -> Transport<'a> {
        match self {
            Self::V4(ip) if ip.is_fragment() => Transport { protocol: ip.protocol(), bytes: &[] },
            Self::V4(ip) => Transport { protocol: ip.protocol(), bytes: ip.payload() },
            Self::V6(ip) => skip_extensions(ip.next_header(), ip.payload()),
        }
    }
}

/// Skips any IPv6 options and routing headers at the start of `bytes`, whose first header is `protocol`.
pub(crate) fn skip_extensions(mut protocol: u8, mut bytes: &[u8]) -> Transport<'_> {
    while matches!(protocol, protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION_OPTIONS)
        && let Some((extension, rest)) = ipv6::split_extension(bytes)
    {
        (protocol, bytes) = (extension[0], rest);
    }
    match (protocol, bytes.first()) {
        (protocol::FRAGMENT, Some(&protocol)) => Transport { protocol, bytes: &[] },
        _ => Transport { protocol, bytes },
    }
}
