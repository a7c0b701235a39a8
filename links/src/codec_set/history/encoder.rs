//! Encodes packets, and follows which of them the far end holds.

use std::time::Duration;

use slimwire_codecs::Time;

use super::ACK_DELAY;
use super::ack::{self, Ack};
use super::g711::{self, Law};
use super::index::Index;
use super::parser::{Indexes, Parser, Scope};
use super::range_coder::Writer;
use super::syntax::{Header, Kept, MAX_FRAMES_BACK, Trailer};
use super::window::{Entry, HEAD_LEN, Limits, Permit, Window};
use crate::codec_set::Form;

pub(super) const MAX_PACKETS: usize = 3000;
/// An acknowledgement is asked for once the lack of one has cost this many bytes. Sent alone, it costs 40.
const WORTH_AN_ACK: usize = 48;
/// A packet that finds no room in the window is taken to cost one part in this many of its length.
const UNKEPT_COST: usize = 16;

/// What can be made of a packet's payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Payload {
    Compressible,
    /// It is this long, and is left as it is.
    Opaque(usize),
    /// It is this many samples.
    G711(Law, usize),
}

/// A packet after header compression.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    pub(crate) form: Form,
    pub(crate) content: &'a [u8],
    pub(crate) payload: Payload,
    /// It refers only to packets with the same owner.
    pub(crate) owner: u32,
}

/// What encoding a packet has decided. It takes effect if the packet is [sent](Encoder::note_sent).
#[derive(Clone, Copy, Default)]
struct Decisions {
    kept: Kept,
    forgone: usize,
    /// When the next request may follow, if the packet asks for an acknowledgement.
    next_request: Option<Time>,
}

pub(crate) struct Encoder {
    _permit: Permit,
    limits: Limits,
    window: Window,
    indexes: Indexes,
    /// How many entries follow the newest that has been acknowledged.
    in_flight: usize,
    /// The bytes that an acknowledgement would have saved, since the last one or the last request for one.
    forgone: usize,
    next_request: Time,
    decisions: Decisions,
    samples: Vec<u8>,
}

impl Encoder {
    /// An encoder that refers to the last `size` bytes, unless the process has used up its memory for history.
    pub(crate) fn new(size: usize) -> Option<Self> {
        Some(Self {
            _permit: Permit::new()?,
            limits: Limits { bytes: size, packets: MAX_PACKETS, frames: MAX_FRAMES_BACK as u32 },
            window: Window::default(),
            indexes: Indexes { acknowledged: Index::new(), recent: Index::new() },
            in_flight: 0,
            forgone: 0,
            next_request: Time::ZERO,
            decisions: Decisions::default(),
            samples: Vec::new(),
        })
    }

    /// Encodes a packet for the frame with this number, together with `ack` for the other direction.
    pub(crate) fn encode(
        &mut self,
        (now, round_trip): (Time, Duration),
        frame: u32,
        Input { form, content, payload, owner }: Input<'_>,
        ack: Ack,
        out: &mut Vec<u8>,
    ) {
        self.window.evict(self.limits, frame);
        self.in_flight = self.in_flight.min(self.window.entries.len());
        let (parsed_len, samples) = match payload {
            Payload::Compressible => (content.len(), None),
            Payload::Opaque(len) => (content.len().saturating_sub(len).min(2 * HEAD_LEN), None),
            Payload::G711(law, count) => (content.len().saturating_sub(count), Some(law)),
        };
        let wanted = match payload {
            Payload::Compressible => Kept::All,
            _ if parsed_len >= HEAD_LEN / 4 => Kept::Head,
            _ => Kept::Nothing,
        };
        let kept = if self.has_room_for(wanted.of(content).len()) { wanted } else { Kept::Nothing };
        let (input, is_text) = (&content[..parsed_len], payload == Payload::Compressible && is_text(content));
        let mut writer = Writer::new(out);
        Header { protocol: form.ppp_protocol(content), kept, is_text, ack }.code(&mut writer);

        let acknowledgeable = Time::from_nanos(now.as_nanos().saturating_sub(round_trip.as_nanos() as u64));
        let block = self.window.entries.iter().rev().take_while(|entry| entry.frame == frame);
        let block_start = block.last().map_or(self.window.end(), |first| first.start);
        let scope = Scope { window: &self.window, frame, block_start, owner, acknowledgeable };
        let parsed =
            Parser::new(scope, &mut self.indexes, input, is_text, &mut writer).run(samples.is_some());

        let forgone =
            self.forgone + parsed.forgone + if kept == wanted { 0 } else { parsed_len.div_ceil(UNKEPT_COST) };
        let wants_ack = forgone >= WORTH_AN_ACK && now >= self.next_request;
        self.decisions =
            Decisions { kept, forgone, next_request: wants_ack.then(|| now + round_trip + 2 * ACK_DELAY) };

        let (mark, raw) = (writer.mark(), &content[parsed.len..]);
        if let Some(law) = samples {
            let raw_bits = writer.bits() + 8 * raw.len();
            Trailer { wants_ack, samples: Some((law, raw.len())) }.code(&mut writer);
            raw.clone_into(&mut self.samples);
            g711::code(&mut writer, law, &mut self.samples);
            if writer.bits() < raw_bits {
                return writer.finish(&[]);
            }
            writer.rewind(mark);
        }
        Trailer { wants_ack, samples: None }.code(&mut writer);
        writer.finish(raw);
    }

    /// The packet that was encoded last has gone into its frame.
    pub(crate) fn note_sent(&mut self, now: Time, frame: u32, input: Input<'_>) {
        let Decisions { kept, forgone, next_request } = self.decisions;
        (self.forgone, self.next_request) =
            next_request.map_or((forgone, self.next_request), |next| (0, next));
        let kept = kept.of(input.content);
        self.window.push(Entry { frame, sent: now, owner: input.owner, ..Entry::default() }, kept);
        self.in_flight += usize::from(!kept.is_empty());
    }

    /// Takes the far end's acknowledgement. `next` is the number of our next frame.
    pub(crate) fn acknowledge(&mut self, ack: &[u8], next: u32) {
        // The open frame has not left yet, and its block may still grow.
        for run in ack::read(ack, next).filter(|run| *run.start() > 0) {
            let (entries, age) =
                (&self.window.entries, |entry: &Entry| next.wrapping_sub(entry.frame) as usize);
            let [oldest, end] =
                [*run.end() + 1, *run.start()].map(|limit| entries.partition_point(|it| age(it) >= limit));
            // Runs are repeated, so most of this one has usually been seen.
            let known = entries.range(oldest..end).rposition(|entry| entry.is_acknowledged);
            self.in_flight = self.in_flight.min(entries.len() - end);
            for at in oldest + known.map_or(0, |known| known + 1)..end {
                self.window.entries[at].is_acknowledged = true;
                let entry = &self.window.entries[at];
                for (position, key) in (entry.start..).zip(self.window.packet(entry).array_windows()) {
                    self.indexes.acknowledged.insert(key, entry.owner, position);
                }
                self.forgone = 0;
            }
        }
    }

    /// Packets in flight may take half of the window. On a fast, long link they would otherwise leave it before
    /// they were acknowledged.
    fn has_room_for(&self, len: usize) -> bool {
        let Window { entries, .. } = &self.window;
        let oldest = entries.get(entries.len() - self.in_flight);
        oldest.map_or(len <= self.limits.bytes, |oldest| {
            self.window.end() + len - oldest.start <= self.limits.bytes / 2
                && self.in_flight < MAX_PACKETS / 2
        })
    }
}

fn is_text(content: &[u8]) -> bool {
    let printable: u16 = content
        .iter()
        .map(|&byte| u16::from((b' '..=b'~').contains(&byte) | (b'\t'..=b'\r').contains(&byte)))
        .sum();
    4 * usize::from(printable) > 3 * content.len()
}
