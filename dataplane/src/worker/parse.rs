//! Stage 1: check each packet's IP header, once, and make its descriptor.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use slimwire_codecs::packet::protocol::HOP_BY_HOP;
use slimwire_codecs::packet::{Ip, Ipv4, checksum, get, get_u16, ipv4, ipv6, set_u16};
use slimwire_links::{Counters, DropReason};

/// Yields the descriptors of the valid packets of a batch. The others are counted as drops.
///
/// It is an iterator, so that it compiles into one loop with the next stage, and descriptors stay in registers.
pub(super) struct Parser<'a, 'b> {
    received: &'a mut [&'b mut [u8]],
    drops: &'a Counters,
}

impl<'a, 'b> Parser<'a, 'b> {
    pub(super) fn new(received: &'a mut [&'b mut [u8]], drops: &'a Counters) -> Self {
        Self { received, drops }
    }

    /// The fast path. Takes the packets that come next, for as long as they are forwardable IPv4 packets and `route`
    /// accepts their source and destination. It passes them to `each` with their TTLs decremented.
    #[inline(always)]
    pub(super) fn take_usual<Route>(
        &mut self,
        route: impl Fn(u32, u32) -> Option<Route>,
        mut each: impl FnMut(Route, Ip<'a>),
    ) {
        let mut rest = std::mem::take(&mut self.received);
        let address = |header: &[u8], field| u32::from_ne_bytes(get(header, field));
        while let Some((header, len)) = rest.first().and_then(|bytes| usual_ipv4(bytes))
            && is_forwardable_header(header)
            && let Some(route) = route(address(header, ipv4::SOURCE), address(header, ipv4::DESTINATION))
            && let Some(bytes) = rest.split_off_first_mut()
        {
            let mut packet = Packet { bytes: &mut bytes[..len], is_ipv4: true, is_forwardable: true };
            packet.decrement_ttl();
            each(route, packet.into_ip());
        }
        self.received = rest;
    }
}

impl<'a> Iterator for Parser<'a, '_> {
    type Item = Packet<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Packet<'a>> {
        loop {
            match Packet::parse(self.received.split_off_first_mut()?) {
                Ok(packet) => return Some(packet),
                Err(reason) => self.drops.dropped(reason),
            }
        }
    }
}

/// The descriptor of a valid IP packet. Later stages trust it, and check nothing again.
pub(super) struct Packet<'a> {
    /// The whole packet, without link padding.
    bytes: &'a mut [u8],
    pub(super) is_ipv4: bool,
    /// False if only the kernel can handle the packet: its TTL would expire, it has options that a router must
    /// read, or its source may not be forwarded (RFC 1812 §5.3.7, RFC 4291 §2.5.6).
    pub(super) is_forwardable: bool,
}

impl<'a> Packet<'a> {
    /// Validates the packet at the start of `bytes`, as RFC 1812 §5.2.2 requires.
    #[inline(always)]
    pub(super) fn parse(bytes: &'a mut [u8]) -> Result<Self, DropReason> {
        match usual_ipv4(bytes) {
            Some((_, len)) => Ok(Self::ipv4_without_options(&mut bytes[..len])),
            None => Self::parse_any(bytes),
        }
    }

    /// Like [`parse`](Self::parse), for a packet whose length and checksum a decompressor has just written.
    #[inline(always)]
    pub(super) fn rebuilt(bytes: &'a mut [u8]) -> Result<Self, DropReason> {
        match bytes.first_chunk::<{ ipv4::HEADER_LEN }>() {
            Some([ipv4::NO_OPTIONS, ..]) => Ok(Self::ipv4_without_options(bytes)),
            _ => Self::parse_any(bytes),
        }
    }

    /// Like [`rebuilt`](Self::rebuilt), but only for a forwardable IPv4 packet.
    #[inline(always)]
    pub(super) fn rebuilt_usual(bytes: &'a mut [u8]) -> Option<Self> {
        let header = bytes.first_chunk::<{ ipv4::HEADER_LEN }>()?;
        let is_usual = header[ipv4::VERSION_IHL] == ipv4::NO_OPTIONS && is_forwardable_header(header);
        is_usual.then_some(Self { bytes, is_ipv4: true, is_forwardable: true })
    }

    #[inline(always)]
    fn ipv4_without_options(bytes: &'a mut [u8]) -> Self {
        let is_forwardable = is_forwardable_header(bytes);
        Self { bytes, is_ipv4: true, is_forwardable }
    }

    #[inline(always)]
    fn parse_any(bytes: &'a mut [u8]) -> Result<Self, DropReason> {
        let (len, is_ipv4, is_forwardable) = examine(bytes)?;
        Ok(Self { bytes: &mut bytes[..len], is_ipv4, is_forwardable })
    }

    #[inline(always)]
    pub(super) fn bytes(&self) -> &[u8] {
        self.bytes
    }

    #[inline(always)]
    pub(super) fn destination(&self) -> IpAddr {
        match self.is_ipv4 {
            true => get::<4>(self.bytes, ipv4::DESTINATION).into(),
            false => get::<16>(self.bytes, ipv6::DESTINATION).into(),
        }
    }

    /// Decrements the TTL or hop limit of a forwardable packet.
    #[inline(always)]
    pub(super) fn decrement_ttl(&mut self) {
        if self.is_ipv4 {
            // The TTL is the high byte of its word, so the checksum rises by 0x100, with an end-around carry.
            // 0xffff becomes 0, as it would if the checksum were computed afresh (RFC 1624 §3).
            let sum = u32::from(get_u16(self.bytes, ipv4::CHECKSUM)) + 0x100;
            set_u16(self.bytes, ipv4::CHECKSUM, (sum + u32::from(sum >= 0xffff)) as u16);
            self.bytes[ipv4::TTL] -= 1;
        } else {
            self.bytes[ipv6::HOP_LIMIT] -= 1;
        }
    }

    /// The view of the packet that links take.
    #[inline(always)]
    pub(super) fn ip(&self) -> Ip<'_> {
        view(self.bytes)
    }

    #[inline(always)]
    pub(super) fn into_ip(self) -> Ip<'a> {
        view(self.bytes)
    }
}

#[inline(always)]
fn view(bytes: &[u8]) -> Ip<'_> {
    // In the usual case, the compiler can see that every check of the view passes.
    match bytes.first_chunk::<{ ipv4::HEADER_LEN }>() {
        Some([ipv4::NO_OPTIONS, ..]) if let Some(ip) = Ipv4::new(bytes) => Ip::V4(ip),
        _ => {
            std::hint::cold_path();
            Ip::new(bytes).expect("a descriptor holds a whole IP header")
        }
    }
}

/// The header and length of a valid IPv4 packet without options.
#[inline(always)]
fn usual_ipv4(bytes: &[u8]) -> Option<(&[u8; ipv4::HEADER_LEN], usize)> {
    let header @ [ipv4::NO_OPTIONS, ..] = bytes.first_chunk::<{ ipv4::HEADER_LEN }>()? else {
        return None;
    };
    let len = usize::from(get_u16(header, ipv4::TOTAL_LEN));
    (len >= ipv4::HEADER_LEN && len <= bytes.len() && has_valid_checksum(header)).then_some((header, len))
}

#[inline(always)]
fn is_forwardable_header(ipv4_header: &[u8]) -> bool {
    is_forwardable_v4(get(ipv4_header, ipv4::SOURCE).into()) && ipv4_header[ipv4::TTL] > 1
}

/// The one's-complement sum of a valid header is 0xffff, so its plain sum is a multiple of that (RFC 1071 §2).
#[inline(always)]
fn has_valid_checksum(header: &[u8; ipv4::HEADER_LEN]) -> bool {
    let words = header.as_chunks().0.iter().map(|word| u64::from(u32::from_ne_bytes(*word)));
    words.sum::<u64>().is_multiple_of(0xffff)
}

/// The general case: a packet's length, whether it is IPv4, and whether it is forwardable.
#[inline(never)]
fn examine(bytes: &[u8]) -> Result<(usize, bool, bool), DropReason> {
    match Ip::trimmed(bytes).ok_or(DropReason::MalformedIp)? {
        Ip::V4(ip) if checksum::of(ip.header()) != 0 => Err(DropReason::BadIpChecksum),
        Ip::V4(ip) => {
            let has_options = ip.header_len() > ipv4::HEADER_LEN;
            Ok((ip.bytes().len(), true, ip.ttl() > 1 && !has_options && is_forwardable_v4(ip.source())))
        }
        Ip::V6(ip) => {
            let has_options = ip.next_header() == HOP_BY_HOP;
            Ok((
                ip.bytes().len(),
                false,
                ip.hop_limit() > 1 && !has_options && is_forwardable_v6(ip.source()),
            ))
        }
    }
}

#[inline(always)]
fn is_forwardable_v4(source: Ipv4Addr) -> bool {
    /// By the first byte. One load is quicker than three comparisons.
    static IS_FORWARDABLE: [bool; 256] = {
        let (mut table, mut first) = ([false; 256], 1);
        while first < 224 {
            table[first] = first != 127;
            first += 1;
        }
        table
    };
    IS_FORWARDABLE[usize::from(source.octets()[0])]
}

#[inline(always)]
fn is_forwardable_v6(source: Ipv6Addr) -> bool {
    !(source.is_unicast_link_local()
        || source.is_multicast()
        || source.is_unspecified()
        || source.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Mostly a valid IPv4 packet, sometimes with options, padding, a wrong length or a wrong checksum.
    fn random_ipv4(random: &mut fastrand::Rng) -> Vec<u8> {
        let mut bytes: Vec<u8> = (0..random.usize(24..64)).map(|_| random.u8(..)).collect();
        let header_len = if random.u8(..8) == 0 { 24 } else { 20 };
        bytes[ipv4::VERSION_IHL] = 0x40 | (header_len as u8 / 4);
        bytes[ipv4::TTL] >>= random.u8(..8);
        let len = random.u16(16..bytes.len() as u16 + 4);
        set_u16(&mut bytes, ipv4::TOTAL_LEN, len);
        ipv4::fill_checksum(&mut bytes[..header_len]);
        bytes[ipv4::TOS] ^= u8::from(random.u8(..8) == 0);
        bytes
    }

    #[test]
    fn the_fast_path_agrees_with_the_general_code_and_keeps_the_checksum_exact() {
        let (mut random, mut forwarded) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut bytes = random_ipv4(&mut random);
            let (expected, mut recomputed) = (examine(&bytes), bytes.clone());
            let packet = Packet::parse(&mut bytes);
            let found =
                packet.as_ref().map(|packet| (packet.bytes.len(), packet.is_ipv4, packet.is_forwardable));
            assert_eq!(found.map_err(|reason| *reason), expected);
            if let Ok(mut packet @ Packet { is_forwardable: true, .. }) = packet {
                packet.decrement_ttl();
                recomputed[ipv4::TTL] -= 1;
                ipv4::fill_checksum(&mut recomputed[..ipv4::HEADER_LEN]);
                assert_eq!(bytes, recomputed);
                forwarded += 1;
            }
        }
        assert!(forwarded > 5000, "{forwarded}");
    }
}
