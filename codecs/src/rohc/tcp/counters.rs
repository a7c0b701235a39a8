//! The fields of a flow that are sent as their low bits, and the values that the decompressor may hold for them.

use super::PacketInfo;
use super::formats::MSN_REACH;
use super::observe::Step;
use super::options::TimestampForm;
use super::references::References;
use crate::rohc::headers::ip::IdBehavior;
use crate::rohc::lsb::Spread;
use crate::rohc::window::{History, Serial};

#[derive(Clone, Debug)]
pub(super) struct Counters {
    msns: History<u16>,
    id_offsets: References<u16>,
    sequences: References<u32>,
    acks: References<u32>,
    windows: References<u16>,
    timestamps: [References<u32>; 2],
}

/// How far a header's counters lie from the possible references.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spreads {
    pub sequence: Spread,
    pub ack: Spread,
    pub window: Spread,
    /// The spread of the IP-ID's offset. It is zero unless the IP-ID is sequential.
    pub id: Spread,
    /// That offset.
    pub id_offset: u16,
}

impl Counters {
    pub(super) fn new(msn: u16) -> Self {
        Self {
            msns: History::new(msn),
            id_offsets: References::default(),
            sequences: References::default(),
            acks: References::default(),
            windows: References::default(),
            timestamps: Default::default(),
        }
    }

    /// Records and gives the MSN of the packet after `last`, which `was_used` unless the flow is new.
    ///
    /// Four bits of MSN cannot cover the loss of a frame that holds many packets, and no CO packet has more. So the MSN
    /// does not advance within a frame, nor where a step would take it out of the range of a possible reference.
    #[inline(always)]
    pub(super) fn next_msn(&mut self, last: u16, was_used: bool, packet_info: &PacketInfo) -> u16 {
        let next = last.wrapping_add(1);
        let steps = !packet_info.follows
            && was_used
            && next.above(self.msns.oldest(packet_info.position)) <= MSN_REACH;
        let msn = if steps { next } else { last };
        self.msns.record(msn, packet_info.position);
        msn
    }

    /// Records all of a header's counters but its MSN and timestamps.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        Step { old, new, .. }: &Step<'_>,
        (old_id, id): (u16, u16),
        (old_msn, msn): (u16, u16),
        behavior: IdBehavior,
        packet_info: &PacketInfo,
    ) -> Spreads {
        let id_offset = behavior.offset(id, msn);
        Spreads {
            sequence: self.sequences.add(old.sequence(), new.sequence(), packet_info),
            ack: self.acks.add(old.ack(), new.ack(), packet_info),
            window: self.windows.add(old.window(), new.window(), packet_info),
            id: match behavior.is_sequential() {
                true => self.id_offsets.add(behavior.offset(old_id, old_msn), id_offset, packet_info),
                false => Spread::ZERO,
            },
            id_offset,
        }
    }

    /// Records a header's timestamps, and says how the irregular chain can carry them, unless they are new or have
    /// moved too far.
    #[inline(always)]
    pub(super) fn add_timestamps(
        &mut self,
        step: &Step<'_>,
        packet_info: &PacketInfo,
    ) -> Option<[TimestampForm; 2]> {
        let Some(new) = step.new.options().timestamps() else { return Some(Default::default()) };
        let Some(old) = step.old.options().timestamps() else {
            self.timestamps = Default::default();
            return None;
        };
        self.add_known_timestamps(old, new, packet_info)
    }

    /// The same for a header whose reference had timestamps too.
    #[inline(always)]
    pub(super) fn add_known_timestamps(
        &mut self,
        old: [u32; 2],
        new: [u32; 2],
        packet_info: &PacketInfo,
    ) -> Option<[TimestampForm; 2]> {
        let value = TimestampForm::reaching(self.timestamps[0].add(old[0], new[0], packet_info));
        let echo = TimestampForm::reaching(self.timestamps[1].add(old[1], new[1], packet_info));
        Some([value?, echo?])
    }
}
