//! The compressor's fast path.

use std::num::NonZeroU8;

use super::Plain;
use crate::packet::{checksum, get_u16, ipv4, ipv6, tcp};
use crate::rohc::headers::extension::Reach;
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::headers::is_same;
use crate::rohc::tcp::changes::{Change, Changes, Content, Item, ROUTINE};
use crate::rohc::tcp::header::{Control, Header, TCP_ECN};
use crate::rohc::tcp::observe::Step;
use crate::rohc::tcp::options::{self, SACK, TIMESTAMP};
use crate::rohc::tcp::plan::Plan;
use crate::rohc::tcp::sender::{MAX_MSNS_USED, NEW_FLOW_MSNS};
use crate::rohc::tcp::{PacketInfo, Sender};
use crate::rohc::v2::require;
use crate::rohc::window::{Refresh, WindowPosition};
use crate::rohc::wire::Writer;

/// Room for any header with a 3-bit CRC and the usual options, and for the octets that a [`Writer`] copies after it.
const SHORT_ROOM: usize = 64;

impl Sender {
    /// Writes the ROHC header of a steady segment. Gives its length, and that of the headers that it replaces.
    ///
    /// `packet` need not be of this flow, nor be well-formed. On a channel that omits checksums, `may_omit_checksum` is
    /// set whatever the packet's checksum is.
    #[inline(always)]
    pub(crate) fn compress_steady<const IP: usize>(
        &mut self,
        packet: &[u8],
        packet_info: &PacketInfo,
        out: &mut [u8],
    ) -> Option<(u8, NonZeroU8)> {
        match packet_info.position.opens_bucket {
            true => self.compress_as::<IP, true>(packet, packet_info, out),
            false => self.compress_as::<IP, false>(packet, packet_info, out),
        }
    }

    // Most tests of the position are settled by whether the packet opens a bucket, so each case is compiled apart.
    #[inline(never)]
    fn compress_as<const IP: usize, const OPENS_BUCKET: bool>(
        &mut self,
        packet: &[u8],
        packet_info: &PacketInfo,
        out: &mut [u8],
    ) -> Option<(u8, NonZeroU8)> {
        let WindowPosition { repetitions, opens_frame, .. } = packet_info.position;
        let position = WindowPosition {
            repetitions,
            opens_frame: OPENS_BUCKET || opens_frame,
            opens_bucket: OPENS_BUCKET,
        };
        let packet_info =
            &PacketInfo { position, follows: !OPENS_BUCKET && packet_info.follows, ..*packet_info };
        let Control { msn: old_msn, id_behavior, ack_stride, ecn_used, omits_checksum, .. } =
            self.reference.control;
        require!(self.msns_used > NEW_FLOW_MSNS && !ecn_used);
        require!(!self.changes.will_have_other_than(&ROUTINE, position));
        let reference = Plain::<IP>::of(&mut self.reference)?;
        let (old, new) = (reference.header(), reference.next_in(packet)?);
        let may_omit_checksum = packet_info.may_omit_checksum
            && !self.changes.will_have(Change::ChecksumHoldOff, position.opens_frame)
            && new.has_omissible_checksum(packet);
        require!(may_omit_checksum == omits_checksum);

        let payload_len = (packet.len() - reference.len) as u32;
        let step = Step {
            old: &old,
            new: &new,
            old_payload_len: self.payload_len,
            new_payload_len: payload_len,
            position,
            is_new_flow: false,
        };
        require!(!(packet_info.has_stalled && step.is_repetition()));
        let ids = (Plain::<IP>::id(old), Plain::<IP>::id(new));
        let (mut id_learner, mut stride_learner) = (self.detector.id_learner, self.detector.stride_learner);
        let counts_by_one = id_behavior == IdBehavior::Sequential && ids.1 == ids.0.wrapping_add(1);
        if IP == ipv4::HEADER_LEN && !(counts_by_one && id_learner.is_settled()) {
            require!(id_learner.observe(id_behavior, ids, 1, position, false) == id_behavior);
        }
        let (stride, keeps_ack_residue) = step.observe_ack(&mut stride_learner, ack_stride);
        require!(stride == ack_stride);

        // From here on, the packet is certain to be sent.
        (self.detector.id_learner, self.detector.stride_learner) = (id_learner, stride_learner);
        (self.payload_len, self.refresh) = (payload_len, Refresh::Nothing);
        self.changes.advance(position);
        let mut carries = |change: usize, is_new: bool| {
            if is_new {
                self.changes.start(change, repetitions);
            }
            is_new || !packet_info.follows && self.changes.has(change)
        };
        let blocks = Plain::<IP>::AFTER_USUAL..;
        let has_new_blocks = reference.len > blocks.start && old.bytes[blocks.clone()] != new.bytes[blocks];
        let has_blocks = carries(Content(SACK).into(), has_new_blocks);
        let has_ack_scale = carries(Change::AckScale.into(), !keeps_ack_residue);
        let has_sequence_scale = carries(Change::SequenceScale.into(), !step.keeps_sequence_scale());

        let timestamps = |header: Header<'_>| options::usual_timestamps(header.options().bytes);
        let timestamp_forms = match (timestamps(old), timestamps(new)) {
            (Some(old), Some(new)) => self.counters.add_known_timestamps(old, new, packet_info),
            _ => Some(Default::default()),
        };
        let msn = self.counters.next_msn(old_msn, true, packet_info);
        if self.msns_used < MAX_MSNS_USED {
            self.msns_used += u16::from(msn != old_msn);
        }
        let counters = self.counters.add(&step, ids, (old_msn, msn), id_behavior, packet_info);
        Plain::<IP>::copy(new.bytes, reference.bytes);
        self.reference.control.msn = msn;

        let changes = || {
            let mut changes = Changes::default();
            changes.start(Change::SequenceScale, has_sequence_scale.into());
            changes.start(Change::AckScale, has_ack_scale.into());
            changes.start(Content(SACK), has_blocks.into());
            changes
        };
        let plan = Plan {
            header: new,
            control: &self.reference.control,
            changes: &changes(),
            payload_len,
            reach: Reach::Short,
            counters,
            timestamp_forms: timestamp_forms.unwrap_or_default(),
        };
        let plain_len = NonZeroU8::new(new.bytes.len() as u8)?;
        if timestamp_forms.is_some()
            && let Some((octets, len)) = plan.short_header(Plain::<IP>::crc3(new.bytes))
        {
            let mut out = Writer::new(&mut out[..SHORT_ROOM]);
            out.leading(octets, len);
            if IP == ipv4::HEADER_LEN && id_behavior == IdBehavior::Random {
                out.u16(ids.1);
            }
            if !omits_checksum {
                out.u16(new.checksum());
            }
            options::write_usual(new.options().bytes, new.ack(), has_blocks, plan.timestamp_forms, &mut out);
            return Some((out.len() as u8, plain_len));
        }

        std::hint::cold_path();
        let (mut changes, mut out) = (changes(), Writer::new(out));
        if timestamp_forms.is_none() {
            changes.start(Item(TIMESTAMP), 1);
            changes.start(Change::List, 1);
        }
        Plan { changes: &changes, ..plan }.write_compressed(&mut out);
        Some((out.len() as u8, plain_len))
    }
}

impl<const IP: usize> Plain<'_, IP> {
    /// The headers of `packet`, if they would be restored bit for bit, and differ from these only as steady ones may.
    #[inline(always)]
    fn next_in<'p>(&self, packet: &'p [u8]) -> Option<Header<'p>> {
        let (old, new) = (&self.bytes[..], packet.get(..self.len)?);
        if IP == ipv6::HEADER_LEN {
            require!(is_same(old, packet, 0, ipv6::PAYLOAD_LEN.start));
            require!(usize::from(get_u16(packet, ipv6::PAYLOAD_LEN)) + IP == packet.len());
            require!(is_same(old, packet, ipv6::PAYLOAD_LEN.end, ipv6::SOURCE.start));
            require!(is_same(old, packet, ipv6::SOURCE.start, IP));
        } else {
            require!(is_same(old, packet, 0, ipv4::TOTAL_LEN.start));
            require!(usize::from(get_u16(packet, ipv4::TOTAL_LEN)) == packet.len());
            require!(is_same(old, packet, ipv4::ID.end, ipv4::CHECKSUM.start));
            require!(is_same(old, packet, ipv4::SOURCE.start, IP));
            require!(checksum::of(&packet[..IP]) == 0 && get_u16(packet, ipv4::CHECKSUM) != 0xffff);
        }
        require!(is_same(old, packet, IP, IP + tcp::SEQUENCE.start));
        require!(is_same(old, packet, IP + tcp::OFFSET_RESERVED, IP + tcp::FLAGS));
        let (old_flags, flags) = (old[IP + tcp::FLAGS], packet[IP + tcp::FLAGS]);
        require!(flags & !(TCP_ECN | tcp::PSH) == tcp::ACK && (flags ^ old_flags) & !tcp::PSH == 0);
        require!(is_same(old, packet, IP + tcp::URGENT_POINTER.start, Self::OPTIONS));
        // Two NOPs, and then the kind and the length of an option.
        let has_same_option =
            |start: usize| new.len() <= start || new.get(start..start + 4) == Some(&old[start..start + 4]);
        require!(has_same_option(Self::OPTIONS) && has_same_option(Self::AFTER_USUAL));
        Some(Header::new(Self::NETWORK, self.list, new))
    }
}
