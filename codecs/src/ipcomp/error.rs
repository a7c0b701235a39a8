/// A setting that IPComp cannot work with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SettingError {
    /// The index belongs to another algorithm, or is reserved.
    #[error("CPI {0} does not stand for DEFLATE: use 2, or 256 to 65535")]
    Cpi(u16),
    /// There is no such level.
    #[error("there is no DEFLATE level {0}: use 0 (fastest) to 12 (smallest)")]
    Level(u8),
    /// One end of a tunnel is IPv4 and the other IPv6.
    #[error("both ends of a tunnel must have the same IP version")]
    MixedVersions,
}

/// Why a packet was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Error {
    /// The result does not fit the output buffer, or an IP packet.
    #[error("the packet is too big")]
    TooBig,
    /// An IP or IPComp header is cut short, or has a wrong length or checksum.
    #[error("a header is damaged")]
    BadHeader,
    /// A tunnelled packet belongs to another association.
    #[error("the CPI is unknown: the sender's outgoing CPI must be the receiver's incoming one")]
    UnknownCpi,
    /// The payload is not a whole DEFLATE stream.
    #[error("the DEFLATE stream is damaged or cut short")]
    BadDeflate,
    /// What came through a tunnel is not an IP packet.
    #[error("the packet is not tunnelled: give both ends the same mode")]
    NotTunnelled,
    /// A plain packet is already IPComp with this association's CPI, so the far end would inflate it.
    #[error("the packet is already IPComp with the same CPI: use another CPI, or a tunnel")]
    AlreadyCompressed,
    /// A fragment overlaps another, or disagrees with the others about the datagram's length.
    #[error("the fragment does not fit its datagram")]
    BadFragment,
}
