//! The headers that ROHC-TCP compresses, and the control fields that go with them (RFC 6846 §6.1).

use super::OMITTING_PROFILE;
use super::options::{List, Options};
use crate::packet::{Flow, Tcp, get_u16, get_u32, ipv4, protocol, tcp};
use crate::rohc::Profile;
use crate::rohc::headers::ip::{self, IdBehavior};
use crate::rohc::headers::{Kind, Network, Stored, ip_items};
use crate::rohc::wire::flag;

/// The ECN field, in an IP header's TOS.
pub(super) const IP_ECN: u8 = 0x03;
/// TCP's reserved bits, in the octet of its data offset.
pub(super) const RESERVED: u8 = 0x0f;
pub(super) const TCP_ECN: u8 = tcp::CWR | tcp::ECE;
/// A `seq_*` or `rnd_*` header implies that ACK is set, and that URG is not.
pub(super) const IMPLIED_FLAGS: u8 = tcp::ACK | tcp::URG;

/// The flags that `rsf_index_enc` can name, by index.
const RSF_FLAGS: [u8; 4] = [0, tcp::RST, tcp::SYN, tcp::FIN];
const RSF: u8 = tcp::RST | tcp::SYN | tcp::FIN;

/// The IP headers, their extension headers, and a TCP header with its options.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Header<'a> {
    pub network: Network,
    pub list: List,
    pub bytes: &'a [u8],
    /// These have a fixed length, so that reading a field needs no bounds check.
    ip: &'a [u8; ipv4::HEADER_LEN],
    tcp: &'a [u8; tcp::HEADER_LEN],
}

impl<'a> Header<'a> {
    #[inline(always)]
    pub(crate) fn new(network: Network, list: List, bytes: &'a [u8]) -> Self {
        let start = |at: usize| &bytes[at..][..tcp::HEADER_LEN].as_chunks().0[0];
        Self { network, list, bytes, ip: start(network.innermost()), tcp: start(network.len()) }
    }

    /// The headers of `packet`, if they would be restored bit for bit.
    #[inline(always)]
    pub(crate) fn parse(network: Network, packet: &'a [u8]) -> Option<Self> {
        let segment = Tcp::new(&packet[network.len()..]).filter(|_| network.protocol == protocol::TCP)?;
        let bytes = &packet[..network.len() + segment.header_len()];
        Some(Self::new(network, List::parse(segment.options())?, bytes))
    }

    /// The first 20 bytes of the innermost IP header.
    #[inline(always)]
    pub(crate) fn ip(self) -> &'a [u8] {
        self.ip
    }

    #[inline]
    pub(crate) fn addresses(self) -> &'a [u8] {
        ip::addresses(&self.bytes[self.network.innermost()..])
    }

    /// The TCP header without its options.
    #[inline(always)]
    pub(crate) fn tcp(self) -> &'a [u8] {
        self.tcp
    }

    /// The fields of the innermost IP header and of TCP that most packets leave as they are, for one comparison.
    #[inline(always)]
    pub(crate) fn rarely_changing(self) -> (u8, u8, bool, u16, u16) {
        let flags = get_u16(self.tcp, tcp::OFFSET_RESERVED..tcp::FLAGS + 1);
        let flags = flags & u16::from_be_bytes([RESERVED, TCP_ECN | IMPLIED_FLAGS]);
        (ip::tos(self.ip), ip::ttl(self.ip), ip::dont_fragment(self.ip), flags, self.urgent_pointer())
    }

    #[inline(always)]
    pub(crate) fn options(self) -> Options<'a> {
        Options { list: self.list, bytes: &self.bytes[self.network.len() + tcp::HEADER_LEN..] }
    }

    #[inline(always)]
    pub(crate) fn ports(self) -> u32 {
        get_u32(self.tcp(), tcp::SOURCE_PORT.start..tcp::DESTINATION_PORT.end)
    }

    #[inline]
    pub(crate) fn sequence(self) -> u32 {
        get_u32(self.tcp(), tcp::SEQUENCE)
    }

    #[inline]
    pub(crate) fn ack(self) -> u32 {
        get_u32(self.tcp(), tcp::ACKNOWLEDGEMENT)
    }

    #[inline]
    pub(crate) fn window(self) -> u16 {
        get_u16(self.tcp(), tcp::WINDOW)
    }

    #[inline]
    pub(crate) fn checksum(self) -> u16 {
        get_u16(self.tcp(), tcp::CHECKSUM)
    }

    #[inline]
    pub(crate) fn urgent_pointer(self) -> u16 {
        get_u16(self.tcp(), tcp::URGENT_POINTER)
    }

    /// Whether the checksum is the one that the decompressor would compute for `packet`, which these headers start.
    #[inline(always)]
    pub(crate) fn has_omissible_checksum(self, packet: &[u8]) -> bool {
        // 0xffff can verify, but a sender computes zero in its place.
        self.checksum() != 0xffff && self.network.transport_checksum(packet) == 0
    }

    /// Whether any of these TCP flags is set.
    #[inline]
    pub(crate) fn has(self, flags: u8) -> bool {
        self.tcp()[tcp::FLAGS] & flags != 0
    }

    /// `rsf_index_enc`, which has no index for two of RST, SYN and FIN at once.
    #[inline]
    pub(crate) fn rsf_index(self) -> Option<u8> {
        match self.tcp[tcp::FLAGS] & RSF {
            0 => Some(0),
            set => RSF_FLAGS.iter().position(|&flags| flags == set).map(|index| index as u8),
        }
    }

    /// TCP's reserved bits, and then its two ECN flags.
    #[inline]
    pub(crate) fn tcp_ecn_bits(self) -> u8 {
        (self.tcp()[tcp::OFFSET_RESERVED] & RESERVED) << 2 | self.tcp()[tcp::FLAGS] >> 6
    }

    /// The innermost IP header's ECN field, and then [`tcp_ecn_bits`](Self::tcp_ecn_bits).
    #[inline]
    pub(crate) fn ecn_bits(self) -> u8 {
        ip::tos(self.ip()) << 6 | self.tcp_ecn_bits()
    }

    /// Whether both would have the same static chain.
    #[inline(always)]
    pub(crate) fn is_same_flow(self, other: Header<'_>) -> bool {
        self.network == other.network
            && self.ports() == other.ports()
            && self.network.is_same_flow(self.bytes, other.bytes)
    }

    pub(crate) fn flow(self) -> Option<Flow> {
        self.network.flow(self.bytes)
    }
}

/// The fields that steer decompression, but are in no header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Control {
    pub msn: u16,
    /// The innermost IP header's.
    pub id_behavior: IdBehavior,
    pub random_outer_ids: u16,
    pub ecn_used: bool,
    pub ack_stride: u16,
    /// A bit for each index whose generic option was declared never to change.
    pub static_options: u16,
    /// The decompressor computes the checksum of CO packets.
    pub omits_checksum: bool,
}

impl Control {
    /// The profile octet of an IR, IR-DYN or IR-CR.
    pub(crate) fn profile_octet(&self) -> u8 {
        if self.omits_checksum { OMITTING_PROFILE } else { Profile::Tcp as u8 }
    }

    #[inline]
    pub(crate) fn id_behavior_of(&self, kind: Kind) -> IdBehavior {
        ip_items::id_behavior(kind, self.id_behavior, self.random_outer_ids)
    }
}

/// Room for IPv6, and TCP with as many options as it can have.
pub(super) const INLINE_LEN: usize = 100;

/// The last header of a flow, against which the next is compressed.
#[derive(Clone, Debug)]
pub(super) struct Reference {
    pub control: Control,
    network: Network,
    pub list: List,
    pub len: u16,
    /// The length of the IP header if the [fast paths](super::steady) can use this reference, and otherwise zero.
    pub plain_ip_len: u8,
    pub stored: Stored<INLINE_LEN>,
}

impl Reference {
    pub(super) fn new(header: Header<'_>, control: Control) -> Self {
        let mut reference = Self {
            control,
            network: header.network,
            list: header.list,
            len: 0,
            plain_ip_len: 0,
            stored: Stored::EMPTY,
        };
        reference.set(header, control);
        reference
    }

    #[inline(always)]
    pub(super) fn header(&self) -> Header<'_> {
        Header::new(self.network, self.list, &self.stored.bytes()[..self.len.into()])
    }

    #[inline(always)]
    pub(super) fn set(&mut self, header: Header<'_>, control: Control) {
        (self.control, self.network, self.list) = (control, header.network, header.list);
        self.len = header.bytes.len() as u16;
        let is_usual = [List::USUAL, List::EMPTY, List::USUAL_AND_SACK].contains(&header.list);
        self.plain_ip_len =
            if is_usual && header.network.is_plain(header.bytes) { header.network.len() as u8 } else { 0 };
        self.stored.set(header.bytes);
    }

    /// How far its IP-ID runs ahead of its MSN.
    #[inline(always)]
    pub(super) fn id_offset(&self, behavior: IdBehavior) -> u16 {
        behavior.offset(ip::id(self.header().ip()), self.control.msn)
    }
}

/// A header that is being restored at the start of the caller's buffer, up to its TCP options.
#[derive(Debug)]
pub(super) struct PartialHeader<'a> {
    pub out: &'a mut [u8],
    pub network: Network,
    pub control: Control,
}

impl PartialHeader<'_> {
    #[inline(always)]
    pub(super) fn ip(&mut self) -> &mut [u8] {
        &mut self.out[self.network.innermost()..]
    }

    #[inline(always)]
    pub(super) fn tcp(&mut self) -> &mut [u8] {
        &mut self.out[self.network.len()..][..tcp::HEADER_LEN]
    }

    /// Sets every TCP flag but those of ECN. Only the low two bits of `rsf_index` count.
    #[inline(always)]
    pub(super) fn set_flags(&mut self, urg: bool, ack: bool, psh: bool, rsf_index: u8) {
        let flags = &mut self.tcp()[tcp::FLAGS];
        *flags = *flags & TCP_ECN
            | flag(urg, tcp::URG)
            | flag(ack, tcp::ACK)
            | flag(psh, tcp::PSH)
            | RSF_FLAGS[usize::from(rsf_index & 3)];
    }

    /// The reverse of [`Header::tcp_ecn_bits`].
    pub(super) fn set_tcp_ecn_bits(&mut self, bits: u8) {
        let header = self.tcp();
        header[tcp::OFFSET_RESERVED] = bits >> 2 & RESERVED;
        header[tcp::FLAGS] = header[tcp::FLAGS] & !TCP_ECN | bits << 6;
    }

    /// Sets the bits of the innermost TOS that `field` covers.
    pub(super) fn set_tos(&mut self, field: u8, bits: u8) {
        let tos = ip::tos(self.ip());
        ip::set_tos(self.ip(), tos & !field | bits & field);
    }
}
