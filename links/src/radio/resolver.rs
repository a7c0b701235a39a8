//! The addresses that are being resolved, and the packets that wait for them.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use slimwire_codecs::Time;

use super::call::Call;
use crate::DropReason;

#[derive(Default)]
pub(super) struct Resolver {
    pub pending: BTreeMap<Ipv6Addr, Pending>,
    /// When the rate limit's token bucket is full again.
    pub bucket_full_at: Time,
}

/// An address that is being resolved.
pub(super) struct Pending {
    pub held: Vec<Vec<u8>>,
    pub attempts: u8,
    pub due: Time,
}

impl Resolver {
    pub(super) fn close(&mut self, call: &Call) {
        let pending = std::mem::take(&mut self.pending);
        pending.values().flat_map(|pending| &pending.held).for_each(|_| call.dropped(DropReason::LinkDown));
    }

    pub(super) fn deadline(&self) -> Time {
        self.pending.values().map(|pending| pending.due).min().unwrap_or(Time::NEVER)
    }
}
