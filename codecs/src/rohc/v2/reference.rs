//! What both ends remember of a flow: its last header as plain bytes, and the control fields (RFC 5225 §6.3).

use crate::packet::{Rtp, Udp, get, get_u16, get_u32, protocol, rtp, udp};
use crate::rohc::headers::ip::{self, IdBehavior};
use crate::rohc::headers::{Kind, MAX_IP_HEADERS, Network, Stored, ip_items};
use crate::rohc::wire::Writer;
use crate::rohc::{Profile, ReorderRatio, crc};

pub(super) mod esp {
    use std::ops::Range;

    pub(crate) const SPI: Range<usize> = 0..4;
    pub(crate) const SEQUENCE: Range<usize> = 4..8;
    pub(crate) const HEADER_LEN: usize = 8;
}

pub(super) const DEFAULT_TS_STRIDE: u32 = 160;

/// Where the headers that a profile compresses lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub profile: Profile,
    pub network: Network,
    pub csrc_count: u8,
}

impl Layout {
    /// The layout of `packet` under `profile`, if that would restore it bit for bit.
    #[inline]
    pub(crate) fn of(profile: Profile, network: Network, packet: &[u8]) -> Option<Self> {
        let transport = &packet[network.len()..];
        let mut layout = Self { profile, network, csrc_count: 0 };
        if !layout.follows_protocol() || packet.len() < layout.len() {
            return None;
        }
        if profile.has_udp() && Udp::new(transport)?.length() != transport.len() {
            return None;
        }
        if profile.has_rtp() {
            layout.csrc_count = Rtp::new(&packet[layout.rtp()..])?.csrc_count() as u8;
        }
        Some(layout)
    }

    /// Whether the last IP or extension header announces the profile's transport header.
    #[inline]
    pub(crate) fn follows_protocol(self) -> bool {
        match self.profile {
            Profile::Ip => true,
            Profile::Esp => self.network.protocol == protocol::ESP,
            profile if profile.has_udp_lite() => self.network.protocol == protocol::UDP_LITE,
            _ => self.network.protocol == protocol::UDP,
        }
    }

    /// Where the RTP header starts.
    #[inline(always)]
    pub(crate) fn rtp(self) -> usize {
        self.network.len() + udp::HEADER_LEN
    }

    /// Where the CSRC list starts.
    #[inline]
    pub(crate) fn csrcs(self) -> usize {
        self.rtp() + rtp::HEADER_LEN
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        match self.profile {
            Profile::Ip => self.network.len(),
            Profile::Esp => self.network.len() + esp::HEADER_LEN,
            profile if profile.has_rtp() => self.csrcs() + 4 * usize::from(self.csrc_count),
            _ => self.network.len() + udp::HEADER_LEN,
        }
    }
}

/// The headers that a profile compresses.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Header<'a> {
    pub layout: Layout,
    pub bytes: &'a [u8],
}

impl<'a> Header<'a> {
    /// Cuts any payload off `packet`.
    #[inline]
    pub(crate) fn new(layout: Layout, packet: &'a [u8]) -> Self {
        Self { layout, bytes: &packet[..layout.len()] }
    }

    #[inline]
    pub(crate) fn profile(self) -> Profile {
        self.layout.profile
    }

    /// Whether the innermost IP header is IPv6.
    #[inline]
    pub(crate) fn is_v6(self) -> bool {
        ip::is_v6(self.ip())
    }

    /// From the innermost IP header on.
    #[inline]
    pub(crate) fn ip(self) -> &'a [u8] {
        &self.bytes[self.layout.network.innermost()..]
    }

    /// From the UDP, UDP-Lite or ESP header on.
    #[inline(always)]
    pub(crate) fn transport(self) -> &'a [u8] {
        &self.bytes[self.layout.network.len()..]
    }

    /// The RTP header, with its CSRCs.
    #[inline(always)]
    pub(crate) fn rtp(self) -> &'a [u8] {
        &self.bytes[self.layout.rtp()..]
    }

    #[inline]
    pub(crate) fn csrcs(self) -> &'a [u8] {
        &self.bytes[self.layout.csrcs()..]
    }

    #[inline]
    pub(crate) fn timestamp(self) -> u32 {
        get_u32(self.rtp(), rtp::TIMESTAMP)
    }

    #[inline]
    pub(crate) fn marker(self) -> bool {
        self.profile().has_rtp() && self.rtp()[rtp::MARKER_TYPE] & rtp::MARKER != 0
    }

    #[inline(always)]
    pub(crate) fn payload_type(self) -> u8 {
        self.rtp()[rtp::MARKER_TYPE] & !rtp::MARKER
    }

    /// The RTP or ESP sequence number. Under the other profiles the compressor numbers the packets.
    #[inline]
    pub(crate) fn own_sequence(self) -> Option<u32> {
        match self.profile() {
            Profile::Esp => Some(get_u32(self.transport(), esp::SEQUENCE)),
            profile if profile.has_rtp() => Some(get_u16(self.rtp(), rtp::SEQUENCE).into()),
            _ => None,
        }
    }

    /// The static fields after the IP and extension headers: the ports or the SPI, then the SSRC.
    #[inline(always)]
    pub(crate) fn transport_key(self) -> u64 {
        let word = |bytes, field| u64::from(u32::from_ne_bytes(get(bytes, field)));
        let ports = if self.profile() == Profile::Ip { 0 } else { word(self.transport(), esp::SPI) };
        let ssrc = if self.profile().has_rtp() { word(self.rtp(), rtp::SSRC) } else { 0 };
        ssrc << 32 | ports
    }

    /// Whether both would have the same static chain.
    #[inline]
    pub(crate) fn is_same_flow(self, other: Header<'_>) -> bool {
        (self.profile(), self.layout.network) == (other.profile(), other.layout.network)
            && self.transport_key() == other.transport_key()
            && self.layout.network.is_same_flow(self.bytes, other.bytes)
    }
}

/// How UDP-Lite's checksum coverage changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Coverage {
    /// It is the datagram's length.
    #[default]
    Inferred,
    Static,
    Irregular,
}

/// How the UDP checksum crosses the channel: `checksum_used`, with a third value of our own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Checksum {
    /// It is zero.
    #[default]
    Unused,
    /// It is in the irregular chain.
    Sent,
    /// The decompressor computes it: see [`Config::omit_checksums`](crate::rohc::Config::omit_checksums).
    Omitted,
}

/// The fields that steer decompression, but are in no header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Control {
    pub msn: u16,
    pub reorder_ratio: ReorderRatio,
    /// The innermost IP header's.
    pub id_behavior: IdBehavior,
    /// A bit for each outer IP header whose ID is random. The others' are zero.
    pub random_outer_ids: u16,
    pub checksum: Checksum,
    pub coverage: Coverage,
    pub ts_stride: u32,
    pub time_stride: u32,
}

impl Control {
    #[inline]
    pub(crate) fn id_behavior_of(&self, kind: Kind) -> IdBehavior {
        ip_items::id_behavior(kind, self.id_behavior, self.random_outer_ids)
    }

    /// RFC 5225 §6.6.11, with erratum 2703: only IPv4 headers add their behaviour.
    pub(crate) fn crc(&self, header: Header<'_>) -> u8 {
        let mut buffer = [0; 10 + MAX_IP_HEADERS];
        let mut fields = Writer::new(&mut buffer);
        fields.u8(self.reorder_ratio as u8);
        if header.profile().has_rtp() {
            fields.u32(self.ts_stride);
            fields.u32(self.time_stride);
        } else if header.profile() != Profile::Esp {
            fields.u16(self.msn);
        }
        if header.profile().has_udp_lite() {
            fields.u8(self.coverage as u8);
        }
        for (kind, item) in header.layout.network.items(header.bytes) {
            if !matches!(kind, Kind::Extension(_)) && !ip::is_v6(item) {
                fields.u8(self.id_behavior_of(kind) as u8);
            }
        }
        crc::control_crc3(fields.written())
    }
}

/// Room for IPv6, UDP and RTP.
pub(super) const INLINE_LEN: usize = 60;

/// The last header of a flow, against which the next is compressed.
#[derive(Clone, Debug)]
#[repr(C)]
pub(super) struct Reference {
    pub control: Control,
    pub stored: Stored<INLINE_LEN>,
    /// The fast paths do not read this, so it comes last.
    pub layout: Layout,
}

impl Reference {
    pub(super) fn new(header: Header<'_>, control: Control) -> Self {
        let mut reference = Self { layout: header.layout, control, stored: Stored::EMPTY };
        reference.set_header(header);
        reference
    }

    #[inline(always)]
    pub(super) fn header(&self) -> Header<'_> {
        Header::new(self.layout, self.stored.bytes())
    }

    #[inline]
    pub(super) fn set_header(&mut self, header: Header<'_>) {
        self.layout = header.layout;
        self.stored.set(header.bytes);
    }

    /// The MSN, which ESP extends to 32 bits.
    #[inline]
    pub(super) fn sequence(&self) -> u32 {
        match self.layout.profile {
            Profile::Esp => get_u32(self.header().transport(), esp::SEQUENCE),
            _ => self.control.msn.into(),
        }
    }

    #[inline(always)]
    pub(super) fn id_offset(&self) -> u16 {
        self.control.id_behavior.offset(ip::id(self.header().ip()), self.control.msn)
    }
}

/// A header that is being restored at the start of the caller's buffer, and the control fields that go with it.
#[derive(Debug)]
pub(super) struct PartialHeader<'a> {
    pub out: &'a mut [u8],
    pub layout: Layout,
    pub control: Control,
    /// Where in the CSRC table each CSRC belongs, if a list was sent.
    pub csrc_indexes: Option<[u8; 15]>,
}

impl PartialHeader<'_> {
    #[inline]
    pub(super) fn ip(&mut self) -> &mut [u8] {
        &mut self.out[self.layout.network.innermost()..]
    }

    #[inline(always)]
    pub(super) fn transport(&mut self) -> &mut [u8] {
        &mut self.out[self.layout.network.len()..]
    }

    #[inline(always)]
    pub(super) fn rtp(&mut self) -> &mut [u8] {
        &mut self.out[self.layout.rtp()..]
    }

    /// Sets the RTP header's padding and extension bits.
    pub(super) fn set_rtp_flags(&mut self, padding: bool, extension: bool) {
        let flags = u8::from(padding) * rtp::PADDING + u8::from(extension) * rtp::EXTENSION;
        self.rtp()[rtp::FLAGS] = rtp::VERSION_2 | flags | self.layout.csrc_count;
    }
}
