use crate::rohc::window::Pending;

/// A way in which a header is not what its reference predicts.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// A wrong checksum ended the omission of checksums. No header carries this: it only delays the next attempt.
    ChecksumHoldOff,
    IdOffset,
    /// The timestamp did not follow the sequence number.
    Timestamp,
    Tos,
    Ttl,
    DontFragment,
    IdBehavior,
    /// The TOS or TTL of an outer header.
    OuterIp,
    Coverage,
    PayloadType,
    RtpFlags,
    Csrcs,
    Stride,
    /// The timestamp cannot be scaled.
    Residue,
    /// A field that only a dynamic chain carries.
    DynamicChain,
}

impl Change {
    /// No `pt_*` format carries this change, or those after it.
    pub const FIRST_COMMON: Self = Self::Tos;
}

impl From<Change> for usize {
    #[inline]
    fn from(change: Change) -> Self {
        change as usize
    }
}

pub(super) type Changes = Pending<16>;
