use slimwire_traffic::capture::Timed;
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

use slimwire_codecs::rohc::Decompressor;

use super::*;
use crate::Codec;
use crate::Path;
use crate::offline::{Endpoint, Event};

const A: &str = "198.51.100.1:5000";
const B: &str = "198.51.100.2:5000";

fn end(own: &str, link: Rohc) -> Endpoint {
    Endpoint::new(link, Path { source: own.parse::<SocketAddr>().unwrap().ip(), mtu: 1500 }, 1)
}

fn to(peer: &str) -> Rohc {
    Rohc::new(peer.parse().unwrap())
}

fn call() -> Vec<Timed> {
    Traffic::new(1).add(1, Hosts::EXAMPLE, &Voice::default()).collect(Duration::from_secs(1))
}

/// What `work` transmits or delivers.
fn output(work: impl FnOnce(&mut &mut dyn FnMut(Time, Event<'_>))) -> Vec<Vec<u8>> {
    let mut packets = Vec::new();
    let mut sink: &mut dyn FnMut(Time, Event<'_>) = &mut |_, event| {
        let (Event::Transmitted(packet)
        | Event::Bypassed(packet)
        | Event::Delivered(packet)
        | Event::GivenToHost(packet)) = event;
        packets.push(packet.to_vec());
    };
    work(&mut sink);
    packets
}

fn payload(packet: &[u8]) -> &[u8] {
    Datagram::open(Ip::new(packet).unwrap()).unwrap().payload
}

/// Sends packets from `a` to `b`, and feedback back. Gives how many were restored.
fn exchange(a: &mut Endpoint, b: &mut Endpoint, packets: &[Timed]) -> usize {
    let mut restored = 0;
    for (now, packet) in packets {
        for feedback in output(|sink| b.advance(*now, sink)) {
            assert!(output(|sink| a.receive(*now, &feedback, sink)).is_empty());
        }
        let wire = output(|sink| a.send(*now, packet, sink)).remove(0);
        let delivered = output(|sink| b.receive(*now, &wire, sink));
        assert!(delivered.iter().all(|delivered| delivered == packet));
        restored += delivered.len();
    }
    restored
}

#[test]
fn each_datagram_is_one_rohc_packet() {
    let (mut a, mut decompressor) = (end(A, to(B)), Decompressor::new(&rohc::Config::default()));
    for (number, (now, packet)) in call().into_iter().enumerate() {
        let wire = output(|sink| a.send(now, &packet, sink)).remove(0);
        let mut restored = [0; 60];
        decompressor.decompress(now, payload(&wire), &mut restored).unwrap();
        assert_eq!(restored[..], packet);
        assert!(number < 3 || payload(&wire).len() == 3 + 20);
    }
    assert!(a.is_up());
}

#[test]
fn feedback_alone_restores_a_flushed_context() {
    let (mut a, mut b, call) = (end(A, to(B)), end(B, to(A)), call());
    assert_eq!(exchange(&mut a, &mut b, &call[..20]), 20);
    b.lane(0).flush_contexts();
    assert_eq!(exchange(&mut a, &mut b, &call[20..]), 29);
    assert_eq!(b.totals().drops["no_context"], 1);
    assert_eq!((a.totals().events["feedback_received"], b.totals().events["feedback_sent"]), (3, 3));
}

#[test]
fn feedback_rides_on_a_packet_that_goes_its_way() {
    let (mut a, mut b) = (end(A, to(B)), end(B, to(A)));
    let (now, packet) = call().remove(0);
    let wire = output(|sink| a.send(now, &packet, sink)).remove(0);
    output(|sink| b.receive(now, &wire, sink));
    let reply = output(|sink| b.send(now, &packet, sink)).remove(0);
    assert_eq!(rohc::leading_feedback(payload(&reply)).len(), 4);
    assert_eq!(output(|sink| a.receive(now, &reply, sink)), [packet]);
    assert_eq!(
        a.lane(0).contexts(Table { codec: Codec::Rohc, direction: Direction::Tx }, 0, 1)[0].state,
        "bidirectional"
    );
    assert!(output(|sink| b.advance(now + Duration::from_secs(1), sink)).is_empty());
}

#[test]
fn feedback_can_be_turned_off() {
    let (mut a, mut b) = (end(A, to(B)), end(B, Rohc { feedback: false, ..to(A) }));
    assert_eq!(exchange(&mut a, &mut b, &call()), 50);
    assert!(b.totals().events.is_empty());
}

#[test]
fn damaged_datagrams_are_counted() {
    let (mut a, mut b) = (end(A, to(B)), end(B, to(A)));
    let (now, packet) = call().remove(0);
    let mut wire = output(|sink| a.send(now, &packet, sink)).remove(0);
    wire[40] ^= 1;
    assert!(output(|sink| b.receive(now, &wire, sink)).is_empty());
    // Without the UDP checksum, the IR's own CRC is left to notice.
    wire[26..28].fill(0);
    assert!(output(|sink| b.receive(now, &wire, sink)).is_empty());
    assert_eq!(b.totals().drops, [("bad_checksum", 1), ("bad_crc", 1)].into());
}

#[test]
fn only_a_new_profile_keeps_the_lane() {
    let (mut a, mut b, call) = (end(A, to(B)), end(B, to(A)), call());
    exchange(&mut a, &mut b, &call[..10]);
    let profile = Profile { rohc: "udp".parse().unwrap(), ..Profile::default() };
    assert!(a.reconfigure(call[9].0, &Rohc { profile, ..to(B) }, &mut |_, _: Event<'_>| {}));
    assert_eq!(exchange(&mut a, &mut b, &call[10..]), 40);
    assert_eq!(
        b.lane(0).contexts(Table { codec: Codec::Rohc, direction: Direction::Rx }, 0, 9)[0].method,
        "udp"
    );
    assert!(!a.reconfigure(Time::ZERO, &Rohc { port: 5001, ..to(B) }, &mut |_, _: Event<'_>| {}));
}
