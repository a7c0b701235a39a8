//! Finds the parts of a packet that the far end already holds, and writes the tokens.

use slimwire_codecs::Time;

use super::index::{Index, KEY_LEN};
use super::range_coder::{Coder, Mark, Probability, Writer};
use super::syntax::{Model, NEAR_SHIFT, State, Token};
use super::window::{Entry, Window};

/// A copy this long is taken without looking for a better one.
const GOOD_ENOUGH: usize = 12;
/// In binary data, alignments are compared over this many bytes, since fields change in place.
const HORIZON: usize = 48;
/// About how many bits a token's kind and length take.
const TOKEN_BITS: isize = 7;
/// After each run of this many literals, the search skips one more byte at a time.
const PATIENCE: usize = 64;
/// What an acknowledgement could not have brought yet counts for one part in this many.
const IN_FLIGHT_DISCOUNT: usize = 8;

pub(super) struct Indexes {
    /// A packet enters this once, when it is acknowledged, so that packets in flight never crowd it out.
    pub(super) acknowledged: Index<8192>,
    /// Every packet enters this as it is parsed.
    pub(super) recent: Index<1024>,
}

/// What a packet may refer to.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub(super) window: &'a Window,
    pub(super) frame: u32,
    /// The position of that frame's block.
    pub(super) block_start: usize,
    pub(super) owner: u32,
    /// A packet sent before this could have been acknowledged by now.
    pub(super) acknowledgeable: Time,
}

/// How the input lines up with a source: `input[at]` faces `source[at + shift]`.
#[derive(Clone, Copy)]
struct Alignment<'a> {
    /// The source's index in the window, unless it is the input itself.
    entry: Option<usize>,
    source: &'a [u8],
    shift: isize,
}

impl<'a> Alignment<'a> {
    const NONE: Self = Self { entry: None, source: &[], shift: 0 };

    #[inline(always)]
    fn facing(self, at: usize) -> &'a [u8] {
        self.source.get(at.wrapping_add_signed(self.shift)..).unwrap_or_default()
    }

    #[inline]
    fn is_same(self, other: Self) -> bool {
        (self.entry, self.shift) == (other.entry, other.shift)
    }
}

/// The point at which it is cheapest to stop coding, and leave the rest raw.
struct Cut {
    bits: usize,
    at: usize,
    mark: Mark,
    state: State,
    context: [Probability; 3],
}

pub(super) struct Parser<'a, 'w> {
    scope: Scope<'a>,
    indexes: &'a mut Indexes,
    input: &'a [u8],
    is_text: bool,
    writer: &'a mut Writer<'w>,
    model: Model,
    state: State,
    alignment: Alignment<'a>,
    /// How much of the input has been written, and how much has entered the index.
    written: usize,
    indexed: usize,
    cut: Cut,
    /// The bytes that unacknowledged packets would have saved, in parts of [`IN_FLIGHT_DISCOUNT`], and up to where.
    forgone: usize,
    forgone_until: usize,
}

pub(super) struct Parsed {
    /// How much of the input the tokens cover.
    pub(super) len: usize,
    /// About how many more bytes would have been saved, had the far end acknowledged all that it has.
    pub(super) forgone: usize,
}

impl<'a, 'w> Parser<'a, 'w> {
    pub(super) fn new(
        scope: Scope<'a>,
        indexes: &'a mut Indexes,
        input: &'a [u8],
        is_text: bool,
        writer: &'a mut Writer<'w>,
    ) -> Self {
        let (mut model, state) = (Model::new(is_text), State::Unaligned);
        let context = *model.end_context(state);
        let cut = Cut { bits: writer.bits() + 8 * input.len(), at: 0, mark: writer.mark(), state, context };
        let (alignment, [written, indexed, forgone, forgone_until]) = (Alignment::NONE, [0; 4]);
        Self {
            scope,
            indexes,
            input,
            is_text,
            writer,
            model,
            state,
            alignment,
            written,
            indexed,
            cut,
            forgone,
            forgone_until,
        }
    }

    /// Writes tokens up to and including the end. With `is_whole` they cover all the input, even if that costs more.
    pub(super) fn run(mut self, is_whole: bool) -> Parsed {
        let mut at = 0;
        while at < self.input.len() {
            let resumed = self.run_len(self.alignment, at);
            let mut found = if resumed < GOOD_ENOUGH { self.search(at) } else { None };
            // In text, a better copy often starts one byte later.
            while let Some((alignment, gain)) = found.filter(|_| self.is_text)
                && self.run_len(alignment, at) < GOOD_ENOUGH
                && let Some(later) = self.search(at + 1).filter(|&(_, later)| later > gain + 2)
            {
                (found, at) = (Some(later), at + 1);
            }
            at = match found {
                Some((alignment, _)) => self.copy(alignment, self.earliest_start(alignment, at)),
                None if resumed > usize::from(self.is_text || at > self.written + 2) => {
                    self.copy(self.alignment, at)
                }
                None => at + 1 + (at - self.written) / PATIENCE,
            };
        }
        self.index_up_to(self.input.len());
        self.write_literals(self.input.len());
        if !is_whole && self.cut.at < self.written {
            self.writer.rewind(self.cut.mark);
            (self.written, self.state) = (self.cut.at, self.cut.state);
            *self.model.end_context(self.state) = self.cut.context;
        }
        self.model.token(self.writer, self.state, false, Token::End);
        Parsed { len: self.written, forgone: self.forgone / IN_FLIGHT_DISCOUNT }
    }

    /// The new alignment that gains most from `at` on, and the bits that it gains over keeping the last one.
    #[inline(always)]
    fn search(&mut self, at: usize) -> Option<(Alignment<'a>, isize)> {
        let key = self.input.get(at..)?.first_chunk::<KEY_LEN>()?;
        self.index_up_to(at);
        let Scope { window, owner, block_start, .. } = self.scope;
        let (end, mut best, mut withheld) = (window.end(), None, None);
        for place in self.indexes.recent.places(key, owner, end + at) {
            if let Some(own) = place.checked_sub(end) {
                if own < at && self.input[own..].starts_with(key) {
                    let shift = own.wrapping_sub(at).cast_signed();
                    self.compare(Alignment { entry: None, source: self.input, shift }, at, &mut best);
                }
            } else if place >= block_start {
                self.align(place, key, at).inspect(|&(alignment, _)| self.compare(alignment, at, &mut best));
            } else if withheld.is_none() && at >= self.forgone_until {
                withheld = self.align(place, key, at);
            }
        }
        for place in self.indexes.acknowledged.places(key, owner, end) {
            let found = self.align(place, key, at).filter(|(_, entry)| entry.is_acknowledged);
            found.inspect(|&(alignment, _)| self.compare(alignment, at, &mut best));
        }
        if let Some((alignment, entry)) = withheld.filter(|(_, entry)| !entry.is_acknowledged) {
            let usable =
                best.map_or(0, |(best, _)| self.run_len(best, at)).max(self.run_len(self.alignment, at));
            let weight = if entry.sent <= self.scope.acknowledgeable { IN_FLIGHT_DISCOUNT } else { 1 };
            let len = self.run_len(alignment, at);
            self.forgone += weight * len.saturating_sub(usable.max(KEY_LEN) + 1);
            self.forgone_until = at + len;
        }
        let (best, gain) = best?;
        Some((best, gain - self.benefit(self.alignment, at).max(0))).filter(|&(_, gain)| gain > 0)
    }

    /// Lines `input[at]` up with a place in the window, if one of our owner's packets has the key there.
    #[inline(always)]
    fn align(&self, place: usize, key: &[u8; KEY_LEN], at: usize) -> Option<(Alignment<'a>, &'a Entry)> {
        let Scope { window, owner, .. } = self.scope;
        let (index, entry) = window.has(place, key).then(|| window.entry_at(place))??;
        let (source, offset) = (window.packet(entry), place - entry.start);
        // The key has to lie within one packet. Otherwise the choice would depend on the next packet in the window,
        // which may be another owner's.
        (entry.owner == owner && offset + KEY_LEN <= source.len()).then(|| {
            (Alignment { entry: Some(index), source, shift: offset.wrapping_sub(at).cast_signed() }, entry)
        })
    }

    #[inline(never)]
    fn compare(&self, alignment: Alignment<'a>, at: usize, best: &mut Option<(Alignment<'a>, isize)>) {
        if !alignment.is_same(self.alignment) {
            let gain = self.benefit(alignment, at) - self.cost(alignment, at);
            if best.is_none_or(|(_, best)| gain > best) {
                *best = Some((alignment, gain));
            }
        }
    }

    /// About how many bits an alignment saves from `at` on.
    #[inline]
    fn benefit(&self, alignment: Alignment<'_>, at: usize) -> isize {
        let len = self.run_len(alignment, at);
        if self.is_text {
            return 6 * len.cast_signed() - TOKEN_BITS;
        }
        let (facing, input) = (alignment.facing(at + len), &self.input[at + len..]);
        let later = if alignment.entry.is_some() {
            equal_pairs(facing, input, HORIZON.saturating_sub(len))
        } else {
            0
        };
        (7 * len.saturating_sub(1) + 6 * later).cast_signed()
    }

    /// About how many bits it takes to name an alignment.
    #[inline]
    fn cost(&self, alignment: Alignment<'_>, at: usize) -> isize {
        let bits = |value: usize| (value + 1).ilog2() as isize;
        let Some(entry) = alignment.entry else { return 4 + bits(alignment.shift.unsigned_abs()) };
        let frames_back = self.scope.frame.wrapping_sub(self.scope.window.entries[entry].frame) as usize;
        let source = if alignment.entry == self.alignment.entry { 3 } else { 4 + bits(frames_back) };
        source
            + match at.wrapping_add_signed(alignment.shift).abs_diff(self.expected_offset(alignment, at)) {
                difference @ ..=NEAR_SHIFT => 2 + 2 * bits(difference),
                _ => 2 + bits(alignment.source.len()),
            }
    }

    #[inline]
    fn expected_offset(&self, alignment: Alignment<'_>, at: usize) -> usize {
        at.wrapping_add_signed(if alignment.entry == self.alignment.entry { self.alignment.shift } else { 0 })
    }

    /// Where to take up an alignment that matches at `at`. It may also match some of the literals before that.
    fn earliest_start(&self, alignment: Alignment<'_>, at: usize) -> usize {
        let matches = |at: usize| alignment.facing(at).first() == Some(&self.input[at]);
        let (mut start, mut best, mut balance) = (at, 0, 0);
        for earlier in (self.written..at).rev() {
            balance += match (matches(earlier), matches(earlier + 1)) {
                (true, true) => 7,
                (true, false) => 1,
                (false, _) if self.is_text || at - earlier > HORIZON => break,
                (false, _) => 0,
            };
            if balance > best {
                (start, best) = (earlier, balance);
            }
        }
        start
    }

    #[inline(always)]
    fn run_len(&self, alignment: Alignment<'_>, at: usize) -> usize {
        common_prefix(alignment.facing(at), &self.input[at..])
    }

    /// Writes the waiting literals and the copy that starts at `at`, and returns where that ends.
    fn copy(&mut self, alignment: Alignment<'a>, at: usize) -> usize {
        self.write_literals(at);
        let (Scope { window, frame, .. }, last) = (self.scope, self.alignment);
        let token = match alignment.entry {
            _ if alignment.is_same(last) && self.state.can_resume() => Token::Resume,
            None => Token::Repeat,
            entry if entry == last.entry => Token::Realign,
            Some(_) => Token::Reference,
        };
        let (len, expected) = (self.run_len(alignment, at), self.expected_offset(alignment, at));
        let (model, writer) = (&mut self.model, &mut *self.writer);
        model.token(writer, self.state, last.entry.is_some(), token);
        if let (Token::Reference, Some(entry)) = (token, alignment.entry) {
            let source_frame = window.entries[entry].frame;
            let block = window.block_around(entry);
            model.frames_back.code(writer, frame.wrapping_sub(source_frame) as usize + 1);
            writer.uniform(block.len(), entry - block.start);
        }
        let offset = at.wrapping_add_signed(alignment.shift);
        match token {
            Token::Repeat => _ = model.distance.code(writer, alignment.shift.unsigned_abs()),
            Token::Realign | Token::Reference => {
                _ = model.offset(writer, expected, alignment.source.len(), offset)
            }
            _ => {}
        }
        let left = alignment.entry.map(|_| alignment.source.len() - offset);
        model.length(writer, token, left, len);
        self.state = if left == Some(len) { State::CopiedToEnd } else { State::Copied };
        (self.alignment, self.written) = (alignment, at + len);
        self.consider_cut();
        self.written
    }

    #[inline]
    fn write_literals(&mut self, end: usize) {
        while self.written < end {
            let facing = self.alignment.facing(self.written);
            self.model.token(self.writer, self.state, false, Token::Literal);
            let (before, rest) = self.input.split_at(self.written);
            self.model.literal(self.writer, self.state, facing.first().copied(), before, rest[0]);
            let is_aligned = facing.len() > 1 || self.alignment.shift < 0 && self.alignment.entry.is_none();
            (self.state, self.written) = (self.state.after_literal(is_aligned), self.written + 1);
            self.consider_cut();
        }
    }

    #[inline(always)]
    fn consider_cut(&mut self) {
        let bits = self.writer.bits() + 8 * (self.input.len() - self.written);
        if bits <= self.cut.bits {
            let (state, context) = (self.state, *self.model.end_context(self.state));
            self.cut = Cut { bits, at: self.written, mark: self.writer.mark(), state, context };
        }
    }

    #[inline]
    fn index_up_to(&mut self, end: usize) {
        let Scope { window, owner, .. } = self.scope;
        for (at, key) in (self.indexed..end).zip(self.input[self.indexed..].array_windows()) {
            self.indexes.recent.insert(key, owner, window.end() + at);
        }
        self.indexed = self.indexed.max(end);
    }
}

/// How many of about the first `len` bytes match and follow a match. Any other match would need a token of its own.
#[inline]
fn equal_pairs(held: &[u8], new: &[u8], len: usize) -> usize {
    const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
    let (mut count, mut before) = (0, 0);
    for (held, new) in held.as_chunks().0.iter().zip(new.as_chunks().0).take(len.div_ceil(8)) {
        let difference = u64::from_le_bytes(*held) ^ u64::from_le_bytes(*new);
        // The top bit of each byte that is equal.
        let equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        count += (equal & (equal << 8 | before)).count_ones() as usize;
        before = equal >> 56;
    }
    count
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
