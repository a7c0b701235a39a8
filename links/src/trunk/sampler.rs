//! Estimates what `tunnels` and `history` would save while they are off, from about one packet a second.

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{Ip, Rtp, Tcp, Udp, protocol};

use crate::{Counters, Event, Profile, Tunnel, Tunnels};

const INTERVAL: Duration = Duration::from_secs(1);
/// Only the start of a payload is compared. Longer payloads gain from DEFLATE even without a history.
const PREFIX: usize = 96;
/// With how many earlier samples a payload is compared.
const KEPT: usize = 4;
/// About what remains of the headers that ROHC compresses without `tunnels`, and of the inner ones with it.
const COMPRESSED_HEADERS: usize = 28;

#[derive(Default)]
pub(super) struct Sampler {
    next: Time,
    /// The starts of earlier payloads, oldest first. They are allocated at the first sample.
    earlier: Option<Box<[[u8; PREFIX]; KEPT]>>,
}

impl Sampler {
    pub(super) fn is_due(&self, now: Time) -> bool {
        now >= self.next
    }

    pub(super) fn examine(&mut self, now: Time, packet: Ip<'_>, profile: &Profile, counters: &Counters) {
        self.next = now + INTERVAL;
        counters.event(Event::SampledBytes, packet.bytes().len() as u64);
        let earlier = self.earlier.get_or_insert_with(|| Box::new([[0; PREFIX]; KEPT]));
        let opened = Tunnels::ALL.open(packet);
        let payload = payload(opened.map_or(packet, |opened| opened.inner));
        // ROHC compresses IP in GRE by itself.
        let is_hidden = |tunnel| !profile.tunnels.contains(tunnel) && !is_ip_in_gre(tunnel, packet);
        if opened.is_some_and(|opened| is_hidden(opened.tunnel)) {
            let headers = packet.bytes().len() - payload.len();
            counters.event(Event::SampledTunnelBytes, headers.saturating_sub(COMPRESSED_HEADERS) as u64);
        } else if profile.history == 0 && !payload.is_empty() && Rtp::new(payload).is_none() {
            counters.event(Event::SampledRepeatedBytes, repeated_len(earlier, payload) as u64);
        }
    }
}

/// Gives the most bytes that an earlier payload has in the same places, and keeps this one in place of the oldest.
fn repeated_len(earlier: &mut [[u8; PREFIX]; KEPT], payload: &[u8]) -> usize {
    let shared = |old: &[u8; PREFIX]| old.iter().zip(payload).filter(|(old, new)| old == new).count();
    let most = earlier.iter().map(shared).max().unwrap_or(0);
    earlier.rotate_left(1);
    earlier[KEPT - 1].iter_mut().zip(payload).for_each(|(old, new)| *old = *new);
    most
}

fn is_ip_in_gre(tunnel: Tunnel, packet: Ip<'_>) -> bool {
    tunnel == Tunnel::Gre
        && matches!(packet.transport().bytes, [_, _, 0x08, 0x00, ..] | [_, _, 0x86, 0xdd, ..])
}

fn payload(packet: Ip<'_>) -> &[u8] {
    let transport = packet.transport();
    match transport.protocol {
        protocol::TCP => Tcp::new(transport.bytes).map(Tcp::payload),
        protocol::UDP => Udp::new(transport.bytes).map(Udp::payload),
        _ => None,
    }
    .unwrap_or(transport.bytes)
}
