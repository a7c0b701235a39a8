//! Restores packets from the history, and says which blocks it holds.

use std::collections::VecDeque;
use std::ops::Range;

use super::ack::Runs;
use super::tokens::Token;
use super::window::Window;
use super::{MAX_HISTORY, MAX_INPUT_LEN};
use crate::DropReason;

/// It holds this much more than an encoder may use, so that a late frame still finds what it refers to.
const SIZE: usize = MAX_HISTORY + MAX_HISTORY / 4;
/// More than that size holds of the shortest packets that an encoder adds.
const MAX_BLOCKS: usize = 8192;
/// An acknowledgement rides on a frame once this many new literal bytes wait for it. The first few come sooner.
const WORTH_RIDING: usize = 256;
const FIRST_WORTH_RIDING: usize = 16;
/// It takes this many times as much to be worth a frame of its own.
const ALONE: usize = 8;

struct Held {
    window: Window,
    /// Each block's frame and positions, oldest first.
    blocks: VecDeque<(u32, Range<usize>)>,
    runs: Runs,
}

#[derive(Default)]
pub(crate) struct Decoder {
    /// Allocated at first use. Without it nothing is acknowledged, and so nothing is referred to.
    held: Option<Box<Held>>,
    /// The frame being read, where its block starts, and whether that block can be kept.
    frame: u32,
    block: usize,
    is_kept: bool,
    /// The literal bytes since the last acknowledgement, and how many acknowledgements there have been.
    news: usize,
    acks: u32,
    /// A reference has failed, so the far end must start afresh.
    pub(crate) needs_reset: bool,
}

impl Decoder {
    /// Starts on a frame. A late one may refer to the history, but adds nothing to it.
    #[inline]
    pub(crate) fn begin_frame(&mut self, frame: u32, is_late: bool) {
        (self.frame, self.is_kept) = (frame, !is_late);
        self.block = self.held.as_ref().map_or(0, |held| held.window.range().end);
    }

    /// Ends a frame. Its block is kept only if all of the frame is known to be right.
    #[inline]
    pub(crate) fn end_frame(&mut self, is_verified: bool) {
        if let Some(held) = self.held.as_mut().filter(|_| is_verified && self.is_kept) {
            let window = held.window.range();
            held.runs.add(self.frame);
            if self.block < window.end {
                held.blocks.push_back((self.frame, self.block..window.end));
            }
            while held.blocks.len() > MAX_BLOCKS
                || held.blocks.front().is_some_and(|(_, block)| block.start < window.start)
            {
                held.blocks.pop_front();
            }
        }
    }

    /// A part of the frame could not be read, and may have belonged in its block.
    pub(crate) fn spoil_frame(&mut self) {
        self.is_kept = false;
    }

    /// Restores a packet to `out`, and adds it to the frame's block.
    pub(crate) fn decode(&mut self, input: &[u8], out: &mut Vec<u8>) -> Result<(), DropReason> {
        out.clear();
        let literals = self.expand(input, out).inspect_err(|&reason| {
            self.needs_reset |= self.is_kept && reason == DropReason::UnknownHistory;
            self.is_kept = false;
        })?;
        if self.is_kept && self.held.is_none() {
            let held = Window::new(SIZE).map(|window| Held {
                window,
                blocks: VecDeque::new(),
                runs: Runs::default(),
            });
            (self.held, self.is_kept) = held.map_or((None, false), |held| (Some(Box::new(held)), true));
        }
        if let Some(held) = self.held.as_mut().filter(|_| self.is_kept) {
            held.window.push(out);
            // Even a packet that is all copies has to be acknowledged, before those that it copied leave the window.
            self.news += literals + out.len() / 32;
        }
        Ok(())
    }

    /// Whether an acknowledgement is worth sending, with a packet or alone.
    #[inline]
    pub(crate) fn wants_ack(&self, is_alone: bool) -> bool {
        let worth = (FIRST_WORTH_RIDING << self.acks.min(8)).min(WORTH_RIDING);
        self.news >= if is_alone { ALONE * worth } else { worth }
    }

    pub(crate) fn write_ack(&mut self, out: &mut Vec<u8>) {
        (self.news, self.acks) = (0, self.acks.saturating_add(1));
        self.held.iter().for_each(|held| held.runs.write(out));
    }

    /// Returns the number of literal bytes.
    fn expand(&self, mut input: &[u8], out: &mut Vec<u8>) -> Result<usize, DropReason> {
        // The last copy's block, and the offset in it that is aligned with the output's start.
        let (mut block, mut origin, mut literals) = (&[][..], 0usize, 0);
        while !input.is_empty() {
            let token = Token::read(&mut input).ok_or(DropReason::MalformedBundle)?;
            if out.len() + token.literals.len() + token.len > MAX_INPUT_LEN {
                return Err(DropReason::TooBig);
            }
            out.extend_from_slice(token.literals);
            literals += token.literals.len();
            if let Some(reference) = token.reference {
                block = self.block_at(reference.frames_back).ok_or(DropReason::UnknownHistory)?;
                origin = reference.offset.map_or(0, |offset| offset.wrapping_sub(out.len()));
            }
            if token.len > 0 {
                let copy = block.get(origin.wrapping_add(out.len())..).and_then(|rest| rest.get(..token.len));
                out.extend_from_slice(copy.ok_or(DropReason::UnknownHistory)?);
            }
        }
        Ok(literals)
    }

    fn block_at(&self, frames_back: usize) -> Option<&[u8]> {
        let (held, wanted) = (self.held.as_ref()?, self.frame.wrapping_sub(frames_back as u32));
        let at = held
            .blocks
            .binary_search_by_key(&0, |(frame, _)| frame.wrapping_sub(wanted).cast_signed())
            .ok()?;
        let block = held.blocks[at].1.clone();
        (block.start >= held.window.range().start).then(|| &held.window.from(block.start)[..block.len()])
    }
}
