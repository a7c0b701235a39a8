use super::changes::Changes;
use super::counters::Spreads;
use super::header::{Control, Header};
use super::options::TimestampForm;
use crate::rohc::headers::extension::Reach;

/// A header to send, and how it differs from the references that the decompressor may hold.
#[derive(Clone, Copy, Debug)]
pub(super) struct Plan<'a> {
    pub header: Header<'a>,
    pub control: &'a Control,
    pub changes: &'a Changes,
    pub payload_len: u32,
    pub reach: Reach,
    pub counters: Spreads,
    pub timestamp_forms: [TimestampForm; 2],
}
