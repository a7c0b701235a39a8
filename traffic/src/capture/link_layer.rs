//! The link headers in front of an IP packet. Each function takes a header and gives the IP packet behind it.

use slimwire_codecs::packet::{Ip, Ipv4};

use super::{LinkType, Skip};

/// Ethernet types, as the IEEE names them.
#[allow(missing_docs)]
pub mod ethertype {
    pub const IPV4: u16 = 0x0800;
    pub const ROHC: u16 = 0x22f1;
    pub const BRIDGED_ETHERNET: u16 = 0x6558;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    pub const PPPOE_SESSION: u16 = 0x8864;
    pub const QINQ: u16 = 0x88a8;
    pub const VN_TAG: u16 = 0x8926;
    pub const OLD_QINQ: u16 = 0x9100;
}

/// Two addresses and a type.
pub const ETHERNET_HEADER_LEN: usize = 14;
/// A type field up to this is an IEEE 802.3 length, and an LLC header follows.
const MAX_802_3_LENGTH: u16 = 1500;
const PPPOE_HEADER_LEN: usize = 6;
const PPP_ADDRESS_CONTROL: [u8; 2] = [0xff, 0x03];
const PPP_IPV4: u16 = 0x21;
const PPP_IPV6: u16 = 0x57;
const PPP_MPLS: u16 = 0x281;
/// How many frames may nest in one another, as in Ethernet over MPLS. It bounds the recursion.
const MAX_NESTING: u8 = 4;

/// An Ethernet header between two made-up, locally administered addresses.
pub const fn ethernet_header(ethertype: u16) -> [u8; ETHERNET_HEADER_LEN] {
    let [high, low] = ethertype.to_be_bytes();
    [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, high, low]
}

/// A frame from its IP header on.
#[inline(always)]
pub(super) fn network_layer(link: LinkType, frame: &[u8]) -> Result<&[u8], Skip> {
    match link {
        LinkType::ETHERNET | LinkType::LINUX_SLL | LinkType::LINUX_SLL2 => {
            match ethernet_payload(link, frame) {
                Some((ethertype::IPV4 | ethertype::IPV6, packet)) => Ok(packet),
                other => other
                    .and_then(|(kind, payload)| by_ethertype(kind, payload, MAX_NESTING))
                    .ok_or(Skip::NotIp),
            }
        }
        link if link.is_raw_ip() => Ok(frame),
        _ => on_other_link(link, frame),
    }
}

fn on_other_link(link: LinkType, frame: &[u8]) -> Result<&[u8], Skip> {
    match link {
        // The address family's number and byte order differ by system, and the IP version says as much.
        LinkType::NULL | LinkType::LOOP => frame.get(4..),
        LinkType::PPP | LinkType::PPP_HDLC | LinkType::CISCO_HDLC => hdlc(frame),
        LinkType::PPP_WITH_DIRECTION => frame.get(1..).and_then(hdlc),
        LinkType::PPPOE => by_ethertype(ethertype::PPPOE_SESSION, frame, MAX_NESTING),
        LinkType::FRAME_RELAY => frame_relay(frame),
        LinkType::ATM_LLC => llc(frame, MAX_NESTING),
        LinkType::NFLOG => nflog(frame),
        LinkType::ERF => erf(frame),
        link if link.is_wifi() => llc(super::wifi::payload(link, frame)?, MAX_NESTING),
        _ => return Err(Skip::UnknownLinkType),
    }
    .ok_or(Skip::NotIp)
}

/// The Ethernet type and the payload under any VLAN tags and VN-Tags, if the link has Ethernet types.
#[inline(always)]
pub(super) fn ethernet_payload(link: LinkType, frame: &[u8]) -> Option<(u16, &[u8])> {
    let (type_at, payload_at) = match link {
        LinkType::ETHERNET => (12, ETHERNET_HEADER_LEN),
        LinkType::LINUX_SLL => (14, 16),
        LinkType::LINUX_SLL2 => (0, 20),
        _ => return None,
    };
    under_tags(split_u16(frame.get(type_at..)?)?.0, frame.get(payload_at..)?)
}

/// The protocol number and information field, if the frame is PPP or PPPoE.
pub(super) fn ppp_payload(link: LinkType, frame: &[u8]) -> Option<(u16, &[u8])> {
    split_ppp(match link {
        LinkType::PPP | LinkType::PPP_HDLC => frame,
        LinkType::PPP_WITH_DIRECTION => frame.get(1..)?,
        LinkType::PPPOE => pppoe_payload(frame)?,
        _ => match ethernet_payload(link, frame)? {
            (ethertype::PPPOE_SESSION, session) => pppoe_payload(session)?,
            _ => return None,
        },
    })
}

#[inline(always)]
fn split_u16(bytes: &[u8]) -> Option<(u16, &[u8])> {
    bytes.split_first_chunk().map(|(word, rest)| (u16::from_be_bytes(*word), rest))
}

#[inline(always)]
fn under_tags(mut kind: u16, mut payload: &[u8]) -> Option<(u16, &[u8])> {
    loop {
        let tag_len = match kind {
            ethertype::VLAN | ethertype::QINQ | ethertype::OLD_QINQ => 2,
            ethertype::VN_TAG => 4,
            _ => return Some((kind, payload)),
        };
        (kind, payload) = split_u16(payload.get(tag_len..)?)?;
    }
}

fn by_ethertype(kind: u16, payload: &[u8], nesting: u8) -> Option<&[u8]> {
    let nesting = nesting.checked_sub(1)?;
    match under_tags(kind, payload)? {
        (ethertype::IPV4 | ethertype::IPV6, packet) => Some(packet),
        (ethertype::MPLS | ethertype::MPLS_MULTICAST, stack) => mpls(stack, nesting),
        (ethertype::PPPOE_SESSION, session) => ppp(pppoe_payload(session)?, nesting),
        (ethertype::BRIDGED_ETHERNET, frame) => ethernet(frame, nesting),
        (..=MAX_802_3_LENGTH, header) => llc(header, nesting),
        _ => None,
    }
}

fn ethernet(frame: &[u8], nesting: u8) -> Option<&[u8]> {
    let (kind, payload) = ethernet_payload(LinkType::ETHERNET, frame)?;
    by_ethertype(kind, payload, nesting)
}

/// IEEE 802.2.
fn llc(header: &[u8], nesting: u8) -> Option<&[u8]> {
    match header {
        [0xaa, 0xaa, 0x03, rest @ ..] => snap(rest, nesting),
        [0x06, 0x06, 0x03, packet @ ..] => Some(packet),
        _ => None,
    }
}

fn snap(header: &[u8], nesting: u8) -> Option<&[u8]> {
    match *header {
        [0, 0, 0 | 0xf8, high, low, ref rest @ ..] => {
            by_ethertype(u16::from_be_bytes([high, low]), rest, nesting)
        }
        // Bridged Ethernet. Two bytes of padding precede it over ATM, but not over Frame Relay.
        [0, 0x80, 0xc2, 0, 1 | 7, ref rest @ ..] => rest
            .strip_prefix(&[0, 0])
            .and_then(|frame| ethernet(frame, nesting))
            .or_else(|| ethernet(rest, nesting)),
        _ => None,
    }
}

/// Labels do not say what they carry: IP, or an Ethernet pseudowire with or without a control word. A MAC address
/// can begin like any of them, so each is tried in turn.
fn mpls(mut stack: &[u8], nesting: u8) -> Option<&[u8]> {
    const BOTTOM_OF_STACK: u32 = 0x100;
    const CONTROL_WORD_LEN: usize = 4;
    let payload = loop {
        let (label, rest) = stack.split_first_chunk()?;
        if u32::from_be_bytes(*label) & BOTTOM_OF_STACK != 0 {
            break rest;
        }
        stack = rest;
    };
    let is_surely_ip = Ipv4::new(payload).is_some_and(Ipv4::has_exact_checksum)
        || Ip::new(payload).is_some_and(|ip| ip.total_len() == payload.len());
    if is_surely_ip {
        return Some(payload);
    }
    let after_control_word = payload.get(CONTROL_WORD_LEN..).filter(|_| payload[0] >> 4 == 0);
    let in_pseudowire = |frame| ethernet(frame, nesting).filter(|packet| Ip::new(packet).is_some());
    after_control_word.and_then(in_pseudowire).or_else(|| in_pseudowire(payload)).or(Some(payload))
}

/// Cisco HDLC and PPP share link types, and differ in their first byte.
fn hdlc(frame: &[u8]) -> Option<&[u8]> {
    match *frame {
        [0x0f | 0x8f, 0, high, low, ref rest @ ..] => {
            by_ethertype(u16::from_be_bytes([high, low]), rest, MAX_NESTING)
        }
        _ => ppp(frame, MAX_NESTING),
    }
}

fn ppp(frame: &[u8], nesting: u8) -> Option<&[u8]> {
    match split_ppp(frame)? {
        (PPP_IPV4 | PPP_IPV6, packet) => Some(packet),
        (PPP_MPLS, stack) => mpls(stack, nesting),
        _ => None,
    }
}

/// RFC 1661 §6.5 and §6.6: both fields may be shortened, and a protocol's last byte is odd.
fn split_ppp(frame: &[u8]) -> Option<(u16, &[u8])> {
    match frame.strip_prefix(&PPP_ADDRESS_CONTROL).unwrap_or(frame) {
        &[low, ref rest @ ..] if low & 1 == 1 => Some((low.into(), rest)),
        field => split_u16(field),
    }
}

/// RFC 2516 §4: the header's length field separates the payload from Ethernet's padding.
fn pppoe_payload(session: &[u8]) -> Option<&[u8]> {
    let (&[.., high, low], payload) = session.split_first_chunk::<PPPOE_HEADER_LEN>()?;
    let len = usize::from(u16::from_be_bytes([high, low]));
    Some(payload.get(..len).filter(|stated| !stated.is_empty()).unwrap_or(payload))
}

/// After a Q.922 address comes the IETF's encapsulation, with a network layer protocol ID, or Cisco's, with an
/// Ethernet type.
fn frame_relay(frame: &[u8]) -> Option<&[u8]> {
    const UNNUMBERED_INFORMATION: u8 = 0x03;
    let last_address_byte = frame.iter().take(4).position(|byte| byte & 1 == 1)?;
    match &frame[last_address_byte + 1..] {
        [UNNUMBERED_INFORMATION, rest @ ..] => match rest.strip_prefix(&[0]).unwrap_or(rest) {
            [0xcc | 0x8e, packet @ ..] => Some(packet),
            [0x80, header @ ..] => snap(header, MAX_NESTING),
            [0xcf, frame @ ..] => ppp(frame, MAX_NESTING),
            _ => None,
        },
        cisco => split_u16(cisco).and_then(|(kind, rest)| by_ethertype(kind, rest, MAX_NESTING)),
    }
}

/// Netfilter's log: a header of four bytes, and then attributes in the byte order of the host that recorded them.
fn nflog(frame: &[u8]) -> Option<&[u8]> {
    const PAYLOAD: u16 = 9;
    let mut attributes = frame.get(4..)?;
    // The first attribute's type is under 256, which shows the order.
    let word = if *attributes.get(2)? == 0 { u16::from_be_bytes } else { u16::from_le_bytes };
    loop {
        let (&[len_0, len_1, kind_0, kind_1], value) = attributes.split_first_chunk()?;
        let len = usize::from(word([len_0, len_1])).checked_sub(4)?;
        if word([kind_0, kind_1]) == PAYLOAD {
            return Some(value.get(..len).unwrap_or(value));
        }
        attributes = value.get(len.next_multiple_of(4)..)?;
    }
}

/// Endace's records, as `editcap` leaves them: a header of 16 bytes, and any extension headers of 8.
fn erf(record: &[u8]) -> Option<&[u8]> {
    const MORE_EXTENSIONS: u8 = 0x80;
    let (kind, mut rest) = (*record.get(8)?, record.get(16..)?);
    let mut previous = kind;
    while previous & MORE_EXTENSIONS != 0 {
        (previous, rest) = (*rest.first()?, rest.get(8..)?);
    }
    match kind & !MORE_EXTENSIONS {
        1 => hdlc(rest),
        2 => ethernet(rest.get(2..)?, MAX_NESTING),
        22 | 23 => Some(rest),
        _ => None,
    }
}
