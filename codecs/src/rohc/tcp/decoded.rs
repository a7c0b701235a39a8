//! The intermediate and final results of decoding a packet.

use super::formats::Place;
use super::header::{Control, Header};
use super::options::{List, SentList};
use crate::rohc::crc::HeaderCrc;
use crate::rohc::headers::Network;

/// A packet that was restored and verified at the start of the caller's buffer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Decoded {
    pub len: usize,
    pub header_len: usize,
    pub network: Network,
    pub list: List,
    pub control: Control,
    /// Of a CO packet.
    pub crc: Option<HeaderCrc>,
}

impl Decoded {
    #[inline]
    pub(crate) fn header<'a>(&self, packet: &'a [u8]) -> Header<'a> {
        Header::new(self.network, self.list, &packet[..self.header_len])
    }
}

/// What a base header leaves to be done once it has been read.
#[derive(Clone, Copy, Debug)]
pub(super) struct BaseHeader<'a> {
    pub crc: HeaderCrc,
    pub list: Option<SentList<'a>>,
    pub has_outer_ttls: bool,
    /// The field's position, and the base header. It is decoded last, because the payload's length scales it.
    pub scaled_sequence: Option<(Place, u64)>,
}
