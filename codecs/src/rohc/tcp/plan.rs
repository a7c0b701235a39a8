use super::changes::Changes;
use super::header::{Control, Header};
use super::options::TimestampForm;
use crate::rohc::headers::extension::Reach;
use crate::rohc::lsb::Spread;

/// A header to send, and how it differs from the references that the decompressor may hold.
#[derive(Debug)]
pub(super) struct Plan<'a> {
    pub header: Header<'a>,
    pub control: &'a Control,
    pub changes: &'a Changes,
    pub payload_len: u32,
    pub reach: Reach,
    pub sequence: Spread,
    pub ack: Spread,
    pub window: Spread,
    pub id_offset: u16,
    /// The spread of the IP-ID's offset. It is zero unless the IP-ID is sequential.
    pub id: Spread,
    pub timestamp_forms: [TimestampForm; 2],
}
