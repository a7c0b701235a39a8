//! An input is a byte of settings and then records. A marker separates them, and not a length, so that
//! inserting or deleting bytes spoils only the record in which it happens.

use std::time::Duration;

use slimwire_codecs::Time;

const MARKER: [u8; 3] = *b"\xa5\x5a\xc3";
/// A record's gap is cubed, and so reaches from nothing to past every timeout.
const GAP_UNIT: Duration = Duration::from_micros(20);
/// About the gap between a call's packets.
const USUAL_GAP: u8 = 10;
/// Longer seeds slow a fuzzer down more than they teach it.
const MAX_SEED_LEN: usize = 1500;

pub(crate) const START: Time = Time::from_nanos(1_000_000_000);

#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    /// What to do with the body; each target has its own meanings.
    pub action: u8,
    pub gap: Duration,
    pub body: &'a [u8],
}

/// The settings, and the records.
pub(crate) fn read(input: &[u8]) -> (u8, impl Iterator<Item = Record<'_>>) {
    let (&settings, mut rest) = input.split_first().unwrap_or((&0, &[]));
    let records = std::iter::from_fn(move || {
        let (&[action, gap], after) = rest.split_first_chunk()?;
        let (body, after) = after.split_at(find_marker(after));
        rest = after.get(MARKER.len()..).unwrap_or_default();
        Some(Record { action, gap: GAP_UNIT * u32::from(gap).pow(3), body })
    });
    (settings, records)
}

/// The same, with the time of each record.
pub(crate) fn read_timed(input: &[u8]) -> (u8, impl Iterator<Item = (Time, Record<'_>)>) {
    let (settings, records) = read(input);
    let timed = records.scan(START, |now, record| {
        *now = *now + record.gap;
        Some((*now, record))
    });
    (settings, timed)
}

/// Where the first marker is, or else the end. The search for a byte is in the standard library, which is
/// not instrumented, and so costs far less than a loop here would.
fn find_marker(bytes: &[u8]) -> usize {
    let mut rest = bytes;
    while !rest.is_empty() {
        let skipped = std::io::BufRead::skip_until(&mut rest, MARKER[0]).unwrap_or_default();
        if skipped > 0 && rest.starts_with(&MARKER[1..]) {
            return bytes.len() - rest.len() - 1;
        }
    }
    bytes.len()
}

/// An input of as many of the actions and bodies as make a good seed.
pub(crate) fn write<B: AsRef<[u8]>>(settings: u8, records: impl IntoIterator<Item = (u8, B)>) -> Vec<u8> {
    let mut input = vec![settings];
    for (action, body) in records {
        if input.len() > MAX_SEED_LEN {
            break;
        }
        input.extend([&[action, USUAL_GAP], body.as_ref(), &MARKER].concat());
    }
    input
}

pub(crate) fn bit(byte: u8, place: u8) -> bool {
    byte >> place & 1 == 1
}

/// One of `choices`, by the low bits of `byte`.
pub(crate) fn pick<T: Copy, const N: usize>(byte: u8, choices: [T; N]) -> T {
    choices[usize::from(byte) % N]
}
