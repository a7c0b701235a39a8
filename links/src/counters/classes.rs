//! What a lane's queue counts for each traffic class.

use std::time::Duration;

use super::Counter;

#[derive(Debug, Default)]
pub struct ClassCounters {
    packets: Counter,
    delay_micros: Counter,
    pub(crate) drops: Counter,
    pub(crate) marks: Counter,
}

/// The sum of a link's [`ClassCounters`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClassTotals {
    /// Packets that waited in the queue and were then sent.
    pub packets: u64,
    /// The sum of their waiting times.
    pub delay: Duration,
    pub drops: u64,
    /// Packets that were marked Congestion Experienced in place of a drop.
    pub marks: u64,
}

impl ClassCounters {
    pub(crate) fn dequeued(&self, delay: Duration) {
        self.packets.add(1);
        self.delay_micros.add(delay.as_micros() as u64);
    }

    pub(super) fn add_to(&self, totals: &mut ClassTotals) {
        totals.packets += self.packets.get();
        totals.delay += Duration::from_micros(self.delay_micros.get());
        totals.drops += self.drops.get();
        totals.marks += self.marks.get();
    }
}
