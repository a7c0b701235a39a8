//! The compressor's general code: what changed in a flow, and for how long each change must still be repeated.

use super::changes::{Change, Changes};
use super::csrc;
use super::learn::{CoverageLearner, StrideLearner};
use super::plan::Plan;
use super::reference::{Checksum, Control, Coverage, Header, Reference};
use super::sender::PacketInfo;
use crate::packet::{get_u16, rtp, udp};
use crate::rohc::Profile;
use crate::rohc::headers::extension::{Reach, SequenceTracker};
use crate::rohc::headers::ip::{self, IdLearner};
use crate::rohc::headers::outer::OuterChanges;
use crate::rohc::lsb::Spread;
use crate::rohc::window::{CHECKSUM_HOLD_OFF, History, Refresh, Serial, WindowPosition};
use crate::rohc::wire::Writer;

/// Longer jumps of the timestamp are sent unscaled.
pub(super) const MAX_SCALED_JUMP: i64 = 1 << 24;

/// The [`FullWindow::age`] from which a flow's behaviour is known: its second packet is the first evidence.
pub(super) const ESTABLISHED: u8 = 2;

/// State that few flows need.
#[derive(Clone, Debug, Default)]
pub(super) struct Rare {
    csrcs: csrc::Sender,
    sequence_tracker: SequenceTracker,
}

/// What a flow's last few frames held, in a form that suits any flow.
#[derive(Clone, Debug)]
pub(super) struct FullWindow {
    pub changes: Changes,
    pub msns: History<u16>,
    pub id_offsets: History<u16>,
    /// Of the RTP timestamp, or of ESP's whole sequence number.
    pub wide_values: History<u32>,
    pub id_learner: IdLearner,
    pub stride_learner: StrideLearner,
    pub coverage_learner: CoverageLearner,
    /// Packets sent, up to [`ESTABLISHED`].
    pub age: u8,
    pub rare: Option<Box<Rare>>,
}

impl FullWindow {
    /// For a flow whose first header is the `reference`, and has not been sent yet.
    pub(super) fn new(reference: &Reference) -> Self {
        Self {
            changes: Changes::default(),
            msns: History::new(reference.control.msn),
            id_offsets: History::new(reference.id_offset()),
            wide_values: History::new(wide_value(reference.header())),
            id_learner: IdLearner::default(),
            stride_learner: StrideLearner::default(),
            coverage_learner: CoverageLearner::default(),
            age: 0,
            rare: None,
        }
    }

    /// Whether the flow is past its first packets, and has no pending change to its CSRC table.
    #[inline]
    pub(super) fn is_established(&self) -> bool {
        self.age == ESTABLISHED && self.rare.as_ref().is_none_or(|rare| rare.csrcs.is_settled())
    }

    /// Writes the ROHC header for `header`, and makes that the `reference`. An IR's CRC is left zero.
    pub(super) fn compress(
        &mut self,
        reference: &mut Reference,
        header: Header<'_>,
        PacketInfo { payload_len, may_omit_checksum, position, refresh, .. }: PacketInfo,
        out: &mut Writer<'_>,
    ) {
        let old = reference.header();
        self.changes.advance(position);
        let mut control = reference.control;
        let sequence =
            header.own_sequence().unwrap_or(control.msn.wrapping_add(self.age.min(1).into()).into());
        let msn_step = (sequence as u16).distance_from(control.msn);
        control.msn = sequence as u16;

        let reach = self.observe_outer_headers(old, header, &mut control, position);
        self.observe_ip(old, header, &mut control, msn_step, position);
        if header.profile().has_udp() {
            self.observe_checksum(header, &mut control, may_omit_checksum == Some(true), position);
        } else if header.profile().has_udp_lite() {
            self.observe_coverage(old, header, &mut control, payload_len, position);
        }
        if header.profile().has_rtp() {
            self.observe_rtp(old, header, &mut control, msn_step, position);
        }
        let id_offset = control.id_behavior.offset(ip::id(header.ip()), control.msn);
        if control.id_behavior.is_sequential() && id_offset != reference.id_offset() {
            self.changes.start(Change::IdOffset, position.repetitions);
        }
        if self.age == 0 {
            // The first IRs carry every field, and no earlier reference exists.
            self.changes = Changes::default();
        }

        let wide_spread = self.wide_values.spread(wide_value(header), position);
        let is_esp = header.profile() == Profile::Esp;
        let has_new_id = self.changes.has(Change::IdOffset);
        let mut plan = Plan {
            header,
            control: &control,
            changes: &self.changes,
            csrcs: None,
            reach,
            sequence,
            sequence_spread: if is_esp { wide_spread } else { self.msns.spread(control.msn, position) },
            id_offset,
            id_spread: if has_new_id { self.id_offsets.spread(id_offset, position) } else { Spread::ZERO },
            timestamp_spread: wide_spread,
        };
        let is_dynamic = refresh != Refresh::Nothing || plan.needs_dynamic_chain();
        if header.profile().has_rtp() && (header.layout.csrc_count > 0 || self.rare.is_some()) {
            let csrcs = &mut self.rare.get_or_insert_default().csrcs;
            csrcs.observe(header.csrcs(), position, is_dynamic);
            plan.csrcs = Some(csrcs);
        }
        match refresh {
            Refresh::Ir => plan.write_ir(out),
            _ if is_dynamic => plan.write_co_repair(out),
            _ => plan.write_compressed(out),
        }

        self.msns.record(control.msn, position);
        self.id_offsets.record(id_offset, position);
        self.wide_values.record(wide_value(header), position);
        reference.control = control;
        reference.set_header(header);
        self.age = (self.age + 1).min(ESTABLISHED);
    }

    /// Outer IP headers and all extension headers.
    #[inline]
    fn observe_outer_headers(
        &mut self,
        old: Header<'_>,
        header: Header<'_>,
        control: &mut Control,
        position: WindowPosition,
    ) -> Reach {
        let network = header.layout.network;
        if network.is_plain(header.bytes) {
            return Reach::Short;
        }
        let outer = OuterChanges::between(network, old.bytes, header.bytes, &mut control.random_outer_ids);
        let mut note = noting(&mut self.changes, position);
        note(Change::DynamicChain, outer.dynamic_chain);
        note(Change::OuterIp, outer.tos || outer.ttl);
        outer.longest_step.map_or(Reach::Short, |step| {
            self.rare.get_or_insert_default().sequence_tracker.advance(step, position)
        })
    }

    #[inline]
    fn observe_ip(
        &mut self,
        old: Header<'_>,
        header: Header<'_>,
        control: &mut Control,
        msn_step: i64,
        position: WindowPosition,
    ) {
        let (old, new) = (old.ip(), header.ip());
        let mut note = noting(&mut self.changes, position);
        note(Change::Tos, ip::tos(new) != ip::tos(old));
        note(Change::Ttl, ip::ttl(new) != ip::ttl(old));
        note(Change::DontFragment, ip::dont_fragment(new) != ip::dont_fragment(old));
        if !ip::is_v6(new) && self.age > 0 {
            let ids = (ip::id(old), ip::id(new));
            let behavior =
                self.id_learner.observe(control.id_behavior, ids, msn_step, position, self.age == 1);
            note(Change::IdBehavior, behavior != control.id_behavior);
            control.id_behavior = behavior;
        }
    }

    #[inline]
    fn observe_checksum(
        &mut self,
        header: Header<'_>,
        control: &mut Control,
        may_omit: bool,
        position: WindowPosition,
    ) {
        let checksum = if get_u16(header.transport(), udp::CHECKSUM) == 0 {
            // A zero could go in the irregular chain, but librohc would take that for the end of checksums.
            Checksum::Unused
        } else if may_omit && !self.changes.has(Change::ChecksumHoldOff) {
            Checksum::Omitted
        } else {
            Checksum::Sent
        };
        if (control.checksum, checksum) == (Checksum::Omitted, Checksum::Sent) {
            self.changes.start(Change::ChecksumHoldOff, CHECKSUM_HOLD_OFF);
        }
        noting(&mut self.changes, position)(Change::DynamicChain, checksum != control.checksum);
        control.checksum = checksum;
    }

    #[inline]
    fn observe_coverage(
        &mut self,
        old: Header<'_>,
        header: Header<'_>,
        control: &mut Control,
        payload_len: usize,
        position: WindowPosition,
    ) {
        let covered = get_u16(header.transport(), udp::LENGTH);
        let is_length = usize::from(covered) == header.transport().len() + payload_len;
        let is_unchanged = covered == get_u16(old.transport(), udp::LENGTH);
        let coverage = match self.age {
            0 if !is_length => Coverage::Static,
            _ => self.coverage_learner.observe(control.coverage, is_length, is_unchanged),
        };
        // `co_common` could name the static behaviour, but not the value.
        let change = if coverage == Coverage::Static { Change::DynamicChain } else { Change::Coverage };
        noting(&mut self.changes, position)(change, coverage != control.coverage);
        control.coverage = coverage;
    }

    #[inline]
    fn observe_rtp(
        &mut self,
        old: Header<'_>,
        header: Header<'_>,
        control: &mut Control,
        msn_step: i64,
        position: WindowPosition,
    ) {
        let mut note = noting(&mut self.changes, position);
        let changed_flags = header.rtp()[rtp::FLAGS] ^ old.rtp()[rtp::FLAGS];
        note(Change::RtpFlags, changed_flags & (rtp::PADDING | rtp::EXTENSION) != 0);
        note(Change::PayloadType, header.payload_type() != old.payload_type());
        note(Change::Csrcs, !header.csrcs().iter().eq(old.csrcs()));

        let step = header.timestamp().distance_from(old.timestamp());
        let old_stride = control.ts_stride;
        if msn_step == 1 {
            control.ts_stride = self.stride_learner.observe(old_stride, step, self.age == 1);
        }
        let stride = i64::from(control.ts_stride);
        let has_wrapped = i64::from(old.timestamp()) + step != i64::from(header.timestamp());
        let is_regular = step == msn_step * stride;
        let is_scalable = step.abs() < MAX_SCALED_JUMP && (is_regular || step.checked_rem(stride) == Some(0));
        note(Change::Timestamp, !is_regular);
        note(Change::Stride, control.ts_stride != old_stride);
        note(Change::Residue, control.ts_stride != old_stride || has_wrapped || !is_scalable);
    }
}

/// Starts repeating a change, if it happened.
#[inline]
fn noting(changes: &mut Changes, position: WindowPosition) -> impl FnMut(Change, bool) {
    move |change, has_happened| {
        if has_happened {
            changes.start(change, position.repetitions);
        }
    }
}

#[inline(always)]
pub(super) fn wide_value(header: Header<'_>) -> u32 {
    if header.profile().has_rtp() { header.timestamp() } else { header.own_sequence().unwrap_or(0) }
}
