//! What the decompressor knows of a packet and its channel, besides the packet's bytes.

/// The circumstances in which a packet arrived.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Arrival {
    /// Nanoseconds since the context's last packet arrived.
    pub elapsed: u64,
    /// The link layer knows that later packets overtook it.
    pub is_late: bool,
    /// The context awaits repair, so a 3-bit CRC is not enough.
    pub needs_crc7: bool,
    /// This flow has recently failed a CRC, or lost more packets than the compressor's repetitions cover.
    pub had_recent_loss: bool,
    pub guess: Guess,
}

/// The channel's settings that affect how a packet is restored.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub is_guarded: bool,
    pub repetitions: u8,
    /// How many earlier references are kept for late packets.
    pub reorder_depth: usize,
    pub allows_omitted_checksums: bool,
}

impl Policy {
    /// The longest step of the MSN that a loss within the compressor's repetitions can cause. The far end may use the
    /// default of three even if this end is set to fewer.
    #[inline]
    pub(crate) fn covered_steps(self) -> i64 {
        self.repetitions.max(3).into()
    }
}

/// A correction to try on the reference.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Guess {
    /// Added to the sequence number before its bits are decoded.
    pub skipped: i32,
    /// How many strides the timestamp moved, if not as many as the sequence number.
    pub strides: Option<u32>,
}
