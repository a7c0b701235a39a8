//! How a bare channel copes with long losses and reordering.
//!
//! After more losses than its bits can count, or after being overtaken, a header decodes wrongly, and a 3-bit CRC
//! passes one such header in eight. The decompressor then tries other readings of the sequence number. A reading must
//! pass the CRC, and be confirmed by the UDP checksum or, for a periodic flow, by the arrival time.
//!
//! A header that passes its CRC in the standard reading is overruled in only two cases:
//!
//! - The flow's UDP checksums have been correct, and this one is not.
//! - The header skips more packets than the compressor's repetitions cover, and this flow has recently failed a CRC
//!   or needed a repair.
//!
//! If such a header is the flow's first, and the reading that the arrival time suggests passes the CRC too, it is
//! discarded.
//!
//! Nothing here depends on what other flows have lost.

use super::arrival::{Arrival, Guess, Policy};
use super::decoded::{Decoded, Reading, Verdict};
use super::formats::{self, Id};
use super::guard::{DRIFT_SCALE, JITTER_STEPS, MSN_WRAP, Motion, is_near};
use super::receiver::Receiver;
use super::reference::{Checksum, Header};
use crate::rohc::crc::HeaderCrc;
use crate::rohc::framing::Packet;
use crate::rohc::headers::ip;
use crate::rohc::window::Serial;
use crate::rohc::wire::Reader;
use crate::rohc::{Error, lsb};

/// The most wraps of the sequence number's bits that are tried against a checksum.
const MAX_WRAPS: i64 = 16;
/// Over more intervals than this, the clock's error could reach half a wrap.
const MAX_CLOCK_STEPS: i64 = 128;
/// A packet can be recognised if at most this many overtook it.
const MAX_OVERTAKEN: i64 = 8;
/// Moves the interpretation interval to just behind where it normally starts.
const OVERTAKEN: Guess = Guess { skipped: -MSN_WRAP as i32, strides: None };

impl Receiver {
    /// Restores a CO packet into `out`, and corrects for loss or reordering where there is evidence of it.
    pub(super) fn decode_guarded(
        &self,
        packet: &Packet<'_>,
        arrival: Arrival,
        policy: Policy,
        out: &mut [u8],
    ) -> Result<Verdict, Error> {
        let decoded = match self.decode(packet, arrival, out) {
            Ok(decoded) => decoded,
            Err(Error::BadCrc) => {
                let overtaken = self.decode_overtaken(packet, arrival, out);
                return overtaken.or_else(|| self.repair(packet, arrival, true, out)).ok_or(Error::BadCrc);
            }
            Err(error) => return Err(error),
        };
        let motion = self.motion(&decoded, out);
        let is_routine = motion.steps == 1 && self.guard.is_on_time(arrival.elapsed);
        // A dynamic chain carries every field whole.
        let Some(base) = decoded.base.filter(|_| !is_routine) else { return Ok(Verdict::standard(decoded)) };

        // The compressor would have used more bits for a step this long, had it come so soon after the missing packet.
        let must_be_late = motion.steps > 0
            && self.overtaken_by(packet, arrival).is_some_and(|count| count <= policy.repetitions.into());
        let standard = |out: &mut [u8]| self.decode(packet, arrival, out).map(Verdict::standard);

        if self.can_use_checksum() && !has_right_checksum(&decoded, out) {
            let overtaken = self.decode_overtaken(packet, arrival, out);
            return match overtaken.or_else(|| self.repair(packet, arrival, false, out)) {
                Some(verdict) => Ok(verdict),
                None if arrival.had_recent_loss || must_be_late => Err(Error::Unconfirmed),
                // The packet may have had a wrong checksum when it was compressed.
                None => standard(out),
            };
        }

        // A long step alone proves nothing: packets may have been lost before the compressor.
        let has_strong_crc = matches!(base.crc, HeaderCrc::Seven(_)) && !arrival.needs_crc7;
        if (1..=policy.covered_steps()).contains(&motion.steps) || has_strong_crc {
            return Ok(Verdict::standard(decoded));
        }
        if !arrival.had_recent_loss {
            let is_ambiguous =
                !self.can_use_checksum() && self.has_later_reading(packet, arrival, motion, out);
            return if is_ambiguous { Err(Error::Unconfirmed) } else { standard(out) };
        }
        if !self.can_use_checksum() {
            if must_be_late {
                return self.decode_overtaken(packet, arrival, out).ok_or(Error::Unconfirmed);
            }
            // Until the flow's interval is known, nothing could show that more was lost than the header says.
            self.guard.steps_in(arrival.elapsed).ok_or(Error::Unconfirmed)?;
            if self.clock_steps(arrival).is_some_and(|clock| !is_near(motion.strides, clock))
                && let Some(verdict) = self.repair(packet, arrival, false, out)
            {
                return Ok(verdict);
            }
            if self.has_later_reading(packet, arrival, motion, out) {
                return Err(Error::Unconfirmed);
            }
        }
        let is_reliable =
            self.is_id_reliable(&decoded, motion) && !self.has_ambiguous_id(packet, arrival, &decoded, out);
        if is_reliable { standard(out) } else { Err(Error::Unconfirmed) }
    }

    /// Whether a header that moved by `motion` also passes its CRC in a later reading, which the arrival time suggests.
    fn has_later_reading(
        &self,
        packet: &Packet<'_>,
        arrival: Arrival,
        motion: Motion,
        out: &mut [u8],
    ) -> bool {
        let Some(clock) = self.guard.steps_if_regular(arrival.elapsed) else { return false };
        (motion.strides..=MAX_CLOCK_STEPS).contains(&clock)
            && !is_near(motion.strides, clock)
            && guesses_by_clock(clock).into_iter().any(|guess| {
                let decoded = self.decode(packet, Arrival { guess, ..arrival }, out);
                decoded.is_ok_and(|decoded| is_near(self.motion(&decoded, out).strides, clock))
            })
    }

    /// Whether the header would also pass its CRC, with another IP-ID, had one more wrap of the MSN been lost. This is
    /// asked only where the compressor numbers the packets, so that a long step proves a long loss.
    fn has_ambiguous_id(
        &self,
        packet: &Packet<'_>,
        arrival: Arrival,
        decoded: &Decoded,
        out: &mut [u8],
    ) -> bool {
        let guess = Guess { skipped: MSN_WRAP as i32, strides: None };
        self.header().own_sequence().is_none()
            && decoded.control.id_behavior.is_sequential()
            && self.guard.steps_in(arrival.elapsed).is_some_and(|clock| clock >= MSN_WRAP)
            && self
                .decode(packet, Arrival { guess, ..arrival }, out)
                .is_ok_and(|other| other.control.msn != decoded.control.msn)
    }

    /// By how many packets this one was overtaken, if its sequence number bits are those of a packet that is missing.
    pub(crate) fn overtaken_by(&self, packet: &Packet<'_>, arrival: Arrival) -> Option<i64> {
        let control = self.reference.control;
        let formats = formats::of(self.reference.layout.profile, control.id_behavior);
        let format = formats.iter().find(|format| format.starts_with(packet.first))?;
        let bits = format.read(packet.first, &mut Reader::new(packet.rest)).ok()?.sequence;
        let msn = bits.decode(control.msn.into(), MAX_OVERTAKEN as u32) as u16;
        let count = control.msn.distance_from(msn);
        (count > 0 && self.guard.is_missing(msn) && self.guard.is_on_time(arrival.elapsed)).then_some(count)
    }

    fn decode_overtaken(&self, packet: &Packet<'_>, arrival: Arrival, out: &mut [u8]) -> Option<Verdict> {
        // Without a checksum, only a packet that is known to be missing may be taken for a late one.
        if !self.can_use_checksum() {
            self.overtaken_by(packet, arrival)?;
        }
        let decoded = self.decode(packet, Arrival { guess: OVERTAKEN, ..arrival }, out).ok()?;
        let motion = self.motion(&decoded, out);
        let is_confirmed = !self.can_use_checksum() || has_right_checksum(&decoded, out);
        (motion.steps < 0 && is_confirmed && self.is_id_reliable(&decoded, motion))
            .then_some(Verdict { decoded, reading: Reading::Overtaken })
    }

    /// Restores a packet as one that follows a long loss, if exactly one such reading is confirmed.
    /// `has_failed` says that the standard reading failed its CRC, which justifies a wider search.
    fn repair(
        &self,
        packet: &Packet<'_>,
        arrival: Arrival,
        has_failed: bool,
        out: &mut [u8],
    ) -> Option<Verdict> {
        let (clock, can_use_checksum) = (self.clock_steps(arrival), self.can_use_checksum());
        let by_clock = clock.into_iter().flat_map(guesses_by_clock);
        let may_have_silence = can_use_checksum && (has_failed || self.guard.has_silences);
        let with_silence = clock.filter(|_| may_have_silence).into_iter().flat_map(guesses_with_silence);
        let by_wraps = (1..=if can_use_checksum && has_failed { MAX_WRAPS } else { 0 })
            .map(|wraps| Guess { skipped: (wraps * MSN_WRAP) as i32, strides: None });

        let mut confirmed = by_clock.chain(with_silence).chain(by_wraps).filter_map(|guess| {
            let decoded = self.decode(packet, Arrival { guess, ..arrival }, out).ok()?;
            let motion = self.motion(&decoded, out);
            let is_confirmed = if can_use_checksum {
                has_right_checksum(&decoded, out)
            } else {
                is_near(motion.strides, clock?)
            };
            (is_confirmed && self.is_id_reliable(&decoded, motion)).then_some((guess, motion))
        });
        let (guess, motion) = confirmed.next()?;
        // Errors in the sequence number and the timestamp can cancel in the checksum.
        if confirmed.any(|(_, other)| other != motion) {
            return None;
        }
        let decoded = self.decode(packet, Arrival { guess, ..arrival }, out).ok()?;
        Some(Verdict { decoded, reading: Reading::Repaired })
    }

    /// How many packets the clock says were sent since the reference, if that is a long gap and the clock is usable:
    /// either a checksum will test each guess, or the flow is periodic.
    fn clock_steps(&self, arrival: Arrival) -> Option<i64> {
        let steps = self.guard.steps_in(arrival.elapsed)?;
        if self.can_use_checksum() {
            return (steps > JITTER_STEPS).then_some(steps);
        }
        // The reference itself is wrong if an earlier header passed its CRC by chance after a long loss.
        let delay = self.guard.recent_delay(self.msn()).or(self.guard.is_periodic().then_some(0))?;
        Some(steps + delay).filter(|steps| (JITTER_STEPS + 1..=MAX_CLOCK_STEPS).contains(steps))
    }

    fn can_use_checksum(&self) -> bool {
        self.guard.has_checksums && self.reference.control.checksum == Checksum::Sent
    }

    /// Learns from a packet that is about to become the reference.
    pub(super) fn learn(&mut self, verdict: &Verdict, elapsed: u64, packet: &[u8]) {
        let decoded = &verdict.decoded;
        let (motion, msn) = (self.motion(decoded, packet), decoded.control.msn);
        if decoded.base.is_none() {
            self.guard.learn_checksum(Header::new(decoded.layout, packet), &packet[..decoded.len]);
        }
        self.guard.learn(msn, motion, elapsed, verdict.reading == Reading::Repaired);
    }

    fn motion(&self, decoded: &Decoded, packet: &[u8]) -> Motion {
        let (header, control) = (Header::new(decoded.layout, packet), decoded.control);
        let steps = control.msn.distance_from(self.msn());
        let ticks =
            header.profile().has_rtp().then(|| header.timestamp().distance_from(self.header().timestamp()));
        let id_offset = control.id_behavior.offset(ip::id(header.ip()), control.msn);
        let keeps_counting =
            control.id_behavior.is_sequential() && control.id_behavior == self.reference.control.id_behavior;
        let id_drift = if keeps_counting { id_offset.distance_from(self.reference.id_offset()) } else { 0 };
        Motion::new(steps, ticks, control.ts_stride, id_drift)
    }

    /// Whether a header's IP-ID bits reach as far as the ID has probably drifted. No transport checksum covers the ID.
    fn is_id_reliable(&self, decoded: &Decoded, motion: Motion) -> bool {
        let reach = match decoded.base.map(|base| base.id) {
            _ if !decoded.control.id_behavior.is_sequential() => return true,
            None | Some(Id::Whole(_)) => return true,
            Some(Id::Offset(bits)) => lsb::mask(bits.bits) - lsb::quarter(bits.bits),
            Some(Id::Inferred) => 0,
        };
        // An earlier packet cannot have a later ID, unless the bits have wrapped.
        let has_wrapped = motion.steps < 0 && motion.steps + motion.id_drift > 0;
        !has_wrapped
            && motion.steps.abs() * i64::from(self.guard.id_drift) < i64::from(reach + 1) * DRIFT_SCALE
    }
}

fn has_right_checksum(decoded: &Decoded, packet: &[u8]) -> bool {
    decoded.layout.network.transport_checksum(&packet[..decoded.len]) == 0
}

/// The guesses that a packet was sent in each of `clock` intervals.
fn guesses_by_clock(clock: i64) -> [Guess; 2] {
    // Whatever the reorder ratio, the shortest sequence number reaches at least four ahead.
    [JITTER_STEPS, 4 * JITTER_STEPS]
        .map(|slack| Guess { skipped: (clock - slack).max(0) as i32, strides: None })
}

/// The guesses that fewer packets were sent in `clock` intervals, and the rest was silence.
fn guesses_with_silence(clock: i64) -> impl Iterator<Item = Guess> {
    (0..(clock / MSN_WRAP + 1).min(MAX_WRAPS)).flat_map(move |wraps| {
        (-JITTER_STEPS..=JITTER_STEPS).map(move |error| Guess {
            skipped: (wraps * MSN_WRAP) as i32,
            strides: Some((clock + error) as u32),
        })
    })
}
