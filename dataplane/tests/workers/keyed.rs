//! Routers with a keyed trunk between them.

use std::net::SocketAddr;

use slimwire_codecs::packet::Ip;
use slimwire_links::trunk::protection::{Identity, KeyedTrunk, Keys, SecretKey};
use slimwire_links::{Datagram, Envelope};

use super::*;

fn keyed_router(side: usize, keys: Keys, wan: MemoryPort) -> (Stepped, MemoryPort) {
    let (lan, host) = MemoryPort::pair();
    let link = KeyedTrunk::new(trunk::Settings::new(WAN[1 - side].parse().unwrap()), keys);
    let link = LinkSpec::new("far", vec![SITES[1 - side][0].parse().unwrap()], link);
    let interfaces =
        vec![interface("lan0", &SITES[side], lan), interface("wan0", &[&format!("{}/24", WAN[side])], wan)];
    (Stepped::new(1, interfaces, vec![link]).unwrap(), host)
}

fn payloads(port: &mut MemoryPort) -> Vec<Vec<u8>> {
    let mut payloads = Vec::new();
    let mut keep = |it: &[u8]| payloads.push(Datagram::open(Ip::new(it).unwrap()).unwrap().payload.to_vec());
    while port.receive(&mut keep) > 0 {}
    payloads
}

fn datagram(from: usize, payload: &[u8]) -> Vec<u8> {
    let [source, destination] =
        [from, 1 - from].map(|side| SocketAddr::new(WAN[side].parse().unwrap(), trunk::DEFAULT_PORT));
    let envelope = Envelope { source, destination, traffic_class: 0, id: 0, checksum: false };
    envelope.seal(&mut [&[0; Envelope::HEADROOM], payload].concat()).to_vec()
}

#[test]
fn bad_input_to_a_keyed_link_is_counted_and_allocates_nothing() {
    let keys = Keys::offline_pair(WAN.map(|address| address.parse().unwrap()));
    let stranger = Keys { identity: Identity::offline(SecretKey::random()), ..keys[0].clone() };
    let start = |side, keys| {
        let (wan, sky) = MemoryPort::pair();
        let (router, host) = keyed_router(side, keys, wan);
        (router, host, sky)
    };
    let mut ends = [start(0, keys[0].clone()), start(1, keys[1].clone())];
    let (mut traffic, mut now, mut recorded) = (Traffic::new(1), Time::ZERO, Vec::new());
    traffic.add(1, Hosts::EXAMPLE, &Voice::default());
    for _ in 0..300 {
        now = now + MILLISECOND;
        traffic.next_by(now).inspect(|packet| assert!(ends[0].1.send(packet.bytes)));
        for from in 0..2 {
            ends[from].0.run(now);
            for payload in payloads(&mut ends[from].2) {
                assert!(ends[1 - from].2.send(&datagram(from, &payload)));
                recorded.push(payload);
            }
        }
    }
    let (mut wrong_key, _, mut its_wan) = start(0, stranger);
    wrong_key.run(now);
    recorded.extend(payloads(&mut its_wan));

    // The messages of both ends are there, so those of the second come back to it reflected.
    let spoilt = recorded.iter().flat_map(|message| {
        let flipped = message.iter().enumerate().map(|(at, byte)| byte ^ u8::from(at == message.len() / 2));
        [message.clone(), flipped.collect(), message[..message.len() / 2].to_vec()]
    });
    let bad: Vec<_> = spoilt.map(|payload| datagram(0, &payload)).collect();
    let [_, (router, _, sky)] = &mut ends;
    // Counters make room for their drops at the first.
    for packet in &bad {
        assert!(sky.send(packet));
        router.run(now);
    }
    let dropped = drops(router).values().sum::<u64>();
    let mut allocations = 0;
    for packet in &bad {
        assert!(sky.send(packet));
        let before = ALLOCATIONS.get();
        router.run(now);
        allocations += ALLOCATIONS.get() - before;
    }
    let drops = drops(router);
    assert_eq!((allocations, drops.values().sum::<u64>() - dropped), (0, bad.len() as u64), "{drops:?}");
    for reason in ["bad_tag", "replayed", "bad_handshake", "unknown_public_key"] {
        assert!(drops.contains_key(reason), "{drops:?}");
    }
    assert_eq!(router.status().links[0].state, LinkState::Up);
}
