//! Compares each header with the one before: notes what changed, and sets the control fields to suit.

use super::changes::{Change, Changes, NewChanges};
use super::header::{Control, Header, IMPLIED_FLAGS, IP_ECN};
use super::learn::{EcnLearner, StrideLearner};
use crate::packet::tcp;
use crate::rohc::headers::extension::{Reach, SequenceTracker};
use crate::rohc::headers::ip::{self, IdLearner};
use crate::rohc::headers::outer::OuterChanges;
use crate::rohc::window::{Serial, WindowPosition};

/// How far ahead most formats reach with the IP-ID's offset.
const ID_REACH: i64 = 12;

/// Two headers of a flow, one right after the other.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Step<'a> {
    pub old: &'a Header<'a>,
    pub new: &'a Header<'a>,
    pub old_payload_len: u32,
    pub new_payload_len: u32,
    pub position: WindowPosition,
    /// The flow is new, so one packet is enough evidence for a change of behaviour.
    pub is_new_flow: bool,
}

impl Step<'_> {
    /// Whether the payload's length and the residue of the sequence number stayed the same.
    #[inline(always)]
    pub(super) fn keeps_sequence_scale(&self) -> bool {
        let len = self.new_payload_len;
        len == self.old_payload_len && keeps_residue(self.old.sequence(), self.new.sequence(), len)
    }

    /// Gives the stride to use for the new acknowledgement number, and whether the number kept its residue.
    #[inline(always)]
    pub(super) fn observe_ack(&self, learner: &mut StrideLearner, stride: u16) -> (u16, bool) {
        let Self { old, new, .. } = self;
        if new.ack() == old.ack() {
            return (stride, true);
        }
        // The formats with a scaled acknowledgement number have no sequence number.
        let next_stride = match new.sequence() == old.sequence() {
            true => learner.observe(stride, new.ack().distance_from(old.ack())),
            false => stride,
        };
        (next_stride, keeps_residue(old.ack(), new.ack(), stride.into()))
    }

    /// Whether the new segment is a retransmission, or the duplicate acknowledgement that answers one.
    #[inline(always)]
    pub(crate) fn is_repetition(&self) -> bool {
        let Self { old, new, .. } = self;
        let old_len = self.old_payload_len + u32::from(old.has(tcp::SYN | tcp::FIN));
        let is_duplicate = (old_len, self.new_payload_len) == (0, 0)
            && (old.ack(), old.window()) == (new.ack(), new.window())
            && !new.has(tcp::FIN | tcp::RST);
        is_duplicate || new.sequence().distance_from(old.sequence()) < old_len.into()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ChangeDetector {
    sequence_tracker: SequenceTracker,
    pub id_learner: IdLearner<ID_REACH>,
    pub stride_learner: StrideLearner,
    ecn_learner: EcnLearner,
}

impl ChangeDetector {
    /// Outer IP headers and all extension headers.
    #[inline(never)]
    pub(super) fn observe_outer(
        &mut self,
        step: &Step<'_>,
        control: &mut Control,
        new_changes: &mut NewChanges,
    ) -> Reach {
        let Step { old, new, position, .. } = *step;
        let outer = OuterChanges::between(new.network, old.bytes, new.bytes, &mut control.random_outer_ids);
        // This profile's short sequence numbers can encode only a very small step back.
        new_changes.note(Change::DynamicChain, outer.dynamic_chain || outer.has_stepped_back);
        new_changes.note(Change::EcnBits, outer.tos);
        new_changes.note(Change::OuterTtl, outer.ttl);
        outer.longest_step.map_or(Reach::Short, |step| self.sequence_tracker.advance(step, position))
    }

    /// The innermost IP header and TCP. `repeated` has the earlier changes that this packet's frame must carry.
    #[inline(always)]
    pub(super) fn observe(
        &mut self,
        step: &Step<'_>,
        repeated: &Changes,
        control: &mut Control,
        new_changes: &mut NewChanges,
    ) {
        let Step { old, new, position, is_new_flow, .. } = *step;
        if old.rarely_changing() != new.rarely_changing() {
            note_rarely_changing(old, new, new_changes);
        }
        new_changes.note_options(old.options(), new.options());

        if !ip::is_v6(new.ip()) {
            let ids = (ip::id(old.ip()), ip::id(new.ip()));
            let behavior = self.id_learner.observe(control.id_behavior, ids, 1, position, is_new_flow);
            new_changes.note(Change::IdBehavior, behavior != control.id_behavior);
            control.id_behavior = behavior;
        }

        let ecn_used =
            self.ecn_learner.observe(new_changes.changes.has(Change::EcnBits), repeated.has(Change::EcnBits));
        new_changes.note(Change::EcnUsed, ecn_used != control.ecn_used);
        control.ecn_used = ecn_used;

        new_changes.note(Change::SequenceScale, !step.keeps_sequence_scale());

        let (stride, keeps_residue) = step.observe_ack(&mut self.stride_learner, control.ack_stride);
        new_changes.note(Change::AckStride, stride != control.ack_stride);
        new_changes.note(Change::AckScale, stride != control.ack_stride || !keeps_residue);
        control.ack_stride = stride;
    }
}

#[cold]
fn note_rarely_changing(old: &Header<'_>, new: &Header<'_>, new_changes: &mut NewChanges) {
    new_changes.note(Change::Dscp, (ip::tos(new.ip()) ^ ip::tos(old.ip())) & !IP_ECN != 0);
    new_changes.note(Change::Ttl, ip::ttl(new.ip()) != ip::ttl(old.ip()));
    new_changes.note(Change::DontFragment, ip::dont_fragment(new.ip()) != ip::dont_fragment(old.ip()));
    new_changes.note(Change::EcnBits, new.ecn_bits() != old.ecn_bits());
    new_changes.note(Change::Flags, (new.tcp()[tcp::FLAGS] ^ old.tcp()[tcp::FLAGS]) & IMPLIED_FLAGS != 0);
    new_changes.note(Change::UrgentPointer, new.urgent_pointer() != old.urgent_pointer());
}

/// Whether a number moved by a multiple of `factor`, and did not wrap. Nothing is scaled by zero.
#[inline]
fn keeps_residue(old: u32, new: u32, factor: u32) -> bool {
    let step = new.abs_diff(old);
    factor == 0 || step < 1 << 31 && (step == factor || step.is_multiple_of(factor))
}
