//! Restores packets from the history, and says which blocks it holds.

use slimwire_codecs::Time;

use super::ack::{Ack, Runs};
use super::range_coder::{Coder, Reader};
use super::syntax::{Header, MAX_FRAMES_BACK, Model, State, Token, Trailer};
use super::window::{Entry, Limits, Permit, Window};
use super::{IDLE_LIMIT, MAX_HISTORY, MAX_INPUT_LEN, encoder, g711};
use crate::DropReason;
use crate::codec_set::Form;

/// It holds a quarter more than an encoder may use, so that a late frame still finds what it refers to.
const LIMITS: Limits = Limits {
    bytes: MAX_HISTORY / 4 * 5,
    packets: encoder::MAX_PACKETS / 4 * 5,
    frames: MAX_FRAMES_BACK as u32 / 4 * 5,
};
/// No frame holds more.
const MAX_BLOCK_PACKETS: usize = 256;
/// An acknowledgement rides in a packet once this many new bytes wait for it. The first few come sooner.
const WORTH_RIDING: usize = 128;
const FIRST_WORTH_RIDING: usize = 8;

#[derive(Default)]
struct Held {
    /// Without one, the window holds only the current frame. Nothing is then acknowledged, or referred to later.
    permit: Option<Permit>,
    window: Window,
    /// The index of the current frame's first entry.
    block: usize,
    runs: Runs,
    /// The coded bytes since the last acknowledgement, and how many acknowledgements there have been.
    news: usize,
    acks: u32,
    last_used: Time,
    /// An acknowledgement of our own history, and a request for one, that count once the frame is verified.
    far_ack: Ack,
    is_asked: bool,
}

#[derive(Default)]
pub(crate) struct Decoder {
    /// Allocated at first use.
    held: Option<Box<Held>>,
    /// The frame being read.
    frame: u32,
    is_late: bool,
    /// Whether a part of the frame could not be read.
    is_spoiled: bool,
    /// The far end has asked for an acknowledgement.
    pub(crate) owes_ack: bool,
    /// A reference has failed, so the far end must start afresh.
    pub(crate) needs_reset: bool,
}

impl Decoder {
    /// Starts on a frame. A late one may refer to the history, but adds nothing to it.
    #[inline]
    pub(crate) fn begin_frame(&mut self, frame: u32, is_late: bool) {
        (self.frame, self.is_late, self.is_spoiled) = (frame, is_late, false);
    }

    /// Ends a frame, and returns any acknowledgement of our own history that it held. Its block is kept only if all
    /// of the frame is known to be right.
    #[inline]
    pub(crate) fn end_frame(&mut self, is_verified: bool) -> Option<Ack> {
        let held = self.held.as_mut()?;
        if is_verified && !self.is_late && !self.is_spoiled {
            held.runs.add(self.frame);
            held.window.evict(LIMITS, self.frame);
        } else {
            held.window.truncate(held.block);
        }
        held.block = held.window.entries.len();
        self.owes_ack |= std::mem::take(&mut held.is_asked) && is_verified && held.permit.is_some();
        let ack = Some(held.far_ack.take()).filter(|ack| is_verified && !ack.is_empty());
        if held.permit.is_none() {
            self.held = None;
        }
        ack
    }

    /// A part of the frame could not be read, and may have belonged in its block.
    pub(crate) fn spoil_frame(&mut self) {
        self.is_spoiled = true;
    }

    /// Restores a packet to `out`, adds it to the frame's block, and returns its form.
    pub(crate) fn decode(&mut self, now: Time, input: &[u8], out: &mut Vec<u8>) -> Result<Form, DropReason> {
        let held =
            self.held.get_or_insert_with(|| Box::new(Held { permit: Permit::new(), ..Held::default() }));
        held.last_used = now;
        held.decode(self.frame, self.is_spoiled, input, out).inspect_err(|&reason| {
            self.needs_reset |= !self.is_late && reason == DropReason::UnknownHistory;
            self.is_spoiled = true;
        })
    }

    /// The acknowledgement to send, if there is one. Unless it was asked for, it has to be worth its few bytes.
    pub(crate) fn ack(&self) -> Ack {
        let is_worth = |held: &Held| held.news >= (FIRST_WORTH_RIDING << held.acks.min(8)).min(WORTH_RIDING);
        self.held
            .as_ref()
            .filter(|held| self.owes_ack || is_worth(held))
            .map_or_else(Ack::new, |held| held.runs.ack())
    }

    pub(crate) fn note_ack_sent(&mut self) {
        self.owes_ack = false;
        if let Some(held) = &mut self.held {
            (held.news, held.acks) = (0, held.acks.saturating_add(1));
            held.runs.note_sent();
        }
    }

    /// Frees a history that has long been idle, and says when the next would be freed.
    pub(crate) fn expire(&mut self, now: Time) -> Time {
        let expiry = |held: &Held| held.last_used + 2 * IDLE_LIMIT;
        self.held.take_if(|held| expiry(held) <= now);
        self.held.as_deref().map_or(Time::NEVER, expiry)
    }
}

impl Held {
    fn decode(
        &mut self,
        frame: u32,
        is_spoiled: bool,
        input: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Form, DropReason> {
        let mut reader = Reader::new(input);
        let Header { protocol, kept, is_text, ack } = Header::default().code(&mut reader);
        // A history holds no history, and DEFLATE has nothing to add to it.
        let form =
            Form::from_ppp_protocol(protocol).filter(|form| !matches!(form, Form::History | Form::Deflated));
        let form = form.ok_or(DropReason::UnknownProtocol)?;
        out.clear();
        self.read_tokens(frame, is_spoiled, Model::new(is_text), &mut reader, out)?;
        let Trailer { wants_ack, samples } = Trailer::default().code(&mut reader);
        if let Some((law, count)) = samples {
            let start = out.len();
            out.resize(start + count, 0);
            g711::code(&mut reader, law, &mut out[start..]);
        }
        let raw = reader.finish().ok_or(DropReason::MalformedBundle)?;
        let block_len =
            self.window.entries.get(self.block).map_or(0, |first| self.window.end() - first.start);
        let is_block_full =
            block_len > MAX_HISTORY || self.window.entries.len() - self.block > MAX_BLOCK_PACKETS;
        if out.len() + raw.len() > MAX_INPUT_LEN || is_block_full {
            return Err(DropReason::TooBig);
        }
        out.extend_from_slice(raw);
        let kept = kept.of(out);
        self.window.push(Entry { frame, ..Entry::default() }, kept);
        self.news += input.len().min(kept.len());
        self.is_asked |= wants_ack;
        if !ack.is_empty() {
            self.far_ack = ack;
        }
        Ok(form)
    }

    fn read_tokens(
        &self,
        frame: u32,
        is_spoiled: bool,
        mut model: Model,
        reader: &mut Reader<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), DropReason> {
        // The last copy's source, unless that is the output; and how far `out[at]` is from the byte that it faces.
        let (mut source, mut shift, mut state) = (None::<&[u8]>, 0, State::Unaligned);
        while !reader.is_overrun() {
            let (at, token) = (out.len(), model.token(reader, state, source.is_some(), Token::End));
            match token {
                Token::End => return Ok(()),
                Token::Literal => {
                    let facing =
                        source.unwrap_or(out).get(at.wrapping_add_signed(shift)..).unwrap_or_default();
                    let is_aligned = facing.len() > usize::from(source.is_some());
                    let byte = model.literal(reader, state, facing.first().copied(), out, 0);
                    out.push(byte);
                    state = state.after_literal(is_aligned);
                    if at == MAX_INPUT_LEN {
                        return Err(DropReason::TooBig);
                    }
                    continue;
                }
                Token::Resume => {}
                Token::Repeat => (source, shift) = (None, -model.distance.code(reader, 0).cast_signed()),
                Token::Realign | Token::Reference => {
                    if token == Token::Reference {
                        let frames_back = model.frames_back.code(reader, 0) as u32 - 1;
                        let found = self
                            .source(frame, frames_back, reader)
                            .filter(|_| frames_back > 0 || !is_spoiled);
                        (source, shift) = (Some(found.ok_or(DropReason::UnknownHistory)?), 0);
                    }
                    let len = source.map_or(1, <[u8]>::len);
                    shift = model
                        .offset(reader, at.wrapping_add_signed(shift), len, 0)
                        .wrapping_sub(at)
                        .cast_signed();
                }
            }
            let offset = at.wrapping_add_signed(shift);
            if offset >= source.map_or(at, <[u8]>::len) {
                return Err(DropReason::UnknownHistory);
            }
            let left = source.map(|source| source.len() - offset);
            let len = model.length(reader, token, left, 0);
            match source {
                _ if at + len > MAX_INPUT_LEN => return Err(DropReason::TooBig),
                Some(source) => {
                    out.extend_from_slice(source[offset..].get(..len).ok_or(DropReason::UnknownHistory)?)
                }
                // The copy may overlap its own output.
                None => (offset..offset + len).for_each(|from| out.push(out[from])),
            }
            state = if left == Some(len) { State::CopiedToEnd } else { State::Copied };
        }
        Err(DropReason::MalformedBundle)
    }

    /// Reads which packet of an earlier block, or of the current one, a copy comes from.
    fn source(&self, frame: u32, frames_back: u32, reader: &mut Reader<'_>) -> Option<&[u8]> {
        let block = match frames_back {
            0 => self.block..self.window.entries.len(),
            _ => self.window.block(frame.wrapping_sub(frames_back), self.block),
        };
        (!block.is_empty())
            .then(|| self.window.packet(&self.window.entries[block.start + reader.uniform(block.len(), 0)]))
    }
}
