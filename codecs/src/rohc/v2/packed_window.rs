//! The window of a flow that has had one packet in each of its last frames, in which only the counters changed.
//!
//! Most calls are like that nearly all the time. Their window is stored as how far each step of a counter was from the
//! usual step. That is small enough to lie within the context, and a regular packet leaves it unchanged.

use std::num::NonZeroU8;

use super::changes::{Change, Changes};
use super::full_window::{ESTABLISHED, FullWindow, wide_value};
use super::learn::{CoverageLearner, StrideLearner};
use super::reference::{Control, Header, Reference};
use super::steady::ShapeKind;
use crate::rohc::headers::ip::{IdBehavior, IdLearner};
use crate::rohc::window::{CLOSED_BUCKETS, History, WindowPosition};

/// The length of the flow's headers, and whether its packets can take the fastest path. One comparison checks both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Prediction(NonZeroU8);

impl Prediction {
    /// The timestamps in the window are regular, and the IP-ID counts or is zero.
    #[inline(always)]
    pub(super) const fn regular(len: usize) -> Self {
        Self(NonZeroU8::MIN.saturating_add(len as u8))
    }

    #[inline(always)]
    const fn irregular(len: usize) -> Self {
        Self::regular(len + 1)
    }

    #[inline(always)]
    pub(super) fn is_for(self, len: usize) -> bool {
        self == Self::regular(len) || self == Self::irregular(len)
    }
}

/// Each array starts with the step to the last packet.
#[derive(Clone, Copy, Debug)]
pub(super) struct PackedWindow {
    /// How much further than the stride the RTP timestamp moved.
    pub timestamp_jumps: [u32; CLOSED_BUCKETS],
    /// How much further than [usual](usual_id_drift) the IP-ID's offset moved.
    pub id_drifts: [u16; CLOSED_BUCKETS],
    pub stride_learner: StrideLearner,
    pub repetitions: u8,
    pub prediction: Prediction,
}

impl PackedWindow {
    /// The packed form of `window`, if that loses nothing.
    #[inline(never)]
    pub(super) fn of(window: &FullWindow, reference: &Reference, repetitions: u8) -> Option<Self> {
        let control = &reference.control;
        let is_ordinary =
            window.age == ESTABLISHED && window.rare.is_none() && window.id_learner.is_settled();
        if window.msns != msns_up_to(control.msn) || !is_ordinary {
            return None;
        }
        let header = reference.header();
        ShapeKind::of_header(header)?;
        let (timestamps, offsets) = (window.wide_values.single_values()?, window.id_offsets.single_values()?);
        let (stride, drift) = (stride(header, control), usual_id_drift(control));
        let mut packed = Self {
            timestamp_jumps: [0, 1, 2]
                .map(|age| timestamps[age].wrapping_sub(timestamps[age + 1]).wrapping_sub(stride)),
            id_drifts: [0, 1, 2].map(|age| offsets[age].wrapping_sub(offsets[age + 1]).wrapping_sub(drift)),
            stride_learner: window.stride_learner,
            repetitions,
            prediction: Prediction::irregular(0),
        };
        packed.predict(header.bytes.len(), header.is_v6(), control.id_behavior);
        (packed.changes(control) == window.changes).then_some(packed)
    }

    #[inline(never)]
    pub(super) fn unpack(&self, reference: &Reference) -> FullWindow {
        let (header, control) = (reference.header(), &reference.control);
        FullWindow {
            changes: self.changes(control),
            msns: msns_up_to(control.msn),
            id_offsets: self.id_offsets(reference.id_offset(), control),
            wide_values: self.timestamps(wide_value(header), stride(header, control)),
            id_learner: IdLearner::default(),
            stride_learner: self.stride_learner,
            coverage_learner: CoverageLearner::default(),
            age: ESTABLISHED,
            rare: None,
        }
    }

    /// Where the flow's next packet falls, if it opens a frame.
    #[inline(always)]
    pub(super) fn next_position(&self) -> WindowPosition {
        WindowPosition { repetitions: self.repetitions, opens_frame: true, opens_bucket: true }
    }

    /// Decides whether the next header, of `len` bytes, may take the fastest path.
    #[inline(always)]
    pub(super) fn predict(&mut self, len: usize, is_v6: bool, id_behavior: IdBehavior) {
        let has_regular_ids = match id_behavior {
            IdBehavior::Sequential if usize::from(self.repetitions) == CLOSED_BUCKETS => true,
            IdBehavior::Sequential | IdBehavior::Zero => self.id_drifts == [0; _],
            IdBehavior::Swapped | IdBehavior::Random => is_v6,
        };
        let has_regular_timestamps =
            self.timestamp_jumps == [0; _] && self.stride_learner == StrideLearner::default();
        self.prediction = if has_regular_ids && has_regular_timestamps {
            Prediction::regular(len)
        } else {
            Prediction::irregular(len)
        };
    }

    /// The changes that the last packet carried, each with the number of frames that must, that one included.
    #[inline(always)]
    pub(super) fn changes(&self, control: &Control) -> Changes {
        let frames_left = |is_irregular: [bool; CLOSED_BUCKETS]| {
            let age = is_irregular.iter().position(|&is_irregular| is_irregular);
            age.map_or(0, |age| self.repetitions.saturating_sub(age as u8))
        };
        let mut changes = Changes::default();
        changes.start(Change::Timestamp, frames_left(self.timestamp_jumps.map(|jump| jump != 0)));
        if control.id_behavior.is_sequential() {
            changes.start(Change::IdOffset, frames_left(self.id_drifts.map(|drift| drift != 0)));
        }
        changes
    }

    #[inline(always)]
    pub(super) fn timestamps(&self, last: u32, stride: u32) -> History<u32> {
        History::of_steps(last, self.timestamp_jumps.map(|jump| jump.wrapping_add(stride)))
    }

    #[inline(always)]
    pub(super) fn id_offsets(&self, last: u16, control: &Control) -> History<u16> {
        History::of_steps(last, self.id_drifts.map(|drift| drift.wrapping_add(usual_id_drift(control))))
    }
}

/// Adds the newest step, and forgets the oldest.
#[inline(always)]
pub(super) fn push<T: Copy>(steps: &mut [T; CLOSED_BUCKETS], newest: T) {
    *steps = [newest, steps[0], steps[1]];
}

/// How far the IP-ID's offset usually moves with each packet. An ID that stays zero falls behind the MSN.
#[inline(always)]
pub(super) fn usual_id_drift(control: &Control) -> u16 {
    if control.id_behavior.is_sequential() { 0 } else { u16::MAX }
}

#[inline(always)]
pub(super) fn msns_up_to(last: u16) -> History<u16> {
    History::of_steps(last, [1; _])
}

#[inline(always)]
fn stride(header: Header<'_>, control: &Control) -> u32 {
    if header.profile().has_rtp() { control.ts_stride } else { 0 }
}
