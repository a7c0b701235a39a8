/// Why a compressor did not take a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Refusal {
    /// No enabled profile would restore it bit for bit.
    #[error("no enabled ROHC profile can restore this packet exactly")]
    NoProfile,
    /// Every CID serves a live flow.
    #[error("every CID serves a live flow")]
    TableFull,
    /// It is its flow's first packet. The flow gets a context with its second.
    #[error("a flow gets a context with its second packet")]
    FirstPacket,
    /// The decompressor's feedback said that it has no room for the flow.
    #[error("the decompressor has no room for this flow")]
    Rejected,
    /// The output is shorter than the packet plus [`MAX_EXPANSION`](super::MAX_EXPANSION).
    #[error("the output must hold the packet and MAX_EXPANSION bytes more")]
    BufferTooSmall,
}

/// Why a ROHC packet or a feedback element was discarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Error {
    /// It ends inside a field.
    #[error("the ROHC packet ends inside its header")]
    Truncated,
    /// A reserved bit is set, or a field has a value that its format forbids.
    #[error("the ROHC header is malformed")]
    Malformed,
    /// A segment, on a channel whose MRRU is zero.
    #[error("ROHC segmentation is not supported: set the compressor's MRRU to 0")]
    Segment,
    /// Its CID is above the channel's highest.
    #[error("the CID is above the channel's highest: give both ends the same CID settings")]
    BadCid,
    /// An IR of a profile that is unknown or not enabled.
    #[error("the ROHC profile is not enabled: give both ends the same profiles")]
    UnsupportedProfile,
    /// Its headers exceed [`MAX_HEADER_LEN`](super::MAX_HEADER_LEN), or nest more than 16 IP headers.
    #[error("the chain of headers is too long")]
    HeadersTooLong,
    /// Its CID has no context.
    #[error("the CID has no context")]
    NoContext,
    /// Its list of TCP options names one that the context lacks.
    #[error("the context lacks a TCP option that the packet relies on")]
    UnknownOption,
    /// Its CRC is too weak for a context that awaits repair.
    #[error("the context awaits repair")]
    DamagedContext,
    /// A CRC does not match.
    #[error("the ROHC CRC does not match")]
    BadCrc,
    /// It passes its CRC, but follows a long loss or was overtaken, and other evidence contradicts the restored header.
    #[error("the header cannot be confirmed after a long loss")]
    Unconfirmed,
    /// The restored packet would not fit the output, or an IP length field.
    #[error("the restored packet is too long")]
    TooLong,
}
