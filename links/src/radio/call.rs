//! What every stage of the packet path is given.

use slimwire_codecs::Time;

use crate::{DropReason, Event, Output};

/// The time and the output of the call that is being served.
pub(super) struct Call<'a> {
    pub now: Time,
    pub out: &'a mut dyn Output,
}

impl Call<'_> {
    pub(super) fn dropped(&self, reason: impl Into<DropReason>) {
        self.out.counters().dropped(reason);
    }

    pub(super) fn count(&self, event: Event) {
        self.out.counters().event(event, 1);
    }
}
