//! Parses the IP and extension headers in front of a transport header, and holds what the profiles share about them.
//!
//! A context keeps its reference header as plain bytes, and chain items read and write fields in place.

mod builder;
pub(super) mod extension;
pub(super) mod ip;
pub(super) mod ip_items;
pub(super) mod outer;
mod stored;

pub(super) use builder::Builder;
use extension::Extension;
pub(super) use stored::Stored;

use super::wire::{Reader, Writer, well_formed};
use super::{Error, MAX_HEADER_LEN};
use crate::packet::checksum::Sum;
use crate::packet::{Flow, Ip, Udp, protocol};

pub(super) const MAX_IP_HEADERS: usize = 16;

/// Leaves room for UDP, RTP and 15 CSRCs.
pub(super) const MAX_NETWORK_LEN: usize = MAX_HEADER_LEN - 80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// An IP header that tunnels another, and how many came before it.
    Outer(u8),
    Innermost,
    Extension(Extension),
}

/// Where the IP and extension headers of a packet lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Network {
    innermost: u16,
    len: u16,
    /// The protocol of what follows them.
    pub protocol: u8,
}

impl Network {
    /// One IP header of `len` bytes, and nothing else.
    pub(super) const fn plain(len: usize, protocol: u8) -> Self {
        Self { innermost: 0, len: len as u16, protocol }
    }

    /// The longest run of headers that would be restored bit for bit. It never ends before an extension header,
    /// since nothing could tell the decompressor so.
    #[inline]
    pub(super) fn parse(packet: &[u8]) -> Option<Self> {
        let mut network = Self::parse_level(packet, 0)?;
        for _ in 1..MAX_IP_HEADERS {
            let version = match network.protocol {
                protocol::IPV4 => 4,
                protocol::IPV6 => 6,
                _ => break,
            };
            match Self::parse_level(packet, network.len()) {
                Some(inner) if packet[network.len()] >> 4 == version => network = inner,
                _ => break,
            }
        }
        Some(network)
    }

    /// One IP header and its extension headers.
    #[inline(always)]
    fn parse_level(packet: &[u8], start: usize) -> Option<Self> {
        let header = &packet[start..];
        if !ip::is_restorable(header) {
            return None;
        }
        let (mut end, mut protocol) = (start + ip::len(header), ip::protocol(header));
        while let Some(extension) = Extension::of(protocol) {
            let rest = &packet[end..];
            if end > MAX_NETWORK_LEN || !extension.is_restorable(rest, ip::is_v6(header)) {
                return None;
            }
            (end, protocol) = (end + extension.len(rest), extension.protocol(rest));
        }
        (end <= MAX_NETWORK_LEN).then_some(Self { innermost: start as u16, len: end as u16, protocol })
    }

    /// Reads the network part of a static chain into `out`, leaving every other field zero. `read_ip` reads a profile's
    /// item for an IP header, and returns whether it is the innermost, if the item says. After the innermost, only the
    /// extension headers that `trailing` accepts are part of the chain.
    pub(super) fn read_static<Innermost: Into<Option<bool>>>(
        reader: &mut Reader<'_>,
        out: &mut Builder<'_>,
        mut read_ip: impl FnMut(&mut Reader<'_>, &mut Builder<'_>) -> Result<Innermost, Error>,
        trailing: impl Fn(Extension) -> bool,
    ) -> Result<Self, Error> {
        for _ in 0..MAX_IP_HEADERS {
            let start = out.len();
            let is_innermost = read_ip(reader, out)?.into();
            let mut protocol = ip::protocol(&out.written()[start..]);
            while let Some(extension) =
                Extension::of(protocol).filter(|&next| is_innermost != Some(true) || trailing(next))
            {
                protocol = extension.read_static(reader, out)?;
            }
            if out.len() > MAX_NETWORK_LEN {
                break;
            }
            let is_tunnel = matches!(protocol, protocol::IPV4 | protocol::IPV6);
            if is_innermost.unwrap_or(!is_tunnel) {
                return Ok(Self { innermost: start as u16, len: out.len() as u16, protocol });
            }
            well_formed(is_tunnel)?;
        }
        Err(Error::HeadersTooLong)
    }

    /// Lays out the same kinds of headers in `out`. `push` builds each from the corresponding one in `header`.
    pub(super) fn rebuild(
        self,
        header: &[u8],
        out: &mut Builder<'_>,
        mut push: impl FnMut(Kind, &[u8], &mut Builder<'_>) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let mut innermost = 0;
        for (kind, item) in self.items(header) {
            if kind == Kind::Innermost {
                innermost = out.len() as u16;
            }
            push(kind, item, out)?;
        }
        let network = Self { innermost, len: out.len() as u16, ..self };
        if out.len() <= MAX_NETWORK_LEN { Ok(network) } else { Err(Error::HeadersTooLong) }
    }

    /// Where the innermost IP header starts.
    #[inline]
    pub(super) fn innermost(self) -> usize {
        self.innermost.into()
    }

    #[inline]
    pub(super) fn len(self) -> usize {
        self.len.into()
    }

    /// Whether there is just one IP header, and no extension header.
    #[inline]
    pub(super) fn is_plain(self, header: &[u8]) -> bool {
        self.len() == ip::len(header)
    }

    /// Each header, from the outermost.
    #[inline]
    pub(super) fn items(self, mut header: &[u8]) -> impl Iterator<Item = (Kind, &[u8])> {
        let mut walk = Walk::new(self);
        std::iter::from_fn(move || {
            let (kind, len) = walk.step(header)?;
            Some((kind, header.split_off(..len)?))
        })
    }

    /// Each header, from the outermost.
    #[inline]
    pub(super) fn items_mut(self, mut header: &mut [u8]) -> impl Iterator<Item = (Kind, &mut [u8])> {
        let mut walk = Walk::new(self);
        std::iter::from_fn(move || {
            let (kind, len) = walk.step(header)?;
            Some((kind, header.split_off_mut(..len)?))
        })
    }

    /// Writes their part of a static chain. `write_ip` is told whether its header is the innermost.
    #[inline]
    pub(super) fn write_static(
        self,
        header: &[u8],
        out: &mut Writer<'_>,
        write_ip: impl Fn(&[u8], bool, &mut Writer<'_>),
    ) {
        for (kind, item) in self.items(header) {
            match kind {
                Kind::Extension(extension) => extension.write_static(item, out),
                _ => write_ip(item, kind == Kind::Innermost, out),
            }
        }
    }

    /// Whether two headers with this layout agree in every static field of it.
    #[inline]
    pub(super) fn is_same_flow(self, one: &[u8], other: &[u8]) -> bool {
        if self.is_plain(one) {
            return ip::is_same_flow(one, other);
        }
        // Equal static fields give equal lengths, so one walk serves both.
        let mut other = other;
        self.items(one).all(|(kind, one)| {
            other.split_off(..one.len()).is_some_and(|other| match kind {
                Kind::Extension(extension) => extension.is_same_flow(one, other),
                _ => ip::is_same_flow(one, other),
            })
        })
    }

    /// Fills in the lengths and checksums that are never sent.
    #[inline]
    pub(super) fn infer(self, packet: &mut [u8]) -> Result<(), Error> {
        let mut remaining = packet.len();
        if self.is_plain(packet) {
            return ip::infer(packet, remaining);
        }
        for (kind, item) in self.items_mut(packet) {
            match kind {
                Kind::Extension(extension) => extension.infer(item),
                _ => ip::infer(item, remaining)?,
            }
            remaining -= item.len();
        }
        Ok(())
    }

    /// The checksum of the UDP datagram or TCP segment in `packet`, with its pseudo-header. The result is zero if the
    /// checksum field is correct, and is the value for that field if the field is zero.
    pub(super) fn transport_checksum(self, packet: &[u8]) -> u16 {
        let segment = &packet[self.len()..];
        let [high, low] = (segment.len() as u16).to_be_bytes();
        let addresses = ip::addresses(&packet[self.innermost()..]);
        Sum::default().bytes(addresses).bytes(&[0, self.protocol, high, low]).bytes(segment).finish()
    }

    /// The innermost addresses, and the ports if `header` goes on to them.
    pub(super) fn flow(self, header: &[u8]) -> Option<Flow> {
        let ip = Ip::new(&header[self.innermost()..])?;
        let ports = Udp::new(&header[self.len()..])
            .filter(|_| self.protocol != protocol::ESP)
            .map(|udp| (udp.source_port(), udp.destination_port()));
        Some(Flow { source: ip.source(), destination: ip.destination(), protocol: self.protocol, ports })
    }
}

/// Follows the next-header fields through a [`Network`].
struct Walk {
    network: Network,
    at: usize,
    protocol: u8,
    outer_headers: u8,
}

impl Walk {
    #[inline]
    fn new(network: Network) -> Self {
        Self { network, at: 0, protocol: protocol::IPV4, outer_headers: 0 }
    }

    /// The kind and length of the header at the start of `rest`.
    #[inline(always)]
    fn step(&mut self, rest: &[u8]) -> Option<(Kind, usize)> {
        if self.at >= self.network.len() {
            return None;
        }
        let (kind, len, protocol) = if self.at == self.network.innermost() {
            (Kind::Innermost, ip::len(rest), ip::protocol(rest))
        } else if let Some(extension) = Extension::of(self.protocol) {
            (Kind::Extension(extension), extension.len(rest), extension.protocol(rest))
        } else {
            self.outer_headers += 1;
            (Kind::Outer(self.outer_headers - 1), ip::len(rest), ip::protocol(rest))
        };
        (self.at, self.protocol) = (self.at + len, protocol);
        Some((kind, len))
    }
}

/// Whether two headers have the same bytes from `start` to `end`. With constant places, it needs no call.
#[inline(always)]
pub(super) fn is_same(one: &[u8], other: &[u8], start: usize, end: usize) -> bool {
    one[start..end] == other[start..end]
}

/// Puts `payload` after the header at the start of `out`, and gives the whole packet.
#[inline]
pub(super) fn append_payload<'a>(
    out: &'a mut [u8],
    header_len: usize,
    payload: &[u8],
) -> Result<&'a mut [u8], Error> {
    let packet = out.get_mut(..header_len + payload.len()).ok_or(Error::TooLong)?;
    packet[header_len..].copy_from_slice(payload);
    Ok(packet)
}
