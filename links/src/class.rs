//! The traffic classes that every link's queues use.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use slimwire_codecs::packet::{Flow, Ip};
use strum::{EnumCount, IntoStaticStr, VariantArray};

use crate::Tunnels;

/// In snake case, this is the `class` label of the queue metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr, EnumCount, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Class {
    /// Voice and network control. It goes first, up to its share of the link.
    Priority,
    Default,
    /// Traffic that yields to all other traffic (RFC 8622).
    LowerEffort,
}

const LE: u8 = 1;
const CS1: u8 = 8;
const VOICE_ADMIT: u8 = 44;
const EF: u8 = 46;
const CS6: u8 = 48;
const CS7: u8 = 56;

impl Class {
    /// The class that a packet's DSCP asks for.
    #[inline]
    pub fn of(packet: Ip<'_>) -> Self {
        match packet.traffic_class() >> 2 {
            _ if Self::is_priority(packet) => Self::Priority,
            LE | CS1 => Self::LowerEffort,
            _ => Self::Default,
        }
    }

    /// Like [`of`](Self::of), but a tunnel's packet that asks for no class gets that of the packet inside.
    #[inline]
    pub fn of_inner(packet: Ip<'_>, tunnels: Tunnels) -> Self {
        match Self::of(packet) {
            Self::Default if !tunnels.is_empty() => Self::of(tunnels.ordered_by(packet)),
            class => class,
        }
    }

    /// Whether that class is [`Priority`](Self::Priority). It takes no branch.
    #[inline]
    pub fn is_priority(packet: Ip<'_>) -> bool {
        const DSCPS: u64 = 1 << VOICE_ADMIT | 1 << EF | 1 << CS6 | 1 << CS7;
        DSCPS >> (packet.traffic_class() >> 2) & 1 == 1
    }

    /// The traffic class octet of an outer header that carries this class.
    pub const fn traffic_class(self) -> u8 {
        match self {
            Self::Priority => EF << 2,
            Self::Default => 0,
            Self::LowerEffort => LE << 2,
        }
    }
}

/// Puts the packets that meet all of its conditions in a class, whatever their DSCP asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClassRule {
    pub class: Class,
    pub dscp: Option<u8>,
    /// Holds the source or the destination.
    pub prefix: Option<IpNet>,
    pub protocol: Option<u8>,
    /// Holds the source port or the destination port.
    pub ports: Option<RangeInclusive<u16>>,
}

impl ClassRule {
    /// The class of the first rule that matches the packet, or the packet inside it.
    #[inline]
    pub fn apply(rules: &[Self], packet: Ip<'_>, tunnels: Tunnels) -> Option<Class> {
        if rules.is_empty() {
            return None;
        }
        let key = |packet: Ip<'_>| (Flow::of(packet), packet.traffic_class() >> 2);
        let (outer, inner) = (key(packet), (!tunnels.is_empty()).then(|| key(tunnels.ordered_by(packet))));
        let matches =
            |rule: &&Self| [&outer].into_iter().chain(&inner).any(|(flow, dscp)| rule.matches(flow, *dscp));
        rules.iter().find(matches).map(|rule| rule.class)
    }

    /// Whether this rule matches every packet that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        fn holds<T>(ours: &Option<T>, theirs: &Option<T>, contains: impl Fn(&T, &T) -> bool) -> bool {
            ours.as_ref().is_none_or(|ours| theirs.as_ref().is_some_and(|theirs| contains(ours, theirs)))
        }
        holds(&self.dscp, &other.dscp, u8::eq)
            && holds(&self.prefix, &other.prefix, |ours, theirs| ours.contains(theirs))
            && holds(&self.protocol, &other.protocol, u8::eq)
            && holds(&self.ports, &other.ports, |ours, theirs| {
                ours.contains(theirs.start()) && ours.contains(theirs.end())
            })
    }

    fn matches(&self, flow: &Flow, dscp: u8) -> bool {
        self.dscp.is_none_or(|ours| ours == dscp)
            && self.protocol.is_none_or(|ours| ours == flow.protocol)
            && self.prefix.is_none_or(|ours| ours.contains(&flow.source) || ours.contains(&flow.destination))
            && self.ports.as_ref().is_none_or(|ours| {
                flow.ports.is_some_and(|(source, destination)| {
                    ours.contains(&source) || ours.contains(&destination)
                })
            })
    }
}
