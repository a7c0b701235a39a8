//! Text that people wrote: reading it however their editor saved it, and quoting it safely.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Reads a whole file, unless it is longer than `most` bytes.
pub(crate) fn read(path: &Path, max: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(max + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max {
        return Err(io::Error::other(format!("it is over the limit of {max} bytes")));
    }
    Ok(bytes)
}

/// Bytes in an encoding that the file does not mark, such as a legacy code page.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("this is neither UTF-8 nor UTF-16 text; save the file as UTF-8")]
pub(crate) struct Undecodable {
    pub(crate) line: usize,
}

/// Decodes UTF-8 or UTF-16 into text without a byte-order mark, whose lines end in LF.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    let text = match bytes {
        // Without a mark, the zero half of an ASCII first character identifies UTF-16.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|error| after(&bytes[..error.valid_up_to()]))?.to_owned(),
    };
    if let Some(zero) = text.find('\0') {
        return Err(after(&text.as_bytes()[..zero]));
    }
    // CR CR LF is what converting a file to CRLF twice leaves.
    let text = text.trim_start_matches('\u{feff}').replace("\r\r\n", "\n");
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| after(text.as_bytes()))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(after(text.as_bytes())) }
}

fn after(good: &[u8]) -> Undecodable {
    Undecodable { line: line_after(good) }
}

/// The number of the line on which `start`, the beginning of a text, ends.
pub(crate) fn line_after(start: &[u8]) -> usize {
    1 + start.iter().filter(|&&byte| byte == b'\n').count()
}

/// Untrusted text, shortened and stripped of control characters, to quote in a message or a log.
pub(crate) fn excerpt(text: &str) -> String {
    const MAX_CHARACTERS: usize = 80;
    let mut kept: String =
        text.chars().take(MAX_CHARACTERS).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    if text.chars().nth(MAX_CHARACTERS).is_some() {
        kept.push_str("...");
    }
    kept
}
