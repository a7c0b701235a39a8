//! How likely each literal byte is, before a packet has shown its own habits. These priors are part of the wire format.

pub(super) const CONTEXTS: usize = 3;

/// What the two bytes before a literal are.
#[derive(Clone, Copy)]
pub(super) enum Context {
    /// A printable character, and then a letter.
    Word,
    /// A printable character, and then a digit.
    Digits,
    Other,
}

#[inline(always)]
pub(super) fn context(before: &[u8]) -> Context {
    match before {
        [.., b'\n' | b' '..=b'~', b'a'..=b'z' | b'A'..=b'Z'] => Context::Word,
        [.., b' '..=b'~', b'0'..=b'9'] => Context::Digits,
        _ => Context::Other,
    }
}

/// The relative frequency of each byte, for each context.
pub(super) const fn weights(is_text: bool) -> [[u32; 256]; CONTEXTS] {
    let (mut all, mut at) = ([[0; 256]; CONTEXTS], 0);
    while at < 256 {
        let (byte, binary) = (at as u8, if is_text { 0 } else { binary(at as u8) });
        all[Context::Word as usize][at] = 3 * binary + in_word(byte);
        all[Context::Digits as usize][at] = 3 * binary + after_digit(byte);
        all[Context::Other as usize][at] = if is_text { at_word_start(byte) } else { binary };
        at += 1;
    }
    all
}

/// Binary protocols have many zeros and small numbers.
const fn binary(byte: u8) -> u32 {
    match byte {
        0 => 100,
        1 | 0xfa..=0xff => 20,
        2..=0x1f => 8,
        0x20..=0x7f => 5,
        _ => 4,
    }
}

/// This and the next two are for English and markup, after the repeated strings have been taken out.
const fn in_word(byte: u8) -> u32 {
    match byte {
        b' ' | b'e' => 400,
        b'a' | b'i' | b'n' | b'o' | b'r' | b's' | b't' => 240,
        b'c' | b'd' | b'h' | b'l' | b'm' | b'p' | b'u' => 110,
        b'b' | b'f' | b'g' | b'v' | b'y' | b'.' => 55,
        b'k' | b'w' | b'x' | b'\r' | b',' | b'-' | b'/' | b':' | b'=' | b'"' | b'>' => 28,
        b'A'..=b'Z' | b'0'..=b'9' | b'\n' | b'<' | b';' | b'_' => 13,
        b'!'..=b'~' | 0 => 5,
        _ => 1,
    }
}

const fn after_digit(byte: u8) -> u32 {
    match byte {
        b'0'..=b'9' => 250,
        b' ' | b'.' => 200,
        b'a'..=b'f' | b'\r' | b',' | b'-' | b'/' | b':' | b'"' => 55,
        b'A'..=b'F' | b'\n' | b';' | b')' => 20,
        b'!'..=b'~' | 0 => 6,
        _ => 1,
    }
}

const fn at_word_start(byte: u8) -> u32 {
    match byte {
        b' ' | b'a' | b'c' | b's' | b't' | b'1' => 110,
        b'b' | b'd'..=b'f' | b'h' | b'i' | b'l'..=b'p' | b'r' | b'w' | b'0' | b'2' | b'\n' => 60,
        b'A' | b'C' | b'S' | b'T' | b'3'..=b'9' | b'g' | b'u' | b'v' | b'\r' | b'<' | b'"' | b'/' | 0 => 35,
        b'A'..=b'Z' => 18,
        b'!'..=b'~' | b'\t' => 9,
        _ => 2,
    }
}
