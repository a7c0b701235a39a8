//! A trunk's settings.

use std::net::IpAddr;
use std::time::Duration;

use crate::{Class, Profile};

/// L2TP's.
pub const DEFAULT_PORT: u16 = 1701;
pub const DEFAULT_KEEPALIVE: Duration = Duration::from_secs(60);
pub const MAX_LANES: usize = 64;

/// A version of the format on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Framing {
    /// L2TP and PPPMux, which every release reads.
    #[default]
    V1 = 1,
    V2 = 2,
}

/// What carries the frames. All but UDP need framing 2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encapsulation {
    #[default]
    Udp,
    Ip,
    Ethernet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub peer: IpAddr,
    /// The UDP port, at both ends.
    pub port: u16,
    /// Odd lanes carry priority traffic, and even ones the rest.
    pub lanes: usize,
    /// Whether the last of those lanes carries lower-effort traffic instead. That needs a lane of its own to be
    /// marked, since a lane's frames wait for each other, and a network may hold back those that are marked LE.
    pub has_lower_effort_lane: bool,
    pub profile: Profile,
    /// By default, the highest that both ends have.
    pub framing: Option<Framing>,
    pub encapsulation: Encapsulation,
    /// Whether packets that would grow take the plain route.
    pub bypass: bool,
    /// How often an idle link checks its peer, on framing 2.
    pub keepalive: Duration,
    /// Whether the MSS of TCP connections is lowered so that no segment is split.
    pub clamp_mss: bool,
    /// For captures: the far end is assumed to be there and to be like us, and nothing is sent back to it.
    /// Either framing is read.
    pub one_way: bool,
}

impl Settings {
    pub fn new(peer: IpAddr) -> Self {
        Self {
            peer,
            port: DEFAULT_PORT,
            lanes: 2,
            has_lower_effort_lane: false,
            profile: Profile::default(),
            framing: None,
            encapsulation: Encapsulation::Udp,
            bypass: false,
            keepalive: DEFAULT_KEEPALIVE,
            clamp_mss: false,
            one_way: false,
        }
    }

    #[inline]
    pub(super) fn lower_effort_lane(&self) -> Option<usize> {
        self.has_lower_effort_lane.then(|| self.lanes - 1)
    }

    pub(super) fn class_of_lane(&self, lane: usize) -> Class {
        match lane {
            _ if self.lower_effort_lane() == Some(lane) => Class::LowerEffort,
            _ if lane % 2 == 1 => Class::Priority,
            _ => Class::Default,
        }
    }

    pub(super) fn highest_framing(&self) -> Framing {
        self.framing.unwrap_or(Framing::V2)
    }

    pub(super) fn lowest_framing(&self) -> Framing {
        self.framing.unwrap_or(if self.encapsulation == Encapsulation::Udp {
            Framing::V1
        } else {
            Framing::V2
        })
    }
}
