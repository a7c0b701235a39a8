//! The RPL control messages that a root reads (RFC 6550 §6).

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use slimwire_codecs::packet::{Ip, Ipv6, protocol};

use super::sequence::Sequence;
use crate::DropReason;
use crate::radio::nd::checksum;

pub(super) const ICMP_TYPE: u8 = 155;
pub(super) const ALL_RPL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x1a);

pub(super) mod code {
    pub(crate) const DIS: u8 = 0;
    pub(crate) const DIO: u8 = 1;
    pub(crate) const DAO: u8 = 2;
    pub(crate) const DAO_ACK: u8 = 3;
}

pub(super) mod option {
    pub(crate) const PAD_1: u8 = 0;
    pub(crate) const DODAG_CONFIGURATION: u8 = 4;
    pub(crate) const TARGET: u8 = 5;
    pub(crate) const TRANSIT: u8 = 6;
    pub(crate) const SOLICITED_INFORMATION: u8 = 7;
    pub(crate) const PREFIX_INFORMATION: u8 = 8;
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Message<'a> {
    Dis(Dis),
    Dio(Dio),
    Dao(Dao<'a>),
}

/// A DODAG Information Solicitation (§6.2), with the predicates that a DODAG must match (§6.7.9).
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dis {
    pub instance: Option<u8>,
    pub dodag: Option<Ipv6Addr>,
    pub version: Option<Sequence>,
}

/// A DODAG Information Object (§6.3).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dio {
    pub instance: u8,
    pub version: Sequence,
    pub rank: u16,
    pub dodag: Ipv6Addr,
}

/// A Destination Advertisement Object (§6.4).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dao<'a> {
    pub instance: u8,
    pub wants_ack: bool,
    pub sequence: u8,
    pub dodag: Option<Ipv6Addr>,
    options: Options<'a>,
}

/// A Transit Information option (§6.7.8).
#[derive(Clone, Copy, Debug)]
pub(super) struct Transit {
    /// Whether the target does not speak RPL, so that its parent advertises it.
    pub is_external: bool,
    path_control: u8,
    pub path_sequence: Sequence,
    /// In lifetime units. Zero withdraws the route, and 255 is infinite.
    pub lifetime: u8,
    pub parent: Option<Ipv6Addr>,
}

impl<'a> Message<'a> {
    /// `None` for a packet that is not an RPL control message.
    pub(crate) fn parse(ip: Ipv6<'a>) -> Option<Result<Self, DropReason>> {
        let transport = Ip::V6(ip).transport();
        let (protocol::ICMPV6, &[ICMP_TYPE, code, _, _, ref body @ ..]) =
            (transport.protocol, transport.bytes)
        else {
            return None;
        };
        let message = match code {
            code::DIS => Dis::parse(body).map(Self::Dis),
            code::DIO => Dio::parse(body).map(Self::Dio),
            code::DAO => Dao::parse(body).map(Self::Dao),
            _ => None,
        };
        let is_valid =
            !ip.source().is_unspecified() && checksum(ip.source(), ip.destination(), transport.bytes) == 0;
        Some(message.filter(|_| is_valid).ok_or(DropReason::BadRpl))
    }
}

impl Dis {
    fn parse(body: &[u8]) -> Option<Self> {
        const VERSION: u8 = 0x80;
        const INSTANCE: u8 = 0x40;
        const DODAG: u8 = 0x20;
        let ([_flags, _reserved], options) = body.split_first_chunk()?;
        let Some((_, fields)) =
            Options::new(options)?.find(|&(kind, _)| kind == option::SOLICITED_INFORMATION)
        else {
            return Some(Self::default());
        };
        let &[instance, flags, dodag @ .., version]: &[u8; 19] = fields.try_into().ok()?;
        Some(Self {
            instance: (flags & INSTANCE != 0).then_some(instance),
            dodag: (flags & DODAG != 0).then_some(dodag.into()),
            version: (flags & VERSION != 0).then_some(Sequence(version)),
        })
    }
}

impl Dio {
    fn parse(body: &[u8]) -> Option<Self> {
        let (&[instance, version, high, low, _, _, _, _, dodag @ ..], options) =
            body.split_first_chunk::<24>()?;
        let (version, rank) = (Sequence(version), u16::from_be_bytes([high, low]));
        Options::new(options).map(|_| Self { instance, version, rank, dodag: dodag.into() })
    }
}

impl<'a> Dao<'a> {
    fn parse(body: &'a [u8]) -> Option<Self> {
        const WANTS_ACK: u8 = 0x80;
        const HAS_DODAG: u8 = 0x40;
        let (&[instance, flags, _, sequence], rest) = body.split_first_chunk()?;
        let (dodag, rest) = match flags & HAS_DODAG {
            0 => (None, rest),
            _ => rest.split_first_chunk::<16>().map(|(&dodag, rest)| (Some(dodag.into()), rest))?,
        };
        // §9.4: there is a target, and a transit follows the last. RIOT also sends transits without a target.
        let options = Options::new(rest)?;
        let (mut has_target, mut lacks_transit) = (false, false);
        for (kind, fields) in options {
            match kind {
                option::TARGET => (has_target, lacks_transit) = target(fields).map(|_| (true, true))?,
                option::TRANSIT => lacks_transit = Transit::parse(fields).map(|_| false)?,
                _ => {}
            }
        }
        let wants_ack = flags & WANTS_ACK != 0;
        (has_target && !lacks_transit).then_some(Self { instance, wants_ack, sequence, dodag, options })
    }

    /// Each target, with the most preferred transit of the group that follows it.
    pub(super) fn routes(self) -> impl Iterator<Item = (Ipv6Net, Transit)> {
        let (mut options, mut transit) = (self.options, None);
        std::iter::from_fn(move || {
            loop {
                match options.next()? {
                    (option::TRANSIT, _) => transit = None,
                    (option::TARGET, fields) => {
                        transit = transit.or_else(|| Transit::best_of_next_group(options));
                        return target(fields).zip(transit);
                    }
                    _ => {}
                }
            }
        })
    }
}

/// An RPL Target option (§6.7.7).
fn target(fields: &[u8]) -> Option<Ipv6Net> {
    let (&[_flags, len], bits) = fields.split_first_chunk()?;
    let bits = bits.get(..usize::from(len).div_ceil(8))?;
    let octets: [u8; 16] = std::array::from_fn(|at| bits.get(at).copied().unwrap_or(0));
    Ipv6Net::new(octets.into(), len).ok().map(|prefix| prefix.trunc())
}

impl Transit {
    fn parse(fields: &[u8]) -> Option<Self> {
        const EXTERNAL: u8 = 0x80;
        let (&[flags, path_control, sequence, lifetime], rest) = fields.split_first_chunk()?;
        let parent = if rest.is_empty() { None } else { Some(Ipv6Addr::from_octets(rest.try_into().ok()?)) };
        let (is_external, path_sequence) = (flags & EXTERNAL != 0, Sequence(sequence));
        Some(Self { is_external, path_control, path_sequence, lifetime, parent })
    }

    /// Higher bits of the path control field mark more preferred parents (§9.9).
    fn best_of_next_group(options: Options) -> Option<Self> {
        options
            .skip_while(|&(kind, _)| kind != option::TRANSIT)
            .take_while(|&(kind, _)| kind != option::TARGET)
            .filter_map(|(kind, fields)| Self::parse(fields).filter(|_| kind == option::TRANSIT))
            .min_by_key(|transit| (transit.lifetime == 0, !transit.path_control))
    }
}

/// Options in type-length-value form, of which none is truncated. RPL messages (§6.7.1) and IPv6 hop-by-hop
/// headers (RFC 8200 §4.2) have the same form.
#[derive(Clone, Copy, Debug)]
pub(super) struct Options<'a>(&'a [u8]);

impl<'a> Options<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Option<Self> {
        let mut options = Self(bytes);
        options.by_ref().for_each(drop);
        options.0.is_empty().then_some(Self(bytes))
    }
}

impl<'a> Iterator for Options<'a> {
    /// The type, and the fields after the length.
    type Item = (u8, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let (kind, (fields, rest)) = match self.0 {
            [option::PAD_1, rest @ ..] => (option::PAD_1, (&[][..], rest)),
            [kind, len, rest @ ..] => (*kind, rest.split_at_checked(usize::from(*len))?),
            _ => return None,
        };
        self.0 = rest;
        Some((kind, fields))
    }
}
