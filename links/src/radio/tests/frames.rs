//! Gateways, duplicates, acknowledgements and pacing.

use slimwire_codecs::lowpan::{Mesh, mac, zep};
use slimwire_codecs::packet::Ip;

use super::*;
use crate::Datagram;

fn envelope(node: u64) -> lowpan::Envelope {
    lowpan::Envelope::new(PAN, Ends { source: Address::Long(node), destination: ROUTER })
}

#[test]
fn a_frame_heard_twice_is_delivered_once_and_the_reply_takes_the_last_gateway() {
    let (mut lab, packet) = (Lab::new(), udp(address_of(ALICE), SERVER, 2047));
    let frames = lab.gateways[0].frames(&envelope(ALICE), &packet);
    for gateway in [0, 0, 1] {
        frames.iter().for_each(|frame| lab.hear(gateway, frame));
    }
    assert_eq!(lab.seen.delivered, [packet]);
    assert_eq!(lab.link.totals().events["duplicate_frames"], 2 * frames.len() as u64);

    let reply = udp(SERVER, address_of(ALICE), 1280);
    lab.send_down(&reply);
    assert_eq!(lab.answer(), Sent { gateway: 1, to: Address::Long(ALICE), packet: reply });
    assert_eq!(lab.drops(), []);
}

#[test]
fn the_same_reading_again_is_no_duplicate() {
    let (mut lab, packet) = (Lab::new(), udp(address_of(ALICE), SERVER, 50));
    (0..600).for_each(|_| lab.send_up(ALICE, &packet));
    let frame = lab.gateways[0].frames(&envelope(ALICE), &packet).remove(0);
    lab.hear(0, &frame);
    lab.wire(3 * SECOND);
    lab.hear(0, &frame);
    assert_eq!(lab.seen.delivered.len(), 602);
}

#[test]
fn a_frame_that_asks_is_acknowledged_each_time_unless_the_gateway_does_that() {
    for (gateways_acknowledge, acks) in [(false, 2), (true, 0)] {
        let (mut lab, mut envelope) =
            (Lab::with(Settings { gateways_acknowledge, ..settings() }), envelope(ALICE));
        envelope.ack_request = true;
        let frame = lab.gateways[0].frames(&envelope, &udp(address_of(ALICE), SERVER, 50)).remove(0);
        (0..2).for_each(|_| lab.hear(0, &frame));
        let wire = lab.wire(Duration::ZERO);
        let sent: Vec<_> = wire.iter().map(|(_, packet)| lab.gateways[0].unwrap(packet).unwrap()).collect();
        assert_eq!(sent, vec![[0x02, 0x00, frame[2]]; acks]);

        lab.send_down(&udp(SERVER, address_of(ALICE), 50));
        let (_, packet) = lab.wire(SECOND).remove(0);
        assert_eq!(
            Frame::parse(lab.gateways[0].unwrap(&packet).unwrap()).unwrap().ack_request,
            gateways_acknowledge
        );
    }
}

#[test]
fn a_gateway_is_answered_the_way_it_speaks() {
    let mut lab = Lab::new();
    let frame = lab.gateways[0].frames(&envelope(ALICE), &ping(address_of(ALICE), ROUTER_ADDRESS)).remove(0);
    let mut buffer = vec![0; Envelope::HEADROOM + zep::Version::V1.header_len() + frame.len()];
    zep::write(zep::Version::V1, 26, 0, &frame, &mut buffer[Envelope::HEADROOM..]);
    let (source, destination) = ((SERVER, 999).into(), (HOST, zep::PORT).into());
    lab.arrive(Envelope { source, destination, traffic_class: 0, id: 0, checksum: true }.seal(&mut buffer));

    let [(_, reply)] = lab.wire(SECOND).try_into().unwrap();
    let reply = Datagram::open(Ip::new(&reply).unwrap()).unwrap();
    assert_eq!(
        (reply.source, reply.destination, &reply.payload[..4]),
        (destination, source, &b"EX\x01\x1a"[..])
    );
}

#[test]
fn a_node_within_a_mesh_is_reached_through_its_forwarder() {
    let (mut lab, mut through_bob) = (Lab::new(), envelope(BOB));
    through_bob.mesh = Some(Mesh { ends: envelope(ALICE).ends, hops_left: 3 });
    let frame = lab.gateways[0].frames(&through_bob, &udp(address_of(ALICE), SERVER, 50)).remove(0);
    lab.hear(0, &frame);
    let reply = udp(SERVER, address_of(ALICE), 300);
    lab.send_down(&reply);
    let first = Frame::parse(lab.gateways[0].unwrap(&lab.seen.wire[0].1).unwrap()).unwrap();
    assert_eq!(first.split_mesh().unwrap().0.unwrap().ends.destination, Address::Long(ALICE));
    assert_eq!(lab.answer(), Sent { gateway: 0, to: Address::Long(BOB), packet: reply });
}

#[test]
fn output_is_paced_and_bounded_and_no_packet_is_cut_short() {
    let (mut lab, nodes) = (Lab::new(), ALICE..ALICE + 100);
    for node in nodes.clone() {
        lab.send_up(node, &udp(address_of(node), SERVER, 50));
        lab.send_down(&udp(SERVER, address_of(node), 1280));
    }
    lab.now = lab.now + 5 * SECOND;
    lab.link.advance(lab.now, &mut lab.seen.sink());
    let bits = |packet| 8 * (lab.gateways[0].unwrap(packet).unwrap().len() + mac::FCS_LEN) as u64;
    for [(start, packet), (next, _)] in lab.seen.wire.array_windows() {
        let slack = next.since(*start) - Duration::from_micros(bits(packet) * 4);
        assert!(slack < Duration::from_millis(1));
    }
    let arrived = lab.air(Duration::ZERO).len() as u64;
    assert_eq!((arrived, lab.drops()), (25, vec![("queue_full", 75)]));
}

#[test]
fn what_still_waits_when_its_gateway_or_the_link_goes_is_a_counted_drop() {
    let with_a_queue = || {
        let mut lab = Lab::new();
        lab.join(ALICE);
        (0..3).for_each(|_| lab.send_down(&udp(SERVER, address_of(ALICE), 1280)));
        lab
    };
    let mut lab = with_a_queue();
    lab.reconfigure(Settings { gateways: vec![[192, 0, 2, 10].into()], ..settings() });
    assert_eq!(lab.drops(), [("unknown_gateway", 3)]);

    let mut lab = with_a_queue();
    lab.link.close(lab.now, &mut lab.seen.sink());
    assert_eq!(lab.drops(), [("link_down", 3)]);
}

#[test]
fn a_flood_to_one_node_leaves_room_for_another() {
    let mut lab = Lab::new();
    [ALICE, BOB].into_iter().for_each(|node| lab.join(node));
    let mut to_bob = 0;
    for _ in 0..100 {
        (0..50).for_each(|_| lab.send_down(&udp(SERVER, address_of(ALICE), 1280)));
        lab.send_down(&udp(SERVER, address_of(BOB), 100));
        to_bob += lab.air(SECOND / 10).iter().filter(|sent| sent.to == Address::Long(BOB)).count();
    }
    to_bob += lab.air(2 * SECOND).iter().filter(|sent| sent.to == Address::Long(BOB)).count();
    assert_eq!(to_bob, 100);
    assert!(matches!(lab.drops()[..], [("queue_full", 4_800..)]));
}

#[test]
fn each_kind_of_bad_input_is_a_counted_drop() {
    let (mut lab, good) = (Lab::new(), udp(address_of(ALICE), SERVER, 50));
    let mut first_frame = |envelope, packet: &[u8]| lab.gateways[0].frames(&envelope, packet).remove(0);
    let mut corrupt = first_frame(envelope(ALICE), &good);
    corrupt[25] ^= 1;
    let frames = [
        corrupt,
        first_frame(lowpan::Envelope::new(PAN + 1, envelope(ALICE).ends), &good),
        first_frame(
            lowpan::Envelope::new(PAN, Ends { destination: Address::Long(BOB), ..envelope(ALICE).ends }),
            &good,
        ),
        first_frame(envelope(ALICE), &udp(SERVER, HOST, 50)),
        first_frame(envelope(ALICE), &udp(ROUTER_ADDRESS, HOST, 50)),
        first_frame(envelope(ALICE), &udp(address_of(ALICE), SERVER, 500)),
        first_frame(envelope(ALICE), &[&good[..], &[0]].concat()),
    ];
    frames.iter().for_each(|frame| lab.hear(0, frame));
    let mut damaged = lab.gateways[0].wrap(&frames[1]);
    damaged[40] ^= 1;
    lab.arrive(&damaged);
    lab.gateways[0].config.contexts.insert("7".parse().unwrap(), PREFIX.parse().unwrap());
    lab.send_up(ALICE, &good);
    lab.gateways[1].config.elide_udp_checksums = true;
    lab.send_up_as(1, Address::Long(BOB), &good);
    lab.wire(62 * SECOND);

    assert_eq!(lab.seen.delivered.len(), 0);
    let expected = [
        ("bad_fcs", 1),
        ("bad_udp", 1),
        ("elided_checksum", 1),
        ("foreign_source", 2),
        ("malformed_ip", 1),
        ("other_destination", 1),
        ("other_pan", 1),
        ("unfinished_datagram", 1),
        ("unknown_context", 1),
    ];
    assert_eq!(lab.drops(), expected);
}

#[test]
fn checksums_are_elided_and_restored_when_the_link_says_so() {
    let mut lab =
        Lab::with(Settings { elide_udp_checksums: true, restore_udp_checksums: true, ..settings() });
    lab.gateways[0].config.elide_udp_checksums = true;
    let (up, down) = (udp(address_of(ALICE), SERVER, 50), udp(SERVER, address_of(ALICE), 48));
    lab.send_up(ALICE, &up);
    lab.send_down(&down);
    assert!(lab.payload().ends_with(&[0xf4, 0x16, 0x33, 0x16, 0x33]));
    assert_eq!(lab.seen.delivered, [up]);
}

#[test]
fn damaged_messages_never_break_the_link() {
    let (mut lab, mut random) = (Lab::new(), fastrand::Rng::with_seed(6775));
    let request = Registration { status: 0, minutes: 1, owner: BOB };
    let mut relayed = IcmpBuilder::duplicate_address(kind::DUPLICATE_ADDRESS_REQUEST, in_prefix(9), request);
    let samples = [
        router_solicitation(Address::Long(ALICE)),
        registration(address_of(ALICE), ALICE, 1, ROUTER_LINK_LOCAL),
        relayed.finish(address_of(ALICE), ROUTER_ADDRESS).to_vec(),
        ping(address_of(ALICE), ROUTER_ADDRESS),
    ];
    for _ in 0..20_000 {
        let mut packet = samples[random.usize(..samples.len())].clone();
        let at = random.usize(8..packet.len());
        packet[at] = random.u8(..) >> random.u8(..8);
        let (ip, len) = (Ipv6::new(&packet).unwrap(), random.usize(44..packet.len() + 20).min(packet.len()));
        let mut builder = IcmpBuilder::new(ip.payload()[0]);
        lab.send_up(ALICE, builder.put(&packet[44..len]).finish(ip.source(), ip.destination()));
        lab.wire(SECOND / 50);
    }
    lab.wire(5 * SECOND);
    lab.join(BOB + 1);
    assert!(lab.link.totals().drops["bad_icmp"] > 1_000);
}
