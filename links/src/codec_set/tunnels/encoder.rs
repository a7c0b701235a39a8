//! Learns which words of each flow's template change, and decides when to send the whole of it.

use slimwire_codecs::{Time, rohc};

use super::prefix::{self, MAX_OVERHEAD, Words};
use super::template::Template;
use crate::{Codec, Counters, Direction, Tunnels};

/// The ROHC packet types from this one on are IR-CR and IR.
const FIRST_IR: u8 = 0xfc;

#[derive(Default)]
pub(crate) struct Encoder {
    pub(crate) tunnels: Tunnels,
    /// In how many frames a new template is sent.
    pub(crate) repetitions: u8,
    /// Indexed by the CID of the inner flow.
    contexts: Vec<Context>,
    frame: u32,
    frame_room: usize,
    /// The words of the last packet, and its frame unless it had none.
    previous: (Words, Option<u32>),
    /// Buffers, kept so that no packet allocates.
    words: Words,
    prefix: Vec<u8>,
    remainder: Vec<u8>,
}

struct Context {
    /// That of the last packet.
    template: Template,
    /// The words that have changed since `packets` was last zero. The others then count as constant again.
    lately_changed: u64,
    packets: u8,
    /// In how many frames the template must still be sent, counting `frame`.
    frames_owed: u8,
    frame: u32,
}

impl Context {
    const NEW: Self =
        Self { template: Template::EMPTY, lately_changed: 0, packets: 0, frames_owed: 0, frame: 0 };

    /// A bit for each word in which a template of the same layout differs from ours.
    fn differences(&self, new: &Template) -> u64 {
        let pairs = self.template.words().iter().zip(new.words());
        pairs.rev().fold(0, |differences, (old, new)| differences << 1 | u64::from(old != new))
    }

    fn predicts(&self, new: &Template) -> bool {
        new.layout == self.template.layout && self.differences(new) & !self.template.changing == 0
    }

    /// Adopts a packet's template, and says whether the whole of it has to be sent.
    fn update(&mut self, mut new: Template, frame: u32, repetitions: u8) -> bool {
        if std::mem::replace(&mut self.frame, frame) != frame {
            self.frames_owed = self.frames_owed.saturating_sub(1);
        }
        let old = &self.template;
        if new.layout == old.layout {
            let changed = self.differences(&new);
            (self.lately_changed, self.packets) =
                (self.lately_changed | changed, self.packets.wrapping_add(1));
            new.changing = if self.packets == 0 {
                std::mem::take(&mut self.lately_changed)
            } else {
                old.changing | changed
            };
        } else {
            (self.lately_changed, self.packets) = (0, 0);
        }
        if (new.layout, new.changing) != (old.layout, old.changing) {
            self.frames_owed = repetitions;
        }
        self.template = new;
        self.frames_owed > 0
    }
}

impl Encoder {
    /// Promises that the next packet will go in this frame, if it is compressed to no more than `room` bytes.
    pub(crate) fn mark_frame(&mut self, frame: u32, room: usize) {
        (self.frame, self.frame_room) = (frame, room);
    }

    /// Forgets every template.
    pub(crate) fn reset(&mut self) {
        (self.contexts, self.previous.1) = (Vec::new(), None);
    }

    /// Like [`rohc::Compressor::compress`], for any packet. It counts its own work, and also gives the length that
    /// the packet had after that and before ROHC's.
    #[inline(never)]
    pub(crate) fn compress(
        &mut self,
        now: Time,
        packet: &[u8],
        rohc: &mut rohc::Compressor,
        out: &mut [u8],
        counters: &Counters,
    ) -> Result<[usize; 2], rohc::Refusal> {
        if let Some((template, inner)) = Template::split(self.tunnels, packet, &mut self.remainder) {
            let inner_len = inner.len();
            rohc.set_frame_room(self.frame_room.saturating_sub(template.layout.len() + MAX_OVERHEAD));
            match rohc.compress(now, inner, out) {
                Ok(len) => {
                    if let Some(prefix_len) = self.add_prefix(template, rohc.last_cid(), out, len) {
                        counters.coded(Codec::Tunnel, Direction::Tx, packet.len(), prefix_len + inner_len);
                        return Ok([prefix_len + len, prefix_len + inner_len]);
                    }
                    // The context must not count on a packet that is never sent.
                    rohc.remove(rohc.last_cid());
                }
                // The whole packet is of the same flow, and ROHC would take it for that flow's second packet.
                Err(refusal) if template.layout.outer_len == 0 => return Err(refusal),
                Err(_) => {}
            }
        }
        let len = rohc.compress(now, packet, out)?;
        // After an IR the far end trusts all that it holds for the CID, so it must not be left an old template.
        if let Some(context) =
            self.contexts.get_mut(usize::from(rohc.last_cid())).filter(|_| out[0] >= FIRST_IR)
        {
            *context = Context::NEW;
        }
        Ok([len, packet.len()])
    }

    /// Puts a prefix before the ROHC packet in `out[..len]`, and gives the prefix's length if there was room.
    fn add_prefix(&mut self, template: Template, cid: u16, out: &mut [u8], len: usize) -> Option<usize> {
        if self.contexts.len() <= usize::from(cid) {
            self.contexts.resize_with(usize::from(cid) + 1, || Context::NEW);
        }
        let (context, is_ir) = (&mut self.contexts[usize::from(cid)], out[0] >= FIRST_IR);
        // An IR may start another flow. What changed between the two flows' templates says nothing about the new one.
        if is_ir && context.frames_owed == 0 && !context.predicts(&template) {
            *context = Context::NEW;
        }
        let is_new = context.update(template, self.frame, self.repetitions);
        let (template, (previous, previous_frame)) = (&context.template, &mut self.previous);
        self.prefix.clear();
        if is_new || is_ir {
            prefix::write_template(template, &mut self.prefix);
            *previous_frame = None;
        } else {
            self.words.0.clear();
            self.words
                .0
                .extend(template.changing_indices().map(|index| u16::from_be_bytes(template.words()[index])));
            let fits = 1 + 2 * self.words.0.len() + len <= self.frame_room;
            let follows = previous_frame.replace(self.frame) == Some(self.frame) && fits;
            self.words.write(follows.then_some(previous), &mut self.prefix);
            std::mem::swap(previous, &mut self.words);
        }
        let Some(whole) = out.get_mut(..self.prefix.len() + len) else {
            *previous_frame = None;
            return None;
        };
        whole.copy_within(..len, self.prefix.len());
        whole[..self.prefix.len()].copy_from_slice(&self.prefix);
        Some(self.prefix.len())
    }
}
