//! What the trunk saved on each flow and kind of traffic, and why it did not save the rest. A tunnel's packet counts
//! for the flow inside it, whatever the settings.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::mem;

use slimwire_codecs::packet::{Flow, Ip, Rtp, Tcp, Udp, protocol};
use slimwire_codecs::{Time, ipcomp};
use slimwire_links::Tunnels;

use super::batch::Packet;
use super::kind::{Kind, starts_encryption};
use super::report::Cause;
use super::simulation::Carried;

/// When this many are known, the half that has been idle longest is added to the totals and forgotten.
const MAX_FLOWS: usize = 200_000;
/// RTP with longer packets on average is taken for video.
const LONGEST_VOICE_PACKET: u64 = 400;

#[derive(Clone, Copy, Default)]
pub(super) struct Volume {
    pub(super) packets: u64,
    pub(super) before: u64,
    pub(super) after: u64,
}

impl Volume {
    #[inline]
    fn add(&mut self, other: Self) {
        self.packets += other.packets;
        self.before += other.before;
        self.after += other.after;
    }
}

#[derive(Default)]
pub(super) struct Totals {
    pub(super) kinds: BTreeMap<Kind, Volume>,
    /// The bytes that remain after compression.
    pub(super) causes: BTreeMap<Cause, u64>,
    /// The largest first.
    pub(super) top: Vec<(Flow, Kind, Volume)>,
    /// The lengths of all voice flows, summed.
    pub(super) voice_seconds: f64,
}

#[derive(Default)]
struct Stats {
    volume: Volume,
    /// Its bytes without the outer headers of any tunnel.
    inner_bytes: u64,
    first: Time,
    last: Time,
    /// Packets whose SSRC and sequence number continue an RTP stream.
    rtp_packets: u64,
    ssrc_and_sequence: Option<(u32, u16)>,
    has_handshake: bool,
    /// Payload bytes that were not deflated: in payloads too short to try, in those that did not shrink, and not in the capture.
    short: u64,
    incompressible: u64,
    invented: u64,
}

pub(super) struct Flows {
    active: HashMap<Flow, Stats, foldhash::fast::RandomState>,
    top: usize,
    totals: Totals,
}

impl Flows {
    pub(super) fn new(top: usize) -> Self {
        Self { active: HashMap::default(), top, totals: Totals::default() }
    }

    #[inline]
    pub(super) fn add(&mut self, packet: &Packet<'_>, carried: Carried) {
        if self.active.len() >= MAX_FLOWS {
            self.retire_idle_half();
        }
        let new = || Stats { first: packet.time, ..Stats::default() };
        let inner = Tunnels::ALL.inner(packet.ip);
        self.active.entry(Flow::of(inner)).or_insert_with(new).add(packet, inner, carried);
    }

    pub(super) fn finish(mut self) -> Totals {
        self.retire(Time::NEVER);
        self.totals
    }

    #[cold]
    fn retire_idle_half(&mut self) {
        let mut times: Vec<_> = self.active.values().map(|stats| stats.last).collect();
        self.retire(*times.select_nth_unstable(MAX_FLOWS / 2).1);
    }

    fn retire(&mut self, idle_since: Time) {
        let totals = &mut self.totals;
        let earlier_top = mem::take(&mut totals.top).into_iter();
        let mut candidates: HashMap<_, _> =
            earlier_top.map(|(flow, kind, volume)| (flow, (kind, volume))).collect();
        for (flow, stats) in self.active.extract_if(|_, stats| stats.last <= idle_since) {
            let kind = stats.kind(&flow);
            totals.kinds.entry(kind).or_default().add(stats.volume);
            for (cause, bytes) in stats.causes(kind) {
                *totals.causes.entry(cause).or_default() += bytes;
            }
            if kind == Kind::Voice {
                totals.voice_seconds += stats.seconds();
            }
            candidates.entry(flow).or_insert((kind, Volume::default())).1.add(stats.volume);
        }
        totals.top = candidates.into_iter().map(|(flow, (kind, volume))| (flow, kind, volume)).collect();
        totals.top.sort_unstable_by_key(|&(flow, _, volume)| (Reverse(volume.before), flow));
        totals.top.truncate(self.top);
    }
}

impl Stats {
    #[inline]
    fn add(&mut self, packet: &Packet<'_>, inner: Ip<'_>, carried: Carried) {
        self.inner_bytes += inner.bytes().len() as u64;
        self.volume.add(Volume {
            packets: 1,
            before: packet.ip.bytes().len() as u64,
            after: carried.len as u64,
        });
        self.last = packet.time;
        let payload = self.payload(inner);
        self.has_handshake |= starts_encryption(payload);
        if !carried.is_deflated {
            let kept = payload.len().min(carried.len);
            let invented = packet.invented.min(kept);
            self.invented += invented as u64;
            let captured = if payload.len() < ipcomp::DEFAULT_THRESHOLD {
                &mut self.short
            } else {
                &mut self.incompressible
            };
            *captured += (kept - invented) as u64;
        }
    }

    /// What follows the headers that a codec could compress.
    #[inline]
    fn payload<'a>(&mut self, ip: Ip<'a>) -> &'a [u8] {
        let transport = ip.transport();
        match (transport.protocol, ip) {
            (_, Ip::V4(ip)) if ip.is_fragment() => ip.payload(),
            (_, Ip::V6(ip)) if transport.bytes.is_empty() => ip.payload(),
            (protocol::TCP, _) => Tcp::new(transport.bytes).map_or(transport.bytes, Tcp::payload),
            (protocol::UDP | protocol::UDP_LITE, _) => {
                let payload = Udp::new(transport.bytes).map_or(transport.bytes, Udp::payload);
                Rtp::new(payload).filter(|&rtp| self.continues_stream(rtp)).map_or(payload, Rtp::payload)
            }
            _ => transport.bytes,
        }
    }

    #[inline]
    fn continues_stream(&mut self, rtp: Rtp<'_>) -> bool {
        const LONGEST_GAP: u16 = 100;
        let last = self.ssrc_and_sequence.replace((rtp.ssrc(), rtp.sequence()));
        let follows = last.is_some_and(|(ssrc, sequence)| {
            rtp.ssrc() == ssrc && (1..=LONGEST_GAP).contains(&rtp.sequence().wrapping_sub(sequence))
        });
        self.rtp_packets += u64::from(follows);
        follows
    }

    fn kind(&self, flow: &Flow) -> Kind {
        let packets = self.volume.packets;
        match 2 * self.rtp_packets > packets {
            true if self.inner_bytes / packets <= LONGEST_VOICE_PACKET => Kind::Voice,
            true => Kind::Video,
            false if self.has_handshake => Kind::Encrypted,
            false => Kind::of(flow),
        }
    }

    /// From its first packet to when the one after its last was due.
    fn seconds(&self) -> f64 {
        let packets = self.volume.packets as f64;
        self.last.since(self.first).as_secs_f64() * packets / (packets - 1.0)
    }

    fn causes(&self, kind: Kind) -> [(Cause, u64); 4] {
        let of_whole_flow = match kind {
            Kind::Encrypted => Some(Cause::Encrypted),
            Kind::Voice | Kind::Video => Some(Cause::CodedMedia),
            _ => (self.volume.packets == 1).then_some(Cause::OnePacketFlow),
        };
        let headers = if self.volume.packets == 1 { Cause::OnePacketFlow } else { Cause::Compressed };
        [
            (of_whole_flow.unwrap_or(Cause::TooShort), self.short),
            (of_whole_flow.unwrap_or(Cause::Incompressible), self.incompressible),
            (Cause::NotCaptured, self.invented),
            (headers, self.volume.after - self.short - self.incompressible - self.invented),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_packet_continues_no_stream() {
        let sequence_one_from_ssrc_zero = [0x80, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0];
        assert!(!Stats::default().continues_stream(Rtp::new(&sequence_one_from_ssrc_zero).unwrap()));
    }
}
