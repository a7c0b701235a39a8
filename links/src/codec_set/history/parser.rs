//! Finds the parts of a packet that the far end already holds, and writes the tokens.

use slimwire_codecs::Time;

use super::index::{Index, KEY_LEN};
use super::range_coder::{Coder, Mark, Probability, Writer};
use super::syntax::{Model, NEAR_SHIFT, State, Token};
use super::window::Window;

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
    #[inline]
    fn search(&mut self, at: usize) -> Option<(Alignment<'a>, isize)> {
        let key = self.input.get(at..)?.first_chunk::<KEY_LEN>()?;
        self.index_up_to(at);
        let Scope { window, frame, owner, acknowledgeable } = self.scope;
        let (position, mut best, mut withheld) = (window.end() + at, None, (0, 0));
        let places = [
            self.indexes.recent.places(key, owner, position),
            self.indexes.acknowledged.places(key, owner, window.end()),
        ];
        for &place in places.as_flattened() {
            let alignment = if (window.end()..position).contains(&place) {
                let own = Alignment {
                    entry: None,
                    source: self.input,
                    shift: place.wrapping_sub(position).cast_signed(),
                };
                if !own.facing(at).starts_with(key) {
                    continue;
                }
                own
            } else if window.has(place, key)
                && let Some(index) = window.entry_at(place)
                && let entry = &window.entries[index]
                && entry.owner == owner
            {
                let shift = (place - entry.start).wrapping_sub(at).cast_signed();
                let alignment = Alignment { entry: Some(index), source: window.packet(entry), shift };
                // The key has to lie within one packet. Otherwise the choice would depend on the next packet in the
                // window, which may be another owner's.
                if alignment.facing(at).len() < KEY_LEN {
                    continue;
                }
                if !entry.is_acknowledged && entry.frame != frame {
                    let weight = if entry.sent <= acknowledgeable { IN_FLIGHT_DISCOUNT } else { 1 };
                    withheld = withheld.max((self.run_len(alignment, at), weight));
                    continue;
                }
                alignment
            } else {
                continue;
            };
            let gain = self.benefit(alignment, at) - self.cost(alignment, at);
            if best.is_none_or(|(_, best)| gain > best) && !alignment.is_same(self.alignment) {
                best = Some((alignment, gain));
            }
        }
        if let (len @ 1.., weight) = withheld
            && at >= self.forgone_until
        {
            let usable =
                best.map_or(0, |(best, _)| self.run_len(best, at)).max(self.run_len(self.alignment, at));
            self.forgone += weight * len.saturating_sub(usable.max(KEY_LEN) + 1);
            self.forgone_until = at + len;
        }
        best.map(|(best, gain)| (best, gain - self.benefit(self.alignment, at).max(0)))
            .filter(|&(_, gain)| gain > 0)
    }

    /// About how many bits an alignment saves from `at` on.
    #[inline]
    fn benefit(&self, alignment: Alignment<'_>, at: usize) -> isize {
        let len = self.run_len(alignment, at);
        if self.is_text {
            return 6 * len.cast_signed() - TOKEN_BITS;
        }
        // A byte that follows a match continues its copy, and any other match needs a token of its own.
        let (facing, input) = (alignment.facing(at + len), &self.input[at + len..]);
        let pairs =
            facing.array_windows::<2>().zip(input.array_windows::<2>()).take(HORIZON.saturating_sub(len));
        let later =
            if alignment.entry.is_some() { pairs.filter(|(held, new)| held == new).count() } else { 0 };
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
            let block = window.block(source_frame, window.entries.len());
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
