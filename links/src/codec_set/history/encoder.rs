//! Finds the parts of a packet that the far end already holds.

use std::collections::VecDeque;

use super::tokens::{MAX_TOKEN_LEN, MAX_VARINT, MIN_CONTINUED, MIN_REFERENCED, Reference, Token};
use super::window::Window;
use super::{MAX_GROWTH, ack};

const BUCKET_BITS: u32 = 11;
/// How many earlier places with the same hash are compared, newest first.
const WAYS: usize = 4;
/// The index is of strings of this many bytes.
const KEY_LEN: usize = 4;
/// What a reference usually adds to its token.
const REFERENCE_COST: usize = 3;
/// A continued copy this long is taken without a search.
const GOOD_ENOUGH: usize = 10;
/// DEFLATE will follow on an input this long, and does better than a short copy.
const LONG_INPUT: usize = 256;
const MIN_REFERENCED_IF_LONG: usize = 12;

/// One packet in the history.
#[derive(Clone, Copy)]
struct Entry {
    frame: u32,
    /// The positions of its block's start, and of its own start and end.
    block: usize,
    start: usize,
    end: usize,
    owner: u32,
    is_acknowledged: bool,
}

/// A copy: `len` bytes from position `from`, in an entry.
#[derive(Clone, Copy)]
struct Source {
    entry: Entry,
    from: usize,
    len: usize,
}

pub(crate) struct Encoder {
    window: Window,
    entries: VecDeque<Entry>,
    /// The low bits of positions. A packet is indexed once, when it is acknowledged.
    index: Box<[[u32; WAYS]; 1 << BUCKET_BITS]>,
    output: Vec<u8>,
}

impl Encoder {
    /// An encoder that refers to the last `size` bytes, unless the process has used up its memory for history.
    pub(crate) fn new(size: usize) -> Option<Self> {
        let (window, index) = (Window::new(size)?, Box::new([[0; WAYS]; 1 << BUCKET_BITS]));
        Some(Self { window, entries: VecDeque::new(), index, output: Vec::new() })
    }

    /// Encodes a packet for the frame with this number. It refers only to packets that had the same `owner`.
    pub(crate) fn encode(&mut self, frame: u32, owner: u32, input: &[u8]) -> &[u8] {
        let mut output = std::mem::take(&mut self.output);
        output.clear();
        output.reserve(input.len() + MAX_TOKEN_LEN);
        let shortest = if input.len() < LONG_INPUT { MIN_REFERENCED } else { MIN_REFERENCED_IF_LONG };
        // The last copy's entry, and the position in the history that is aligned with the input's start.
        let mut aligned: Option<(Entry, usize)> = None;
        let (mut written, mut at) = (0, 0);
        while at < input.len() {
            let continued = aligned
                .map_or(0, |(entry, origin)| self.common_len(origin.wrapping_add(at), entry, &input[at..]));
            let found =
                (continued < GOOD_ENOUGH).then(|| self.search(frame, owner, input, [written, at])).flatten();
            let (mut reference, mut len) = (None, continued);
            match found {
                Some((source, start))
                    if source.len >= shortest && source.len > continued + REFERENCE_COST =>
                {
                    let offset = Some(source.from - source.entry.block).filter(|&offset| offset != start);
                    reference = Some(Reference {
                        frames_back: frame.wrapping_sub(source.entry.frame) as usize,
                        offset,
                    });
                    (aligned, at, len) =
                        (Some((source.entry, source.from.wrapping_sub(start))), start, source.len);
                }
                _ if continued >= MIN_CONTINUED => {}
                _ => {
                    at += 1;
                    continue;
                }
            }
            Token { literals: &input[written..at], reference, len }.write(&mut output);
            at += len;
            written = at;
        }
        if written < input.len() {
            Token { literals: &input[written..], reference: None, len: 0 }.write(&mut output);
        }
        if output.len() > input.len() + MAX_GROWTH {
            output.clear();
            Token { literals: input, reference: None, len: 0 }.write(&mut output);
        }
        self.output = output;
        &self.output
    }

    /// Adds a packet that has gone into the frame with this number.
    pub(crate) fn add(&mut self, frame: u32, owner: u32, input: &[u8]) {
        let start = self.window.range().end;
        let block = self.entries.back().filter(|last| last.frame == frame).map_or(start, |last| last.block);
        self.window.push(input);
        self.entries.push_back(Entry {
            frame,
            block,
            start,
            end: start + input.len(),
            owner,
            is_acknowledged: false,
        });
        // The newest entry stays, since the next may share its block.
        while self.entries.len() > 1 && self.entries[0].block < self.window.range().start {
            self.entries.pop_front();
        }
    }

    /// Takes the far end's acknowledgement. `next` is the number of our next frame.
    pub(crate) fn acknowledge(&mut self, ack: &[u8], next: u32) {
        for run in ack::read(ack, next) {
            let age = |entry: &Entry| next.wrapping_sub(entry.frame) as usize;
            let [oldest, end] = [*run.end() + 1, *run.start()]
                .map(|limit| self.entries.partition_point(|it| age(it) >= limit));
            // Runs are repeated, so most of this one has usually been seen.
            let known = self.entries.range(oldest..end).rposition(|entry| entry.is_acknowledged);
            for at in oldest + known.map_or(0, |known| known + 1)..end {
                self.entries[at].is_acknowledged = true;
                self.add_to_index(self.entries[at]);
            }
        }
    }

    fn add_to_index(&mut self, entry: Entry) {
        if entry.block < self.window.range().start {
            return;
        }
        let bytes = &self.window.from(entry.start)[..entry.end - entry.start];
        for (position, key) in (entry.start..).zip(bytes.array_windows()) {
            let bucket = &mut self.index[hash(key, entry.owner)];
            *bucket = [position as u32, bucket[0], bucket[1], bucket[2]];
        }
    }

    /// The longest copy that covers `input[at]`, and where in the input it starts, which is not before `written`.
    #[inline]
    fn search(
        &self,
        frame: u32,
        owner: u32,
        input: &[u8],
        [written, at]: [usize; 2],
    ) -> Option<(Source, usize)> {
        let (key, window) = (input[at..].first_chunk::<KEY_LEN>()?, self.window.range());
        let (mut best, mut longest) = (None, KEY_LEN - 1);
        for low_bits in self.index[hash(key, owner)] {
            let from = window.end.wrapping_sub((window.end as u32).wrapping_sub(low_bits) as usize);
            // A candidate is measured within its own packet only. Otherwise the choice would depend on the next
            // packet in the window, which may be another owner's.
            if window.contains(&from)
                && self.window.from(from).starts_with(key)
                && let Some(&entry) =
                    self.entries.get(self.entries.partition_point(|entry| entry.end <= from))
                && entry.is_acknowledged
                && entry.owner == owner
                && (window.start <= entry.block && entry.start <= from)
                && frame.wrapping_sub(entry.frame) as usize <= MAX_VARINT >> 1
                && let len = self.common_len(from, entry, &input[at..])
                && len > longest
            {
                (best, longest) = (Some((entry, from)), len);
            }
        }
        let (entry, from) = best?;
        let before = self.window.from(entry.start)[..from - entry.start].iter().rev();
        let back = before.zip(input[written..at].iter().rev()).take_while(|(held, new)| held == new).count();
        Some((Source { entry, from: from - back, len: back + longest }, at - back))
    }

    #[inline]
    fn common_len(&self, from: usize, entry: Entry, input: &[u8]) -> usize {
        if from < entry.end { common_prefix(&self.window.from(from)[..entry.end - from], input) } else { 0 }
    }
}

#[inline]
fn hash(key: &[u8; KEY_LEN], owner: u32) -> usize {
    ((u32::from_le_bytes(*key) ^ owner).wrapping_mul(0x9e37_79b1) >> (u32::BITS - BUCKET_BITS)) as usize
}

#[inline]
fn common_prefix(held: &[u8], new: &[u8]) -> usize {
    let mut len = 0;
    for (held, new) in held.as_chunks().0.iter().zip(new.as_chunks().0) {
        match u64::from_le_bytes(*held) ^ u64::from_le_bytes(*new) {
            0 => len += 8,
            difference => return len + difference.trailing_zeros() as usize / 8,
        }
    }
    len + held[len..].iter().zip(&new[len..]).take_while(|(held, new)| held == new).count()
}
