//! What a bare channel learns of a flow, with which to [repair](super::repair) its headers after a loss.

use super::reference::Header;
use crate::packet::checksum::Sum;
use crate::packet::{Ip, protocol};
use crate::rohc::Profile;

/// A compressor is trusted to bridge steps this long, as its usual three repetitions do.
pub(super) const BRIDGED_STEPS: i64 = 3;
/// The pace is trusted after this many steps.
const LESSONS: u8 = 8;
/// A mean drift is kept in sixteenths.
pub(super) const DRIFT_SCALE: i64 = 16;

/// What a flow has been like.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Guard {
    /// The mean time from one packet to the next, in units of 1,024 ns.
    interval: u32,
    /// The mean change in the IP-ID's offset from one packet to the next.
    pub(super) id_drift: u16,
    lessons: u8,
    /// The RTP timestamp has left the sequence number behind, as after a silence.
    pub(super) has_paused: bool,
    /// The UDP checksum of the last IR was right, and it covers the MSN.
    pub(super) has_checksums: bool,
}

impl Guard {
    /// Whether too little time has passed for a loss that the compressor did not bridge.
    #[inline]
    pub(super) fn is_on_time(self, elapsed: u64) -> bool {
        self.lessons < LESSONS
            || elapsed >> 10 <= u64::from(self.interval) * (2 * BRIDGED_STEPS as u64 + 1) / 2
    }

    /// Learns from a packet that came right after its reference.
    #[inline(always)]
    pub(super) fn learn_step(&mut self, elapsed: u64, id_drift: i64) {
        let (old, new) = (i64::from(self.interval), (elapsed >> 10).min(u32::MAX.into()) as i64);
        // One stall must not spoil the mean, but a slower pace must get through.
        let interval = if self.lessons == 0 { new } else { old + ((new.min(2 * old + 16) - old) >> 4) };
        let drift = i64::from(self.id_drift);
        self.interval = interval as u32;
        self.id_drift = (drift + ((id_drift.abs().min(255) * DRIFT_SCALE - drift) >> 3)) as u16;
        self.lessons = self.lessons.saturating_add(1);
    }

    pub(super) fn learn_ir(&mut self, header: Header<'_>, packet: &[u8]) {
        self.has_checksums = header.profile() == Profile::Rtp && has_right_checksum(header, packet);
    }

    /// How many steps the clock says were taken, once the pace is known.
    pub(super) fn steps_in(self, elapsed: u64) -> Option<i64> {
        let interval = u64::from(self.interval);
        let steps = ((elapsed >> 10) + interval / 2).checked_div(interval)?;
        (self.lessons >= LESSONS).then_some(steps.min(u16::MAX.into()) as i64)
    }
}

pub(super) fn has_right_checksum(header: Header<'_>, packet: &[u8]) -> bool {
    let datagram = &packet[header.layout.network.len()..];
    Ip::new(header.ip()).is_some_and(|ip| {
        Sum::pseudo_header(ip.source(), ip.destination(), protocol::UDP, datagram.len())
            .bytes(datagram)
            .finish()
            == 0
    })
}
