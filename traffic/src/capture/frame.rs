//! The link headers in front of an IP packet.

use slimwire_codecs::Time;
use slimwire_codecs::packet::{get_u16, ipv4, ipv6};

use super::LinkType;

/// Ethernet types, as the IEEE names them.
#[allow(missing_docs)]
pub mod ethertype {
    pub const IPV4: u16 = 0x0800;
    pub const ROHC: u16 = 0x22f1;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const PPPOE_SESSION: u16 = 0x8864;
    pub const QINQ: u16 = 0x88a8;
    pub const OLD_QINQ: u16 = 0x9100;
}

/// Two addresses and a type.
pub const ETHERNET_HEADER_LEN: usize = 14;
const PPPOE_HEADER_LEN: usize = 6;
const PPP_ADDRESS_CONTROL: [u8; 2] = [0xff, 0x03];
const PPP_IPV4: u16 = 0x21;
const PPP_IPV6: u16 = 0x57;

/// An Ethernet header between two made-up, locally administered addresses.
pub const fn ethernet_header(ethertype: u16) -> [u8; ETHERNET_HEADER_LEN] {
    let [high, low] = ethertype.to_be_bytes();
    [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, high, low]
}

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
}

/// One frame of a capture.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// When it was captured, since 1970.
    pub time: Time,
    /// What it begins with.
    pub link: LinkType,
    /// As much of it as the capture kept.
    pub bytes: &'a [u8],
    /// How many more bytes it had on the wire.
    pub missing: usize,
}

impl<'a> Frame<'a> {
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
    #[inline(always)]
    pub fn ip_start(&self) -> Result<(&'a [u8], usize), Skip> {
        let start = self.network_layer()?;
        let too_short = if self.missing > 0 { Skip::CutBySnapLength } else { Skip::BadIpLength };
        // Nothing but the length is judged: a packet that is odd in other ways must still cross.
        let header = start.first_chunk::<{ ipv4::HEADER_LEN }>().ok_or(too_short)?;
        let len = match header[0] >> 4 {
            4 => get_u16(header, ipv4::TOTAL_LEN).into(),
            6 => ipv6::HEADER_LEN + usize::from(get_u16(header, ipv6::PAYLOAD_LEN)),
            _ => return Err(Skip::NotIp),
        };
        let is_possible = (ipv4::HEADER_LEN..=start.len() + self.missing).contains(&len);
        if is_possible { Ok((start, len)) } else { Err(Skip::BadIpLength) }
    }

    /// The Ethernet type and the payload under any VLAN tags, if the link has Ethernet types.
    #[inline(always)]
    pub fn ethernet_payload(&self) -> Option<(u16, &'a [u8])> {
        let (type_at, payload_at) = match self.link {
            LinkType::ETHERNET => (12, ETHERNET_HEADER_LEN),
            LinkType::LINUX_SLL => (14, 16),
            LinkType::LINUX_SLL2 => (0, 20),
            _ => return None,
        };
        let mut payload = self.bytes.get(payload_at..)?;
        let mut kind = get_u16(self.bytes, type_at..type_at + 2);
        while matches!(kind, ethertype::VLAN | ethertype::QINQ | ethertype::OLD_QINQ) {
            let (&[_, _, high, low], rest) = payload.split_first_chunk()?;
            (kind, payload) = (u16::from_be_bytes([high, low]), rest);
        }
        Some((kind, payload))
    }

    /// The protocol number and information field, if the frame is PPP or PPPoE.
    pub fn ppp_payload(&self) -> Option<(u16, &'a [u8])> {
        let frame = match self.link {
            LinkType::PPP | LinkType::PPP_HDLC => self.bytes,
            LinkType::PPP_WITH_DIRECTION => self.bytes.get(1..)?,
            LinkType::PPPOE => pppoe_payload(self.bytes)?,
            _ => match self.ethernet_payload()? {
                (ethertype::PPPOE_SESSION, session) => pppoe_payload(session)?,
                _ => return None,
            },
        };
        // RFC 1661 §6.5 and §6.6: both fields may be shortened, and a protocol's last byte is odd.
        match *frame.strip_prefix(&PPP_ADDRESS_CONTROL).unwrap_or(frame) {
            [low, ref rest @ ..] if low & 1 == 1 => Some((low.into(), rest)),
            [high, low, ref rest @ ..] => Some((u16::from_be_bytes([high, low]), rest)),
            _ => None,
        }
    }

    #[inline(always)]
    fn network_layer(&self) -> Result<&'a [u8], Skip> {
        let under_ppp = || match self.ppp_payload()? {
            (PPP_IPV4 | PPP_IPV6, packet) => Some(packet),
            _ => None,
        };
        match self.link {
            LinkType::ETHERNET | LinkType::LINUX_SLL | LinkType::LINUX_SLL2 => {
                match self.ethernet_payload() {
                    Some((ethertype::IPV4 | ethertype::IPV6, packet)) => Some(packet),
                    Some((ethertype::MPLS | ethertype::MPLS_MULTICAST, stack)) => under_labels(stack),
                    _ => under_ppp(),
                }
            }
            // The address family's number and byte order differ by system; the IP version tells as much.
            LinkType::NULL | LinkType::LOOP => self.bytes.get(4..),
            link if link.is_raw_ip() => Some(self.bytes),
            link if link.is_ppp() || link == LinkType::PPPOE => under_ppp(),
            _ => return Err(Skip::UnknownLinkType),
        }
        .ok_or(Skip::NotIp)
    }
}

/// RFC 2516 §4: the header's length field tells the payload from Ethernet's padding.
fn pppoe_payload(session: &[u8]) -> Option<&[u8]> {
    let (&[.., high, low], payload) = session.split_first_chunk::<PPPOE_HEADER_LEN>()?;
    let len = usize::from(u16::from_be_bytes([high, low]));
    Some(payload.get(..len).filter(|stated| !stated.is_empty()).unwrap_or(payload))
}

fn under_labels(mut stack: &[u8]) -> Option<&[u8]> {
    const BOTTOM_OF_STACK: u32 = 0x100;
    loop {
        let (label, rest) = stack.split_first_chunk()?;
        if u32::from_be_bytes(*label) & BOTTOM_OF_STACK != 0 {
            return Some(rest);
        }
        stack = rest;
    }
}
