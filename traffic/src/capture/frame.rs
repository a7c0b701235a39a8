//! One frame of a capture, and the IP packet in it.

use slimwire_codecs::Time;
use slimwire_codecs::packet::{get_u16, ipv4, ipv6, protocol};

use super::{LinkType, link_layer};

/// The most that Linux hands to an interface at once, with BIG TCP.
const MAX_OFFLOADED_LEN: usize = 512 << 10;
/// The payload of the shortest Ethernet frame, and its FCS.
const MAX_PADDED_LEN: usize = 46 + 4;

/// Why a frame yields no packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Skip {
    /// It carries something else, such as ARP.
    NotIp,
    /// The capture kept only its start.
    CutBySnapLength,
    /// Its IP header gives a length that the frame cannot hold, or less than a header's.
    BadIpLength,
    /// IP cannot be found in frames of its link type.
    UnknownLinkType,
    /// It is protected by WEP or WPA.
    EncryptedWifi,
    /// It is an A-MSDU, which holds several packets.
    AggregatedWifi,
    /// It is compressed by VJ, and the capture lacks what is needed to restore it.
    VjNotRestored,
}

/// One frame of a capture.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// When it was captured, since 1970.
    pub time: Time,
    /// What it begins with.
    pub link: LinkType,
    /// Which of a pcapng file's interfaces recorded it.
    pub interface: u32,
    /// As much of it as the capture kept.
    pub bytes: &'a [u8],
    /// How many more bytes it had on the wire.
    pub missing: usize,
}

impl<'a> Frame<'a> {
    /// A frame that was kept whole, from a capture's only interface.
    pub fn new(time: Time, link: LinkType, bytes: &'a [u8]) -> Self {
        Self { time, link, interface: 0, bytes, missing: 0 }
    }

    /// The whole IP packet, without link headers or padding. A raw-IP frame is taken as it is.
    #[inline]
    pub fn ip_packet(&self) -> Result<&'a [u8], Skip> {
        if self.link.is_raw_ip() && self.missing == 0 {
            return Ok(self.bytes);
        }
        let (start, len) = self.ip_start()?;
        start.get(..len).ok_or(Skip::CutBySnapLength)
    }

    /// What the capture kept from the IP header on, and the length that the packet had on the wire.
    ///
    /// Segmentation offload may leave the IP header's length at zero. Such a packet fills its frame.
    #[inline(always)]
    pub fn ip_start(&self) -> Result<(&'a [u8], usize), Skip> {
        let start = link_layer::network_layer(self.link, self.bytes)?;
        let too_short = if self.missing > 0 { Skip::CutBySnapLength } else { Skip::BadIpLength };
        // Only the length is checked: a packet that is odd in other ways must still cross.
        let header = start.first_chunk::<{ ipv4::HEADER_LEN }>().ok_or(too_short)?;
        let (header_len, field, next) = match header[0] >> 4 {
            4 => (0, ipv4::TOTAL_LEN, header[ipv4::PROTOCOL]),
            6 => (ipv6::HEADER_LEN, ipv6::PAYLOAD_LEN, header[ipv6::NEXT_HEADER]),
            _ => return Err(Skip::NotIp),
        };
        let in_frame = start.len() + self.missing;
        let len = match get_u16(header, field) {
            // The shortest Ethernet frame has padding after an IPv6 header that really has no payload.
            0 if matches!(next, protocol::TCP | protocol::UDP | protocol::HOP_BY_HOP)
                && (header_len == 0 || in_frame > MAX_PADDED_LEN) =>
            {
                in_frame
            }
            stated => header_len + usize::from(stated),
        };
        let is_possible = (header_len.max(ipv4::HEADER_LEN)..=in_frame.min(MAX_OFFLOADED_LEN)).contains(&len);
        if is_possible { Ok((start, len)) } else { Err(Skip::BadIpLength) }
    }

    /// The Ethernet type and the payload under any VLAN tags, if the link has Ethernet types.
    #[inline(always)]
    pub fn ethernet_payload(&self) -> Option<(u16, &'a [u8])> {
        link_layer::ethernet_payload(self.link, self.bytes)
    }

    /// The protocol number and information field, if the frame is PPP or PPPoE.
    pub fn ppp_payload(&self) -> Option<(u16, &'a [u8])> {
        link_layer::ppp_payload(self.link, self.bytes)
    }

    /// Whether it is a Wi-Fi frame that its sender has sent before.
    pub fn is_link_retry(&self) -> bool {
        self.link.is_wifi() && super::wifi::is_retry(self.link, self.bytes)
    }
}
