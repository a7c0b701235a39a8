//! Compresses a packet against earlier packets of its lane. See `docs/history.md`.
//!
//! The packets that one frame adds to the history make a *block*, which both ends know by the frame's sequence number.
//! The encoder refers only to blocks that the decoder has acknowledged, so a lost or late frame costs no other packet.

mod ack;
mod decoder;
mod encoder;
#[cfg(test)]
mod tests;
mod tokens;
mod window;

pub(crate) use decoder::Decoder;
pub(crate) use encoder::Encoder;

/// The most history that an encoder may use.
pub const MAX_HISTORY: usize = 64 << 10;
/// Longer packets stay out of the history.
pub(crate) const MAX_INPUT_LEN: usize = 2048;
/// In the history, a plain packet follows this byte. It is ROHC's padding, which no ROHC packet of ours starts with.
pub(crate) const PLAIN_PREFIX: u8 = 0xe0;
/// An encoding is at most this much longer than its input.
pub(crate) const MAX_GROWTH: usize = 1;
