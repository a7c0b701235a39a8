/// Why a frame or a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs)] // Each has its message.
pub enum Error {
    #[error("the frame ends within a header")]
    Truncated,
    #[error("the datagram is not ZEP version 1 or 2")]
    NotZep,
    #[error("the frame check sequence is wrong")]
    BadFcs,
    #[error("the frame is a beacon, an acknowledgement or a MAC command")]
    NotData,
    #[error("the frame uses 802.15.4 security, and was not decrypted first")]
    SecuredFrameUnsupported,
    #[error("the frame lacks a source or a destination address")]
    NoMacAddress,
    #[error("the payload is not 6LoWPAN, or uses a dispatch other than IPHC and plain IPv6")]
    UnknownDispatch,
    #[error("a header uses a reserved mode")]
    ReservedMode,
    #[error("an address is compressed with a context that is not configured")]
    UnknownContext,
    #[error("a compressed extension header cannot be restored")]
    BadExtensionHeader,
    #[error("the UDP checksum was elided, and nothing is known to protect the datagram in its place")]
    ElidedChecksum,
    #[error("the UDP checksum is wrong, so eliding it would hide the damage")]
    BadUdpChecksum,
    #[error("a fragment does not fit its datagram")]
    BadFragment,
    #[error("fragments overlapped and disagreed")]
    FragmentOverlap,
    #[error("a datagram's fragments did not all arrive in time")]
    UnfinishedDatagram,
    #[error("an unfinished datagram was evicted for a newer one")]
    ReassemblyFull,
    #[error("6LoWPAN carries only IPv6")]
    NotIpv6,
    #[error("the packet is longer than 2,047 bytes, or than the buffer for it")]
    TooBig,
}
