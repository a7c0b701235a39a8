use serde::{Deserialize, Serialize};

use super::delays::Percentiles;

/// What became of the packets that were sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// Packets sent.
    pub sent: u64,
    /// Those that arrived intact, each counted once.
    pub arrived: u64,
    /// Those that have not arrived.
    pub lost: u64,
    /// Arrivals that match no packet that was sent.
    pub wrong: u64,
    /// Further copies of a packet that had arrived.
    pub repeated: u64,
    /// Packets that arrived after a later one of their flow.
    pub reordered: u64,
    /// How long the intact ones took, if there were any.
    pub delay_us: Option<Percentiles>,
}

impl Report {
    /// Whether every packet arrived once, intact and in order.
    pub fn is_flawless(&self) -> bool {
        self.lost + self.wrong + self.repeated + self.reordered == 0
    }
}
