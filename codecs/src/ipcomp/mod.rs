//! IP payload compression (RFC 3173) with DEFLATE (RFC 2394).
//!
//! [`Compressor`] and [`Decompressor`] speak the protocol. [`deflate`], [`inflate`] and [`Backoff`] serve
//! framings that carry DEFLATE without the IPComp header.

mod backoff;
mod compressor;
mod decompressor;
mod encoder;
mod engine;
mod error;
mod layout;
mod reassembly;
mod settings;
#[cfg(test)]
mod tests;

pub use backoff::Backoff;
pub use compressor::Compressor;
pub use decompressor::Decompressor;
pub use engine::{Level, deflate, inflate};
pub use error::{Error, SettingError};
pub use settings::{Cpi, DEFAULT_THRESHOLD, Mode, Tunnel};
