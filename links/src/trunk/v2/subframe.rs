//! The subframes of a long frame.

use crate::DropReason;
use crate::codec_set::Form;

pub(in crate::trunk) const ROHC: u8 = 0;
const PLAIN: u8 = 1;
pub(super) const DEFLATED: u8 = 2;
pub(super) const HISTORY: u8 = 3;
const VJ_COMPRESSED: u8 = 4;
const VJ_UNCOMPRESSED: u8 = 5;
pub(super) const PIECE: u8 = 6;
/// Kinds from this one on carry no packet, and are ignored if unknown.
pub(super) const FIRST_CONTROL: u8 = 16;
pub(in crate::trunk) const FEEDBACK: u8 = 16;
pub(in crate::trunk) const VJ_REFRESH: u8 = 17;
pub(super) const POLL: u8 = 18;
pub(super) const MEASURING_POLL: u8 = 19;
pub(super) const ACK: u8 = 20;
pub(super) const LOSS_REPORT: u8 = 21;
pub(in crate::trunk) const HISTORY_ACK: u8 = 22;
pub(in crate::trunk) const HISTORY_RESET: u8 = 23;

/// A header from here on starts a run of subframes like the previous one.
pub(super) const RUN: u8 = 0x80;
/// From here on it has a kind, and a length follows.
pub(super) const WITH_LENGTH: u8 = 0xc0;
const EMPTY: u8 = 0xe0;
const KIND_MASK: u8 = 0x1f;
/// Marks a length of two bytes.
const LONG_LENGTH: u8 = 0x80;
pub(super) const MAX_HEADER_LEN: usize = 3;

#[inline]
pub(super) fn kind(form: Form) -> u8 {
    match form {
        Form::Rohc => ROHC,
        Form::Plain => PLAIN,
        Form::Deflated => DEFLATED,
        Form::History => HISTORY,
        Form::VjCompressed => VJ_COMPRESSED,
        Form::VjUncompressed => VJ_UNCOMPRESSED,
    }
}

#[inline]
pub(super) fn form(kind: u8) -> Option<Form> {
    match kind {
        ROHC => Some(Form::Rohc),
        PLAIN => Some(Form::Plain),
        DEFLATED => Some(Form::Deflated),
        HISTORY => Some(Form::History),
        VJ_COMPRESSED => Some(Form::VjCompressed),
        VJ_UNCOMPRESSED => Some(Form::VjUncompressed),
        _ => None,
    }
}

/// A subframe's kind and length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub(super) kind: u8,
    pub(super) len: u16,
}

impl Shape {
    /// What the first subframe of a frame is compared with.
    pub(super) const START: Self = Self { kind: ROHC, len: 0 };

    /// The header for this subframe after `previous`, and its length.
    #[inline]
    pub(super) fn header(self, previous: Self) -> ([u8; MAX_HEADER_LEN], usize) {
        match self.len.to_be_bytes() {
            [0, 0] => ([EMPTY | self.kind, 0, 0], 1),
            _ if self == previous => ([RUN, 0, 0], 1),
            [0, len @ ..LONG_LENGTH] if self.kind == previous.kind => ([len, 0, 0], 1),
            [0, len @ ..LONG_LENGTH] => ([WITH_LENGTH | self.kind, len, 0], 2),
            [high, low] => ([WITH_LENGTH | self.kind, LONG_LENGTH | high, low], 3),
        }
    }
}

/// Yields each subframe's kind and content, and nothing after an error.
#[derive(Clone)]
pub(in crate::trunk) struct Subframes<'a> {
    rest: &'a [u8],
    shape: Shape,
    /// How many more have that shape and no header.
    run: u8,
}

impl<'a> Subframes<'a> {
    pub(super) fn new(rest: &'a [u8]) -> Self {
        Self { rest, shape: Shape::START, run: 0 }
    }

    /// Takes up to `limit` of the subframes that have the shape of the last one, and no header. It returns their
    /// contents, end to end, and the length of each.
    #[inline]
    pub(super) fn take_run(&mut self, limit: usize) -> Option<(&'a [u8], usize)> {
        let (count, len) = (limit.min(self.run.into()), usize::from(self.shape.len));
        let contents = self.rest.split_off(..count * len).filter(|contents| !contents.is_empty())?;
        self.run -= count as u8;
        Some((contents, len))
    }

    #[inline]
    fn read_header(&mut self) -> Option<()> {
        let first = *self.rest.split_off_first()?;
        self.run = 1;
        match first {
            0 => return None,
            1..RUN => self.shape.len = first.into(),
            RUN..WITH_LENGTH if self.shape.len == 0 => return None,
            RUN..WITH_LENGTH => self.run += first - RUN,
            WITH_LENGTH..EMPTY => {
                let len = match *self.rest.split_off_first()? {
                    len @ ..LONG_LENGTH => len.into(),
                    high => u16::from_be_bytes([high - LONG_LENGTH, *self.rest.split_off_first()?]),
                };
                self.shape = Shape { kind: first & KIND_MASK, len };
            }
            EMPTY.. => self.shape = Shape { kind: first & KIND_MASK, len: 0 },
        }
        Some(())
    }
}

impl<'a> Iterator for Subframes<'a> {
    type Item = Result<(u8, &'a [u8]), DropReason>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.run == 0 && self.rest.is_empty() {
            return None;
        }
        if (self.run > 0 || self.read_header().is_some())
            && let Some(content) = self.rest.split_off(..usize::from(self.shape.len))
        {
            self.run -= 1;
            return Some(Ok((self.shape.kind, content)));
        }
        (self.rest, self.run) = (&[], 0);
        Some(Err(DropReason::MalformedBundle))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn taking_runs_reads_the_same_subframes_from_any_bytes() {
        let (mut random, mut in_runs) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..3000 {
            let mut byte =
                || [random.u8(1..4), random.u8(RUN..RUN + 9), random.u8(..)][random.usize(..5) / 2];
            let bytes: Vec<_> = (0..60).map(|_| byte()).collect();
            let (mut subframes, mut read) = (Subframes::new(&bytes), Vec::new());
            while let Some(subframe) = subframes.next() {
                read.push(subframe);
                if let (Ok((kind, _)), Some((contents, len))) =
                    (subframe, subframes.take_run(random.usize(..12)))
                {
                    read.extend(contents.chunks(len).map(|content| Ok((kind, content))));
                    in_runs += 1;
                }
            }
            assert_eq!(read, Subframes::new(&bytes).collect::<Vec<_>>());
        }
        assert!(in_runs > 500, "{in_runs}");
    }
}
