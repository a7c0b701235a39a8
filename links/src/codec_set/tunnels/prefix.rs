//! What precedes the ROHC packet on the wire: a whole template, or the words of it that change.
//!
//! The first byte is one of ROHC's Add-CID octets, which no packet with large CIDs can start with (RFC 5795 §5.2.1).

use super::inferred::CORRECT;
use super::template::{Layout, MAX_LEN, MAX_WORDS, Template};

const TEMPLATE: u8 = 0xe1;
/// This byte plus their number precedes a few words.
const FEW_WORDS: u8 = 0xe2;
/// A byte with the number of words follows.
const MANY_WORDS: u8 = 0xe7;
/// From here on, the words are those of the frame's previous packet, but the first has risen by 1 to 4.
const STEPS: u8 = 0xe8;
const STEP_MASK: u8 = 0x03;
/// The second word has risen by one, and is not sent either.
const SECOND_STEPS: u8 = 0x04;
const LAST: u8 = STEPS | SECOND_STEPS | STEP_MASK;

/// In the byte that holds the number of outer words.
const HAS_CHANNEL: u8 = 0x80;
/// Two bits describe each word of a template. Only constant and changing words are sent.
const ZERO: u8 = 0;
const ONES: u8 = 1;
const CONSTANT: u8 = 2;
const CHANGING: u8 = 3;
const CODES_PER_BYTE: usize = 4;

/// A prefix is at most this much longer than its template.
pub(super) const MAX_OVERHEAD: usize = 3 + MAX_WORDS / CODES_PER_BYTE;

#[inline]
pub(crate) fn has_prefix(content: &[u8]) -> bool {
    matches!(content.first(), Some(TEMPLATE..=LAST))
}

/// The changing words of one packet.
#[derive(Clone, Debug, Default)]
pub(super) struct Words(pub(super) Vec<u16>);

impl Words {
    /// Writes their prefix. `previous` are those of the last packet, if that is sure to be in the same frame.
    pub(super) fn write(&self, previous: Option<&Self>, out: &mut Vec<u8>) {
        let words = &self.0[..];
        let step = |index: usize| {
            let previous = previous.filter(|previous| previous.0.len() == words.len())?;
            u8::try_from(words.get(index)?.wrapping_sub(previous.0[index]).wrapping_sub(1)).ok()
        };
        let (first, implied) = match (step(0), step(1)) {
            (Some(step @ ..=STEP_MASK), Some(0)) => (STEPS | SECOND_STEPS | step, 2),
            (Some(step @ ..=STEP_MASK), _) => (STEPS | step, 1),
            _ => ((FEW_WORDS as usize + words.len()).min(MANY_WORDS.into()) as u8, 0),
        };
        out.push(first);
        if first == MANY_WORDS {
            out.push(words.len() as u8);
        }
        out.extend(words[implied..].iter().flat_map(|word| word.to_be_bytes()));
    }

    /// Replaces the previous packet's words with those that follow the byte `first`.
    fn read(&mut self, first: u8, input: &mut &[u8]) -> Option<()> {
        let (count, implied) = match first {
            FEW_WORDS..MANY_WORDS => (usize::from(first - FEW_WORDS), 0),
            MANY_WORDS => (usize::from(*input.split_off_first()?), 0),
            _ => (self.0.len(), if first & SECOND_STEPS == 0 { 1 } else { 2 }),
        };
        let sent = input.split_off(..2 * count.checked_sub(implied)?)?;
        self.0.truncate(implied);
        for (word, step) in self.0.iter_mut().zip([1 + u16::from(first & STEP_MASK), 1]) {
            *word = word.wrapping_add(step);
        }
        self.0.extend(sent.as_chunks().0.iter().map(|&word| u16::from_be_bytes(word)));
        Some(())
    }
}

/// Reads a prefix from the start of `input`. It gives a template, or else updates `words`.
pub(super) fn read(input: &mut &[u8], words: &mut Words) -> Option<Option<Template>> {
    match *input.split_off_first()? {
        TEMPLATE => read_template(input).map(Some),
        first => words.read(first, input).map(|()| None),
    }
}

pub(super) fn write_template(template: &Template, out: &mut Vec<u8>) {
    let Layout { outer_len, has_channel, extension_len } = template.layout;
    out.extend([TEMPLATE, (outer_len / 2) | if has_channel { HAS_CHANNEL } else { 0 }, extension_len / 2]);
    let codes = out.len();
    out.resize(codes + template.words().len().div_ceil(CODES_PER_BYTE), 0);
    for (index, &word) in template.words().iter().enumerate() {
        let code = match u16::from_be_bytes(word) {
            _ if template.changing >> index & 1 == 1 => CHANGING,
            0 => ZERO,
            CORRECT => ONES,
            _ => CONSTANT,
        };
        out[codes + index / CODES_PER_BYTE] |= code << code_shift(index);
        if code >= CONSTANT {
            out.extend(word);
        }
    }
}

fn read_template(input: &mut &[u8]) -> Option<Template> {
    let (outer, extension) = (*input.split_off_first()?, *input.split_off_first()?);
    let layout = Layout {
        outer_len: 2 * (outer & !HAS_CHANNEL),
        has_channel: outer & HAS_CHANNEL != 0,
        extension_len: extension.checked_mul(2)?,
    };
    let (mut template, mut changing) = (Template::EMPTY, 0);
    template.layout = Some(layout).filter(|layout| (1..=MAX_LEN).contains(&layout.len()))?;
    let codes = input.split_off(..template.words().len().div_ceil(CODES_PER_BYTE))?;
    for (index, word) in template.words_mut().iter_mut().enumerate() {
        let code = codes[index / CODES_PER_BYTE] >> code_shift(index) & CHANGING;
        *word = match code {
            ZERO => [0; 2],
            ONES => CORRECT.to_be_bytes(),
            _ => input.split_off(..2)?.try_into().ok()?,
        };
        changing |= u64::from(code == CHANGING) << index;
    }
    template.changing = changing;
    Some(template)
}

/// The first word's code is in the highest bits.
fn code_shift(index: usize) -> usize {
    2 * (CODES_PER_BYTE - 1 - index % CODES_PER_BYTE)
}
