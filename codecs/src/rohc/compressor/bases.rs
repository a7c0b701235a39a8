//! Which context a new TCP connection is replicated from (RFC 4164 §3.3.3.1).

use super::flows::Hasher;
use crate::rohc::tcp::Header;

const SLOTS: usize = 1024;

/// The most recently acknowledged CID for each hash of a pair of addresses. An entry may be stale, so check it before
/// use.
#[derive(Debug, Default)]
pub(super) struct Bases(Vec<Option<u16>>);

impl Bases {
    pub(super) fn get(&self, hasher: &Hasher, header: Header<'_>) -> Option<u16> {
        *self.0.get(slot(hasher, header))?
    }

    pub(super) fn set(&mut self, hasher: &Hasher, header: Header<'_>, cid: Option<u16>) {
        self.0.resize(SLOTS, None);
        self.0[slot(hasher, header)] = cid;
    }
}

fn slot(hasher: &Hasher, header: Header<'_>) -> usize {
    hasher.addresses(header.addresses()) as usize % SLOTS
}
