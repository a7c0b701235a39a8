//! The defences of a bare channel against long losses.
//!
//! After more losses than its bits can count, a header decodes wrongly, and a 3-bit CRC passes one such in eight. The
//! guard knows a flow's pace, so it can tell how many packets went missing. It tries the headers that the clock
//! suggests, and asks the UDP checksum, if that has been right so far, which of them is true.
//!
//! It refuses a header that passes its CRC only on a channel that has lately lost packets. So where nothing is lost,
//! pauses and wrong checksums cost nothing.

use super::arrival::{Arrival, Guess};
use super::decoded::{Decoded, Verdict};
use super::formats::Id;
use super::guard::{BRIDGED_STEPS, DRIFT_SCALE, has_right_checksum};
use super::receiver::Receiver;
use super::reference::Header;
use crate::rohc::framing::Packet;
use crate::rohc::headers::ip;
use crate::rohc::window::Serial;
use crate::rohc::{Error, lsb};

/// How many steps the clock may be off, from jitter alone.
const JITTER: i64 = 3;
/// The most wraps of the sequence number's bits that are tried.
const MAX_WRAPS: i64 = 16;

/// How far a header moved from its reference.
#[derive(Clone, Copy, Debug)]
struct Motion {
    steps: i64,
    /// Of the RTP timestamp, if it has a stride; else the same as `steps`.
    strides: i64,
    id_drift: i64,
}

impl Receiver {
    /// Restores a CO packet into `out`, with the guard's help. `is_wary` if the channel has lately lost packets.
    pub(crate) fn decode_guarded(
        &self,
        packet: &Packet<'_>,
        arrival: Arrival,
        is_wary: bool,
        out: &mut [u8],
    ) -> Result<Verdict, Error> {
        let plain = self.decode(packet, arrival, out);
        let verdict = |decoded: Decoded, is_repaired: bool| {
            let follows_gap = decoded.control.msn.distance_from(self.msn()) > BRIDGED_STEPS;
            Verdict { decoded, is_repaired, follows_gap }
        };
        let clock_steps = self.guard.steps_in(arrival.elapsed).filter(|&steps| steps > BRIDGED_STEPS);
        let (Some(clock_steps), Ok(_) | Err(Error::BadCrc)) = (clock_steps, plain) else {
            return plain.map(|decoded| verdict(decoded, false));
        };
        let is_near_clock = |steps: i64| (steps - clock_steps).abs() <= JITTER + clock_steps / 32;
        let is_checked = self.guard.has_checksums && self.reference.control.checksum_used;
        let is_confirmed = |decoded: &Decoded, out: &[u8]| {
            if is_checked {
                has_right_checksum(Header::new(decoded.layout, out), &out[..decoded.len])
            } else {
                is_near_clock(self.motion(decoded, out).strides)
            }
        };

        // A dynamic chain says everything, and a packet right after its reference needs no more excuse than a stall.
        let mut is_plausible = false;
        if let Ok(decoded) = plain {
            let motion = self.motion(&decoded, out);
            let is_id_sure = !is_wary || self.is_id_sure(&decoded, motion.steps);
            if decoded.base.is_none() || is_confirmed(&decoded, out) && is_id_sure {
                return Ok(verdict(decoded, false));
            }
            is_plausible = !is_wary
                || is_id_sure
                    && (is_near_clock(motion.strides) || motion.steps == 1 && !arrival.follows_failure);
            // Only a checksum may overrule a plausible header.
            if is_plausible && !is_checked {
                return Ok(verdict(decoded, false));
            }
        }

        // Without a checksum, the clock tells the sequence number only of a flow that never pauses.
        if is_checked || !self.guard.has_paused {
            for guess in guesses(clock_steps, is_checked && self.guard.has_paused) {
                if let Ok(decoded) = self.decode(packet, Arrival { guess, ..arrival }, out)
                    && is_confirmed(&decoded, out)
                    && self.is_id_sure(&decoded, self.motion(&decoded, out).steps)
                {
                    return Ok(verdict(decoded, true));
                }
            }
        }
        match plain {
            Ok(_) if is_plausible => self.decode(packet, arrival, out).map(|decoded| verdict(decoded, false)),
            Ok(_) => Err(Error::Unconfirmed),
            Err(error) => Err(error),
        }
    }

    /// Learns from a packet that is about to become the reference.
    pub(crate) fn learn(&mut self, decoded: &Decoded, elapsed: u64, packet: &[u8]) {
        let motion = self.motion(decoded, packet);
        self.guard.has_paused |= motion.strides != motion.steps;
        if (motion.steps, motion.strides) == (1, 1) {
            self.guard.learn_step(elapsed, motion.id_drift);
        }
    }

    fn motion(&self, decoded: &Decoded, packet: &[u8]) -> Motion {
        let (header, control) = (Header::new(decoded.layout, packet), decoded.control);
        let steps = control.msn.distance_from(self.msn());
        let ticks =
            header.profile().has_rtp().then(|| header.timestamp().distance_from(self.header().timestamp()));
        let id_offset = control.id_behavior.offset(ip::id(header.ip()), control.msn);
        let keeps_counting =
            control.id_behavior.is_sequential() && control.id_behavior == self.reference.control.id_behavior;
        Motion {
            steps,
            strides: ticks.and_then(|ticks| ticks.checked_div(control.ts_stride.into())).unwrap_or(steps),
            id_drift: if keeps_counting { id_offset.distance_from(self.reference.id_offset()) } else { 0 },
        }
    }

    /// Whether a header's IP-ID bits reach as far as the ID is likely to have drifted. No checksum covers it.
    fn is_id_sure(&self, decoded: &Decoded, steps: i64) -> bool {
        let reach = match decoded.base.map(|base| base.id) {
            _ if steps <= BRIDGED_STEPS || !decoded.control.id_behavior.is_sequential() => return true,
            None | Some(Id::Whole(_)) => return true,
            Some(Id::Offset(bits)) => lsb::mask(bits.bits) - lsb::quarter(bits.bits),
            Some(Id::Inferred) => 0,
        };
        steps * i64::from(self.guard.id_drift) <= i64::from(reach) * DRIFT_SCALE
    }
}

/// What may have gone missing in `clock_steps`: all of them, or, if the flow `pauses`, fewer and a silence.
fn guesses(clock_steps: i64, pauses: bool) -> impl Iterator<Item = Guess> {
    // The shortest sequence number bits reach at least four ahead, and wrap at 16.
    let by_clock = [JITTER, 4 * JITTER]
        .map(|slack| Guess { skipped: (clock_steps - slack).max(0) as u32, strides: None });
    let wraps = 0..if pauses { (clock_steps / 16 + 1).min(MAX_WRAPS) } else { 0 };
    let with_silence = wraps.flat_map(move |wraps| {
        (-JITTER..=JITTER).map(move |error| Guess {
            skipped: 16 * wraps as u32,
            strides: Some((clock_steps + error) as u32),
        })
    });
    by_clock.into_iter().chain(with_silence)
}
