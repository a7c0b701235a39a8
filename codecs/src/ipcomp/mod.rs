//! IP payload compression (RFC 3173) with DEFLATE (RFC 2394).
//!
//! [`Compressor`] and [`Decompressor`] speak the protocol. [`deflate`], [`inflate`] and [`Backoff`] serve
//! framings that carry DEFLATE without the IPComp header.

mod backoff;
mod compressor;
mod decompressor;
mod engine;
mod layout;
mod reassembly;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use backoff::Backoff;
pub use compressor::Compressor;
pub use decompressor::Decompressor;
pub use engine::{Level, deflate, inflate};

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
pub struct Tunnel(Ends);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ends {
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
    fn name(self) -> &'static str {
        match self {
            Self::Transport => "transport",
            Self::Tunnel => "tunnel",
        }
    }
}

/// A setting that IPComp cannot work with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SettingError {
    /// The index belongs to another algorithm, or is reserved.
    #[error("CPI {0} does not stand for DEFLATE: use 2, or 256 to 65535")]
    Cpi(u16),
    /// There is no such level.
    #[error("there is no DEFLATE level {0}: use 1 (fastest) to 12 (smallest)")]
    Level(u8),
    /// One end of a tunnel is IPv4 and the other IPv6.
    #[error("both ends of a tunnel must have the same IP version")]
    MixedVersions,
}

/// Why a packet was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Error {
    /// The result does not fit the output buffer, or an IP packet.
    #[error("the packet is too big")]
    TooBig,
    /// An IP or IPComp header is cut short, or has a wrong length or checksum.
    #[error("a header is damaged")]
    BadHeader,
    /// The packet belongs to another association.
    #[error("the CPI is unknown: the sender's outgoing CPI must be the receiver's incoming one")]
    UnknownCpi,
    /// The payload is not a whole DEFLATE stream.
    #[error("the DEFLATE stream is damaged or cut short")]
    BadDeflate,
    /// What came through a tunnel is not an IP packet.
    #[error("the packet is not tunnelled: give both ends the same mode")]
    NotTunnelled,
    /// A plain packet is already IPComp with this association's CPI, so the far end would inflate it.
    #[error("the packet is already IPComp with the same CPI: use another CPI, or a tunnel")]
    AlreadyCompressed,
    /// A fragment overlaps another, or disagrees with the others about the datagram's length.
    #[error("the fragment does not fit its datagram")]
    BadFragment,
}

/// Copies `bytes` to the start of `out`, and returns their length.
fn copy(bytes: &[u8], out: &mut [u8]) -> Result<usize, Error> {
    out.get_mut(..bytes.len()).ok_or(Error::TooBig)?.copy_from_slice(bytes);
    Ok(bytes.len())
}
