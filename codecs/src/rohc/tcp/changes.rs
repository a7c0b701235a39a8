//! The ways in which a header can differ from the previous one that must be sent explicitly.

use super::options::{self, FIRST_GENERIC, INDEXES, Options, SACK, TIMESTAMP};
use crate::rohc::window::Pending;

/// The table's item at this index is new, so a list must carry it.
#[derive(Clone, Copy, Debug)]
pub struct Item(pub u8);

/// The option at this index has new contents, which its irregular item can carry.
#[derive(Clone, Copy, Debug)]
pub struct Content(pub u8);

#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// The flow is new. This is not a change, but it is repeated for as long as one.
    Start = 2 * INDEXES as isize,
    /// A wrong checksum ended the omission of checksums. No header carries this: it only delays the next attempt.
    ChecksumHoldOff,
    /// The payload's length, or the sequence number's residue.
    SequenceScale,
    /// The stride or the residue of the acknowledgement number.
    AckScale,
    /// Any of the bits that `ecn_used` puts in the irregular chain.
    EcnBits,
    EcnUsed,
    List,
    Dscp,
    Ttl,
    DontFragment,
    /// The ACK or URG flag. The short formats imply both, but librohc takes them from the reference.
    Flags,
    IdBehavior,
    AckStride,
    UrgentPointer,
    OuterTtl,
    /// A field that only a dynamic chain carries.
    DynamicChain,
}

impl Change {
    /// No `seq_*` or `rnd_*` format carries this change, or those after it.
    pub const FIRST_COMMON: Self = Self::Dscp;
}

impl From<Item> for usize {
    #[inline]
    fn from(Item(index): Item) -> Self {
        (index % INDEXES).into()
    }
}

impl From<Content> for usize {
    #[inline]
    fn from(Content(index): Content) -> Self {
        (INDEXES + index % INDEXES).into()
    }
}

impl From<Change> for usize {
    #[inline]
    fn from(change: Change) -> Self {
        change as usize
    }
}

pub(super) type Changes = Pending<48>;

/// The changes that need no more than the shortest formats and the irregular chain.
pub(super) const ROUTINE: Changes = Changes::of(&[
    Change::ChecksumHoldOff as usize,
    Change::SequenceScale as usize,
    Change::AckScale as usize,
    (INDEXES + SACK) as usize,
]);

/// The changes that one packet makes.
#[derive(Clone, Copy, Debug)]
pub(super) struct NewChanges {
    pub changes: Changes,
    repetitions: u8,
}

impl NewChanges {
    #[inline]
    pub(super) fn new(repetitions: u8) -> Self {
        Self { changes: Changes::default(), repetitions }
    }

    #[inline]
    pub(super) fn note(&mut self, change: impl Into<usize>, has_happened: bool) {
        if has_happened {
            self.changes.start(change, self.repetitions);
        }
    }

    /// An item that was absent from a header is sent again, since the frames that last held it may all be lost.
    #[inline]
    pub(super) fn note_options(&mut self, old: Options<'_>, new: Options<'_>) {
        if old.list == new.list && new.are_usual() {
            return;
        }
        self.note(Change::List, old.list != new.list);
        for (index, item) in new.items() {
            match (index, old.get(index)) {
                (TIMESTAMP, Some(_)) => {}
                (_, Some(old)) if old == item => {}
                (SACK, Some(_)) => self.note(Content(index), true),
                (FIRST_GENERIC.., Some(old)) if old[..options::LEAD_LEN] == item[..options::LEAD_LEN] => {
                    self.note(Content(index), true)
                }
                _ => {
                    self.note(Item(index), true);
                    self.note(Change::List, true);
                }
            }
        }
    }
}
