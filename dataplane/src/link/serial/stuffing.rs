//! Byte stuffing, which SLIP and PPP do alike: one byte ends a frame, and another escapes the next.

/// The bytes that a framing reserves.
pub(super) struct Alphabet {
    pub end: u8,
    pub escape: u8,
    /// What the byte after an escape stands for.
    pub unescape: fn(u8) -> Option<u8>,
}

/// Why the bytes between two ends are no frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(super) enum Damage {
    OverlongFrame,
    /// An escape comes before the end, or before a byte that needs none.
    BadEscape,
    ShortFrame,
    BadFcs,
    /// CSLIP has no FCS, so noise shows in the IP or TCP checksum.
    BadChecksum,
}

/// Gathers a frame as its bytes arrive.
pub(super) struct Unstuffer {
    alphabet: &'static Alphabet,
    max_len: usize,
    frame: Vec<u8>,
    is_escaped: bool,
    damage: Option<Damage>,
    has_ended: bool,
}

impl Unstuffer {
    pub(crate) fn new(alphabet: &'static Alphabet, max_len: usize) -> Self {
        Self { alphabet, max_len, frame: Vec::new(), is_escaped: false, damage: None, has_ended: false }
    }

    /// Takes a byte, and gives the frame that it ends. Empty frames are filler, and are passed over.
    pub(crate) fn push(&mut self, byte: u8) -> Option<Result<&mut [u8], Damage>> {
        if std::mem::take(&mut self.has_ended) {
            self.frame.clear();
        }
        let was_escaped = std::mem::take(&mut self.is_escaped);
        if byte == self.alphabet.end {
            self.has_ended = true;
            return match self.damage.take().or(was_escaped.then_some(Damage::BadEscape)) {
                Some(damage) => Some(Err(damage)),
                None => (!self.frame.is_empty()).then_some(Ok(&mut self.frame)),
            };
        }
        match if was_escaped { (self.alphabet.unescape)(byte) } else { Some(byte) } {
            _ if byte == self.alphabet.escape && !was_escaped => self.is_escaped = true,
            None => self.damage = Some(Damage::BadEscape),
            Some(_) if self.frame.len() == self.max_len => self.damage = Some(Damage::OverlongFrame),
            Some(byte) => self.frame.push(byte),
        }
        None
    }
}
