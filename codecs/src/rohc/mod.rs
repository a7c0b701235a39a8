//! Robust Header Compression: the framework of RFC 5795, the ROHCv2 profiles of RFC 5225, and ROHC-TCP (RFC 6846).
//!
//! A [`Compressor`] and a [`Decompressor`] with the same [`Config`] make one channel, in one direction.
//!
//! ```
//! use slimwire_codecs::Time;
//! use slimwire_codecs::rohc::{Compressor, Config, Decompressor, MAX_EXPANSION};
//!
//! let config = Config::default();
//! let (mut compressor, mut decompressor) = (Compressor::new(&config), Decompressor::new(&config));
//!
//! let packet = b"\x45\0\0\x1c\0\0\x40\0\x40\x11\xb6\xcd\xc0\0\x02\x01\xc0\0\x02\x02\x13\x88\x13\x88\0\x08\0\0";
//! let (mut wire, mut restored) = ([0; 1500 + MAX_EXPANSION], [0; 1500]);
//! let mut wire_len = 0;
//! for _ in 0..4 {
//!     wire_len = compressor.compress(Time::ZERO, packet, &mut wire)?;
//!     let len = decompressor.decompress(Time::ZERO, &wire[..wire_len], &mut restored)?.len;
//!     assert_eq!(&restored[..len], packet);
//! }
//! assert_eq!(wire_len, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod compressor;
mod config;
mod crc;
mod decompressor;
mod error;
mod feedback;
mod framing;
mod headers;
mod lsb;
mod profile;
mod table;
mod tcp;
#[cfg(test)]
mod tests;
mod v2;
mod window;
mod wire;

pub use compressor::{Compressor, FlowHint};
pub use config::{Config, ReorderRatio};
pub use decompressor::{Decompressor, Restored};
pub use error::{Error, Refusal};
pub use framing::leading_feedback;
pub use profile::{Profile, Profiles, UnknownProfile};

/// The highest CID of a channel with large CIDs.
pub const MAX_CID: u16 = 16383;

/// A ROHC packet is at most this much longer than the packet that it holds.
pub const MAX_EXPANSION: usize = 40;

/// The longest chain of headers that a context holds, and so the most that restoring adds to a packet.
pub const MAX_HEADER_LEN: usize = 2048;
