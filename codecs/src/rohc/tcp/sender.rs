//! The compressor's side of a ROHC-TCP context: what changed, and for how long each change must still be repeated.

use super::changes::{Change, Changes, Item, NewChanges};
use super::counters::Counters;
use super::header::{Control, Header, Reference};
use super::observe::{ChangeDetector, Step};
use super::options::TIMESTAMP;
use super::packet_info::PacketInfo;
use super::plan::Plan;
use super::replicate::{self};
use crate::packet::tcp;
use crate::rohc::headers::extension::Reach;
use crate::rohc::headers::ip::{self, IdBehavior};
use crate::rohc::lsb::{self, Lsb};
use crate::rohc::window::{CHECKSUM_HOLD_OFF, Refresh};
use crate::rohc::wire::Writer;

/// A flow counts as new until it has used more MSNs than this. Linux gives a SYN-ACK an IP-ID of zero, so the third
/// packet may be the first evidence of how the ID behaves.
pub(super) const NEW_FLOW_MSNS: u16 = 2;
/// Feedback has 14 bits of the MSN.
pub(super) const MAX_MSNS_USED: u16 = 1 << 14;

#[derive(Clone, Debug)]
pub(crate) struct Sender {
    pub(super) reference: Reference,
    pub(super) payload_len: u32,
    pub(super) changes: Changes,
    pub(super) counters: Counters,
    pub(super) detector: ChangeDetector,
    /// The refresh that was required of the last packet.
    pub(super) refresh: Refresh,
    /// How many MSNs have been used, up to what feedback can tell apart.
    pub(super) msns_used: u16,
    is_acknowledged: bool,
    has_closed: bool,
}

impl Sender {
    /// A context for the flow that `header` starts.
    pub(crate) fn new(header: Header<'_>, msn: u16) -> Self {
        let control = Control { msn, id_behavior: IdBehavior::guess(header.ip()), ..Control::default() };
        Self {
            payload_len: 0,
            changes: Changes::default(),
            counters: Counters::new(msn),
            detector: ChangeDetector::default(),
            refresh: Refresh::Nothing,
            msns_used: 0,
            is_acknowledged: false,
            has_closed: false,
            reference: Reference::new(header, control),
        }
    }

    /// The last header that was sent.
    #[inline]
    pub(crate) fn header(&self) -> Header<'_> {
        self.reference.header()
    }

    pub(crate) fn msn(&self) -> u16 {
        self.reference.control.msn
    }

    /// Whether the flow has sent a FIN or a reset, and no SYN since.
    pub(crate) fn has_closed(&self) -> bool {
        self.has_closed
    }

    /// Takes an ACK that had a CRC, and returns whether it is the first valid ACK for this flow.
    pub(crate) fn acknowledge(&mut self, msn: Lsb) -> bool {
        let age = u32::from(self.msn()).wrapping_sub(msn.value) & lsb::mask(msn.bits);
        age < self.msns_used.into() && !std::mem::replace(&mut self.is_acknowledged, true)
    }

    /// Takes a NACK of either kind, and says whether replication may be to blame.
    pub(crate) fn take_nack(&mut self) -> bool {
        self.changes.cancel(Change::Start);
        !std::mem::take(&mut self.is_acknowledged)
    }

    /// Whether the next packet may be one of the flow's first IRs.
    #[inline]
    pub(crate) fn is_starting(&self) -> bool {
        self.msns_used == 0 || self.changes.has(Change::Start)
    }

    /// Whether the decompressor surely holds what an IR-CR for `header` would take from this context.
    pub(crate) fn can_be_base_of(&self, header: Header<'_>) -> bool {
        let unsettled = [Change::Ttl, Change::UrgentPointer, Change::EcnBits];
        self.is_acknowledged
            && !unsettled.into_iter().any(|change| self.changes.has(change))
            && replicate::can_derive(header, self.header())
    }

    /// Writes the ROHC header for `header`, which `payload_len` bytes follow. An 8-bit CRC is left zero.
    pub(crate) fn compress(
        &mut self,
        header: Header<'_>,
        payload_len: usize,
        packet_info: PacketInfo,
        out: &mut Writer<'_>,
    ) {
        let (position, payload_len, is_first) =
            (packet_info.position, payload_len as u32, self.msns_used == 0);
        let msn = self.counters.next_msn(self.msn(), !is_first, &packet_info);
        let mut control = Control { msn, ..self.reference.control };
        let old = self.reference.header();
        let step = Step {
            old: &old,
            new: &header,
            old_payload_len: self.payload_len,
            new_payload_len: payload_len,
            position,
            is_new_flow: self.msns_used <= NEW_FLOW_MSNS && position.opens_frame,
        };

        self.changes.advance(position);
        let mut new_changes = NewChanges::new(position.repetitions);
        let reach = match header.network.is_plain(header.bytes) {
            true => Reach::Short,
            false => self.detector.observe_outer(&step, &mut control, &mut new_changes),
        };
        let omits_checksum = packet_info.may_omit_checksum && !self.changes.has(Change::ChecksumHoldOff);
        if std::mem::replace(&mut control.omits_checksum, omits_checksum) != omits_checksum {
            new_changes.note(Change::DynamicChain, true);
            if !omits_checksum {
                self.changes.start(Change::ChecksumHoldOff, CHECKSUM_HOLD_OFF);
            }
        }
        if is_first {
            // The first IRs carry every field, and no earlier reference exists.
            new_changes = NewChanges::new(position.repetitions);
            new_changes.note(Change::Start, true);
        } else {
            self.detector.observe(&step, &self.changes, &mut control, &mut new_changes);
        }
        self.changes.merge(&new_changes.changes);
        let mut changes = if packet_info.follows { new_changes.changes } else { self.changes };

        let timestamp_forms = self.counters.add_timestamps(&step, &packet_info).unwrap_or_else(|| {
            changes.start(Item(TIMESTAMP), 1);
            changes.start(Change::List, 1);
            Default::default()
        });
        let ids = (ip::id(old.ip()), ip::id(header.ip()));
        let counters = self.counters.add(
            &step,
            ids,
            (self.reference.control.msn, msn),
            control.id_behavior,
            &packet_info,
        );
        let plan = Plan {
            header,
            control: &control,
            changes: &changes,
            payload_len,
            reach,
            counters,
            timestamp_forms,
        };
        match (
            packet_info.refresh_after(std::mem::replace(&mut self.refresh, packet_info.refresh), &step),
            packet_info.base,
        ) {
            (Refresh::Nothing, _) => plan.write_compressed(out),
            (Refresh::DynamicChain, _) => plan.write_ir_dyn(out),
            (Refresh::Ir, Some(base)) if self.changes.has(Change::Start) => {
                replicate::write(header, &control, base, out)
            }
            (Refresh::Ir, _) => plan.write_ir(out),
        }

        self.msns_used =
            (self.msns_used + u16::from(is_first || control.msn != self.msn())).min(MAX_MSNS_USED);
        self.has_closed = header.has(tcp::FIN | tcp::RST) || self.has_closed && !header.has(tcp::SYN);
        self.payload_len = payload_len;
        self.reference.set(header, control);
    }
}
