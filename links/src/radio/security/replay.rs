//! Replay protection: the frame counters that each neighbour has used with each key.

use std::collections::BTreeMap;

use super::frame::Authenticated;
use crate::DropReason;

/// An entry is made only for a frame with a valid MIC, and never expires.
const MAX_ENTRIES: usize = 1 << 17;

/// A sender's extended address, and the check value of a key.
pub(crate) type SenderAndKey = (u64, u64);

#[derive(Default)]
pub(crate) struct ReplayTable(BTreeMap<SenderAndKey, Window>);

/// A sliding window, since the frames of one node may arrive out of order through different radios.
#[derive(Clone, Copy)]
struct Window {
    highest: u32,
    /// Bit `n` is set if the counter `highest - n` has been used.
    used: u32,
}

impl ReplayTable {
    /// Records a frame's counter, unless it has been used or is too old to tell.
    pub(super) fn admit(&mut self, frame: Authenticated) -> Result<(), DropReason> {
        let (key, counter) = ((frame.sender, frame.key), frame.frame_counter);
        if self.0.len() >= MAX_ENTRIES && !self.0.contains_key(&key) {
            return Err(DropReason::NodeTableFull);
        }
        let window = self.0.entry(key).or_insert(Window { highest: counter, used: 0 });
        if counter > window.highest {
            *window = Window { highest: counter, used: window.used.unbounded_shl(counter - window.highest) };
        }
        let bit = 1_u32.unbounded_shl(window.highest - counter) & !window.used;
        window.used |= bit;
        if bit == 0 { Err(DropReason::ReplayedFrame) } else { Ok(()) }
    }

    /// Returns whether the sender was known.
    pub(crate) fn forget(&mut self, sender: u64) -> bool {
        self.0.extract_if((sender, 0)..=(sender, u64::MAX), |_, _| true).count() > 0
    }

    /// Removes the entries of retired keys, but only when room is short, since a key may be put back.
    pub(super) fn make_room(&mut self, is_in_use: impl Fn(u64) -> bool) {
        if self.0.len() > MAX_ENTRIES / 2 {
            self.0.retain(|&(_, key), _| is_in_use(key));
        }
    }

    /// The highest counter of each entry.
    pub(crate) fn starting_at(&self, first: SenderAndKey) -> impl Iterator<Item = (SenderAndKey, u32)> {
        self.0.range(first..).map(|(&key, window)| (key, window.highest))
    }

    pub(crate) fn restore(&mut self, key: SenderAndKey, highest: u32) {
        if self.0.len() < MAX_ENTRIES {
            self.0.insert(key, Window { highest, used: u32::MAX });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::radio::Level;

    #[test]
    fn each_counter_is_admitted_once_and_only_within_the_window() {
        let mut table = ReplayTable::default();
        let mut admit = |(sender, frame_counter)| {
            table.admit(Authenticated { sender, frame_counter, level: Level::EncMic32, key: 1 }).is_ok()
        };
        let frames = [(1, 0), (1, 0), (2, 0), (1, 40), (1, 9), (1, 9), (1, 8), (1, u32::MAX), (1, 41)];
        assert_eq!(frames.map(&mut admit), [true, false, true, true, true, false, false, true, false]);
    }
}
