//! A bounded lock-free queue of packets between threads, whose reader can sleep.
//!
//! Packets travel in parcels, since each item that crosses between cores costs more than compressing a packet.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;

use crate::doorbell::Doorbell;
use crate::port::{BATCH, Pollable, is_backlog};

/// In packets. The last parcel may pass it.
const CAPACITY: usize = 2048;
const PARCEL_PACKETS: usize = 32;
/// A longer packet grows its parcel, once.
const PARCEL_BYTES: usize = 2048;

/// Packets laid end to end.
struct Parcel<Label> {
    /// Each packet's label and length.
    index: Vec<(Label, u32)>,
    bytes: Vec<u8>,
}

/// The parcel that a writer is filling for one mailbox, if any.
pub(crate) struct Draft<Label>(Option<Parcel<Label>>);

impl<Label> Default for Draft<Label> {
    fn default() -> Self {
        Self(None)
    }
}

/// The parcels that a reader has taken from one mailbox.
pub(crate) struct Batch<Label>(Vec<Parcel<Label>>);

impl<Label> Default for Batch<Label> {
    fn default() -> Self {
        Self(Vec::with_capacity(BATCH))
    }
}

impl<Label: Copy> Batch<Label> {
    #[inline]
    pub(crate) fn for_each(&mut self, mut each: impl FnMut(Label, &mut [u8])) {
        for Parcel { index, bytes } in &mut self.0 {
            let mut rest = &mut bytes[..];
            for &(label, len) in &*index {
                each(label, rest.split_off_mut(..len as usize).unwrap_or_default());
            }
        }
    }
}

/// Packets, each with a label. Parcels go round, so nothing is allocated.
pub(crate) struct Mailbox<Label> {
    full: ArrayQueue<Parcel<Label>>,
    empty: ArrayQueue<Parcel<Label>>,
    /// The packets in `full`.
    len: CachePadded<AtomicUsize>,
    pub(crate) doorbell: Doorbell,
}

impl<Label> Mailbox<Label> {
    pub(crate) fn new() -> io::Result<Self> {
        let empty = ArrayQueue::new(CAPACITY);
        let parcel =
            || Parcel { index: Vec::with_capacity(PARCEL_PACKETS), bytes: Vec::with_capacity(PARCEL_BYTES) };
        while empty.push(parcel()).is_ok() {}
        Ok(Self {
            full: ArrayQueue::new(CAPACITY),
            empty,
            len: Default::default(),
            doorbell: Doorbell::new()?,
        })
    }

    /// Queues a copy of a lone packet, and says whether there was room. Ring the doorbell after a batch.
    pub(crate) fn put(&self, label: Label, packet: &[u8]) -> bool {
        let mut draft = Draft::default();
        let has_room = self.add(&mut draft, label, packet);
        self.seal(&mut draft);
        has_room
    }

    /// Adds a copy of `packet` to a draft, which must be [sent](Self::send), and says whether there was room.
    #[inline]
    pub(crate) fn add(&self, draft: &mut Draft<Label>, label: Label, packet: &[u8]) -> bool {
        let has_room = |parcel: &Parcel<Label>| {
            parcel.index.len() < PARCEL_PACKETS && parcel.bytes.len() + packet.len() <= PARCEL_BYTES
        };
        if !draft.0.as_ref().is_some_and(has_room) {
            self.seal(draft);
            draft.0 = if self.len() < CAPACITY { self.empty.pop() } else { None };
        }
        let Some(parcel) = &mut draft.0 else { return false };
        parcel.index.push((label, packet.len() as u32));
        parcel.bytes.extend_from_slice(packet);
        true
    }

    /// Ends a writer's batch.
    pub(crate) fn send(&self, draft: &mut Draft<Label>) {
        self.seal(draft);
        self.doorbell.ring();
    }

    fn seal(&self, draft: &mut Draft<Label>) {
        if let Some(parcel) = draft.0.take() {
            self.len.fetch_add(parcel.index.len(), Relaxed);
            // There are as many places as parcels.
            let _ = self.full.push(parcel);
        }
    }

    /// Replaces a batch with the next, and returns the number of its packets.
    pub(crate) fn refill(&self, batch: &mut Batch<Label>) -> usize {
        self.give_back(batch);
        let mut count = 0;
        while count < BATCH
            && let Some(parcel) = self.full.pop()
        {
            count += parcel.index.len();
            batch.0.push(parcel);
        }
        if count > 0 {
            self.len.fetch_sub(count, Relaxed);
        }
        count
    }

    pub(crate) fn give_back(&self, batch: &mut Batch<Label>) {
        for mut parcel in batch.0.drain(..) {
            parcel.index.clear();
            parcel.bytes.clear();
            let _ = self.empty.push(parcel);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    pub(crate) fn has_backlog(&self) -> bool {
        is_backlog(self.len(), CAPACITY)
    }
}

impl<Label> Pollable for Mailbox<Label> {
    fn fd(&self) -> BorrowedFd<'_> {
        self.doorbell.fd()
    }

    fn arm(&self) -> bool {
        self.doorbell.arm() && self.full.is_empty()
    }

    fn disarm(&self) {
        self.doorbell.disarm();
    }
}
