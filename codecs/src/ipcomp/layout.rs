//! The IPComp header, and its place in a packet (RFC 3173 §3).

use super::{Cpi, Error};
use crate::packet::{Ip, ipv4, ipv6, protocol, set_u16};

pub(super) const HEADER_LEN: usize = 4;

pub(super) fn header(next_header: u8, cpi: Cpi) -> [u8; HEADER_LEN] {
    let [high, low] = cpi.get().to_be_bytes();
    [next_header, 0, high, low]
}

/// The next header and the DEFLATE stream of an IPComp payload.
pub(super) fn parse(payload: &[u8], cpi: Cpi) -> Result<(u8, &[u8]), Error> {
    let (&[next_header, _flags, high, low], stream) = payload.split_first_chunk().ok_or(Error::BadHeader)?;
    if u16::from_be_bytes([high, low]) == cpi.get() {
        Ok((next_header, stream))
    } else {
        Err(Error::UnknownCpi)
    }
}

/// Whether [`Split::finish_headers`] would give the packet the length and checksum that it has.
pub(super) fn is_exact(ip: Ip<'_>) -> bool {
    ip.total_len() == ip.bytes().len() && !matches!(ip, Ip::V4(ip) if !ip.has_exact_checksum())
}

/// A place between two headers of a packet.
#[derive(Clone, Copy, Debug)]
pub(super) struct Split {
    /// The length of the headers before it.
    pub len: usize,
    /// The offset of the protocol or next-header field that names the header after it.
    pub protocol_at: usize,
}

impl Split {
    pub(super) const AFTER_IPV4: Self = Self { len: ipv4::HEADER_LEN, protocol_at: ipv4::PROTOCOL };
    pub(super) const AFTER_IPV6: Self = Self { len: ipv6::HEADER_LEN, protocol_at: ipv6::NEXT_HEADER };

    /// After the headers that routers on the way read: where a fragment header would go (§3.2).
    pub(super) fn after_routing(ip: Ip<'_>) -> Self {
        Self::walk(ip, |extension| extension != protocol::DESTINATION_OPTIONS)
    }

    /// After all the options and routing headers.
    pub(super) fn after_extensions(ip: Ip<'_>) -> Self {
        Self::walk(ip, |_| true)
    }

    /// After the last extension header that is `wanted`.
    fn walk(ip: Ip<'_>, wanted: impl Fn(u8) -> bool) -> Self {
        let packet = match ip {
            Ip::V4(ip) => return Self { len: ip.header_len(), ..Self::AFTER_IPV4 },
            Ip::V6(ip) => ip.bytes(),
        };
        let (mut here, mut found) = (Self::AFTER_IPV6, Self::AFTER_IPV6);
        while let kind @ (protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION_OPTIONS) =
            packet[here.protocol_at]
            && let Some((extension, _)) = ipv6::split_extension(&packet[here.len..])
        {
            here = Self { len: here.len + extension.len(), protocol_at: here.len };
            if wanted(kind) {
                found = here;
            }
        }
        found
    }

    /// Sets the protocol, length and checksum in the headers before the split to match the rest of `packet`.
    pub(super) fn finish_headers(self, packet: &mut [u8], protocol: u8) -> Result<usize, Error> {
        let field = |len: usize| u16::try_from(len).map_err(|_| Error::TooBig);
        let len = packet.len();
        packet[self.protocol_at] = protocol;
        if self.protocol_at == ipv4::PROTOCOL {
            set_u16(packet, ipv4::TOTAL_LEN, field(len)?);
            ipv4::fill_checksum(&mut packet[..self.len]);
        } else {
            set_u16(packet, ipv6::PAYLOAD_LEN, field(len - ipv6::HEADER_LEN)?);
        }
        Ok(len)
    }
}

/// The protocol number of a packet inside a tunnel.
pub(super) fn tunnelled_protocol(inner: Ip<'_>) -> u8 {
    match inner {
        Ip::V4(_) => protocol::IPV4,
        Ip::V6(_) => protocol::IPV6,
    }
}

/// Copies `bytes` to the start of `out`, and returns their length.
pub(super) fn copy(bytes: &[u8], out: &mut [u8]) -> Result<usize, Error> {
    out.get_mut(..bytes.len()).ok_or(Error::TooBig)?.copy_from_slice(bytes);
    Ok(bytes.len())
}
