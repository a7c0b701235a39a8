use std::time::Duration;

use super::observe::Step;
use super::replicate::Base;
use crate::rohc::window::{Refresh, WindowPosition};

/// A silence that may have been a retransmission timeout, which lasts at least 200 ms.
pub(crate) const STALL: Duration = Duration::from_millis(150);

/// What the framework knows about the packet that is to be sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PacketInfo {
    pub position: WindowPosition,
    pub refresh: Refresh,
    /// It is certain to share a frame with the flow's last packet, which is then the only possible reference.
    pub follows: bool,
    /// The flow has been silent for longer than [`STALL`].
    pub has_stalled: bool,
    /// The channel omits correct checksums, and this packet's is the one that the decompressor would compute.
    pub may_omit_checksum: bool,
    /// A context that an IR may be replicated from.
    pub base: Option<Base>,
}

impl PacketInfo {
    /// The refresh that this packet must carry, given that `earlier` was required of the flow's last packet.
    #[inline(always)]
    pub(crate) fn refresh_after(&self, earlier: Refresh, step: &Step<'_>) -> Refresh {
        match self.refresh {
            refresh if self.follows && refresh == earlier => Refresh::Nothing,
            // TCP may have stalled because the context is damaged, and each further retransmission would wait twice as
            // long.
            _ if self.has_stalled && step.is_repetition() => Refresh::Ir,
            refresh => refresh,
        }
    }
}
