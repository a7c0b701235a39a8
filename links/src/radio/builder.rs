//! Builds the ICMPv6 packets that the border router sends.

use std::net::Ipv6Addr;
use std::ops::Range;

use ipnet::Ipv6Net;
use slimwire_codecs::lowpan::ContextId;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::packet::{ipv6, protocol, set_u16};

use super::nd::{
    CONTEXT_COMPRESSES, ON_LINK_HOP_LIMIT, OPTION_UNIT, Registration, checksum, is_discovery, option,
};
use super::settings::MTU;
use crate::IpHeader;

const PREFIX_AUTONOMOUS: u8 = 0x40;
const CHECKSUM: Range<usize> = 2..4;

/// An ICMPv6 packet under construction. The caller must keep it within the MTU.
pub(crate) struct IcmpBuilder {
    bytes: [u8; MTU],
    len: usize,
}

impl IcmpBuilder {
    pub(crate) fn new(kind: u8) -> Self {
        Self::with_code(kind, 0)
    }

    pub(crate) fn with_code(kind: u8, code: u8) -> Self {
        let mut builder = Self { bytes: [0; _], len: ipv6::HEADER_LEN };
        builder.put(&[kind, code, 0, 0]);
        builder
    }

    /// A neighbour solicitation or advertisement.
    pub(crate) fn neighbor(kind: u8, flags: u8, target: Ipv6Addr) -> Self {
        let mut builder = Self::new(kind);
        builder.put(&[flags, 0, 0, 0]).put(&target.octets());
        builder
    }

    /// A duplicate address request or confirmation.
    pub(crate) fn duplicate_address(kind: u8, address: Ipv6Addr, registration: Registration) -> Self {
        let Registration { status, minutes, owner } = registration;
        let mut builder = Self::new(kind);
        builder
            .put(&[status, 0])
            .put(&minutes.to_be_bytes())
            .put(&owner.to_be_bytes())
            .put(&address.octets());
        builder
    }

    pub(crate) fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
        self
    }

    pub(crate) fn option(&mut self, kind: u8, fields: &[&[u8]]) -> &mut Self {
        let len = (2 + fields.iter().map(|field| field.len()).sum::<usize>()).next_multiple_of(OPTION_UNIT);
        let end = self.len + len;
        fields.iter().fold(self.put(&[kind, (len / OPTION_UNIT) as u8]), |builder, field| builder.put(field));
        self.len = end;
        self
    }

    /// RFC 4944 §8.
    pub(crate) fn link_address(&mut self, kind: u8, mac: Address) -> &mut Self {
        match mac {
            Address::Short(short) => self.option(kind, &[&short.to_be_bytes()]),
            Address::Long(long) => self.option(kind, &[&long.to_be_bytes()]),
        }
    }

    pub(crate) fn registration(
        &mut self,
        Registration { status, minutes, owner }: Registration,
    ) -> &mut Self {
        self.option(option::REGISTRATION, &[&[status, 0, 0, 0], &minutes.to_be_bytes(), &owner.to_be_bytes()])
    }

    /// RFC 6775 §6.1: the prefix is never on-link, so that nodes send everything to the router.
    pub(crate) fn prefix(
        &mut self,
        prefix: Ipv6Addr,
        valid_seconds: u32,
        preferred_seconds: u32,
    ) -> &mut Self {
        let (valid, preferred) = (valid_seconds.to_be_bytes(), preferred_seconds.to_be_bytes());
        self.option(
            option::PREFIX,
            &[&[64, PREFIX_AUTONOMOUS], &valid, &preferred, &[0; 4], &prefix.octets()],
        )
    }

    pub(crate) fn context(
        &mut self,
        id: ContextId,
        prefix: Ipv6Net,
        compresses: bool,
        minutes: u16,
    ) -> &mut Self {
        let flags = if compresses { CONTEXT_COMPRESSES } else { 0 } | id.get();
        let bits = &prefix.network().octets()[..if prefix.prefix_len() > 64 { 16 } else { 8 }];
        self.option(option::CONTEXT, &[&[prefix.prefix_len(), flags, 0, 0], &minutes.to_be_bytes(), bits])
    }

    pub(crate) fn border_router(&mut self, address: Ipv6Addr, version: u32, minutes: u16) -> &mut Self {
        let low_half_first = version.rotate_left(16).to_be_bytes();
        self.option(option::BORDER_ROUTER, &[&low_half_first, &minutes.to_be_bytes(), &address.octets()])
    }

    /// Fills in the IPv6 header and the checksum, and returns the packet.
    pub(crate) fn finish(&mut self, source: Ipv6Addr, destination: Ipv6Addr) -> &[u8] {
        let packet = &mut self.bytes[..self.len];
        let (protocol, traffic_class) = (protocol::ICMPV6, 0);
        IpHeader { source: source.into(), destination: destination.into(), protocol, traffic_class, id: 0 }
            .write(packet);
        let (header, message) = packet.split_at_mut(ipv6::HEADER_LEN);
        if is_discovery(message[0]) {
            header[ipv6::HOP_LIMIT] = ON_LINK_HOP_LIMIT;
        }
        set_u16(message, CHECKSUM, 0);
        set_u16(message, CHECKSUM, checksum(source, destination, message));
        packet
    }
}
