//! Van Jacobson's compression of TCP/IPv4 headers (RFC 1144).
//!
//! The framing must carry each packet's [`Kind`], keep packets in order, and report damage to the
//! [`Decompressor`]: a compressed header has no check of its own.
//!
//! ```
//! use slimwire_codecs::{Time, vj};
//!
//! # let packet = [0x60; 40];
//! let (mut wire, mut restored) = ([0; 1500], [0; 1500]);
//! let (kind, len) = vj::Compressor::new(16, true).compress(Time::ZERO, &packet, &mut wire)?;
//! let len = vj::Decompressor::new(16).decompress(Time::ZERO, kind, &wire[..len], &mut restored)?;
//! assert_eq!(restored[..len], packet);
//! # Ok::<(), vj::Error>(())
//! ```

mod changes;
mod compressor;
mod decompressor;
mod header;
mod slots;
#[cfg(test)]
mod tests;

pub use compressor::Compressor;
pub use decompressor::Decompressor;

/// The number of slots where none was negotiated (RFC 1144 §5.1).
pub const DEFAULT_SLOTS: usize = 16;
/// The most slots that a one-byte slot id can name.
pub const MAX_SLOTS: usize = 256;

/// The three types of packet (RFC 1144 §3.2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Any IP packet, unchanged.
    Ip,
    /// A whole TCP segment that fills a slot, with the slot id in place of its IP protocol.
    Uncompressed,
    /// The changes since the slot's last segment, then the data.
    Compressed,
}

impl Kind {
    /// The PPP protocol number that carries it (RFC 1332 §4). [`Kind::Ip`] has that of IPv4.
    pub const fn ppp_protocol(self) -> u16 {
        match self {
            Self::Ip => 0x21,
            Self::Compressed => 0x2d,
            Self::Uncompressed => 0x2f,
        }
    }

    /// The inverse of [`Kind::ppp_protocol`].
    pub fn from_ppp_protocol(protocol: u16) -> Option<Self> {
        [Self::Ip, Self::Compressed, Self::Uncompressed]
            .into_iter()
            .find(|kind| kind.ppp_protocol() == protocol)
    }
}

/// Why a packet was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Error {
    /// The result does not fit the output buffer, or an IPv4 packet.
    #[error("the packet is too big")]
    TooBig,
    /// A compressed header ends early.
    #[error("the compressed header is cut short")]
    Truncated,
    /// An uncompressed packet is not a whole TCP segment with a right IPv4 checksum.
    #[error("the uncompressed packet has a damaged header")]
    BadHeader,
    /// The slot id is beyond the last slot.
    #[error("the slot does not exist: give both ends the same number of slots")]
    UnknownSlot,
    /// The slot was never filled, or has been forgotten.
    #[error("the slot is empty until an uncompressed packet fills it")]
    EmptySlot,
    /// After an error, the packet does not say which slot it belongs to.
    #[error("after an error, packets are discarded until one has a slot id")]
    Tossed,
}

/// The first `len` bytes of the output buffer.
#[inline]
fn room(out: &mut [u8], len: usize) -> Result<&mut [u8], Error> {
    out.get_mut(..len).ok_or(Error::TooBig)
}
