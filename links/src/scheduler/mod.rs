//! The scheduler of plain packets, which every link type shares.
//!
//! Packets wait uncompressed and are compressed as they leave. A drop therefore damages no context, and each
//! packet is charged the bytes that it really takes on the line.
//!
//! A serial line or a radio owns a [`Queue`], and takes a packet from it whenever the line is free. A link that
//! sends IP packets cannot see its line, so it is wrapped in [`Shaped`], which paces it to a rate:
//!
//! ```text
//! classifier ─▶ queue ─▶ rate limits ─▶ the link's own lane ─▶ meter ─▶ port
//!                        link, group, port                     charges the limits
//! ```

mod adaptive;
mod classifier;
mod lane;
mod meter;
mod pacer;
mod queue;
mod shaped;
mod shaping;
#[cfg(test)]
mod test_packets;
#[cfg(test)]
mod tests;

pub(crate) use classifier::Classifier;
pub use queue::{Packet, Queue, Tuning};
pub use shaped::Shaped;
pub use shaping::Shaping;
