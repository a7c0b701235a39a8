//! Byte stuffing, which SLIP and HDLC-like framing share: one byte ends a frame, and another escapes the next.

use crate::DropReason;

/// The bytes that a framing reserves.
pub(crate) struct Alphabet {
    end: u8,
    escape: u8,
    /// What the byte after an escape stands for.
    unescape: fn(u8) -> Option<u8>,
}

/// Gathers a frame as its bytes arrive.
pub(crate) struct Unstuffer {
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

/// The framing of RFC 1055.
pub(crate) mod slip {
    use super::Alphabet;

    pub(crate) const END: u8 = 0xc0;
    const ESC: u8 = 0xdb;
    const ESC_END: u8 = 0xdc;
    const ESC_ESC: u8 = 0xdd;

    pub(crate) static ALPHABET: Alphabet = Alphabet {
        end: END,
        escape: ESC,
        unescape: |byte| match byte {
            ESC_END => Some(END),
            ESC_ESC => Some(ESC),
            _ => None,
        },
    };

    /// Appends a frame and the byte that ends it.
    pub(crate) fn write(frame: impl IntoIterator<Item = u8>, out: &mut Vec<u8>) {
        for byte in frame {
            match byte {
                END => out.extend([ESC, ESC_END]),
                ESC => out.extend([ESC, ESC_ESC]),
                _ => out.push(byte),
            }
        }
        out.push(END);
    }
}

/// The HDLC-like framing of RFC 1662 §4, with its 16-bit frame check sequence (FCS).
pub(crate) mod hdlc {
    use crc::{CRC_16_IBM_SDLC, Crc};

    use super::Alphabet;
    use crate::DropReason;

    pub(crate) const FLAG: u8 = 0x7e;
    const ESCAPE: u8 = 0x7d;
    const FLIPPED: u8 = 0x20;

    pub(crate) static ALPHABET: Alphabet =
        Alphabet { end: FLAG, escape: ESCAPE, unescape: |byte| Some(byte ^ FLIPPED) };
    static FCS: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_SDLC);

    /// Appends a frame made of `parts`, its FCS and the closing flag. `is_escaped` names further bytes to escape.
    pub(crate) fn write<'a>(
        parts: impl IntoIterator<Item = &'a [u8]>,
        is_escaped: impl Fn(u8) -> bool,
        out: &mut Vec<u8>,
    ) {
        let mut stuff = |bytes: &[u8]| {
            for &byte in bytes {
                if byte == FLAG || byte == ESCAPE || is_escaped(byte) {
                    out.extend([ESCAPE, byte ^ FLIPPED]);
                } else {
                    out.push(byte);
                }
            }
        };
        let mut fcs = FCS.digest();
        for part in parts {
            fcs.update(part);
            stuff(part);
        }
        stuff(&fcs.finalize().to_le_bytes());
        out.push(FLAG);
    }

    /// Checks the FCS of an unstuffed frame, and returns the rest.
    pub(crate) fn strip_fcs(frame: &[u8]) -> Result<&[u8], DropReason> {
        let (body, fcs) =
            frame.split_last_chunk().filter(|(body, _)| body.len() >= 2).ok_or(DropReason::ShortFrame)?;
        if FCS.checksum(body) == u16::from_le_bytes(*fcs) { Ok(body) } else { Err(DropReason::BadFcs) }
    }
}
