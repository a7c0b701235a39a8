//! A profile's `classes`: the rules that put packets in traffic classes.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use slimwire_codecs::packet::protocol;
use slimwire_links as link;
use utoipa::ToSchema;

use super::invalid::Invalid;
use super::rules::within;
use super::values::{Prefix, not_a, text_value};

const MAX_RULES: usize = 64;
const MAX_DSCP: u8 = 63;
const PROTOCOL_NAMES: [(&str, u8); 7] = [
    ("tcp", protocol::TCP),
    ("udp", protocol::UDP),
    ("udplite", protocol::UDP_LITE),
    ("icmp", protocol::ICMP),
    ("icmpv6", protocol::ICMPV6),
    ("gre", protocol::GRE),
    ("esp", protocol::ESP),
];

/// Puts the packets that meet all of its conditions in a class.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClassRule {
    #[schema(inline)]
    class: Class,
    /// The packet's DSCP.
    #[schema(maximum = 63)]
    #[serde(skip_serializing_if = "Option::is_none")]
    dscp: Option<u8>,
    /// Holds the source or the destination address.
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<Prefix>,
    #[serde(skip_serializing_if = "Option::is_none")]
    protocol: Option<Protocol>,
    /// The source or the destination port.
    #[serde(skip_serializing_if = "Option::is_none")]
    port: Option<Ports>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
enum Class {
    Priority,
    Default,
    LowerEffort,
}

impl ClassRule {
    pub(super) fn rule(&self) -> link::ClassRule {
        link::ClassRule {
            class: match self.class {
                Class::Priority => link::Class::Priority,
                Class::Default => link::Class::Default,
                Class::LowerEffort => link::Class::LowerEffort,
            },
            dscp: self.dscp,
            prefix: self.prefix.as_ref().map(|prefix| prefix.0),
            protocol: self.protocol.map(|protocol| protocol.0),
            ports: self.port.clone().map(|ports| ports.0),
        }
    }

    /// Refuses a rule that can never match.
    fn check(&self, earlier: &[Self]) -> Result<(), Invalid> {
        self.dscp.map_or(Ok(()), |dscp| within("dscp", dscp, 0..=MAX_DSCP))?;
        let is_ipv6 = self.prefix.as_ref().map(|prefix| prefix.0.addr().is_ipv6());
        match (self.protocol, is_ipv6) {
            (Some(Protocol(protocol::TCP | protocol::UDP | protocol::UDP_LITE)) | None, _) => {}
            (Some(other), _) if self.port.is_some() => {
                return Err(Invalid::at(
                    "port",
                    format!("protocol {other} has no ports"),
                    "remove port, or use tcp or udp",
                ));
            }
            (Some(Protocol(protocol::ICMP)), Some(true))
            | (Some(Protocol(protocol::ICMPV6)), Some(false)) => {
                let cause = "it is not of the prefix's IP version";
                return Err(Invalid::at("protocol", cause, "use icmp for IPv4 and icmpv6 for IPv6"));
            }
            _ => {}
        }
        match earlier.iter().position(|other| other.rule().covers(&self.rule())) {
            Some(place) => {
                let cause =
                    format!("this rule can never match, since classes[{place}] takes all its packets");
                Err(Invalid::new(cause, "put it before that rule, or remove it"))
            }
            None => Ok(()),
        }
    }
}

pub(super) fn check(rules: &[ClassRule]) -> Result<(), Invalid> {
    if rules.len() > MAX_RULES {
        return Err(Invalid::new(
            format!("the list has {} rules", rules.len()),
            format!("use at most {MAX_RULES}"),
        ));
    }
    rules
        .iter()
        .enumerate()
        .try_for_each(|(place, rule)| rule.check(&rules[..place]).map_err(|fault| fault.under(place)))
}

#[derive(Clone, Copy, Debug)]
struct Protocol(u8);
text_value!(Protocol, "an IP protocol's name or number", ["udp", "89"]);

impl FromStr for Protocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = PROTOCOL_NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        let fix =
            || format!("use {}, or a number up to 255", PROTOCOL_NAMES.map(|(name, _)| name).join(", "));
        named
            .map(|&(_, number)| number)
            .or(text.parse().ok())
            .map(Self)
            .ok_or_else(|| not_a("a protocol", text, fix()))
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match PROTOCOL_NAMES.iter().find(|&&(_, number)| number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}

#[derive(Clone, Debug)]
struct Ports(RangeInclusive<u16>);
text_value!(Ports, "a port or a range of ports", ["5060", "16384-32767"], "^[0-9]{1,5}(-[0-9]{1,5})?$");

impl FromStr for Ports {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self(first..=last)),
            _ => Err(not_a(
                "a port or a range of ports",
                text,
                "write 5060 or 16384-32767, the lower port first",
            )),
        }
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, last) = (self.0.start(), self.0.end());
        if first == last { first.fmt(f) } else { write!(f, "{first}-{last}") }
    }
}
