//! A bounded queue of packets from one thread to another, with no lock.
//!
//! Packets cross in chunks, because each item that moves between cores costs more than compressing a packet. One
//! single-producer ring carries full chunks, and a second brings them back. Each end reads the other's counters only
//! when it must, since every such read moves a cache line between cores.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use crossbeam::utils::CachePadded;
use rtrb::{Consumer, Producer, RingBuffer};
use slimwire_links::{prefetch, prefetch_for_writing};

use crate::batch::{BATCH, Batch, is_backlog};
use crate::doorbell::Doorbell;

/// In packets. The last chunk may exceed it.
const CAPACITY: usize = 2048;
/// A longer packet travels alone, and grows its chunk.
const CHUNK_BYTES: usize = 4096;
/// How many chunks a sender allocates when it has none to reuse.
const GROWTH: usize = 8;

/// Makes a mailbox, whose sender rings `doorbell` to wake the receiving thread.
pub(crate) fn mailbox<Label>(doorbell: Arc<Doorbell>) -> (Sender<Label>, Receiver<Label>) {
    let ((full_in, full_out), (empty_in, empty_out)) = (RingBuffer::new(CAPACITY), RingBuffer::new(CAPACITY));
    let depth = Arc::<Depth>::default();
    let sender = Sender {
        full: full_in,
        empty: empty_out,
        open: None,
        spare: Vec::new(),
        known_taken: 0,
        depth: depth.clone(),
        doorbell,
    };
    (sender, Receiver { full: full_out, empty: empty_in, depth })
}

/// Packets laid end to end.
struct Chunk<Label> {
    /// The labels of consecutive packets, each with the number of packets that have it.
    labels: Batch<(Label, u8)>,
    lengths: Batch<u32>,
    bytes: Vec<u8>,
}

impl<Label> Chunk<Label> {
    #[inline]
    fn has_room_for(&self, packet: &[u8]) -> bool {
        !self.lengths.is_full() && self.bytes.len() + packet.len() <= CHUNK_BYTES
    }

    /// The bytes that are worth prefetching.
    #[inline]
    fn usual_bytes(&self) -> &[u8] {
        &self.bytes[..self.bytes.len().min(CHUNK_BYTES)]
    }
}

/// How many packets wait in a mailbox. Each end writes one of the counts.
#[derive(Default)]
pub(crate) struct Depth {
    sent: CachePadded<AtomicUsize>,
    taken: CachePadded<AtomicUsize>,
}

impl Depth {
    pub(crate) fn get(&self) -> usize {
        // In this order, `sent` is never behind `taken`.
        let taken = self.taken.load(Acquire);
        self.sent.load(Acquire).wrapping_sub(taken)
    }
}

pub(crate) struct Sender<Label> {
    full: Producer<Box<Chunk<Label>>>,
    empty: Consumer<Box<Chunk<Label>>>,
    /// The chunk that is being filled. It holds at least one packet.
    open: Option<Box<Chunk<Label>>>,
    spare: Vec<Box<Chunk<Label>>>,
    /// How many packets the receiver had taken when we last looked.
    known_taken: usize,
    depth: Arc<Depth>,
    doorbell: Arc<Doorbell>,
}

impl<Label: Copy> Sender<Label> {
    /// Queues a copy of a packet, and says whether there was room. It may wait for the next [`flush`](Self::flush).
    #[inline]
    pub(crate) fn push(&mut self, label: Label, packet: &[u8]) -> bool {
        self.push_all(label, [packet]) == 0
    }

    /// Like [`push`](Self::push), for several packets with one label. It returns how many found no room.
    #[inline]
    pub(crate) fn push_all<'a>(&mut self, label: Label, packets: impl IntoIterator<Item = &'a [u8]>) -> u64 {
        let mut packets = packets.into_iter();
        let mut next = packets.next();
        while let Some(first) = next {
            let chunk = match &mut self.open {
                Some(chunk) if chunk.has_room_for(first) => chunk,
                _ => match self.open_chunk() {
                    Some(chunk) => chunk,
                    None => return 1 + packets.count() as u64,
                },
            };
            let mut count = 0;
            while let Some(packet) = next.filter(|packet| count == 0 || chunk.has_room_for(packet)) {
                chunk.lengths.push(packet.len() as u32);
                chunk.bytes.extend_from_slice(packet);
                (count, next) = (count + 1, packets.next());
            }
            chunk.labels.push((label, count));
        }
        0
    }

    #[inline]
    pub(crate) fn is_half_full(&mut self) -> bool {
        self.holds_at_least(CAPACITY / 2)
    }

    #[inline]
    fn holds_at_least(&mut self, packets: usize) -> bool {
        let sent = self.depth.sent.load(Acquire);
        if sent.wrapping_sub(self.known_taken) >= packets {
            self.known_taken = self.depth.taken.load(Acquire);
        }
        sent.wrapping_sub(self.known_taken) >= packets
    }

    /// Lets the receiver see every packet pushed so far.
    #[inline]
    pub(crate) fn flush(&mut self) {
        if let Some(chunk) = self.open.take() {
            let sent = &self.depth.sent;
            sent.store(sent.load(Acquire).wrapping_add(chunk.lengths.len()), Release);
            // A chunk is opened only while fewer packets wait than the ring has places, so this cannot fail.
            let _ = self.full.push(chunk);
            self.doorbell.ring();
            // The receiver's core has had the next chunk since we last wrote it.
            if let Some(next) = self.spare.last() {
                prefetch_for_writing(&next.lengths[..]);
                prefetch_for_writing(next.usual_bytes());
            }
        }
    }

    #[inline(never)]
    fn open_chunk(&mut self) -> Option<&mut Box<Chunk<Label>>> {
        self.flush();
        if self.holds_at_least(CAPACITY) {
            return None;
        }
        if self.spare.is_empty() {
            self.spare.extend(std::iter::from_fn(|| self.empty.pop().ok()));
        }
        if self.spare.is_empty() {
            let bytes = || Vec::with_capacity(CHUNK_BYTES);
            self.spare.resize_with(GROWTH, || {
                Box::new(Chunk { labels: Batch::new(), lengths: Batch::new(), bytes: bytes() })
            });
        }
        let chunk = self.open.insert(self.spare.pop()?);
        chunk.labels.clear();
        chunk.lengths.clear();
        chunk.bytes.clear();
        Some(chunk)
    }
}

pub(crate) struct Receiver<Label> {
    full: Consumer<Box<Chunk<Label>>>,
    empty: Producer<Box<Chunk<Label>>>,
    depth: Arc<Depth>,
}

impl<Label> Receiver<Label> {
    /// Moves up to a batch of packets into `mail`, which must be empty, and returns their number.
    #[inline]
    pub(crate) fn take(&mut self, mail: &mut Mail<Label>) -> usize {
        let mut count = 0;
        while self.full.peek().is_ok_and(|chunk| count + chunk.lengths.len() <= BATCH)
            && let Ok(chunk) = self.full.pop()
        {
            count += chunk.lengths.len();
            prefetch(&chunk.lengths[..]);
            prefetch(chunk.usual_bytes());
            mail.0.push(chunk);
        }
        if count > 0 {
            let taken = &self.depth.taken;
            taken.store(taken.load(Acquire).wrapping_add(count), Release);
        }
        count
    }

    /// Empties `mail`, and returns its memory to the sender.
    pub(crate) fn release(&mut self, mail: &mut Mail<Label>) {
        for chunk in mail.0.drain(..) {
            // If the ring is full, the sender has chunks enough, and this one is freed.
            let _ = self.empty.push(chunk);
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.full.is_empty()
    }

    pub(crate) fn has_backlog(&self) -> bool {
        !self.is_empty() && is_backlog(self.depth.get(), CAPACITY)
    }

    pub(crate) fn depth(&self) -> Arc<Depth> {
        self.depth.clone()
    }
}

/// The packets that have been taken from a mailbox, and not yet released.
pub(crate) struct Mail<Label>(Batch<Box<Chunk<Label>>>);

impl<Label> Default for Mail<Label> {
    fn default() -> Self {
        Self(Batch::new())
    }
}

impl<Label: Copy> Mail<Label> {
    #[inline(always)]
    pub(crate) fn for_each<'a>(&'a mut self, mut each: impl FnMut(Label, &'a mut [u8])) {
        for chunk in &mut self.0 {
            let (mut rest, mut lengths) = (&mut chunk.bytes[..], &chunk.lengths[..]);
            for &(label, count) in &chunk.labels {
                for &len in lengths.split_off(..count.into()).unwrap_or_default() {
                    each(label, rest.split_off_mut(..len as usize).unwrap_or_default());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use nix::poll::{PollFd, PollFlags, poll};

    use super::*;
    use crate::doorbell::Pollable;

    fn ends() -> (Sender<usize>, Receiver<usize>, Arc<Doorbell>) {
        let doorbell = Arc::new(Doorbell::new().unwrap());
        let (sender, receiver) = mailbox(doorbell.clone());
        (sender, receiver, doorbell)
    }

    fn take(receiver: &mut Receiver<usize>, each: impl FnMut(usize, &mut [u8])) -> usize {
        let mut mail = Mail::default();
        let count = receiver.take(&mut mail);
        mail.for_each(each);
        receiver.release(&mut mail);
        count
    }

    #[test]
    fn a_full_mailbox_refuses_packets_until_some_are_taken() {
        for (len, flush_every) in [(60, 1), (60, 64), (1500, 64)] {
            let (mut sender, mut receiver, _) = ends();
            let mut sent = 0;
            while sender.push(sent, &vec![0; len]) {
                sent += 1;
                if sent % flush_every == 0 {
                    sender.flush();
                }
            }
            assert_eq!((sent, receiver.depth().get(), receiver.has_backlog()), (CAPACITY, CAPACITY, true));
            assert_eq!(take(&mut receiver, |_, _| {}), BATCH);
            assert!(sender.push(0, &[]));
        }
    }

    #[test]
    fn a_short_queue_reuses_its_first_buffers() {
        let (mut sender, mut receiver, _) = ends();
        let mut buffers = HashSet::new();
        for number in 0..100 {
            sender.push(number, &[0; 60]);
            sender.flush();
            take(&mut receiver, |_, packet| _ = buffers.insert(packet.as_ptr()));
        }
        assert_eq!(buffers.len(), GROWTH);
    }

    #[test]
    fn packets_with_one_label_fill_chunks_until_the_mailbox_is_full() {
        let (mut sender, mut receiver, _) = ends();
        let packets: Vec<_> = (0..3000).map(|number| vec![number as u8; number % 200]).collect();
        let refused: u64 = (0..)
            .zip(packets.chunks(100))
            .map(|(label, run)| sender.push_all(label, run.iter().map(Vec::as_slice)))
            .sum();
        assert!(sender.is_half_full());
        let mut next = 0;
        let mut check = |label, bytes: &mut [u8]| {
            assert_eq!((label, &*bytes), (next / 100, &packets[next][..]));
            next += 1;
        };
        while take(&mut receiver, &mut check) > 0 {}
        assert!(next >= CAPACITY && next + refused as usize == packets.len() && !sender.is_half_full());
    }

    #[test]
    fn packets_of_any_length_reach_a_sleeping_thread_in_order() {
        const PACKETS: usize = 10_000;
        let packet = |number: usize| vec![number as u8; [0, 60, 60, 1500, 60, 9000, 60][number % 7]];
        let (mut sender, mut receiver, doorbell) = ends();
        let sending = std::thread::spawn(move || {
            let mut random = fastrand::Rng::with_seed(1);
            for number in 0..PACKETS {
                while !sender.push(number, &packet(number)) {
                    std::thread::yield_now();
                }
                if random.u8(..10) == 0 {
                    sender.flush();
                }
            }
            sender.flush();
        });
        let mut next = 0;
        while next < PACKETS {
            if doorbell.arm() && receiver.is_empty() {
                let woken = poll(&mut [PollFd::new(doorbell.fd(), PollFlags::POLLIN)], 60_000u16);
                assert_eq!(woken, Ok(1), "the wake-up for packet {next} was lost");
            }
            doorbell.disarm();
            take(&mut receiver, |label, bytes| {
                assert_eq!((label, &*bytes), (next, &packet(next)[..]));
                next += 1;
            });
        }
        sending.join().unwrap();
        assert_eq!(receiver.depth().get(), 0);
    }
}
