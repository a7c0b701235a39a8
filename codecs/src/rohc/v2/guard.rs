//! The statistics that a bare channel keeps of each flow, with which to [repair](super::repair) headers after a loss.

use super::reference::Header;
use crate::rohc::window::Serial;
use crate::rohc::{Profile, lsb};

/// A packet may be this many intervals early or late from jitter alone.
pub(super) const JITTER_STEPS: i64 = 3;
/// The mean drift of the IP-ID is kept in sixteenths.
pub(super) const DRIFT_SCALE: i64 = 16;
/// The shortest headers carry four bits of the MSN, which wrap after this many packets.
pub(super) const MSN_WRAP: i64 = 16;

/// The mean interval is used once it rests on this many samples.
const MIN_SAMPLES: u8 = 8;
/// A flow counts as periodic only after this many.
const MIN_PERIODIC_SAMPLES: u8 = 24;
/// Once there are enough samples, each counts for one part in two to this power.
const MEAN_SHIFT: u32 = 5;
/// For how many packets a delay may still turn out to have been a loss.
const DELAY_LIFETIME: i64 = 32;

/// How far a header moved from its reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Motion {
    pub steps: i64,
    /// Of the RTP timestamp, if it has a stride; otherwise the same as `steps`.
    pub strides: i64,
    pub id_drift: i64,
}

impl Motion {
    /// `ticks` is how far the RTP timestamp moved.
    #[inline(always)]
    pub(super) fn new(steps: i64, ticks: Option<i64>, stride: u32, id_drift: i64) -> Self {
        Self {
            steps,
            strides: ticks.and_then(|ticks| ticks.checked_div(stride.into())).unwrap_or(steps),
            id_drift,
        }
    }
}

/// Whether `steps` agrees with the clock, allowing for jitter and for error in the mean interval.
pub(super) fn is_near(steps: i64, clock: i64) -> bool {
    (steps - clock).abs() <= JITTER_STEPS + clock / 32
}

/// How a flow has behaved so far. Times are in units of 1,024 ns.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Guard {
    /// The mean time from one packet to the next.
    interval: u32,
    /// The mean deviation from that.
    jitter: u32,
    /// The mean change in the IP-ID's offset from one packet to the next.
    pub(super) id_drift: u16,
    samples: u8,
    /// After a pause or a stall, how many more packets must arrive before the flow counts as periodic again.
    hold_off: u8,
    /// The RTP timestamp has jumped ahead of the sequence number, as it does after a silence.
    pub(super) has_silences: bool,
    /// The UDP checksum covers the MSN, and was correct in the last packet that had a dynamic chain.
    pub(super) has_checksums: bool,
    /// The MSN that followed the last gap, and a bit for each MSN before it that was skipped, the nearest lowest.
    gaps: (u16, u16),
    /// The MSN of the last packet that came far too late for a periodic flow, and by how many intervals.
    delay: (u16, u16),
}

impl Guard {
    /// Whether too little time has passed for a long loss.
    #[inline]
    pub(super) fn is_on_time(&self, elapsed: u64) -> bool {
        elapsed >> 10 <= u64::from(self.interval) * (2 * JITTER_STEPS as u64 + 1) / 2
            || self.samples < MIN_SAMPLES
    }

    /// Whether packets have come so regularly that elapsed time tells how many were sent.
    pub(super) fn is_periodic(&self) -> bool {
        self.samples >= MIN_PERIODIC_SAMPLES && self.is_regular()
    }

    fn is_regular(&self) -> bool {
        self.hold_off == 0 && !self.has_silences && self.jitter <= self.interval / 2
    }

    /// How many intervals fit in `elapsed` nanoseconds, once the interval is known.
    pub(super) fn steps_in(&self, elapsed: u64) -> Option<i64> {
        self.rough_steps_in(elapsed).filter(|_| self.samples >= MIN_SAMPLES)
    }

    /// The same for a flow that has been regular so far, however briefly. That is enough to doubt a header, but not to
    /// correct one.
    pub(super) fn steps_if_regular(&self, elapsed: u64) -> Option<i64> {
        self.rough_steps_in(elapsed).filter(|_| self.is_regular())
    }

    fn rough_steps_in(&self, elapsed: u64) -> Option<i64> {
        let interval = u64::from(self.interval);
        Some(((elapsed >> 10) + interval / 2).checked_div(interval)?.min(u16::MAX.into()) as i64)
    }

    /// Learns from packet `msn`, which is about to become the reference.
    pub(super) fn learn(&mut self, msn: u16, motion: Motion, elapsed: u64, was_repaired: bool) {
        self.has_silences |= motion.strides != motion.steps;
        if was_repaired {
            self.forget_delay();
        } else if !self.is_on_time(elapsed)
            && let Some(clock) = self.steps_in(elapsed)
            && clock > motion.strides
            && !is_near(motion.strides, clock)
        {
            self.learn_delay(msn, clock - motion.strides.max(0));
        }
        if (motion.steps, motion.strides) == (1, 1) {
            self.learn_step(elapsed, motion.id_drift);
        } else if motion.steps > 1 {
            self.learn_gap(msn, motion.steps - 1);
        }
    }

    /// Learns from a packet that directly follows its reference.
    #[inline(always)]
    pub(super) fn learn_step(&mut self, elapsed: u64, id_drift: i64) {
        if self.samples >= 1 << MEAN_SHIFT {
            self.learn_interval(elapsed, MEAN_SHIFT, true);
        } else {
            // The first samples weigh more.
            std::hint::cold_path();
            self.samples += 1;
            self.learn_interval(elapsed, self.samples.ilog2(), self.samples > MIN_SAMPLES);
        }
        self.id_drift = average(self.id_drift.into(), id_drift.abs().min(255) * DRIFT_SCALE, 3) as u16;
        self.hold_off = self.hold_off.saturating_sub(1);
    }

    #[inline(always)]
    fn learn_interval(&mut self, elapsed: u64, shift: u32, is_known: bool) {
        let (interval, sample) = (i64::from(self.interval), (elapsed >> 10).min(u32::MAX.into()) as i64);
        // One stall must not spoil a mean that is known, but a lower rate must get through.
        let sample = if is_known { sample.min(4 * interval + 32) } else { sample };
        self.interval = average(interval, sample, shift) as u32;
        self.jitter = average(self.jitter.into(), (sample - i64::from(self.interval)).abs(), shift) as u32;
    }

    pub(super) fn learn_checksum(&mut self, header: Header<'_>, packet: &[u8]) {
        self.has_checksums =
            header.profile() == Profile::Rtp && header.layout.network.transport_checksum(packet) == 0;
    }

    /// Notes that the `skipped` MSNs before `msn` did not arrive.
    fn learn_gap(&mut self, msn: u16, skipped: i64) {
        let (last, bits) = self.gaps;
        let earlier = bits.checked_shl(msn.wrapping_sub(last).into()).unwrap_or(0);
        self.gaps = (msn, earlier | lsb::mask(skipped.min(u16::BITS.into()) as u8) as u16);
    }

    /// Whether `msn` was skipped recently.
    pub(super) fn is_missing(&self, msn: u16) -> bool {
        let (last, bits) = self.gaps;
        bits.checked_shr(last.wrapping_sub(msn).wrapping_sub(1).into()).is_some_and(|bits| bits & 1 == 1)
    }

    /// Notes that packet `msn` came this many intervals later than its sequence number explains.
    fn learn_delay(&mut self, msn: u16, steps: i64) {
        if self.is_periodic() && steps >= MSN_WRAP - JITTER_STEPS {
            self.delay = (msn, steps as u16);
        }
        self.hold_off = u8::MAX;
    }

    /// The delay shortly before packet `msn`, if there was one that a loss of whole wraps of the MSN could explain.
    pub(super) fn recent_delay(&self, msn: u16) -> Option<i64> {
        let (at, steps) = self.delay;
        (steps > 0 && (0..DELAY_LIFETIME).contains(&msn.distance_from(at))).then_some(steps.into())
    }

    fn forget_delay(&mut self) {
        if std::mem::take(&mut self.delay).1 > 0 {
            self.hold_off = 0;
        }
    }
}

/// A moving average, in which the `sample` counts for one part in two to the power of `shift`.
#[inline(always)]
fn average(mean: i64, sample: i64, shift: u32) -> i64 {
    mean + ((sample - mean) >> shift)
}
