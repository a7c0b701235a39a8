use std::time::Duration;

use super::observe::Step;
use super::replicate::Base;
use crate::rohc::window::{Demand, Turn};

/// A silence that may have been a retransmission timeout, which lasts at least 200 ms.
pub(crate) const STALL: Duration = Duration::from_millis(150);

/// What the framework knows of the packet that is to be sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Occasion {
    pub turn: Turn,
    pub demand: Demand,
    /// It is sure to share a frame with the flow's last packet, which is then the only possible reference.
    pub follows: bool,
    /// The flow has been silent for longer than [`STALL`].
    pub has_stalled: bool,
    /// The channel omits correct checksums, and this packet's is the one that the decompressor would compute.
    pub may_omit_checksum: bool,
    /// A context that an IR may be replicated from.
    pub base: Option<Base>,
}

impl Occasion {
    /// How much of the context this packet must carry, if `earlier` was asked of the flow's last.
    #[inline(always)]
    pub(crate) fn demand_after(&self, earlier: Demand, step: &Step<'_>) -> Demand {
        match self.demand {
            demand if self.follows && demand == earlier => Demand::Nothing,
            // TCP may have stalled because the context is dead, and each further try would wait twice as long.
            _ if self.has_stalled && step.is_repetition() => Demand::Ir,
            demand => demand,
        }
    }
}
