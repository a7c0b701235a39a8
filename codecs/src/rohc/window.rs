//! What a compressor may assume of the decompressor's context (RFC 5225 §5.1.1), counted in frames.
//!
//! The packets of a frame are lost together. If fewer than `repetitions` of a flow's frames are lost in a row, the
//! decompressor's reference is a packet of the last `repetitions` frames, or of this one. So a change is repeated
//! that long ([`Pending`]), and a field gets enough bits to decode from any value it had then ([`History`]).

use super::lsb::Spread;

/// Closed buckets in a [`History`]. Each spans a third of the window, so a window of three frames is exact.
pub(super) const CLOSED_BUCKETS: usize = 3;
pub(super) const BUCKETS: usize = CLOSED_BUCKETS + 1;

/// After a wrong checksum, a flow sends its checksums for this many frames before it may omit them again. Each switch
/// costs several dynamic chains.
pub(super) const CHECKSUM_HOLD_OFF: u8 = u8::MAX;

/// Where a packet falls in its flow's window.
#[derive(Clone, Copy, Debug)]
pub(super) struct WindowPosition {
    pub repetitions: u8,
    /// The flow's last packet was in another frame.
    pub opens_frame: bool,
    pub opens_bucket: bool,
}

impl WindowPosition {
    /// Whether the packet opens a bucket that the flow's next frame will close.
    #[inline(always)]
    pub(super) fn has_bucket_to_itself(self) -> bool {
        self.opens_bucket && usize::from(self.repetitions) <= CLOSED_BUCKETS
    }
}

/// How much of the context the next packet must carry, whatever has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    Ir,
    DynamicChain,
    Nothing,
}

impl From<Refresh> for usize {
    #[inline]
    fn from(refresh: Refresh) -> Self {
        refresh as usize
    }
}

/// Counts a flow's frames into buckets.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FrameCounter {
    frames_in_bucket: u8,
}

impl FrameCounter {
    /// The position of the flow's next packet. The packet is counted only when it is [taken](Self::take).
    #[inline(always)]
    pub(super) fn position(self, opens_frame: bool, repetitions: u8) -> WindowPosition {
        let is_full = usize::from(self.frames_in_bucket) * CLOSED_BUCKETS >= repetitions.into();
        WindowPosition { repetitions, opens_frame, opens_bucket: opens_frame && is_full }
    }

    #[inline(always)]
    pub(super) fn take(&mut self, position: WindowPosition) {
        self.frames_in_bucket =
            if position.opens_bucket { 1 } else { self.frames_in_bucket + u8::from(position.opens_frame) };
    }
}

/// For each of `N` kinds of change, how many frames must still carry it, this one included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pending<const N: usize>([u8; N]);

impl<const N: usize> Default for Pending<N> {
    fn default() -> Self {
        Self([0; N])
    }
}

impl<const N: usize> Pending<N> {
    /// Call this first for each packet.
    #[inline(always)]
    pub(super) fn advance(&mut self, position: WindowPosition) {
        if position.opens_frame {
            self.0.iter_mut().for_each(|frames| *frames = frames.saturating_sub(1));
        }
    }

    /// Repeats a change in at least this many frames.
    #[inline]
    pub(super) fn start(&mut self, change: impl Into<usize>, frames: u8) {
        let left = &mut self.0[change.into()];
        *left = frames.max(*left);
    }

    /// Adds the changes of `other`.
    #[inline]
    pub(super) fn merge(&mut self, other: &Self) {
        self.0 = std::array::from_fn(|change| self.0[change].max(other.0[change]));
    }

    pub(super) fn cancel(&mut self, change: impl Into<usize>) {
        self.0[change.into()] = 0;
    }

    #[inline]
    pub(super) fn has(&self, change: impl Into<usize>) -> bool {
        self.0[change.into()] != 0
    }

    /// Whether `change` or any numbered after it is pending.
    #[inline]
    pub(super) fn has_any_from(&self, change: impl Into<usize>) -> bool {
        self.0[change.into()..].iter().fold(0, |any, frames| any | frames) != 0
    }

    /// Whether `change` will be pending after [`advance`](Self::advance).
    #[inline(always)]
    pub(super) fn will_have(&self, change: impl Into<usize>, opens_frame: bool) -> bool {
        self.0[change.into()] > opens_frame.into()
    }

    /// Whether any change but those that `ignored` has will be pending after [`advance`](Self::advance).
    #[inline(always)]
    pub(super) fn will_have_other_than(&self, ignored: &Self, position: WindowPosition) -> bool {
        let left =
            |change: usize| self.0[change].saturating_sub(ignored.0[change] | u8::from(position.opens_frame));
        (0..N).fold(0, |any, change| any | left(change)) != 0
    }

    /// With these changes pending for as long as can be.
    pub(super) const fn of(mut changes: &[usize]) -> Self {
        let mut frames = [0; N];
        while let [change, rest @ ..] = changes {
            (frames[*change], changes) = (u8::MAX, rest);
        }
        Self(frames)
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, frames| any | frames) == 0
    }
}

impl Pending<16> {
    /// Whether `change`, or any numbered after it, will be pending after [`advance`](Self::advance).
    #[inline(always)]
    pub(super) fn will_have_any_from(&self, change: impl Into<usize>, position: WindowPosition) -> bool {
        let ending = u128::from_le_bytes([position.opens_frame.into(); 16]);
        !self.is_empty() && (u128::from_le_bytes(self.0) & !ending) >> (8 * change.into()) != 0
    }
}

/// A field that wraps around.
pub(super) trait Serial: Copy + PartialEq {
    /// A quarter of the way round.
    const QUARTER: i64;

    /// The value that lies `step` below this one.
    fn minus(self, step: Self) -> Self;
    /// How far one must count up from `other`.
    fn above(self, other: Self) -> i64;
    /// The shorter way round from `other`, negative if that is down.
    fn distance_from(self, other: Self) -> i64;
}

macro_rules! serial {
    ($unsigned:ty, $signed:ty) => {
        impl Serial for $unsigned {
            const QUARTER: i64 = 1 << (<$unsigned>::BITS - 2);

            #[inline]
            fn minus(self, step: Self) -> Self {
                self.wrapping_sub(step)
            }

            #[inline]
            fn above(self, other: Self) -> i64 {
                self.wrapping_sub(other).into()
            }

            #[inline]
            fn distance_from(self, other: Self) -> i64 {
                (self.wrapping_sub(other) as $signed).into()
            }
        }
    };
}
serial!(u16, i16);
serial!(u32, i32);

/// The values that a field had within the window, as the bounds of a few buckets of frames, newest first.
///
/// A bucket holds the values from its `low` up to its `high`, which may wrap around.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct History<T> {
    low: [T; BUCKETS],
    high: [T; BUCKETS],
}

impl History<u16> {
    /// Whether the [`spread`](Self::spread) of `value` reaches no further `behind` or `ahead` than this.
    #[inline(always)]
    pub(super) fn is_within(&self, value: u16, position: WindowPosition, behind: u32, ahead: u32) -> bool {
        let (top, span) = (value.wrapping_add(behind as u16), (behind + ahead) as u16);
        // Without branches, all the buckets are checked at once.
        let mut excess = [0; BUCKETS];
        for ((excess, low), high) in excess.iter_mut().zip(&self.low).zip(&self.high) {
            let (least, greatest) = (top.wrapping_sub(*high), top.wrapping_sub(*low));
            *excess = least.saturating_sub(greatest) | greatest.saturating_sub(span);
        }
        let excess = excess.iter().rev().fold(0, |all, &excess| all << 16 | u64::from(excess));
        excess << (16 * u8::from(position.opens_bucket)) == 0
    }
}

impl<T: Serial> History<T> {
    pub(super) fn new(value: T) -> Self {
        Self { low: [value; BUCKETS], high: [value; BUCKETS] }
    }

    /// With one value in each bucket, from the `last` value and the steps that led to it, newest first.
    #[inline(always)]
    pub(super) fn of_steps(last: T, [first, second, third]: [T; CLOSED_BUCKETS]) -> Self {
        let values = [
            last,
            last.minus(first),
            last.minus(first).minus(second),
            last.minus(first).minus(second).minus(third),
        ];
        Self { low: values, high: values }
    }

    /// The values, newest first, if each bucket holds only one.
    #[inline(always)]
    pub(super) fn single_values(&self) -> Option<[T; BUCKETS]> {
        (self.low == self.high).then_some(self.low)
    }

    /// The lowest value in the oldest bucket that may hold the reference. If the field has only risen, no reference is
    /// lower.
    #[inline(always)]
    pub(super) fn oldest(&self, position: WindowPosition) -> T {
        if position.opens_bucket { self.low[CLOSED_BUCKETS - 1] } else { self.low[CLOSED_BUCKETS] }
    }

    /// How far `value` lies from the references that the decompressor may hold.
    #[inline(always)]
    pub(super) fn spread(&self, value: T, position: WindowPosition) -> Spread {
        let from = |bucket: usize| {
            let least = value.distance_from(self.high[bucket]);
            Spread { least, greatest: least + self.high[bucket].above(self.low[bucket]) }
        };
        let join = |a: Spread, b: Spread| Spread {
            least: a.least.min(b.least),
            greatest: a.greatest.max(b.greatest),
        };
        let closed = join(join(from(0), from(1)), from(2));
        if position.opens_bucket { closed } else { join(closed, from(CLOSED_BUCKETS)) }
    }

    #[inline(always)]
    fn open_bucket(&mut self, value: T) {
        for bounds in [&mut self.low, &mut self.high] {
            bounds.copy_within(..CLOSED_BUCKETS, 1);
            bounds[0] = value;
        }
    }

    /// Notes the value that was sent.
    #[inline(always)]
    pub(super) fn record(&mut self, value: T, position: WindowPosition) {
        if position.opens_bucket {
            return self.open_bucket(value);
        }
        let Self { low, high } = self;
        if value.above(low[0]) > high[0].above(low[0]) {
            let is_nearer_high = value.above(high[0]) <= low[0].above(value);
            (if is_nearer_high { high } else { low })[0] = value;
        }
    }
}
