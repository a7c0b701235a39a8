//! IPv6 over IEEE 802.15.4: header compression (RFC 6282), fragments and mesh headers (RFC 4944), and the
//! frames that carry them.
//!
//! ```
//! use slimwire_codecs::Time;
//! use slimwire_codecs::lowpan::{Compressor, Config, Decompressor, Ends, Envelope, MAX_DATAGRAM_LEN, mac};
//! # use slimwire_codecs::packet::Ipv6;
//! # let mut packet = [0; 200];
//! # packet[..8].copy_from_slice(&[0x60, 0, 0, 0, 0, 160, 59, 64]);
//!
//! let config = Config::default();
//! let ends = Ends { source: mac::Address::Short(1), destination: mac::Address::Short(2) };
//! let mut frames = Vec::new();
//! Compressor::default().compress(&config, &Envelope::new(0x23, ends), &packet, |frame| frames.push(frame.to_vec()))?;
//!
//! let (mut decompressor, mut out, mut restored) = (Decompressor::default(), [0; MAX_DATAGRAM_LEN], None);
//! for frame in &frames {
//!     let frame = mac::Frame::parse(mac::strip_fcs(frame)?)?;
//!     restored = decompressor.decompress(&config, Time::ZERO, &frame, &mut out)?;
//! }
//! assert_eq!(out[..restored.unwrap().len], packet);
//! # Ok::<(), slimwire_codecs::lowpan::Error>(())
//! ```

mod compressor;
mod config;
mod decompressor;
mod error;
mod fragment;
pub mod iphc;
pub mod mac;
mod mesh;
mod reader;
mod reassembly;
#[cfg(test)]
mod tests;
mod writer;
pub mod zep;

pub use compressor::{Compressor, Envelope};
pub use config::{Config, ContextId, Contexts};
pub use decompressor::{Datagram, Decompressor};
pub use error::Error;
pub use mac::Ends;
pub use mesh::Mesh;

/// The longest IPv6 packet that a fragment header can describe.
pub const MAX_DATAGRAM_LEN: usize = 2047;

/// RFC 4944 §5.1: an uncompressed IPv6 header follows.
const DISPATCH_IPV6: u8 = 0b0100_0001;
