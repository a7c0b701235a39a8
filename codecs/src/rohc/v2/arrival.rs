/// What the decompressor knows of a packet beside its bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Arrival {
    /// Nanoseconds since the reference arrived.
    pub elapsed: u64,
    /// The link layer knows that later packets overtook it.
    pub is_late: bool,
    /// The context awaits repair, so a 3-bit CRC is not enough.
    pub needs_crc7: bool,
    /// The packet before it could not be restored.
    pub follows_failure: bool,
    pub guess: Guess,
}

/// How a channel's decompressor meets loss and reordering.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub is_guarded: bool,
    /// The channel has lately lost packets.
    pub is_wary: bool,
    /// How many earlier references are kept for late packets.
    pub reorder_depth: usize,
}

/// A correction to try on the reference.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Guess {
    /// Added to the sequence number before its bits are decoded.
    pub skipped: u32,
    /// How many strides the timestamp moved, if not as many as the sequence number.
    pub strides: Option<u32>,
}
