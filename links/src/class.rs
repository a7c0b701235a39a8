//! The traffic classes that every link's queues use.

use slimwire_codecs::packet::Ip;
use strum::{EnumCount, IntoStaticStr, VariantArray};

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
            VOICE_ADMIT | EF | CS6 | CS7 => Self::Priority,
            LE | CS1 => Self::LowerEffort,
            _ => Self::Default,
        }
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
