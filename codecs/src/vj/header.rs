//! A segment's headers: as they arrive, and as a slot keeps them.

use std::ops::Range;

use crate::ContextInfo;
use crate::packet::{Flow, Ipv4, Tcp, checksum, get, get_u16, ipv4, protocol, tcp};
use crate::usage::Usage;

/// The IPv4 header and then the TCP header, both without options, so that no field moves.
pub(super) type Fixed = [u8; FIXED_LEN];
pub(super) const FIXED_LEN: usize = ipv4::HEADER_LEN + tcp::HEADER_LEN;

pub(super) const SEQUENCE: Range<usize> = in_tcp(tcp::SEQUENCE);
pub(super) const ACKNOWLEDGEMENT: Range<usize> = in_tcp(tcp::ACKNOWLEDGEMENT);
pub(super) const FLAGS: usize = ipv4::HEADER_LEN + tcp::FLAGS;
pub(super) const WINDOW: Range<usize> = in_tcp(tcp::WINDOW);
pub(super) const CHECKSUM: Range<usize> = in_tcp(tcp::CHECKSUM);
pub(super) const URGENT_POINTER: Range<usize> = in_tcp(tcp::URGENT_POINTER);
const ADDRESSES: Range<usize> = ipv4::SOURCE.start..ipv4::DESTINATION.end;
const PORTS: Range<usize> = in_tcp(tcp::SOURCE_PORT.start..tcp::DESTINATION_PORT.end);

/// Each header may have forty bytes of options.
const MAX_OPTIONS_LEN: usize = 80;

const fn in_tcp(field: Range<usize>) -> Range<usize> {
    ipv4::HEADER_LEN + field.start..ipv4::HEADER_LEN + field.end
}

/// A whole, unfragmented TCP segment whose IPv4 length and checksum could be computed again.
pub(super) struct Segment<'a> {
    pub fixed: Fixed,
    /// The IP options and the TCP options.
    pub options: (&'a [u8], &'a [u8]),
    pub data: &'a [u8],
}

impl<'a> Segment<'a> {
    pub(crate) fn new(packet: &'a [u8]) -> Option<Self> {
        let outer = Ipv4::new(packet).filter(|ip| {
            ip.protocol() == protocol::TCP
                && !ip.is_fragment()
                && ip.total_len() == packet.len()
                && ip.has_exact_checksum()
        })?;
        let inner = Tcp::new(outer.payload())?;
        let (ip, ip_options) = outer.header().split_at(ipv4::HEADER_LEN);
        let mut fixed = [0; FIXED_LEN];
        fixed[..ipv4::HEADER_LEN].copy_from_slice(ip);
        fixed[ipv4::HEADER_LEN..].copy_from_slice(&inner.header()[..tcp::HEADER_LEN]);
        Some(Self { fixed, options: (ip_options, inner.options()), data: inner.payload() })
    }

    /// Whether it belongs to the middle of a connection (RFC 1144 §3.2.3).
    pub(crate) fn is_established(&self) -> bool {
        self.fixed[FLAGS] & (tcp::SYN | tcp::FIN | tcp::RST | tcp::ACK) == tcp::ACK
    }
}

/// The addresses and ports that name a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Connection {
    pub addresses: u64,
    pub ports: u32,
}

impl Connection {
    #[inline(always)]
    pub(crate) fn of(fixed: &Fixed) -> Self {
        Self {
            addresses: u64::from_ne_bytes(get(fixed, ADDRESSES)),
            ports: u32::from_ne_bytes(get(fixed, PORTS)),
        }
    }
}

/// The headers of a connection's last segment.
pub(super) struct Saved {
    pub fixed: Fixed,
    pub data_len: u16,
    /// The sum of the IPv4 header without its length, id and checksum.
    constant_sum: [u8; 2],
    ip_options_len: u8,
    options_len: u8,
    pub usage: Usage,
    options: [u8; MAX_OPTIONS_LEN],
}

impl Saved {
    pub(crate) fn new(usage: Usage, segment: &Segment<'_>) -> Self {
        let (fixed, (ip_options, tcp_options)) = (segment.fixed, segment.options);
        let (mut options, options_len) = ([0; MAX_OPTIONS_LEN], ip_options.len() + tcp_options.len());
        options[..ip_options.len()].copy_from_slice(ip_options);
        options[ip_options.len()..options_len].copy_from_slice(tcp_options);
        let constants = [
            &fixed[..ipv4::TOTAL_LEN.start],
            &fixed[ipv4::ID.end..ipv4::CHECKSUM.start],
            &fixed[ADDRESSES],
            ip_options,
        ];
        let sum = constants.into_iter().fold(checksum::Sum::default(), checksum::Sum::bytes);
        Self {
            fixed,
            data_len: segment.data.len() as u16,
            constant_sum: (!sum.finish()).to_be_bytes(),
            ip_options_len: ip_options.len() as u8,
            options_len: options_len as u8,
            usage,
            options,
        }
    }

    /// Whether a segment of the connection matches in every field that a compressed header cannot carry, including ECN
    /// and the reserved bits. Options are not compared.
    #[inline(always)]
    pub(crate) fn has_constants_of(&self, next: &Fixed, carried_flags: u8) -> bool {
        const VERSION_TO_TOS: Range<usize> = ipv4::VERSION_IHL..ipv4::TOS + 1;
        const FLAGS_TO_PROTOCOL: Range<usize> = ipv4::FLAGS_OFFSET.start..ipv4::PROTOCOL + 1;
        let control = |fixed| u16::from_le_bytes(get(fixed, in_tcp(tcp::OFFSET_RESERVED..tcp::FLAGS + 1)));
        get::<2>(&self.fixed, VERSION_TO_TOS) == get(next, VERSION_TO_TOS)
            && get::<4>(&self.fixed, FLAGS_TO_PROTOCOL) == get(next, FLAGS_TO_PROTOCOL)
            && (control(&self.fixed) ^ control(next)) & u16::from_le_bytes([0xff, !carried_flags]) == 0
    }

    /// The right checksum for an IPv4 header with the same constants.
    #[inline(always)]
    pub(crate) fn ip_checksum(&self, header: &[u8]) -> [u8; 2] {
        // RFC 1071 §2(B): either byte order will do, so none is swapped.
        let word = |bytes| u32::from(u16::from_ne_bytes(bytes));
        let sum = word(self.constant_sum) + word(get(header, ipv4::TOTAL_LEN)) + word(get(header, ipv4::ID));
        // Adding the halves crosswise leaves their one's-complement sum in the upper one.
        (!(sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16).to_ne_bytes()
    }

    #[inline(always)]
    pub(crate) fn has_options(&self) -> bool {
        self.options_len != 0
    }

    /// The length of both headers.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        FIXED_LEN + usize::from(self.options_len)
    }

    /// The IP options and the TCP options.
    pub(crate) fn options(&self) -> (&[u8], &[u8]) {
        self.options[..self.options_len.into()].split_at(self.ip_options_len.into())
    }

    pub(crate) fn describe(&self, id: usize, state: &'static str) -> ContextInfo {
        let port = |field| get_u16(&self.fixed, in_tcp(field));
        let flow = Flow {
            source: get::<4>(&self.fixed, ipv4::SOURCE).into(),
            destination: get::<4>(&self.fixed, ipv4::DESTINATION).into(),
            protocol: protocol::TCP,
            ports: Some((port(tcp::SOURCE_PORT), port(tcp::DESTINATION_PORT))),
        };
        ContextInfo { flow: Some(flow), ..self.usage.describe(id as u32, "vj", state) }
    }
}
