//! One link's latest counters, and how they have changed.

use std::time::Instant;

use slimwire_dataplane::{LinkStatus, Totals};

use crate::view::usage::Volumes;

pub(crate) struct Reading {
    pub(crate) status: LinkStatus,
}

impl Reading {
    /// The reading of a link before it had counted anything.
    pub(super) fn new(link: &LinkStatus, _now: Instant) -> Self {
        Self { status: LinkStatus { totals: Totals::default(), ..link.clone() } }
    }

    /// Takes a new sample, and returns the traffic since the last.
    pub(super) fn update(&mut self, link: LinkStatus, _now: Instant) -> Volumes {
        let added = Volumes::of(&link.totals).since(Volumes::of(&self.status.totals));
        self.status = link;
        added
    }
}
