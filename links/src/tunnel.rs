//! Finds the IP packet inside a GTP-U, VXLAN or GRE packet. See `docs/tunnels.md`.

use slimwire_codecs::packet::{Ip, Udp, ipv4, protocol};
use strum::{Display, EnumString, IntoStaticStr, VariantArray};

pub(crate) const GTP_U_PORT: u16 = 2152;
/// IANA's port, and the one that Linux uses by default.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
/// A packet with more bytes of outer headers is not recognised as a tunnel's.
pub(crate) const MAX_OUTER_LEN: usize = 128;

/// A header that a link can look behind. In kebab case, this is an entry of the setting `tunnels`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Tunnel {
    GtpU,
    Vxlan,
    Gre,
    /// TURN's channel header, in front of RTP.
    Turn,
    /// RTP's header extensions (RFC 8285).
    RtpExtensions,
}

/// A set of [`Tunnel`]s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tunnels(u8);

/// What a tunnel's packet holds.
#[derive(Clone, Copy, Debug)]
pub struct Opened<'a> {
    pub tunnel: Tunnel,
    /// The length of all the headers in front of the inner packet.
    pub outer_len: usize,
    /// The inner packet, without any padding after it.
    pub inner: Ip<'a>,
    /// The tunnel numbers its packets, so its far end may drop one that another inner flow has overtaken.
    pub is_sequenced: bool,
}

impl Tunnels {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self((1 << Tunnel::VARIANTS.len()) - 1);

    #[inline]
    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    #[inline]
    pub fn contains(self, tunnel: Tunnel) -> bool {
        self.0 >> tunnel as u8 & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = Tunnel> {
        Tunnel::VARIANTS.iter().copied().filter(move |&tunnel| self.contains(tunnel))
    }

    /// Looks inside a packet, if it is a well-formed packet of one of these tunnels and carries IP.
    #[inline]
    pub fn open(self, packet: Ip<'_>) -> Option<Opened<'_>> {
        if self.is_empty() { None } else { self.parse(packet) }
    }

    /// The packet inside, or else the packet itself.
    #[inline]
    pub fn inner(self, packet: Ip<'_>) -> Ip<'_> {
        self.open(packet).map_or(packet, |opened| opened.inner)
    }

    /// The packet whose flow must be kept in order: the inner one, unless the tunnel numbers its packets.
    #[inline]
    pub fn ordered_by(self, packet: Ip<'_>) -> Ip<'_> {
        self.open(packet).filter(|opened| !opened.is_sequenced).map_or(packet, |opened| opened.inner)
    }

    #[inline(never)]
    fn parse(self, packet: Ip<'_>) -> Option<Opened<'_>> {
        let (protocol, payload) = plain_payload(packet)?;
        let (tunnel, rest) = match protocol {
            protocol::GRE => (Tunnel::Gre, payload),
            protocol::UDP => {
                let udp = Udp::new(payload).filter(|udp| udp.length() == payload.len())?;
                match udp.destination_port() {
                    GTP_U_PORT => (Tunnel::GtpU, udp.payload()),
                    port if VXLAN_PORTS.contains(&port) => (Tunnel::Vxlan, udp.payload()),
                    _ => return None,
                }
            }
            _ => return None,
        };
        let mut cursor = Cursor { rest, is_sequenced: false };
        match tunnel {
            _ if !self.contains(tunnel) => None,
            Tunnel::GtpU => cursor.skip_gtp_u(),
            Tunnel::Vxlan => cursor.skip_vxlan(),
            _ => cursor.skip_gre(),
        }?;
        let outer_len = packet.bytes().len() - cursor.rest.len();
        let inner = Ip::trimmed(cursor.rest).filter(|_| outer_len <= MAX_OUTER_LEN)?;
        Some(Opened { tunnel, outer_len, inner, is_sequenced: cursor.is_sequenced })
    }
}

impl FromIterator<Tunnel> for Tunnels {
    fn from_iter<I: IntoIterator<Item = Tunnel>>(tunnels: I) -> Self {
        Self(tunnels.into_iter().fold(0, |bits, tunnel| bits | 1 << tunnel as u8))
    }
}

/// The protocol number and payload of an IP header that has no options and is not an IPv4 fragment's.
#[inline]
pub(crate) fn plain_payload(packet: Ip<'_>) -> Option<(u8, &[u8])> {
    match packet {
        Ip::V4(ip) if ip.header_len() > ipv4::HEADER_LEN || ip.is_fragment() => None,
        Ip::V4(ip) => Some((ip.protocol(), ip.payload())),
        Ip::V6(ip) => Some((ip.next_header(), ip.payload())),
    }
}

/// 3GPP TS 29.281 §5.
pub(crate) mod gtp {
    use std::ops::Range;

    /// The length counts what follows these bytes.
    pub(crate) const HEADER_LEN: usize = 8;
    pub(crate) const LENGTH: Range<usize> = 2..4;
    /// The version and the protocol type.
    pub(super) const VERSION_MASK: u8 = 0xf0;
    pub(super) const VERSION_1: u8 = 0x30;
    pub(super) const HAS_EXTENSION: u8 = 4;
    pub(super) const HAS_SEQUENCE: u8 = 2;
    pub(super) const HAS_N_PDU: u8 = 1;
    /// The message type of a user's packet. All others are signalling.
    pub(super) const G_PDU: u8 = 0xff;
}

/// RFCs 2784 and 2890.
pub(crate) mod gre {
    use std::ops::Range;

    pub(crate) const HAS_CHECKSUM: u8 = 0x80;
    pub(super) const HAS_KEY: u8 = 0x20;
    pub(super) const HAS_SEQUENCE: u8 = 0x10;
    pub(crate) const CHECKSUM: Range<usize> = 4..6;
}

mod ethertype {
    pub(super) const IPV4: u16 = 0x0800;
    pub(super) const ETHERNET: u16 = 0x6558;
    pub(super) const VLAN: u16 = 0x8100;
    pub(super) const IPV6: u16 = 0x86dd;
    pub(super) const MPLS: u16 = 0x8847;
    pub(super) const SERVICE_VLAN: u16 = 0x88a8;
}

/// Steps over a tunnel's headers. Each method fails on a header that is cut short or unknown.
struct Cursor<'a> {
    rest: &'a [u8],
    is_sequenced: bool,
}

impl Cursor<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.rest.split_off(..N)?.try_into().ok()
    }

    fn skip_gtp_u(&mut self) -> Option<()> {
        let [flags, message, high, low, ..] = self.take::<{ gtp::HEADER_LEN }>()?;
        let has_right_length = usize::from(u16::from_be_bytes([high, low])) == self.rest.len();
        if flags & gtp::VERSION_MASK != gtp::VERSION_1 || message != gtp::G_PDU || !has_right_length {
            return None;
        }
        self.is_sequenced = flags & gtp::HAS_SEQUENCE != 0;
        if flags & (gtp::HAS_EXTENSION | gtp::HAS_SEQUENCE | gtp::HAS_N_PDU) != 0 {
            let [.., mut next] = self.take::<4>()?;
            // An extension header starts with its length in units of four bytes, and ends with the next one's type.
            while flags & gtp::HAS_EXTENSION != 0 && next != 0 {
                let len = 4 * usize::from(*self.rest.first()?);
                next = *self.rest.split_off(..len)?.last()?;
            }
        }
        Some(())
    }

    /// RFC 7348 §5.
    fn skip_vxlan(&mut self) -> Option<()> {
        const HAS_VNI: u8 = 0x08;
        self.take::<8>().filter(|[flags, ..]| flags & HAS_VNI != 0)?;
        self.skip_to_ip(ethertype::ETHERNET)
    }

    fn skip_gre(&mut self) -> Option<()> {
        const OPTIONS: u8 = gre::HAS_CHECKSUM | gre::HAS_KEY | gre::HAS_SEQUENCE;
        let [flags, version, high, low] = self.take()?;
        if flags & !OPTIONS != 0 || version != 0 {
            return None;
        }
        self.is_sequenced = flags & gre::HAS_SEQUENCE != 0;
        self.rest.split_off(..4 * flags.count_ones() as usize)?;
        self.skip_to_ip(u16::from_be_bytes([high, low]))
    }

    /// Steps over Ethernet headers, VLAN tags and MPLS labels, of which the first has this EtherType.
    fn skip_to_ip(&mut self, mut next: u16) -> Option<()> {
        // No header is shorter than four bytes.
        for _ in 0..MAX_OUTER_LEN / 4 {
            next = match next {
                ethertype::IPV4 | ethertype::IPV6 => return Some(()),
                ethertype::ETHERNET => {
                    self.take::<14>().map(|[.., high, low]| u16::from_be_bytes([high, low]))?
                }
                ethertype::VLAN | ethertype::SERVICE_VLAN => {
                    self.take().map(|[_, _, high, low]| u16::from_be_bytes([high, low]))?
                }
                ethertype::MPLS => self.skip_label()?,
                _ => return None,
            };
        }
        None
    }

    /// Steps over an MPLS label (RFC 3032), and gives the EtherType of what follows it.
    fn skip_label(&mut self) -> Option<u16> {
        const BOTTOM_OF_STACK: u8 = 1;
        let [_, _, flags, _] = self.take()?;
        if flags & BOTTOM_OF_STACK == 0 {
            return Some(ethertype::MPLS);
        }
        if self.rest.first()? >> 4 != 0 {
            return Some(ethertype::IPV4);
        }
        // RFC 4448 §4.6: an Ethernet pseudowire's control word, whose sequence number is zero if it is not in use.
        let [_, _, sequence @ ..] = self.take::<4>()?;
        self.is_sequenced |= sequence != [0, 0];
        Some(ethertype::ETHERNET)
    }
}
