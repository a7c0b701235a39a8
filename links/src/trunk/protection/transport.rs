//! The keys that a handshake gives, and the nonces and replay windows that go with them.
//!
//! Each lane and direction has a key of its own, and so have the keepalives. A nonce cannot repeat, whatever the trunk
//! does: a sending key is handed out once, and its [`Sealer`] only ever counts up.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use zeroize::Zeroizing;

use super::aead::{Aead, Cipher};
use super::keys::{SecretKey, mac};
use super::message::Offer;
use crate::DropReason;
use crate::trunk::MAX_LANES;

/// The keepalives count as one more lane.
pub(super) const KEEPALIVE_LANE: u8 = MAX_LANES as u8;
/// A frame's header has this many bits of its counter.
pub(super) const LOW_BITS: u32 = 12;
const CYCLE: u32 = 1 << LOW_BITS;
/// A key is replaced after this many frames, and sends none beyond the second limit.
const REKEY_AFTER_FRAMES: u32 = 1 << 24;
const REJECT_AFTER_FRAMES: u32 = 1 << 28;
const BUSY_BYTES: usize = 64 << 10;
/// How far behind the newest frame another may be.
const WINDOW: u32 = 1024;
/// After a jump that a receiver could misread, this many frames carry their whole counter.
const REMINDERS: u8 = 16;

/// How much a key has been used for packets, which decides when it is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Usage {
    Idle,
    Light,
    Busy,
    Exhausted,
}

/// The result of one handshake.
pub(super) struct SessionKeys {
    /// For sending, and for receiving.
    secrets: [SecretKey; 2],
    pub(super) cipher: Cipher,
    pub(super) theirs: Offer,
    pub(super) is_initiator: bool,
    pub(super) has_nat: bool,
    has_sealer: [AtomicBool; MAX_LANES + 1],
    usage: AtomicU8,
}

impl SessionKeys {
    pub(super) fn new(
        secrets: [SecretKey; 2],
        ours: Cipher,
        theirs: Offer,
        is_initiator: bool,
        has_nat: bool,
    ) -> Self {
        Self {
            secrets,
            cipher: if ours == theirs.cipher { ours } else { Cipher::ChaCha20Poly1305 },
            theirs,
            is_initiator,
            has_nat,
            has_sealer: [const { AtomicBool::new(false) }; _],
            usage: AtomicU8::new(0),
        }
    }

    /// A lane's sending key, the first time that it is asked for.
    pub(super) fn take_sealer(&self, lane: u8) -> Option<Sealer> {
        let is_new = !self.has_sealer.get(usize::from(lane))?.swap(true, Relaxed);
        is_new.then(|| Sealer { aead: self.derive(0, lane), next: 0, sent: 0, reminders: 0, bytes: 0 })
    }

    pub(super) fn opener(&self, lane: u8) -> Opener {
        Opener { aead: self.derive(1, lane), next: 0, seen: [0; _] }
    }

    pub(super) fn usage(&self) -> Usage {
        [Usage::Idle, Usage::Light, Usage::Busy, Usage::Exhausted][usize::from(self.usage.load(Relaxed))]
    }

    /// Says whether that is more than any lane had reported.
    #[inline]
    pub(super) fn report(&self, usage: Usage) -> bool {
        self.usage.load(Relaxed) < usage as u8 && self.usage.fetch_max(usage as u8, Relaxed) < usage as u8
    }

    /// One block of HKDF-Expand (RFC 5869 §2.3).
    fn derive(&self, direction: usize, lane: u8) -> Aead {
        let info: [&[u8]; _] = [b"slimwire lane ", self.cipher.name().as_bytes(), &[lane, 1]];
        Aead::new(self.cipher, &Zeroizing::new(mac(&self.secrets[direction].0[..], &info)))
    }
}

pub(super) struct Sealer {
    aead: Aead,
    /// The lowest counter that has not been used or passed.
    next: u32,
    sent: u32,
    reminders: u8,
    bytes: usize,
}

/// A counter that has been set aside for one frame.
pub(super) struct Nonce<'a> {
    aead: &'a Aead,
    pub(super) counter: u32,
    /// The receiver could not tell the counter from its low bits.
    pub(super) needs_high_bits: bool,
}

impl Sealer {
    /// Takes the next counter; or the next that ends in `low_bits`, so that a frame's sequence number can stand for it.
    #[inline]
    pub(super) fn next_nonce(&mut self, low_bits: Option<u16>) -> Option<Nonce<'_>> {
        let skipped = low_bits.map_or(0, |bits| u32::from(bits).wrapping_sub(self.next) % CYCLE);
        let counter = Some(self.next + skipped).filter(|&counter| counter < REJECT_AFTER_FRAMES)?;
        if skipped > WINDOW && self.sent > 0 {
            self.reminders = REMINDERS;
        }
        // A receiver that has had no frame yet assumes the first cycle.
        let needs_high_bits = self.reminders > 0 || self.sent < REMINDERS.into() && counter >= CYCLE;
        (self.next, self.sent, self.reminders) =
            (counter + 1, self.sent + 1, self.reminders.saturating_sub(1));
        Some(Nonce { aead: &self.aead, counter, needs_high_bits })
    }

    /// Counts the bytes of a frame's packets.
    #[inline]
    pub(super) fn note_use(&mut self, bytes: usize) -> Usage {
        self.bytes = self.bytes.saturating_add(bytes);
        match self.bytes {
            _ if self.next >= REKEY_AFTER_FRAMES => Usage::Exhausted,
            0 => Usage::Idle,
            1..BUSY_BYTES => Usage::Light,
            _ => Usage::Busy,
        }
    }
}

impl Nonce<'_> {
    #[inline]
    pub(super) fn seal(self, associated: &[u8], message: &mut [u8]) {
        self.aead.seal(self.counter.into(), associated, message);
    }
}

pub(super) struct Opener {
    aead: Aead,
    /// One more than the highest counter so far.
    next: u32,
    /// A ring of bits, with a spare word, as in RFC 6479.
    seen: [u64; WINDOW as usize / 64 + 1],
}

impl Opener {
    /// The counter of a frame: the lowest with these low bits that is not behind the window.
    #[inline]
    pub(super) fn counter(&self, high_bits: Option<u32>, low_bits: u16) -> u32 {
        let (oldest, low_bits) = (self.next.saturating_sub(WINDOW), u32::from(low_bits) % CYCLE);
        high_bits.map_or(oldest + low_bits.wrapping_sub(oldest) % CYCLE, |high| high << LOW_BITS | low_bits)
    }

    /// Decrypts a frame once only, and says whether it is the newest.
    #[inline]
    pub(super) fn open(
        &mut self,
        counter: u32,
        associated: &[u8],
        message: &mut [u8],
    ) -> Result<bool, DropReason> {
        if counter >= REJECT_AFTER_FRAMES || !self.aead.open(counter.into(), associated, message) {
            return Err(DropReason::BadTag);
        }
        let (words, is_newest) = (self.seen.len(), counter >= self.next);
        let (word, bit) = (counter as usize / 64, 1 << (counter % 64));
        if is_newest {
            (self.next.div_ceil(64) as usize..=word).take(words).for_each(|word| self.seen[word % words] = 0);
            self.next = counter + 1;
        } else if self.next - counter > WINDOW || self.seen[word % words] & bit != 0 {
            return Err(DropReason::Replayed);
        }
        self.seen[word % words] |= bit;
        Ok(is_newest)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::super::aead::TAG_LEN;
    use super::*;

    /// Keys that open what they seal.
    fn keys() -> SessionKeys {
        let (secret, cipher) = (SecretKey::random(), Cipher::fastest());
        SessionKeys::new([secret.clone(), secret], cipher, Offer::read(&[0; _]), true, false)
    }

    #[test]
    fn a_counter_never_repeats_and_can_be_read_whatever_the_sequence_numbers_do() {
        let (keys, mut random) = (keys(), fastrand::Rng::with_seed(1));
        let (mut sealer, mut opener) = (keys.take_sealer(0).unwrap(), keys.opener(0));
        assert!(keys.take_sealer(0).is_none());
        let (mut sequence, mut last) = (4095u16, None);
        for _ in 0..5000 {
            let (nonce, mut frame) = (sealer.next_nonce(Some(sequence)).unwrap(), [0; TAG_LEN]);
            assert!(last.replace(nonce.counter) < Some(nonce.counter));
            let high_bits = nonce.needs_high_bits.then_some(nonce.counter >> LOW_BITS);
            nonce.seal(&[], &mut frame);
            assert_eq!(opener.open(opener.counter(high_bits, sequence), &[], &mut frame), Ok(true));
            sequence = if random.u8(..50) == 0 { random.u16(..4096) } else { (sequence + 1) % 4096 };
        }
    }

    #[test]
    fn a_key_asks_to_be_replaced_and_then_stops() {
        let mut sealer = keys().take_sealer(0).unwrap();
        assert_eq!(
            [0, 1, BUSY_BYTES].map(|len| sealer.note_use(len)),
            [Usage::Idle, Usage::Light, Usage::Busy]
        );
        sealer.next = REJECT_AFTER_FRAMES - 1;
        assert!(sealer.next_nonce(None).is_some() && sealer.next_nonce(None).is_none());
        assert_eq!(sealer.note_use(0), Usage::Exhausted);
    }

    #[test]
    fn the_window_takes_each_recent_frame_once_and_no_other_lanes() {
        let (keys, mut random) = (keys(), fastrand::Rng::with_seed(1));
        let (aead, mut opener, mut taken) = (keys.derive(0, 0), keys.opener(0), HashSet::new());
        let mut highest = 0u32;
        for _ in 0..20_000 {
            let ahead = if random.u8(..200) == 0 { 3000 } else { 20 };
            let (counter, mut frame) =
                (random.u32(highest.saturating_sub(1100)..highest + ahead), [0; TAG_LEN]);
            aead.seal(counter.into(), &[], &mut frame);
            let is_wanted = counter + WINDOW > highest && taken.insert(counter);
            assert_eq!(opener.open(counter, &[], &mut frame).is_ok(), is_wanted, "{counter} after {highest}");
            highest = highest.max(counter);
        }
        let mut frame = [0; TAG_LEN];
        aead.seal(0, &[], &mut frame);
        assert_eq!(keys.opener(1).open(0, &[], &mut frame), Err(DropReason::BadTag));
    }
}
