//! Codes G.711 samples without loss. A short adaptive filter predicts each sample from the packet's earlier ones, and
//! the error is taken to have a Laplace distribution.

use super::range_coder::{Coder, TOTAL};

const ORDER: usize = 4;
/// Weights have this many fractional bits.
const WEIGHT_BITS: u32 = 14;
const MAX_WEIGHT: i64 = 4 << WEIGHT_BITS;
const FIRST_WEIGHTS: [i64; ORDER] = [6 * (1 << WEIGHT_BITS) / 5, -2 * (1 << WEIGHT_BITS) / 5, 0, 0];
/// The filter's step and the weight of a new error in the mean are both one part in this many.
const SMOOTHING: i64 = 8;
/// Keeps the filter still on the faintest signals.
const NOISE_ENERGY: i64 = 1 << 10;
/// Distances are measured in parts of this many to a halving of the probability.
const HALVING: u64 = 256;
/// The frequency of each half of the distribution. Every level has one more, so that none is impossible.
const HALF: u32 = (TOTAL - 256) / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Law {
    Mu,
    A,
}

/// A law's 256 levels in rising order, as 16-bit samples.
struct Levels {
    values: [i16; 256],
    /// Halfway from each level to the one below it.
    thresholds: [i16; 256],
}

static LEVELS: [Levels; 2] = [Law::Mu.levels(), Law::A.levels()];

impl Law {
    /// The law of a static RTP payload type (RFC 3551 §6).
    pub(crate) fn of_payload_type(payload_type: u8) -> Option<Self> {
        match payload_type {
            0 => Some(Self::Mu),
            8 => Some(Self::A),
            _ => None,
        }
    }

    /// The bits of the magnitude that are inverted on the line.
    const fn inverted(self) -> u8 {
        if matches!(self, Self::Mu) { 0x7f } else { 0x55 }
    }

    /// A byte's place among the levels. The top bit of both marks a positive value.
    #[inline]
    fn rank(self, byte: u8) -> u8 {
        byte ^ self.inverted() ^ if byte < 0x80 { 0x7f } else { 0 }
    }

    const fn levels(self) -> Levels {
        let (mut values, mut thresholds, mut at) = ([0; 256], [0; 256], 0);
        while at < 128 {
            let (segment, step) = (at >> 4, at as i16 & 15);
            let magnitude = match self {
                Self::Mu => ((8 * step + 132) << segment) - 132,
                Self::A if segment == 0 => 16 * step + 8,
                Self::A => (16 * step + 264) << (segment - 1),
            };
            (values[128 + at], values[127 - at]) = (magnitude, -magnitude);
            at += 1;
        }
        at = 1;
        while at < 256 {
            thresholds[at] = i16::midpoint(values[at - 1], values[at]);
            at += 1;
        }
        Levels { values, thresholds }
    }
}

/// Writes `samples`, or reads them into their place.
pub(super) fn code(coder: &mut impl Coder, law: Law, samples: &mut [u8]) {
    let Levels { values, thresholds } = &LEVELS[law as usize];
    let value = |byte: u8| i64::from(values[usize::from(law.rank(byte))]);
    let steps: i64 =
        samples.array_windows().take(8).map(|&[one, next]| (value(next) - value(one)).abs()).sum();
    let Some((first, samples)) = samples.split_first_mut() else { return };
    // This is `SMOOTHING` times the mean error.
    let mut errors: i64 = 3 << coder.uniform(18, (steps / 2).max(1).ilog2() as usize) >> 1;
    *first = coder.uniform(256, (*first).into()) as u8;
    let (mut weights, mut past) = (FIRST_WEIGHTS, [value(*first); ORDER]);
    for sample in samples {
        let predicted =
            weights.iter().zip(past).map(|(weight, past)| weight * past).sum::<i64>() >> WEIGHT_BITS;
        // The probability halves at every ln 2 times the mean error.
        let per_unit = (HALVING << 16) * SMOOTHING as u64 * 3 / 2 / (errors as u64 + 4);
        let below = |rank: usize| {
            let Some(&threshold) = thresholds.get(rank).filter(|_| rank > 0) else {
                return TOTAL / 256 * rank as u32;
            };
            let distance = i64::from(threshold) - predicted;
            let tail = tail((distance.unsigned_abs() * per_unit) >> 16);
            rank as u32 + if distance < 0 { tail } else { 2 * HALF - tail }
        };
        // Ranking is its own inverse.
        *sample = law.rank(coder.interval(below, law.rank(*sample)));

        let error = value(*sample) - predicted;
        errors += error.abs() - errors / SMOOTHING;
        let energy = NOISE_ENERGY + past.iter().map(|past| past * past).sum::<i64>();
        let step = (error << (WEIGHT_BITS + 16)) / (SMOOTHING * energy);
        for (weight, past) in weights.iter_mut().zip(past) {
            *weight = (*weight + ((step * past) >> 16)).clamp(-MAX_WEIGHT, MAX_WEIGHT);
        }
        past = [value(*sample), past[0], past[1], past[2]];
    }
}

/// The frequency of all that lies beyond a distance on one side. It is linear between halvings.
#[inline(always)]
fn tail(distance: u64) -> u32 {
    let (halvings, rest) = ((distance / HALVING).min(31), (distance % HALVING) as u32);
    (HALF - HALF * rest / (2 * HALVING as u32)) >> halvings
}
