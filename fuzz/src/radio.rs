//! The radio link: gateways, nodes, reassembly and neighbour discovery.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{Address, FCS_LEN};
use slimwire_codecs::lowpan::{self, ContextId, Ends, Mesh, zep};
use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{Ip, Ipv6, protocol, set_u16};
use slimwire_links::radio::simulation::{Gateway, Reaction, Site};
use slimwire_links::radio::{Radio, Settings};
use slimwire_links::{Envelope, Path};
use slimwire_traffic::synthetic::Hosts;

use crate::lowpan::{PAN, with_fcs};
use crate::script::{self, Record, START, bit, pick};
use crate::{End, flows, samples};

/// An IPv6 packet from the node whose address is its source. Its lengths and checksum are corrected.
const NODE_PACKET: u8 = 0;
const FRAME: u8 = 1;
const LAN_PACKET: u8 = 2;
const RECONFIGURE: u8 = 3;
/// Makes a `FRAME` the whole payload of a gateway's datagram.
const WITH_ZEP: u8 = 8;

const ROUTER: IpAddr = Hosts::EXAMPLE.source;
const GATEWAY: IpAddr = Hosts::EXAMPLE.destination;
const NODE: u64 = 0x0200_0000_0000_0010;
const ICMP_CHECKSUM: std::ops::Range<usize> = 2..4;

fn settings(bits: u8) -> Settings {
    let prefix = "2001:db8:2::/64".parse().expect("a prefix");
    let mut settings = Settings::new(vec![GATEWAY], vec![prefix], || 1);
    settings.contexts =
        ContextId::all().take(pick(bits >> 1, [1, 0, 3, 16])).map(|id| (id, prefix)).collect();
    (settings.gateways_acknowledge, settings.restore_udp_checksums) = (bit(bits, 3), bit(bits, 4));
    settings
}

fn router(bits: u8) -> End {
    End::new(Radio::new(settings(bits)), Path { source: ROUTER, mtu: 1500 }, 1)
}

fn gateway(port: u8) -> Gateway {
    Gateway::new(SocketAddr::new(GATEWAY, 1000 + u16::from(port)), SocketAddr::new(ROUTER, zep::PORT), PAN)
}

pub fn run(input: &[u8]) -> usize {
    let (bits, records) = script::read_timed(input);
    let (mut router, mut gateways, mac) = (router(bits), [0, 1].map(gateway), settings(bits).mac);
    for (now, Record { action, body, .. }) in records {
        let gateway = &mut gateways[usize::from(bit(action, 2))];
        let packet = corrected(body);
        let arrivals = match (action % 4, Ipv6::new(&packet)) {
            (NODE_PACKET, Some(ip)) => {
                let source = pick(action >> 3, [Address::of(ip.source()), Address::Short(1)]);
                gateway
                    .send(Ends { source, destination: pick(action >> 4, [mac, Address::BROADCAST]) }, &packet)
            }
            (FRAME, _) if action & WITH_ZEP != 0 => vec![datagram(gateway, body)],
            (FRAME, _) => vec![gateway.wrap(&with_fcs(body))],
            (LAN_PACKET, Some(_)) => {
                router.send(now, &packet);
                Vec::new()
            }
            (RECONFIGURE, _) => {
                let new = Radio::new(settings(action >> 2));
                router.call(|endpoint, mut sink| _ = endpoint.reconfigure(now, &new, &mut sink));
                Vec::new()
            }
            _ => Vec::new(),
        };
        arrivals.iter().for_each(|arrival| router.receive(now, arrival));
        router.wake(now);
    }
    router.delivered.len()
}

fn datagram(gateway: &Gateway, payload: &[u8]) -> Vec<u8> {
    let (source, destination) = (gateway.address, gateway.router);
    let envelope = Envelope { source, destination, traffic_class: 0, id: 0, checksum: true };
    envelope.seal(&mut [&[0; Envelope::HEADROOM], payload].concat()).to_vec()
}

pub(crate) fn corrected(packet: &[u8]) -> Vec<u8> {
    let mut packet = packet.to_vec();
    flows::mend_lengths(&mut packet);
    if let Some(ip) = Ip::new(&packet)
        && ip.transport().protocol == protocol::ICMPV6
        && let len = ip.transport().bytes.len()
        && len >= ICMP_CHECKSUM.end
    {
        let (sum, start) =
            (Sum::pseudo_header(ip.source(), ip.destination(), protocol::ICMPV6, len), packet.len() - len);
        let message = &mut packet[start..];
        set_u16(message, ICMP_CHECKSUM, 0);
        set_u16(message, ICMP_CHECKSUM, sum.bytes(message).finish());
    }
    packet
}

/// The packets with which a node finds the router and registers, and the same as frames.
fn joining() -> [Vec<(u8, Vec<u8>)>; 2] {
    let (mut router, mut site, mut now): (_, _, Time) = (router(0), Site::new(gateway(0), [NODE]), START);
    let mut listener = Gateway::new(site.gateway.router, site.gateway.address, PAN);
    let (mut packets, mut frames, mut arrivals) = (Vec::new(), Vec::new(), site.solicit());
    while site.registered().next().is_none() {
        assert!(now.since(START) < Duration::from_secs(60), "the node never registers");
        listener.config = site.gateway.config.clone();
        for arrival in arrivals.drain(..) {
            frames.extend(listener.unwrap(&arrival).map(|frame| (FRAME, frame.to_vec())));
            packets.extend(listener.receive(now, &arrival).map(|(_, packet)| (NODE_PACKET, packet)));
            router.receive(now, &arrival);
        }
        now = now + Duration::from_millis(100);
        router.wake(now);
        for packet in router.take_transmitted() {
            if let Reaction::Replies(replies) = site.receive(now, &packet) {
                arrivals.extend(replies);
            }
        }
    }
    [packets, frames]
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (inward, outward) =
        (samples::synthetic(Hosts::EXAMPLE_V6.reversed()), samples::synthetic(Hosts::EXAMPLE_V6));
    let mut seeds = Vec::new();
    for joining in joining() {
        for (inward, outward) in inward.iter().zip(&outward).take(4) {
            let traffic = [(NODE_PACKET, inward[0].clone()), (LAN_PACKET, outward[0].clone())];
            seeds.push(script::write(0, joining.iter().cloned().chain(traffic)));
        }
    }
    let router = settings(0).mac.link_local();
    let own = Address::Long(NODE).link_local();
    // An echo request, a neighbour solicitation and advertisement, and a duplicate address request.
    for kind in [128, 135, 136, 157] {
        seeds.push(script::write(0, [(NODE_PACKET, icmp(own, router, kind))]));
    }
    seeds.extend(fragmented());
    seeds
}

/// Packets that come only as fragments: in order and reversed, direct and through a mesh, and in both ZEP versions.
fn fragmented() -> Vec<Vec<u8>> {
    let flows = samples::synthetic(Hosts::EXAMPLE_V6.reversed());
    let packet = corrected(
        &flows.iter().map(|flow| &flow[0]).find(|it| it.len() > 300).expect("a long packet")[..300],
    );
    let source = Address::of(Ipv6::new(&packet).expect("IPv6").source());
    let ends = Ends { source, destination: settings(0).mac };
    let mut seeds = Vec::new();
    for mesh in [None, Some(Mesh { ends, hops_left: 5 })] {
        let mut envelope = lowpan::Envelope::new(PAN, ends);
        envelope.mesh = mesh;
        let frames = gateway(0).frames(&envelope, &packet);
        let bare = frames.iter().map(|frame| (FRAME, &frame[..frame.len() - FCS_LEN]));
        seeds.extend([script::write(0, bare.clone()), script::write(0, bare.rev())]);
        let in_zep = frames.iter().zip([zep::Version::V1, zep::Version::V2].into_iter().cycle());
        let in_zep = in_zep.map(|(frame, version)| {
            let mut payload = vec![0; version.header_len() + frame.len()];
            zep::write(version, 26, 0, frame, &mut payload);
            (FRAME | WITH_ZEP, payload)
        });
        seeds.push(script::write(0, in_zep));
    }
    seeds
}

fn icmp(source: Ipv6Addr, destination: Ipv6Addr, kind: u8) -> Vec<u8> {
    let header = [0x60, 0, 0, 0, 0, 0, protocol::ICMPV6, u8::MAX];
    let (source, destination) = (source.octets(), destination.octets());
    [
        &header[..],
        &source,
        &destination,
        &[kind, 0, 0, 0, 0, 0, 0, 0],
        &destination,
        &[1, 1, 0, 1, 0, 0, 0, 0],
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_reach_reassembly() {
        for seed in fragmented() {
            assert!(script::read(&seed).1.count() > 2);
            assert_eq!(run(&seed), 1);
        }
    }
}
