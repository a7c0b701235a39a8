//! Compresses a packet against earlier packets of its lane. See `docs/history.md`.
//!
//! The packets that one frame adds to the history make a *block*, which both ends know by the frame's sequence number.
//! The encoder refers only to its current block and to those that the decoder has acknowledged, so a lost or late frame
//! costs no other packet.
//!
//! The [`parser`] turns a packet into literals and copies, [`syntax`] turns those into binary decisions, and the
//! [`range_coder`] turns the decisions into bytes.

mod ack;
mod decoder;
mod encoder;
mod g711;
mod index;
mod literals;
mod parser;
mod range_coder;
mod syntax;
#[cfg(test)]
mod tests;
mod window;

use std::time::Duration;

pub(crate) use decoder::Decoder;
pub(crate) use encoder::{Encoder, Input, Payload};
pub(crate) use g711::Law;

/// The most history that an encoder may use.
pub const MAX_HISTORY: usize = 64 << 10;
/// Longer packets stay out of the history.
pub(crate) const MAX_INPUT_LEN: usize = 2048;
/// An encoder that has been idle for this long is dropped. A decoder waits twice as long, so it outlives its encoder.
pub(crate) const IDLE_LIMIT: Duration = Duration::from_secs(600);
/// How long an acknowledgement that was asked for waits for a packet to ride with.
pub(crate) const ACK_DELAY: Duration = Duration::from_millis(25);
