//! The scheduler of plain packets, which every link type shares.
//!
//! Packets wait uncompressed and are compressed as they leave. A drop therefore damages no context, and each
//! packet is charged the bytes that it really takes on the line. A serial line or a radio owns a [`Queue`], and
//! takes a packet from it whenever the line is free.

mod queue;
mod shares;
#[cfg(test)]
mod test_packets;

pub use queue::{Packet, Queue, Tuning};
pub use shares::DEFAULT_PRIORITY_SHARE;

/// The length of a full-sized packet, for sizing quanta and bursts.
const FULL_PACKET: usize = 1500;
