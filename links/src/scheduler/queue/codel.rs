//! CoDel (RFC 8289), and the ECN mark that it sets in place of a drop (RFC 3168).

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{Ip, checksum, get_u16, ipv4, ipv6, set_u16};

/// Both ECN bits: Congestion Experienced.
const CE: u8 = 0b11;

/// The state of one flow (RFC 8289 §5.2).
#[derive(Clone, Copy, Default)]
pub(super) struct Codel {
    first_above_time: Option<Time>,
    drop_next: Time,
    count: u32,
    last_count: u32,
    is_dropping: bool,
}

impl Codel {
    /// Whether the packet that is leaving should be dropped or marked (RFC 8289 §5.5).
    pub(super) fn signals(&mut self, now: Time, is_above_target: bool, interval: Duration) -> bool {
        if !is_above_target {
            (self.first_above_time, self.is_dropping) = (None, false);
            return false;
        }
        if now < *self.first_above_time.get_or_insert(now + interval) {
            return false;
        }
        if !self.is_dropping {
            // Resume at the drop rate that controlled the queue last time, if that was recent.
            let is_recent = now.since(self.drop_next) < 16 * interval;
            self.count = if is_recent { (self.count - self.last_count).max(1) } else { 1 };
            (self.last_count, self.drop_next, self.is_dropping) = (self.count, now, true);
        } else if now >= self.drop_next {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        self.drop_next = self.drop_next + interval.div_f64(f64::from(self.count).sqrt());
        true
    }
}

/// Marks a packet Congestion Experienced. It returns false if the sender does not support ECN.
pub(super) fn mark(packet: &mut [u8]) -> bool {
    match Ip::new(packet).filter(|ip| ip.traffic_class() & CE != 0) {
        Some(Ip::V4(ip)) => {
            let (old, sum) = (get_u16(packet, ipv4::VERSION_IHL..ipv4::TOS + 1), ip.checksum());
            packet[ipv4::TOS] |= CE;
            set_u16(packet, ipv4::CHECKSUM, checksum::update(sum, old, old | u16::from(CE)));
        }
        Some(Ip::V6(ip)) => {
            let word = ipv6::version_class_flow(ip.traffic_class() | CE, ip.flow_label());
            packet[ipv6::VERSION_CLASS_FLOW].copy_from_slice(&word.to_be_bytes());
        }
        None => return false,
    }
    true
}
