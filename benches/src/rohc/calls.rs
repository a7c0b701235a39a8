//! The traffic that the ROHC suites share.

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{ipv4, set_u16};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

/// G.729 calls over IPv4.
#[derive(Clone, Copy, Debug)]
pub(super) struct Calls {
    pub count: usize,
    pub length: Duration,
    pub voice: Voice,
    /// Whether IP-IDs step by one to five, as a Linux sender's do, rather than by one.
    pub uneven_ids: bool,
}

impl Calls {
    /// Gives each packet, with its time and the number of its call.
    pub(super) fn for_each(self, mut each: impl FnMut(Time, usize, &mut Vec<u8>)) {
        let mut traffic = Traffic::new(1);
        traffic.add(self.count, Hosts::EXAMPLE, &self.voice);
        let (mut random, mut ids) = (fastrand::Rng::with_seed(1), vec![1u16; self.count]);
        while let Some(packet) = traffic.next_by(Time::ZERO + self.length) {
            if self.uneven_ids {
                ids[packet.stream] = ids[packet.stream].wrapping_add(random.u16(1..=5));
                set_u16(packet.bytes, ipv4::ID, ids[packet.stream]);
                ipv4::fill_checksum(&mut packet.bytes[..ipv4::HEADER_LEN]);
            }
            each(packet.time, packet.stream, packet.bytes);
        }
    }
}
