use std::time::Duration;

use slimwire_codecs::packet::{get_u16, ipv4, set_u16};
use slimwire_traffic::synthetic::{Headers, Hosts};

use super::*;
use crate::Path;
use crate::offline::{Endpoint, Event};

const V4_PEER: &str = "198.51.100.2";
const V6_PEER: &str = "2001:db8::2";

/// In tunnel mode if there is a peer. The path takes 1280 bytes.
fn endpoint(peer: Option<&str>, source: IpAddr) -> Endpoint {
    let peer = peer.map(|peer| peer.parse().unwrap());
    let link = Ipcomp::new(peer.map_or(FarEnd::Hosts(Vec::new()), FarEnd::Peer));
    Endpoint::new(link, Path { source: peer.unwrap_or(source), mtu: 1280 }, 1)
}

/// A UDP packet of `len` bytes, whose last `noisy` cannot be compressed. Over IPv4 it has DF.
fn packet(hosts: Hosts, len: usize, noisy: usize) -> Vec<u8> {
    let mut packet = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut packet[len - noisy..]);
    Headers::new(hosts, 0, 0).finish_udp(&mut packet, 9);
    packet
}

fn fragmentable(mut packet: Vec<u8>) -> Vec<u8> {
    set_u16(&mut packet, ipv4::FLAGS_OFFSET, 0);
    ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
    packet
}

/// What goes on the wire for a packet, and what goes to the host.
fn send(near: &mut Endpoint, packet: &[u8]) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
    let (mut wire, mut errors) = (Vec::new(), Vec::new());
    near.send(Time::ZERO, packet, &mut |_, event: Event<'_>| match event {
        Event::Transmitted(packet) | Event::Bypassed(packet) => wire.push(packet.to_vec()),
        Event::GivenToHost(packet) => errors.push(packet.to_vec()),
        Event::Delivered(_) => unreachable!(),
    });
    (wire, errors)
}

fn receive(far: &mut Endpoint, wire: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut restored = Vec::new();
    for arrival in wire {
        far.receive(Time::ZERO, arrival, &mut |_, event: Event<'_>| {
            let Event::Delivered(packet) = event else { unreachable!() };
            restored.push(packet.to_vec());
        });
    }
    restored
}

#[test]
fn a_packet_too_big_crosses_in_fragments_where_that_is_allowed() {
    let large = fragmentable(packet(Hosts::EXAMPLE, 3000, 2000));
    let least_for_ipv6 = packet(Hosts::EXAMPLE_V6, 1280, 1232);
    let cases =
        [(None, &large), (Some(V4_PEER), &large), (Some(V6_PEER), &large), (Some(V6_PEER), &least_for_ipv6)];
    for (peer, packet) in cases {
        let (wire, _) = send(&mut endpoint(peer, Hosts::EXAMPLE.source), packet);
        assert!(wire.len() == 2 && wire.iter().all(|piece| piece.len() <= 1280), "{peer:?}");
        assert_eq!(receive(&mut endpoint(peer, Hosts::EXAMPLE.source), &wire), std::slice::from_ref(packet));
    }
}

#[test]
fn otherwise_its_sender_is_told_what_fits() {
    let cases = [
        (None, Hosts::EXAMPLE, [3, 4], 1280),
        (Some(V4_PEER), Hosts::EXAMPLE, [3, 4], 1260),
        (Some(V6_PEER), Hosts::EXAMPLE_V6, [2, 0], 1280),
    ];
    for (peer, hosts, type_and_code, mtu) in cases {
        let mut near = endpoint(peer, hosts.source);
        let (wire, errors) = send(&mut near, &packet(hosts, 1500, 1400));
        let message = Ip::new(&errors[0]).unwrap().transport().bytes;
        assert_eq!((wire.len(), &message[..2], get_u16(message, 6..8)), (0, &type_and_code[..], mtu));
        assert_eq!(near.totals().drops["too_big"], 1);
        assert_eq!(send(&mut near, &packet(hosts, 1500, 100)).0.len(), 1, "it fits once compressed");
    }
}

#[test]
fn one_way_traffic_is_counted_once_and_in_its_direction() {
    let [mut near, mut far] = [(); 2].map(|()| endpoint(Some(V6_PEER), Hosts::EXAMPLE.source));
    let mut wire_bytes = 0;
    for packet in [packet(Hosts::EXAMPLE, 60, 0), packet(Hosts::EXAMPLE, 1000, 0)] {
        let (wire, _) = send(&mut near, &packet);
        wire_bytes += wire[0].len() as u64;
        assert_eq!(receive(&mut far, &wire), [packet]);
    }
    let (sent, received) = (near.totals(), far.totals());
    assert_eq!(sent.tx, crate::Traffic { packets: 2, plain_bytes: 1060, wire_bytes });
    assert_eq!((received.rx, received.tx, sent.rx), (sent.tx, Default::default(), Default::default()));
    assert_eq!(sent.codecs[&(Codec::Ipcomp, Direction::Tx)].traffic.plain_bytes, 1000);
    assert_eq!(received.codecs[&(Codec::Plain, Direction::Rx)].traffic.plain_bytes, 60);

    let table = Table { codec: Codec::Ipcomp, direction: Direction::Tx };
    assert_eq!(near.lane(0).contexts(table, 0, 10)[0].bytes_saved, 1060 - wire_bytes as i64);
    assert!(near.lane(0).remove_context(table, 2) && !near.lane(0).remove_context(table, 2));
}

#[test]
fn bombs_and_lone_fragments_are_counted_drops() {
    let [mut near, mut far] = [(); 2].map(|()| endpoint(None, Hosts::EXAMPLE.source));
    let (bomb, _) = send(&mut near, &packet(Hosts::EXAMPLE, 60_000, 0));
    let (fragments, _) = send(&mut near, &fragmentable(packet(Hosts::EXAMPLE, 3000, 2000)));
    assert!(receive(&mut far, &[bomb[0].clone(), fragments[0].clone()]).is_empty());
    far.advance(Time::ZERO + Duration::from_secs(60), &mut |_, _: Event<'_>| ());
    assert_eq!(far.totals().drops, [("too_big", 1), ("incomplete_datagram", 1)].into());
}

#[test]
fn another_hosts_ipcomp_crosses_transport_mode_unchanged_and_is_counted() {
    let mut foreign = fragmentable(packet(Hosts::EXAMPLE, 2000, 2000));
    foreign[ipv4::PROTOCOL] = protocol::IPCOMP;
    foreign[ipv4::HEADER_LEN..][..4].copy_from_slice(&[protocol::TCP, 0, 0x40, 0]);
    ipv4::fill_checksum(&mut foreign[..ipv4::HEADER_LEN]);
    let [mut near, mut far] = [(); 2].map(|()| endpoint(None, Hosts::EXAMPLE.source));
    let (wire, _) = send(&mut near, &foreign);
    let arrivals = [wire[1].clone(), wire[0].clone(), foreign.clone()];
    assert_eq!(receive(&mut far, &arrivals), [wire[0].clone(), wire[1].clone(), foreign]);
    assert_eq!((far.totals().events["foreign_ipcomp"], far.totals().drops.len()), (3, 0));
}

#[test]
fn transport_mode_takes_ipv6_fragments_whose_ipcomp_header_is_behind_another() {
    let network: IpNet = "2001:db8::/48".parse().unwrap();
    let claims = Ipcomp::new(FarEnd::Hosts(vec![network])).claims();
    for next_header in [protocol::IPCOMP, protocol::DESTINATION_OPTIONS, protocol::ROUTING] {
        assert!(claims.contains(&IngressMatch::transit(network, next_header)));
    }
}
