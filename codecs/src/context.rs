use crate::Time;
use crate::packet::Flow;

/// What a compressor or decompressor tells an operator about one of its contexts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ContextInfo {
    /// The CID, slot or other number that the protocol gives it.
    pub id: u32,
    /// What compresses it, such as the ROHC profile `rtp`.
    pub method: &'static str,
    /// Its state in the protocol's own terms, in snake case.
    pub state: &'static str,
    /// The flow that it serves, if it serves just one.
    pub flow: Option<Flow>,
    /// Packets that used it.
    pub packets: u64,
    /// Plain bytes minus compressed bytes. It is negative until a new context has made up for its IRs.
    pub bytes_saved: i64,
    /// When it was made.
    pub created: Time,
    /// When it last carried a packet.
    pub last_used: Time,
}
