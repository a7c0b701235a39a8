//! A segment's headers: as they arrive, and as a slot keeps them.

use crate::packet::{Flow, Ipv4, Tcp, checksum, get, get_u16, ipv4, protocol, tcp};
use crate::usage::Usage;
use crate::{ContextInfo, Time};

/// Both headers, without options.
pub(super) const FIXED_LEN: usize = ipv4::HEADER_LEN + tcp::HEADER_LEN;
/// Each header may have forty bytes of options.
const MAX_OPTIONS_LEN: usize = 80;

/// A whole, unfragmented TCP segment whose IPv4 length and checksum could be computed again.
#[derive(Clone, Copy)]
pub(super) struct Segment<'a> {
    pub ip: &'a [u8; ipv4::HEADER_LEN],
    pub ip_options: &'a [u8],
    pub tcp: &'a [u8; tcp::HEADER_LEN],
    pub tcp_options: &'a [u8],
    pub data: &'a [u8],
}

impl<'a> Segment<'a> {
    pub fn new(packet: &'a [u8]) -> Option<Self> {
        let outer = Ipv4::new(packet)?;
        let inner = Tcp::new(outer.payload())?;
        let (ip, ip_options) = outer.header().split_first_chunk()?;
        let (tcp, tcp_options) = inner.header().split_first_chunk()?;
        Self { ip, ip_options, tcp, tcp_options, data: inner.payload() }.checked(packet.len())
    }

    /// [`Segment::new`] for the usual segment, which has no options and so has every field at a known place.
    #[inline(always)]
    pub fn without_options(packet: &'a [u8]) -> Option<Self> {
        let (ip, rest) = packet.split_first_chunk::<{ ipv4::HEADER_LEN }>()?;
        let (tcp, data) = rest.split_first_chunk::<{ tcp::HEADER_LEN }>()?;
        let tcp_len = usize::from(tcp[tcp::OFFSET_RESERVED] >> 4) * 4;
        if ip[ipv4::VERSION_IHL] != ipv4::NO_OPTIONS || tcp_len != tcp::HEADER_LEN {
            return None;
        }
        Self { ip, ip_options: &[], tcp, tcp_options: &[], data }.checked(packet.len())
    }

    #[inline(always)]
    fn checked(self, len: usize) -> Option<Self> {
        let is_sound = self.ip[ipv4::PROTOCOL] == protocol::TCP
            && get_u16(self.ip, ipv4::FLAGS_OFFSET) & (ipv4::MORE_FRAGMENTS | ipv4::OFFSET_MASK) == 0
            && usize::from(get_u16(self.ip, ipv4::TOTAL_LEN)) == len
            && checksum::Sum::default().bytes(self.ip).bytes(self.ip_options).finish() == 0
            && get_u16(self.ip, ipv4::CHECKSUM) != 0xffff;
        is_sound.then_some(self)
    }

    /// Whether it belongs to the middle of a connection (RFC 1144 §3.2.3).
    #[inline(always)]
    pub fn is_established(self) -> bool {
        self.tcp[tcp::FLAGS] & (tcp::SYN | tcp::FIN | tcp::RST | tcp::ACK) == tcp::ACK
    }

    #[inline(always)]
    pub fn connection(self) -> Connection {
        Connection::of(self.ip, self.tcp)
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
    fn of(ip: &[u8; ipv4::HEADER_LEN], tcp: &[u8; tcp::HEADER_LEN]) -> Self {
        Self {
            addresses: u64::from_ne_bytes(get(ip, ipv4::SOURCE.start..ipv4::DESTINATION.end)),
            ports: u32::from_ne_bytes(get(tcp, tcp::SOURCE_PORT.start..tcp::DESTINATION_PORT.end)),
        }
    }
}

/// The headers of a connection's last segment. The options are kept apart, so that no field moves.
#[derive(Clone)]
pub(super) struct Saved {
    pub ip: [u8; ipv4::HEADER_LEN],
    pub tcp: [u8; tcp::HEADER_LEN],
    pub data_len: u16,
    ip_options_len: u8,
    options_len: u8,
    pub usage: Usage,
    options: [u8; MAX_OPTIONS_LEN],
}

impl Saved {
    pub fn new(now: Time, segment: Segment<'_>) -> Self {
        let mut saved = Self {
            ip: *segment.ip,
            tcp: *segment.tcp,
            data_len: 0,
            ip_options_len: 0,
            options_len: 0,
            usage: Usage::new(now),
            options: [0; MAX_OPTIONS_LEN],
        };
        saved.replace(segment);
        saved
    }

    pub fn replace(&mut self, segment: Segment<'_>) {
        self.advance(segment);
        let (ip_options, rest) = self.options.split_at_mut(segment.ip_options.len());
        ip_options.copy_from_slice(segment.ip_options);
        rest[..segment.tcp_options.len()].copy_from_slice(segment.tcp_options);
        self.ip_options_len = segment.ip_options.len() as u8;
        self.options_len = self.ip_options_len + segment.tcp_options.len() as u8;
    }

    /// [`Saved::replace`] for a segment with the same options.
    #[inline(always)]
    pub fn advance(&mut self, segment: Segment<'_>) {
        (self.ip, self.tcp, self.data_len) = (*segment.ip, *segment.tcp, segment.data.len() as u16);
    }

    #[inline(always)]
    pub fn has_options(&self) -> bool {
        self.options_len != 0
    }

    /// The IP options and the TCP options.
    #[inline]
    pub fn options(&self) -> (&[u8], &[u8]) {
        self.options[..self.options_len.into()].split_at(self.ip_options_len.into())
    }

    #[inline(always)]
    pub fn connection(&self) -> Connection {
        Connection::of(&self.ip, &self.tcp)
    }

    pub fn describe(&self, id: usize, state: &'static str) -> ContextInfo {
        let flow = Flow {
            source: get::<4>(&self.ip, ipv4::SOURCE).into(),
            destination: get::<4>(&self.ip, ipv4::DESTINATION).into(),
            protocol: protocol::TCP,
            ports: Some((get_u16(&self.tcp, tcp::SOURCE_PORT), get_u16(&self.tcp, tcp::DESTINATION_PORT))),
        };
        ContextInfo { flow: Some(flow), ..self.usage.describe(id as u32, "vj", state) }
    }
}
