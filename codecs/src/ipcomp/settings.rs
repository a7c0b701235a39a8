//! What the two ends of an association agree on.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::SettingError;
use crate::packet::{ipv4, ipv6};

/// Shorter payloads are not worth trying (RFC 2394 §3).
pub const DEFAULT_THRESHOLD: usize = 90;

/// A compression parameter index: the receiver's name for an association (RFC 3173 §3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cpi(u16);

impl Cpi {
    /// The well-known index of DEFLATE.
    pub const DEFLATE: Self = Self(2);

    /// The index as a number.
    pub const fn get(self) -> u16 {
        self.0
    }
}

impl Default for Cpi {
    fn default() -> Self {
        Self::DEFLATE
    }
}

impl TryFrom<u16> for Cpi {
    type Error = SettingError;

    fn try_from(index: u16) -> Result<Self, SettingError> {
        matches!(index, 2 | 256..).then_some(Self(index)).ok_or(SettingError::Cpi(index))
    }
}

impl fmt::Display for Cpi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The two ends of a tunnel, as the sender sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tunnel(pub(super) Ends);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ends {
    V4(Ipv4Addr, Ipv4Addr),
    V6(Ipv6Addr, Ipv6Addr),
}

impl Tunnel {
    /// # Errors
    /// If the addresses are of different IP versions.
    pub fn new(source: IpAddr, destination: IpAddr) -> Result<Self, SettingError> {
        match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => Ok(Self(Ends::V4(source, destination))),
            (IpAddr::V6(source), IpAddr::V6(destination)) => Ok(Self(Ends::V6(source, destination))),
            _ => Err(SettingError::MixedVersions),
        }
    }

    /// The length of the outer header: the most by which a packet can grow.
    pub fn header_len(self) -> usize {
        match self.0 {
            Ends::V4(..) => ipv4::HEADER_LEN,
            Ends::V6(..) => ipv6::HEADER_LEN,
        }
    }
}

/// What is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The payload, under the packet's own IP header.
    Transport,
    /// The whole packet, under a new IP header.
    Tunnel,
}

impl Mode {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Transport => "transport",
            Self::Tunnel => "tunnel",
        }
    }
}
