//! The ICMPv6 messages that a border router reads (RFC 4443, RFC 4861, RFC 6775).

use std::net::Ipv6Addr;

use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{Ip, Ipv6, protocol};

use crate::DropReason;

pub(crate) const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
pub(crate) const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);
const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);

pub(crate) mod kind {
    pub(crate) const ECHO_REQUEST: u8 = 128;
    pub(crate) const ECHO_REPLY: u8 = 129;
    pub(crate) const ROUTER_SOLICITATION: u8 = 133;
    pub(crate) const ROUTER_ADVERTISEMENT: u8 = 134;
    pub(crate) const NEIGHBOR_SOLICITATION: u8 = 135;
    pub(crate) const NEIGHBOR_ADVERTISEMENT: u8 = 136;
    pub(crate) const REDIRECT: u8 = 137;
    pub(crate) const DUPLICATE_ADDRESS_REQUEST: u8 = 157;
    pub(crate) const DUPLICATE_ADDRESS_CONFIRMATION: u8 = 158;
}

pub(crate) mod option {
    pub(crate) const SOURCE_LINK_ADDRESS: u8 = 1;
    pub(crate) const TARGET_LINK_ADDRESS: u8 = 2;
    pub(crate) const PREFIX: u8 = 3;
    pub(crate) const MTU: u8 = 5;
    pub(crate) const REGISTRATION: u8 = 33;
    pub(crate) const CONTEXT: u8 = 34;
    pub(crate) const BORDER_ROUTER: u8 = 35;
}

/// The flags of a neighbour advertisement.
pub(crate) mod flag {
    pub(crate) const ROUTER: u8 = 0x80;
    pub(crate) const SOLICITED: u8 = 0x40;
    pub(crate) const OVERRIDE: u8 = 0x20;
}

/// The status codes of an address registration.
pub(crate) mod status {
    pub(crate) const SUCCESS: u8 = 0;
    pub(crate) const DUPLICATE: u8 = 1;
    pub(crate) const FULL: u8 = 2;
}

/// The C flag of a context option, which shares a byte with the context's number.
pub(crate) const CONTEXT_COMPRESSES: u8 = 0x10;
/// A message that has this hop limit has passed no router.
pub(crate) const ON_LINK_HOP_LIMIT: u8 = 255;
pub(crate) const OPTION_UNIT: usize = 8;

/// The fields that an address registration option and a duplicate address message share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Registration {
    pub status: u8,
    pub minutes: u16,
    /// The EUI-64 of the node that registers.
    pub owner: u64,
}

/// A message that passed the checks of RFC 4861 §6.1 and §7.1, or RFC 6775 §6.5 and §8.2.1.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Icmp<'a> {
    EchoRequest { body: &'a [u8] },
    RouterSolicitation,
    RouterAdvertisement { options: Options<'a> },
    NeighborSolicitation { target: Ipv6Addr, registration: Option<Registration> },
    NeighborAdvertisement { target: Ipv6Addr, options: Options<'a> },
    Redirect,
    DuplicateAddressRequest { address: Ipv6Addr, registration: Registration },
}

impl<'a> Icmp<'a> {
    /// `None` for a packet that is none of these.
    pub(crate) fn parse(ip: Ipv6<'a>) -> Result<Option<Self>, DropReason> {
        let transport = Ip::V6(ip).transport();
        let (protocol::ICMPV6, &[kind, code, _, _, ref body @ ..]) = (transport.protocol, transport.bytes)
        else {
            return Ok(None);
        };
        let message = match kind {
            kind::ECHO_REQUEST => Some(Self::EchoRequest { body }),
            kind::DUPLICATE_ADDRESS_REQUEST => Self::duplicate_address_request(ip, body),
            _ if !is_discovery(kind) => return Ok(None),
            _ => Self::discovery(ip, kind, body).filter(|_| ip.hop_limit() == ON_LINK_HOP_LIMIT),
        };
        let is_valid = code == 0 && checksum(ip.source(), ip.destination(), transport.bytes) == 0;
        message.filter(|_| is_valid).map(Some).ok_or(DropReason::BadIcmp)
    }

    fn discovery(ip: Ipv6, kind: u8, body: &'a [u8]) -> Option<Self> {
        let (&[flags, _, _, _], rest) = body.split_first_chunk()?;
        let is_unspecified = ip.source().is_unspecified();
        let checked = |options| {
            Options::new(options)
                .filter(|all| !is_unspecified || all.find(option::SOURCE_LINK_ADDRESS).is_none())
        };
        match kind {
            kind::ROUTER_SOLICITATION => checked(rest).map(|_| Self::RouterSolicitation),
            kind::ROUTER_ADVERTISEMENT => {
                let (_timers, options) = rest.split_first_chunk::<8>()?;
                Some(Self::RouterAdvertisement { options: checked(options)? })
            }
            kind::NEIGHBOR_SOLICITATION => {
                let (target, options) = split_unicast(rest)?;
                let options = checked(options)?;
                let registration = match options.find(option::REGISTRATION) {
                    None => None,
                    Some(_) => Some(options.registration().filter(|asked| asked.status == status::SUCCESS)?),
                };
                let registration =
                    registration.filter(|_| options.find(option::SOURCE_LINK_ADDRESS).is_some());
                (!is_unspecified || ip.destination() == solicited_node_group(target))
                    .then_some(Self::NeighborSolicitation { target, registration })
            }
            kind::NEIGHBOR_ADVERTISEMENT => {
                let (target, options) = split_unicast(rest)?;
                (!ip.destination().is_multicast() || flags & flag::SOLICITED == 0)
                    .then_some(Self::NeighborAdvertisement { target, options: checked(options)? })
            }
            _ => Some(Self::Redirect),
        }
    }

    fn duplicate_address_request(ip: Ipv6, body: &[u8]) -> Option<Self> {
        let (&[status, _reserved], rest) = body.split_first_chunk()?;
        let (registration, rest) = split_registration(status, rest)?;
        let (address, options) = split_unicast(rest)?;
        Options::new(options)?;
        (!ip.source().is_unspecified()).then_some(Self::DuplicateAddressRequest { address, registration })
    }
}

pub(crate) fn is_discovery(kind: u8) -> bool {
    (kind::ROUTER_SOLICITATION..=kind::REDIRECT).contains(&kind)
}

fn split_unicast(bytes: &[u8]) -> Option<(Ipv6Addr, &[u8])> {
    let (&address, rest) = bytes.split_first_chunk::<16>()?;
    Some((Ipv6Addr::from(address), rest)).filter(|(address, _)| !address.is_multicast())
}

fn split_registration(status: u8, bytes: &[u8]) -> Option<(Registration, &[u8])> {
    let (&[high, low, ref owner @ ..], rest) = bytes.split_first_chunk::<10>()?;
    Some((
        Registration { status, minutes: u16::from_be_bytes([high, low]), owner: u64::from_be_bytes(*owner) },
        rest,
    ))
}

pub(crate) fn checksum(source: Ipv6Addr, destination: Ipv6Addr, message: &[u8]) -> u16 {
    Sum::pseudo_header(source.into(), destination.into(), protocol::ICMPV6, message.len())
        .bytes(message)
        .finish()
}

pub(crate) fn solicited_node_group(address: Ipv6Addr) -> Ipv6Addr {
    SOLICITED_NODES | Ipv6Addr::from_bits(address.to_bits() & 0xff_ffff)
}

/// Neighbour discovery options, of which none is empty or truncated.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Options<'a>(&'a [u8]);

impl<'a> Options<'a> {
    fn new(bytes: &'a [u8]) -> Option<Self> {
        let whole: usize = Self(bytes).iter().map(|(_, body)| 2 + body.len()).sum();
        (whole == bytes.len()).then_some(Self(bytes))
    }

    /// Each option's type, and the bytes after its length field.
    pub(crate) fn iter(mut self) -> impl Iterator<Item = (u8, &'a [u8])> {
        std::iter::from_fn(move || {
            let units = usize::from(*self.0.get(1)?);
            let &[kind, _, ref body @ ..] = self.0.split_off(..units * OPTION_UNIT)? else { return None };
            Some((kind, body))
        })
    }

    pub(crate) fn find(self, wanted: u8) -> Option<&'a [u8]> {
        self.iter().find_map(|(kind, body)| (kind == wanted).then_some(body))
    }

    pub(crate) fn registration(self) -> Option<Registration> {
        let (&[status, _, _, _], rest) = self.find(option::REGISTRATION)?.split_first_chunk()?;
        split_registration(status, rest)
            .filter(|(_, rest)| rest.is_empty())
            .map(|(registration, _)| registration)
    }
}
