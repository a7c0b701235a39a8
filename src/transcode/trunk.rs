//! The frames of a trunk on Ethernet, built and restored by the daemon's own link code.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use anyhow::Result;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, protocol};
use slimwire_links::offline::{Endpoint, Event, Sink};
use slimwire_links::trunk::{self, Encapsulation, Framing, Trunk};
use slimwire_links::{ETHERNET_CARRIER, ETHERTYPE, IpHeader, Path, wire_len};
use slimwire_traffic::capture::{Frame, LinkType, Skip, ethernet_header, ethertype};
use slimwire_traffic::repair::MTU;

use super::output::Output;
use super::stage::{Compress, Decompress};
use crate::trunk_flags::TrunkFlags;

/// Each direction of each trunk in a capture needs a receiver of its own.
const MAX_RECEIVERS: usize = 4096;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Flags for trunk")]
pub(super) struct Flags {
    #[command(flatten)]
    trunk: TrunkFlags,
}

impl Flags {
    pub(super) fn compressor(&self) -> Result<Compressor> {
        let given = self.trunk.settings()?;
        // A capture of a trunk has no plain route beside it.
        let mut settings = trunk::Settings { one_way: true, bypass: false, ..given.trunk().clone() };
        // Programs written for the first release expect its framing, which only UDP can carry.
        settings.framing.get_or_insert(match settings.encapsulation {
            Encapsulation::Udp => Framing::V1,
            _ => Framing::V2,
        });
        let hold = settings.profile.hold.longest();
        // A fixed seed, so that the same capture gives the same bundles.
        let endpoint = Endpoint::new(Trunk::new(settings), Path { source: given.local(), mtu: MTU }, 0);
        Ok(Compressor { endpoint, hold, latest: Time::ZERO })
    }

    pub(super) fn decompressor(&self) -> Result<Decompressor> {
        Ok(Decompressor {
            port: self.trunk.settings()?.trunk().port,
            receivers: HashMap::new(),
            carrier: Vec::new(),
            latest: Time::ZERO,
        })
    }
}

pub(super) struct Compressor {
    endpoint: Endpoint,
    hold: Duration,
    latest: Time,
}

impl Compress for Compressor {
    fn compress(&mut self, now: Time, packet: &[u8], out: &mut Output) {
        self.latest = self.latest.max(now);
        self.endpoint.send(now, packet, &mut frames_to(out));
    }

    fn finish(&mut self, out: &mut Output) {
        let end = self.latest + self.hold;
        self.endpoint.advance(end, &mut frames_to(out));
        self.endpoint.close(end, &mut frames_to(out));
        reject_drops(&self.endpoint, out);
    }
}

fn frames_to(out: &mut Output) -> impl Sink {
    |time, event: Event<'_>| {
        if let Event::Transmitted(packet) = event {
            // With `encapsulation = "ethernet"`, the link's IP header is not sent.
            let (unsent, sent) = packet.split_at(packet.len() - wire_len(packet));
            let kind = match packet[0] >> 4 {
                _ if !unsent.is_empty() => ETHERTYPE,
                6 => ethertype::IPV6,
                _ => ethertype::IPV4,
            };
            out.write(time, &ethernet_header(kind), sent);
        }
    }
}

/// How a frame is carried, if it is of a trunk that uses this UDP port or none.
pub(super) fn encapsulation_of(frame: &Frame<'_>, port: u16) -> Option<Encapsulation> {
    if let Some((ETHERTYPE, _)) = frame.ethernet_payload() {
        return Some(Encapsulation::Ethernet);
    }
    let flow = Flow::of(Ip::new(frame.ip_start().ok()?.0)?);
    match (flow.protocol, flow.ports) {
        (trunk::IP_PROTOCOL, _) => Some(Encapsulation::Ip),
        // A NAT may have changed the port of either end.
        (protocol::UDP, Some((from, to))) if from == port || to == port => Some(Encapsulation::Udp),
        _ => None,
    }
}

pub(super) struct Decompressor {
    port: u16,
    /// By source and destination.
    receivers: HashMap<(IpAddr, IpAddr), Endpoint>,
    carrier: Vec<u8>,
    latest: Time,
}

impl Decompress for Decompressor {
    fn decompress(&mut self, frame: &Frame<'_>, out: &mut Output) {
        let encapsulation = encapsulation_of(frame, self.port);
        let packet = match encapsulation {
            Some(Encapsulation::Ethernet) => with_carrier_header(frame, &mut self.carrier),
            _ => frame.ip_packet(),
        };
        let (ip, encapsulation) = match packet.map(|packet| Ip::trimmed(packet).zip(encapsulation)) {
            Ok(Some(arrival)) => arrival,
            Ok(None) => return out.skip("not_trunk"),
            Err(reason) => return out.skip(reason),
        };
        let (peer, source) = (ip.source(), ip.destination());
        if self.receivers.len() >= MAX_RECEIVERS && !self.receivers.contains_key(&(peer, source)) {
            return out.reject("too_many_trunks");
        }
        let receiver = self.receivers.entry((peer, source)).or_insert_with(|| {
            let (lanes, port) = (trunk::MAX_LANES, self.port);
            let settings =
                trunk::Settings { lanes, port, encapsulation, one_way: true, ..trunk::Settings::new(peer) };
            Endpoint::new(Trunk::new(settings), Path { source, mtu: MTU }, fastrand::u64(..))
        });
        self.latest = self.latest.max(frame.time);
        receiver.receive(frame.time, ip.bytes(), &mut packets_to(out));
    }

    fn finish(&mut self, out: &mut Output) {
        for receiver in self.receivers.values_mut() {
            // It may still hold bundles that follow a gap.
            receiver.close(self.latest, &mut packets_to(out));
            reject_drops(receiver, out);
        }
    }
}

fn packets_to(out: &mut Output) -> impl Sink {
    |time, event: Event<'_>| {
        if let Event::Delivered(packet) = event {
            out.write(time, &[], packet);
        }
    }
}

/// A link takes a bare Ethernet payload behind an IP header, as the dataplane gives it. Here that header's addresses
/// are made from the MAC addresses, which keeps trunks and their directions apart.
fn with_carrier_header<'a>(frame: &Frame<'_>, buffer: &'a mut Vec<u8>) -> Result<&'a [u8], Skip> {
    let (_, payload) =
        frame.ethernet_payload().filter(|_| frame.missing == 0).ok_or(Skip::CutBySnapLength)?;
    let address = |at: usize| {
        let mut octets = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0).octets();
        octets[10..].copy_from_slice(&frame.bytes[at..at + 6]);
        IpAddr::from(octets)
    };
    // A Linux cooked header has only the source.
    let (source, destination) = match frame.link {
        LinkType::ETHERNET => (address(6), address(0)),
        LinkType::LINUX_SLL => (address(6), Ipv6Addr::LOCALHOST.into()),
        _ => (address(12), Ipv6Addr::LOCALHOST.into()),
    };
    buffer.clear();
    buffer.resize(IpHeader::len_for(source), 0);
    buffer.extend_from_slice(payload);
    IpHeader { source, destination, protocol: ETHERNET_CARRIER, traffic_class: 0, id: 0 }.write(buffer);
    Ok(buffer)
}

fn reject_drops(endpoint: &Endpoint, out: &mut Output) {
    for (reason, count) in endpoint.totals().drops {
        out.reject_many(reason, count);
    }
}
