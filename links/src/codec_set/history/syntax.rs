//! The fields of an encoded packet, as decisions and their prior probabilities. Each function both writes and reads.
//!
//! A packet is a [`Header`], tokens, a [`Trailer`], any G.711 samples, and then raw bytes. Every packet starts from the
//! same priors, so that none depends on another for them. They are part of the wire format.

use super::ack::{Ack, MAX_ACK_LEN};
use super::g711::Law;
use super::literals::{CONTEXTS, context, weights};
use super::range_coder::{Coder, Probability};
use super::{MAX_INPUT_LEN, window::HEAD_LEN};

/// The PPP protocol numbers that are cheapest to code: ROHC and IPv4.
const COMMON_PROTOCOLS: [u8; 2] = [0x05, 0x21];
/// A literal is coded as a difference if it is this close to the byte that the alignment predicts.
const NEAR_LITERAL: u8 = 16;
/// A copy's shift is coded as a difference if it is this close to the expected one.
pub(super) const NEAR_SHIFT: usize = 31;
pub(super) const MAX_FRAMES_BACK: usize = (1 << 16) - 2;

/// How much of a packet joins the history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kept {
    #[default]
    All,
    Head,
    Nothing,
}

impl Kept {
    pub(super) fn of(self, packet: &[u8]) -> &[u8] {
        match self {
            Self::All => packet,
            Self::Head => &packet[..packet.len().min(HEAD_LEN)],
            Self::Nothing => &[],
        }
    }
}

#[derive(Default)]
pub(super) struct Header {
    /// The PPP protocol number of the packet's form.
    pub(super) protocol: u8,
    pub(super) kept: Kept,
    pub(super) is_text: bool,
    /// An acknowledgement of the other direction's history, or nothing.
    pub(super) ack: Ack,
}

impl Header {
    pub(super) fn code(&self, coder: &mut impl Coder) -> Self {
        let common = COMMON_PROTOCOLS.into_iter().find(|&common| fixed(coder, 80, self.protocol == common));
        let protocol = common.unwrap_or_else(|| coder.uniform(256, self.protocol.into()) as u8);
        let kept = [Kept::All, Kept::Head].into_iter().find(|&kept| fixed(coder, 75, self.kept == kept));
        let is_text = fixed(coder, 15, self.is_text);
        let mut ack = Ack::new();
        while !ack.is_full() && fixed(coder, ACK_GOES_ON[ack.len().min(4)], ack.len() < self.ack.len()) {
            ack.push(coder.uniform(256, self.ack.get(ack.len()).map_or(0, |&byte| byte.into())) as u8);
        }
        Self { protocol, kept: kept.unwrap_or(Kept::Nothing), is_text, ack }
    }
}

/// The chance, in percent, that an acknowledgement has more than this many bytes.
const ACK_GOES_ON: [u32; 5] = [15, 99, 99, 50, 50];
const _: () = assert!(MAX_ACK_LEN >= ACK_GOES_ON.len());

#[derive(Clone, Copy, Default)]
pub(super) struct Trailer {
    pub(super) wants_ack: bool,
    /// The law and number of the G.711 samples that follow.
    pub(super) samples: Option<(Law, usize)>,
}

impl Trailer {
    pub(super) fn code(self, coder: &mut impl Coder) -> Self {
        let (wants_ack, (law, count)) =
            (fixed(coder, 3, self.wants_ack), self.samples.unwrap_or((Law::A, 0)));
        let samples = fixed(coder, 6, self.samples.is_some()).then(|| {
            let law = if fixed(coder, 50, law == Law::A) { Law::A } else { Law::Mu };
            // A packet usually holds a multiple of 10 ms.
            let unit = if fixed(coder, 95, count % 80 == 0) { 80 } else { 1 };
            (law, unit * coder.uniform(MAX_INPUT_LEN / unit + 1, count / unit))
        });
        Self { wants_ack, samples }
    }
}

/// A decision whose probability, in percent, does not adapt.
#[inline]
fn fixed(coder: &mut impl Coder, percent: u32, bit: bool) -> bool {
    coder.bit(&mut Probability::new(percent, 100, 0), bit)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    Literal,
    /// A copy that keeps the last copy's alignment.
    Resume,
    /// A copy from earlier in this packet.
    Repeat,
    /// A copy from the same earlier packet as the last, with another alignment.
    Realign,
    /// A copy from another packet.
    Reference,
    End,
}

/// What came before a token.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// The alignment predicts nothing here.
    Unaligned,
    Copied,
    /// A copy that reached the end of its source.
    CopiedToEnd,
    OneLiteral,
    TwoLiterals,
    MoreLiterals,
}

impl State {
    const COUNT: usize = 6;

    #[inline]
    pub(super) fn after_literal(self, is_aligned: bool) -> Self {
        match self {
            _ if !is_aligned => Self::Unaligned,
            Self::Copied | Self::CopiedToEnd => Self::OneLiteral,
            Self::OneLiteral => Self::TwoLiterals,
            _ => Self::MoreLiterals,
        }
    }

    #[inline]
    pub(super) fn can_resume(self) -> bool {
        matches!(self, Self::OneLiteral | Self::TwoLiterals | Self::MoreLiterals)
    }
}

/// A number from 1 to 65,535: its bit length as a path through a binary tree, and then its other bits.
#[derive(Clone, Copy)]
pub(super) struct Number([Probability; 16]);

impl Number {
    /// `weights` are the relative frequencies of 1, 2 to 3, 4 to 7, and so on. The rest are rare.
    const fn new(weights: &[u32]) -> Self {
        let (mut all, mut at) = ([1; 16], 0);
        while at < weights.len() {
            all[at] = 16 * weights[at];
            at += 1;
        }
        Self(tree(all, 6))
    }

    #[inline]
    pub(super) fn code(&mut self, coder: &mut impl Coder, value: usize) -> usize {
        let base = 1 << walk(coder, &mut self.0, value.max(1).ilog2() as usize);
        base + coder.uniform(base, value.wrapping_sub(base))
    }

    /// A difference: 0, −1, 1, −2 and so on.
    #[inline]
    pub(super) fn code_signed(&mut self, coder: &mut impl Coder, value: isize) -> isize {
        let folded = self.code(coder, ((value << 1) ^ (value >> (isize::BITS - 1))).cast_unsigned() + 1) - 1;
        (folded >> 1).cast_signed() ^ -(folded & 1).cast_signed()
    }
}

/// The probabilities of a binary tree with these weights at its leaves. Node 1 is the root.
const fn tree<const N: usize>(mut weights: [u32; N], confidence: u16) -> [Probability; N] {
    let (mut nodes, mut width) = ([Probability::new(1, 2, 0); N], N / 2);
    while width > 0 {
        let mut at = 0;
        while at < width {
            let (right, both) = (weights[2 * at + 1], weights[2 * at] + weights[2 * at + 1]);
            (nodes[width + at], weights[at]) = (Probability::new(right, both, confidence), both);
            at += 1;
        }
        width /= 2;
    }
    nodes
}

#[inline(always)]
fn walk<const N: usize>(coder: &mut impl Coder, nodes: &mut [Probability; N], leaf: usize) -> usize {
    let mut node = 1;
    for level in (0..N.ilog2()).rev() {
        node = 2 * node + usize::from(coder.bit(&mut nodes[node % N], leaf >> level & 1 == 1));
    }
    node - N
}

/// The probabilities for one packet's tokens.
#[derive(Clone)]
pub(super) struct Model {
    /// For each state: whether the token is a literal; if not, whether it resumes; if not, whether it is the end.
    tokens: [[Probability; 3]; State::COUNT],
    is_repeat: Probability,
    is_realignment: Probability,
    /// Whether the first literal after a copy, and a later one, is near the predicted byte.
    is_near_literal: [Probability; 2],
    literal_difference: Number,
    literals: [[Probability; 256]; CONTEXTS],
    pub(super) frames_back: Number,
    pub(super) distance: Number,
    is_near_shift: Probability,
    shift_difference: Number,
    /// For a copy that resumes, and for any other.
    is_to_end: [Probability; 2],
    lengths: [Number; 2],
}

const fn prior(percent: u32) -> Probability {
    Probability::new(percent, 100, 8)
}

const fn priors(percents: [[u32; 3]; State::COUNT]) -> [[Probability; 3]; State::COUNT] {
    let (mut all, mut at) = ([[prior(0); 3]; State::COUNT], 0);
    while at < 3 * State::COUNT {
        all[at / 3][at % 3] = prior(percents[at / 3][at % 3]);
        at += 1;
    }
    all
}

const fn literal_trees(is_text: bool) -> [[Probability; 256]; CONTEXTS] {
    let ([word, digits, other], confidence) = (weights(is_text), if is_text { 14 } else { 10 });
    [tree(word, confidence), tree(digits, confidence), tree(other, confidence)]
}

static BINARY: Model = Model {
    tokens: priors([[82, 0, 25], [75, 0, 15], [25, 0, 85], [55, 85, 50], [55, 80, 50], [75, 60, 40]]),
    is_repeat: prior(12),
    is_realignment: prior(15),
    is_near_literal: [prior(40), prior(20)],
    literal_difference: Number::new(&[2, 6, 5, 5, 5, 1]),
    literals: literal_trees(false),
    frames_back: Number::new(&[4, 5, 5, 5, 5, 4, 4, 3, 3, 2, 1, 1]),
    distance: Number::new(&[4, 2, 3, 4, 4, 3, 2, 2, 1, 1, 1]),
    is_near_shift: prior(85),
    shift_difference: Number::new(&[12, 4, 3, 2, 2, 2]),
    is_to_end: [prior(25), prior(20)],
    lengths: [Number::new(&[6, 8, 8, 6, 4, 2, 1]), Number::new(&[2, 5, 10, 8, 5, 2, 1])],
};

static TEXT: Model = Model {
    tokens: priors([[85, 0, 3], [55, 0, 2], [50, 0, 60], [70, 30, 3], [75, 15, 3], [80, 10, 3]]),
    is_repeat: prior(40),
    is_realignment: prior(20),
    is_near_literal: [prior(10), prior(3)],
    distance: Number::new(&[1, 1, 1, 1, 2, 3, 4, 5, 5, 4, 2]),
    is_near_shift: prior(20),
    is_to_end: [prior(8), prior(3)],
    lengths: [Number::new(&[1, 8, 8, 6, 6, 4, 2, 1]), Number::new(&[1, 2, 40, 20, 10, 5, 2, 1])],
    literals: literal_trees(true),
    ..BINARY
};

impl Model {
    pub(super) fn new(is_text: bool) -> Self {
        if is_text { &TEXT } else { &BINARY }.clone()
    }

    /// `can_realign` says that the last copy came from an earlier packet.
    #[inline(always)]
    pub(super) fn token(
        &mut self,
        coder: &mut impl Coder,
        state: State,
        can_realign: bool,
        token: Token,
    ) -> Token {
        let [is_literal, is_resume, is_end] = &mut self.tokens[state as usize];
        match () {
            () if coder.bit(is_literal, token == Token::Literal) => Token::Literal,
            () if state.can_resume() && coder.bit(is_resume, token == Token::Resume) => Token::Resume,
            () if coder.bit(is_end, token == Token::End) => Token::End,
            () if coder.bit(&mut self.is_repeat, token == Token::Repeat) => Token::Repeat,
            () if can_realign && coder.bit(&mut self.is_realignment, token == Token::Realign) => {
                Token::Realign
            }
            () => Token::Reference,
        }
    }

    /// All that an [`End`](Token::End) would be coded with, for a writer that may return to this point.
    #[inline]
    pub(super) fn end_context(&mut self, state: State) -> &mut [Probability; 3] {
        &mut self.tokens[state as usize]
    }

    /// `predicted` is the byte that the last copy's alignment gives, and `before` is the packet so far.
    #[inline(always)]
    pub(super) fn literal(
        &mut self,
        coder: &mut impl Coder,
        state: State,
        predicted: Option<u8>,
        before: &[u8],
        byte: u8,
    ) -> u8 {
        if let Some(predicted) = predicted.filter(|_| state != State::MoreLiterals) {
            // Counters mostly rise, so the rise is what counts as near.
            let rise = byte.wrapping_sub(predicted);
            let is_near = &mut self.is_near_literal[usize::from(state != State::Copied)];
            if coder.bit(is_near, (1..2 * NEAR_LITERAL).contains(&rise)) {
                return predicted.wrapping_add(self.literal_difference.code(coder, rise.into()) as u8);
            }
        }
        walk(coder, &mut self.literals[context(before) as usize], byte.into()) as u8
    }

    /// Where a copy starts in a source of `len` bytes. It is likely to be near `expected`.
    #[inline]
    pub(super) fn offset(
        &mut self,
        coder: &mut impl Coder,
        expected: usize,
        len: usize,
        offset: usize,
    ) -> usize {
        let difference = offset.wrapping_sub(expected).cast_signed();
        if coder.bit(&mut self.is_near_shift, difference.unsigned_abs() <= NEAR_SHIFT) {
            expected.wrapping_add_signed(self.shift_difference.code_signed(coder, difference))
        } else {
            coder.uniform(len, offset)
        }
    }

    /// A copy's length. `left` is the rest of its source, unless that is this packet.
    #[inline]
    pub(super) fn length(
        &mut self,
        coder: &mut impl Coder,
        token: Token,
        left: Option<usize>,
        len: usize,
    ) -> usize {
        let kind = usize::from(token != Token::Resume);
        match left {
            Some(left) if coder.bit(&mut self.is_to_end[kind], len == left) => left,
            _ => self.lengths[kind].code(coder, len),
        }
    }
}
