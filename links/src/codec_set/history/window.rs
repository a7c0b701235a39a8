//! The newest packets of a lane, within a limit on memory for the whole process.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use slimwire_codecs::Time;

/// All that is kept of a packet whose payload is of no use. It covers the headers.
pub(super) const HEAD_LEN: usize = 64;
/// With their indexes, this many windows take at most 512 MB. Lanes that find none free go without history.
const MAX_WINDOWS: usize = 1300;
const LAST_FEW: usize = 32;
static WINDOWS: AtomicUsize = AtomicUsize::new(0);

/// The right to keep a window.
pub(super) struct Permit(());

impl Permit {
    pub(super) fn new() -> Option<Self> {
        WINDOWS.fetch_update(Relaxed, Relaxed, |count| (count < MAX_WINDOWS).then_some(count + 1)).ok()?;
        Some(Self(()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        WINDOWS.fetch_sub(1, Relaxed);
    }
}

/// One packet in a window. Only an encoder uses the last three fields.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    /// Positions count all the bytes that the window has ever taken.
    pub(super) start: usize,
    pub(super) len: u16,
    pub(super) frame: u32,
    pub(super) sent: Time,
    pub(super) owner: u32,
    pub(super) is_acknowledged: bool,
}

/// When a window drops its oldest block.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) bytes: usize,
    pub(super) packets: usize,
    pub(super) frames: u32,
}

#[derive(Default)]
pub(super) struct Window {
    bytes: Vec<u8>,
    /// The position of the first of those bytes.
    start: usize,
    /// Oldest first.
    pub(super) entries: VecDeque<Entry>,
}

impl Window {
    /// The position of the next packet.
    #[inline]
    pub(super) fn end(&self) -> usize {
        self.start + self.bytes.len()
    }

    #[inline]
    pub(super) fn packet(&self, entry: &Entry) -> &[u8] {
        &self.bytes[entry.start - self.start..][..entry.len.into()]
    }

    /// Whether these bytes are held at a position.
    #[inline]
    pub(super) fn has<const N: usize>(&self, position: usize, bytes: &[u8; N]) -> bool {
        self.bytes.get(position.wrapping_sub(self.start)..).and_then(<[u8]>::first_chunk) == Some(bytes)
    }

    /// The entry that holds a position, with its index.
    #[inline]
    pub(super) fn entry_at(&self, position: usize) -> Option<(usize, &Entry)> {
        // Most copies come from the last few packets.
        let (older, newer) = self.entries.as_slices();
        let (skipped, entries) = if newer.first().is_some_and(|first| first.start <= position) {
            (older.len(), newer)
        } else {
            (0, older)
        };
        let last_few = entries.len().saturating_sub(LAST_FEW);
        let from = if entries.get(last_few)?.start <= position { last_few } else { 0 };
        let at = (from + entries[from..].partition_point(|entry| entry.start <= position)).checked_sub(1)?;
        Some((skipped + at, &entries[at]))
    }

    /// The indexes of the entries in the same block as this one.
    pub(super) fn block_around(&self, index: usize) -> Range<usize> {
        let is_in_block = |entry: &&Entry| entry.frame == self.entries[index].frame;
        let before = self.entries.range(..index).rev().take_while(is_in_block).count();
        index - before..index + self.entries.range(index..).take_while(is_in_block).count()
    }

    /// The indexes of a frame's entries, among the first `count`.
    pub(super) fn block(&self, frame: u32, count: usize) -> Range<usize> {
        let first_start = self.entries.get(count).map_or(usize::MAX, |entry| entry.start);
        let start = self.entries.partition_point(|entry| {
            entry.start < first_start && entry.frame.wrapping_sub(frame).cast_signed() < 0
        });
        start..start + self.entries.range(start..count).take_while(|entry| entry.frame == frame).count()
    }

    /// Adds a packet, unless it is empty. The entry's position and length are filled in.
    pub(super) fn push(&mut self, entry: Entry, packet: &[u8]) {
        if !packet.is_empty() {
            self.entries.push_back(Entry { start: self.end(), len: packet.len() as u16, ..entry });
            self.bytes.extend_from_slice(packet);
        }
    }

    /// Removes all but the first `count` entries.
    pub(super) fn truncate(&mut self, count: usize) {
        self.entries.get(count).inspect(|entry| self.bytes.truncate(entry.start - self.start));
        self.entries.truncate(count);
    }

    /// Drops whole blocks, oldest first, until the rest is within the limits as of this frame.
    pub(super) fn evict(&mut self, limits: Limits, frame: u32) {
        while let Some(&oldest) = self.entries.front()
            && (self.end() - oldest.start > limits.bytes
                || self.entries.len() > limits.packets
                || frame.wrapping_sub(oldest.frame) > limits.frames)
        {
            while self.entries.pop_front_if(|entry| entry.frame == oldest.frame).is_some() {}
        }
        let unused = self.entries.front().map_or(self.end(), |entry| entry.start) - self.start;
        if unused >= limits.bytes / 2 {
            self.bytes.drain(..unused);
            self.start += unused;
        }
    }
}
