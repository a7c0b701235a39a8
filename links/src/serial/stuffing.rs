//! Byte stuffing, which SLIP and PPP do alike: one byte ends a frame, and another escapes the next.

use crate::DropReason;
/// The bytes that a framing reserves.
pub(super) struct Alphabet {
    pub end: u8,
    pub escape: u8,
    /// What the byte after an escape stands for.
    pub unescape: fn(u8) -> Option<u8>,
}

/// Gathers a frame as its bytes arrive.
pub(super) struct Unstuffer {
    alphabet: &'static Alphabet,
    max_len: usize,
    frame: Vec<u8>,
    is_escaped: bool,
    damage: Option<DropReason>,
    has_ended: bool,
}

impl Unstuffer {
    pub(crate) fn new(alphabet: &'static Alphabet, max_len: usize) -> Self {
        Self { alphabet, max_len, frame: Vec::new(), is_escaped: false, damage: None, has_ended: false }
    }

    /// Takes a byte, and gives the frame that it ends. Empty frames are filler, and are passed over.
    pub(crate) fn push(&mut self, byte: u8) -> Option<Result<&mut [u8], DropReason>> {
        if std::mem::take(&mut self.has_ended) {
            self.frame.clear();
        }
        let was_escaped = std::mem::take(&mut self.is_escaped);
        if byte == self.alphabet.end {
            self.has_ended = true;
            return match self.damage.take().or(was_escaped.then_some(DropReason::BadEscape)) {
                Some(damage) => Some(Err(damage)),
                None => (!self.frame.is_empty()).then_some(Ok(&mut self.frame)),
            };
        }
        match if was_escaped { (self.alphabet.unescape)(byte) } else { Some(byte) } {
            _ if byte == self.alphabet.escape && !was_escaped => self.is_escaped = true,
            None => self.damage = Some(DropReason::BadEscape),
            Some(_) if self.frame.len() == self.max_len => self.damage = Some(DropReason::OverlongFrame),
            Some(byte) => self.frame.push(byte),
        }
        None
    }
}
