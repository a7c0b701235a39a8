//! Puts frames back in order, and recognises those that are missing, late or repeated.
//!
//! A frame that follows a gap waits for the frames before it, but only for as long as frames have lately been
//! overtaken. So on a path that keeps order, a loss delays nothing.

use std::collections::VecDeque;
use std::time::Duration;

use slimwire_codecs::Time;

const MAX_HELD_FRAMES: usize = 256;
const MAX_HELD_BYTES: usize = 256 << 10;
const LONGEST_WAIT: Duration = Duration::from_millis(200);
/// Added to the lateness that has been seen, with half of it again.
const MARGIN: Duration = Duration::from_micros(500);
/// Lateness is remembered for one to two of these.
const MEMORY: Duration = Duration::from_secs(30);
/// The bounds of the wait before anything is known of the path.
const FIRST_GUESS: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(60)];

/// Where a frame falls among those that have been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Next,
    /// This many frames before it have not been read.
    Early(u32),
    /// It had been given up.
    Late,
    /// It has been seen, or is too old to tell.
    Repeated,
}

pub(super) struct Held {
    pub(super) sequence: u32,
    pub(super) arrived: Time,
    pub(super) ecn: u8,
    pub(super) bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Reorder {
    /// The sequence number that follows the last frame read.
    next: u32,
    /// Bit `n` says that frame `next - 1 - n` was given up.
    missing: u128,
    gave_up: Time,
    /// In the order of their numbers.
    held: VecDeque<Held>,
    held_bytes: usize,
    /// When the frame that has waited longest arrived.
    oldest: Time,
    spare: Vec<Vec<u8>>,
    /// The wait while the path is unknown. It halves with each gap that is never filled.
    guess: Duration,
    /// The greatest lateness before and since `rotated`.
    lateness: [Duration; 2],
    rotated: Time,
}

impl Reorder {
    pub(super) fn new(next: u32, round_trip: Duration) -> Self {
        Self { next, guess: round_trip.clamp(FIRST_GUESS[0], FIRST_GUESS[1]), ..Self::default() }
    }

    #[inline]
    pub(super) fn next(&self) -> u32 {
        self.next
    }

    #[inline]
    pub(super) fn place(&self, sequence: u32) -> Place {
        match sequence.wrapping_sub(self.next).cast_signed() {
            0 => Place::Next,
            1.. if self.position(sequence).is_ok() => Place::Repeated,
            ahead @ 1.. => Place::Early(ahead.cast_unsigned()),
            behind if self.missing.checked_shr((!behind).cast_unsigned()).unwrap_or(0) & 1 == 1 => {
                Place::Late
            }
            _ => Place::Repeated,
        }
    }

    /// Notes that a frame has been read, and gives up any before it that have not.
    #[inline]
    pub(super) fn advance(&mut self, now: Time, sequence: u32) {
        let gap = sequence.wrapping_sub(self.next);
        if gap > 0 {
            self.missing = !(!self.missing).checked_shl(gap).unwrap_or(0);
            (self.gave_up, self.guess) =
                (now, if self.guess > MARGIN { self.guess / 2 } else { Duration::ZERO });
            self.rotate(now);
        }
        self.missing <<= 1;
        self.next = sequence.wrapping_add(1);
    }

    /// Notes a [late](Place::Late) frame, so that the next gap waits longer.
    pub(super) fn note_late(&mut self, now: Time, sequence: u32) {
        self.missing &= !(1 << self.next.wrapping_sub(sequence).wrapping_sub(1));
        self.learn(now, now.since(self.gave_up) + self.wait());
    }

    /// Says whether a frame that is not late has been overtaken by one that waits, and learns from it.
    #[inline]
    pub(super) fn note_overtaken(&mut self, now: Time, sequence: u32) -> bool {
        if self.held.is_empty() {
            return false;
        }
        let later = self.held.range(self.position(sequence).unwrap_or_else(|at| at)..);
        later.map(|held| held.arrived).min().map(|first| self.learn(now, now.since(first))).is_some()
    }

    /// Whether a frame this far ahead is worth holding.
    pub(super) fn should_hold(&self, ahead: u32) -> bool {
        !self.wait().is_zero() && ahead as usize <= 2 * MAX_HELD_FRAMES
    }

    pub(super) fn hold(&mut self, now: Time, sequence: u32, ecn: u8, frame: &[u8]) {
        let mut bytes = self.spare.pop().unwrap_or_default();
        bytes.clear();
        bytes.extend_from_slice(frame);
        if self.held.is_empty() {
            self.oldest = now;
        }
        self.held_bytes += bytes.len();
        self.held.insert(
            self.position(sequence).unwrap_or_else(|at| at),
            Held { sequence, arrived: now, ecn, bytes },
        );
    }

    /// The first waiting frame, if its turn has come or it can wait no longer. [`Time::NEVER`] releases them all.
    #[inline]
    pub(super) fn release(&mut self, now: Time) -> Option<Held> {
        let is_next = self.held.front()?.sequence == self.next;
        let is_over_limit = self.held.len() > MAX_HELD_FRAMES || self.held_bytes > MAX_HELD_BYTES;
        let held = self.held.pop_front_if(|_| is_next || is_over_limit).or_else(|| {
            let is_due = self.deadline() <= now;
            self.held.pop_front_if(|_| is_due)
        })?;
        self.held_bytes -= held.bytes.len();
        if held.arrived == self.oldest {
            self.oldest = self.held.iter().map(|held| held.arrived).min().unwrap_or(Time::NEVER);
        }
        Some(held)
    }

    pub(super) fn recycle(&mut self, held: Held) {
        self.spare.push(held.bytes);
    }

    /// Frees the spare buffers, if no frame has been overtaken lately.
    pub(super) fn tidy(&mut self, now: Time) {
        self.rotate(now);
        if self.lateness == [Duration::ZERO; 2] {
            self.spare = Vec::new();
        }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Time {
        if self.held.is_empty() { Time::NEVER } else { self.oldest + self.wait() }
    }

    fn wait(&self) -> Duration {
        match self.lateness[0].max(self.lateness[1]) {
            Duration::ZERO => self.guess,
            lateness => (lateness * 3 / 2 + MARGIN).max(self.guess).min(LONGEST_WAIT),
        }
    }

    fn learn(&mut self, now: Time, lateness: Duration) {
        self.rotate(now);
        self.lateness[1] = self.lateness[1].max(lateness.clamp(Duration::from_nanos(1), LONGEST_WAIT));
    }

    fn rotate(&mut self, now: Time) {
        if now >= self.rotated + MEMORY {
            let previous = if now >= self.rotated + 2 * MEMORY { Duration::ZERO } else { self.lateness[1] };
            (self.lateness, self.rotated) = ([previous, Duration::ZERO], now);
        }
    }

    fn position(&self, sequence: u32) -> Result<usize, usize> {
        self.held.binary_search_by_key(&sequence.wrapping_sub(self.next), |held| {
            held.sequence.wrapping_sub(self.next)
        })
    }
}
