//! Compares each header with the one before: notes what changed, and sets the control fields to suit.

use super::changes::{Change, Changes, News};
use super::header::{Control, Header, IMPLIED_FLAGS, IP_ECN};
use super::learn::{EcnLearner, StrideLearner};
use crate::packet::tcp;
use crate::rohc::headers::extension::{Odometer, Reach};
use crate::rohc::headers::ip::{self, IdLearner};
use crate::rohc::headers::outer::OuterChanges;
use crate::rohc::window::{Serial, Turn};

/// How far ahead most formats reach with the IP-ID's offset.
const ID_REACH: i64 = 12;

/// Two headers of a flow, one right after the other.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Step<'a> {
    pub old: &'a Header<'a>,
    pub new: &'a Header<'a>,
    pub old_payload_len: u32,
    pub new_payload_len: u32,
    pub turn: Turn,
    /// The flow has shown too little to be patient with.
    pub is_young: bool,
}

impl Step<'_> {
    /// Whether the new segment is a retransmission, or the duplicate acknowledgement that answers one.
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
pub(super) struct Observer {
    odometer: Odometer,
    id_learner: IdLearner<ID_REACH>,
    stride_learner: StrideLearner,
    ecn_learner: EcnLearner,
}

impl Observer {
    /// Outer IP headers and all extension headers.
    #[inline(never)]
    pub(super) fn observe_outer(&mut self, step: &Step<'_>, control: &mut Control, news: &mut News) -> Reach {
        let Step { old, new, turn, .. } = *step;
        let outer = OuterChanges::between(new.network, old.bytes, new.bytes, &mut control.random_outer_ids);
        // This profile's short sequence numbers reach hardly any way back.
        news.note(Change::DynamicChain, outer.dynamic_chain || outer.has_stepped_back);
        news.note(Change::EcnBits, outer.tos);
        news.note(Change::OuterTtl, outer.ttl);
        outer.longest_step.map_or(Reach::Short, |step| self.odometer.advance(step, turn))
    }

    /// The innermost IP header and TCP. `repeated` has the earlier changes that this packet's frame must carry.
    #[inline(always)]
    pub(super) fn observe(
        &mut self,
        step: &Step<'_>,
        repeated: &Changes,
        control: &mut Control,
        news: &mut News,
    ) {
        let Step { old, new, turn, is_young, .. } = *step;
        if old.seldom_changing() != new.seldom_changing() {
            note_seldom_changing(old, new, news);
        }
        news.note_options(old.options(), new.options());

        if !ip::is_v6(new.ip()) {
            let ids = (ip::id(old.ip()), ip::id(new.ip()));
            let behavior = self.id_learner.observe(control.id_behavior, ids, 1, turn, is_young);
            news.note(Change::IdBehavior, behavior != control.id_behavior);
            control.id_behavior = behavior;
        }

        let ecn_used =
            self.ecn_learner.observe(news.changes.has(Change::EcnBits), repeated.has(Change::EcnBits));
        news.note(Change::EcnUsed, ecn_used != control.ecn_used);
        control.ecn_used = ecn_used;

        let len = step.new_payload_len;
        let is_scalable = len == step.old_payload_len && keeps_residue(old.sequence(), new.sequence(), len);
        news.note(Change::SequenceScale, !is_scalable);

        if new.ack() != old.ack() {
            // The formats with a scaled acknowledgement number have no sequence number.
            let stride = control.ack_stride;
            if new.sequence() == old.sequence() {
                control.ack_stride = self.stride_learner.observe(stride, new.ack().distance_from(old.ack()));
            }
            let is_new_stride = control.ack_stride != stride;
            news.note(Change::AckStride, is_new_stride);
            news.note(Change::AckScale, is_new_stride || !keeps_residue(old.ack(), new.ack(), stride.into()));
        }
    }
}

#[cold]
fn note_seldom_changing(old: &Header<'_>, new: &Header<'_>, news: &mut News) {
    news.note(Change::Dscp, (ip::tos(new.ip()) ^ ip::tos(old.ip())) & !IP_ECN != 0);
    news.note(Change::Ttl, ip::ttl(new.ip()) != ip::ttl(old.ip()));
    news.note(Change::DontFragment, ip::dont_fragment(new.ip()) != ip::dont_fragment(old.ip()));
    news.note(Change::EcnBits, new.ecn_bits() != old.ecn_bits());
    news.note(Change::Flags, (new.tcp()[tcp::FLAGS] ^ old.tcp()[tcp::FLAGS]) & IMPLIED_FLAGS != 0);
    news.note(Change::UrgentPointer, new.urgent_pointer() != old.urgent_pointer());
}

/// Whether a number moved by a multiple of `factor`, and did not wrap. Nothing is scaled by zero.
#[inline]
fn keeps_residue(old: u32, new: u32, factor: u32) -> bool {
    let step = new.abs_diff(old);
    factor == 0 || step < 1 << 31 && step.is_multiple_of(factor)
}
