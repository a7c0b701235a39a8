//! More flows, or more traffic, than there is room for.

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{Ip, protocol, tcp, udp};
use slimwire_traffic::capture::{ETHERNET_HEADER_LEN, Timed};
use slimwire_traffic::check::Ledger;
use slimwire_traffic::synthetic::{Headers, Imix, Logs, Traffic, Voice};

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, phones};

/// The only packet of a flow: a datagram, one that could be RTP, or a SYN. None has anything to deflate.
fn stray(flow: usize, random: &mut fastrand::Rng) -> Vec<u8> {
    const RTP_VERSION: u8 = 0x80;
    const TCP_NO_OPTIONS: u8 = 0x50;
    let (mut headers, mut packet) = (Headers::new(phones(0), flow, random.u16(..)), Vec::new());
    if flow.is_multiple_of(3) {
        headers.begin(&mut packet, tcp::HEADER_LEN);
        let segment = &mut packet[headers.ip_len()..];
        random.fill(&mut segment[tcp::SEQUENCE]);
        (segment[tcp::OFFSET_RESERVED], segment[tcp::FLAGS]) = (TCP_NO_OPTIONS, tcp::SYN);
        headers.finish(&mut packet, protocol::TCP, 443);
    } else {
        headers.begin(&mut packet, udp::HEADER_LEN);
        packet.push(if flow % 3 == 1 { RTP_VERSION } else { 0 });
        packet.extend((0..random.usize(17..200)).map(|_| random.u8(..)));
        headers.finish_udp(&mut packet, 30_001);
    }
    packet
}

#[test]
fn a_flood_of_one_packet_flows_evicts_no_call_and_costs_the_link_nothing() {
    const CALLS: usize = 50;
    // More than the compressor can keep in mind, let alone give contexts.
    const STRAYS_A_ROUND: usize = 750;
    const ROUNDS: usize = 80;
    let lab = Lab::bridged();
    let (a, _b) = lab.trunk(&format!("[profiles.default]\nmax_contexts = {}", CALLS + 10));
    let voice = calls(CALLS, Voice::default(), 20 * (10 + ROUNDS as u64));
    let (before_flood, during_flood) = voice.split_at(10 * CALLS);
    assert_all_arrive(&lab, before_flood);

    let rohc = |figure| a.metric(figure, &[("codec", "rohc"), ("direction", "tx")]);
    let before = (rohc("codec_packets_total"), rohc("codec_compressed_bytes_total"), lab.wan_bytes());
    let ((from, to), mut ledger, mut random) = (lab.taps(), Ledger::new(2), fastrand::Rng::with_seed(1));
    let mut flood_bytes = 0;
    for (round, voice) in during_flood.chunks(CALLS).enumerate() {
        let flood: Vec<_> =
            (0..STRAYS_A_ROUND).map(|it| stray(round * STRAYS_A_ROUND + it, &mut random)).collect();
        flood_bytes += flood.iter().map(|packet| (ETHERNET_HEADER_LEN + packet.len()) as u64).sum::<u64>();
        for packet in voice.iter().map(|(_, packet)| packet).chain(&flood) {
            ledger.sent(Time::ZERO, packet);
            from.send(packet);
        }
        // A round fits the rings, so a busy machine loses nothing.
        wait_for("the round to arrive", || {
            to.take().iter().for_each(|packet| ledger.arrived(Time::ZERO, packet));
            ledger.outstanding() == 0
        });
    }
    assert!(ledger.report().is_flawless(), "{:?}", ledger.report());

    // Two strays whose hashes collide can win a context, and so add a packet.
    let (packets, bytes) =
        (rohc("codec_packets_total") - before.0, rohc("codec_compressed_bytes_total") - before.1);
    assert!((0..10).contains(&(packets as i64 - during_flood.len() as i64)), "{packets}");
    assert!(bytes < 27 * packets, "the calls started afresh: {bytes} bytes in {packets} packets");
    // What the calls save must not hide what the flood costs.
    let share = (lab.wan_bytes() - before.2 - bytes) as f64 / flood_bytes as f64;
    println!("the flood took {:.1}% of its plain bytes", 100.0 * share);
    assert!(share < 1.02, "{share}");
}

/// Routers with two trunks: `far` carries IPv4 and has `settings`, and `other` carries IPv6.
fn two_trunks(lab: &Lab, settings: &str) -> (Appliance, Appliance) {
    let config = |peer: [&str; 2], site: [&str; 2]| {
        let other =
            format!("[links.other]\ntype = \"trunk\"\npeer = {:?}\nprefixes = [{:?}]", peer[1], site[1]);
        trunk_config(peer[0], &site[..1], &format!("{settings}\n{other}"))
    };
    let (a, b) = lab.start(&config(WAN_B, SITE_B), &config(WAN_A, SITE_A));
    a.wait_until_up("other");
    b.wait_until_up("other");
    (a, b)
}

#[test]
fn ten_times_one_links_rate_is_dropped_and_counted_and_costs_another_link_nothing() {
    let lab = Lab::new();
    let (a, b) = two_trunks(&lab, "rate = \"500kbit\"");
    let mut traffic = Traffic::new(1);
    traffic.add(20, phones(0), &Imix { interval: Duration::from_millis(10) });
    traffic.add(20, phones(1), &Voice::default());
    let (packets, witness) = (traffic.collect(Duration::from_secs(2)), lab.taps().1);
    let report = lab.play(&packets);

    let is_call = |packet: &[u8]| matches!(Ip::new(packet), Some(Ip::V6(_)));
    assert_eq!(witness.take().iter().filter(|packet| is_call(packet)).count(), 2000);
    assert_eq!(a.metric("link_packets_total", &[("link", "other"), ("direction", "tx")]), 2000);
    assert!(report.lost > 2000 && report.arrived > 2000, "{report:?}");
    assert_eq!((report.wrong, report.reordered), (0, 0));
    assert_eq!(a.metric("drops_total", &[("link", "far"), ("reason", "over_rate")]), report.lost);
    assert_eq!(a.all_drops() + b.all_drops(), report.lost);
    assert_all_arrive(&lab, &calls(5, Voice::default(), 200));
}

#[test]
fn a_link_that_would_take_all_of_a_worker_gives_way_to_another() {
    const CALLS: usize = 20;
    let lab = Lab::new();
    let (a, b) = two_trunks(&lab, "profile = \"greedy\"\n[profiles.greedy]\ndeflate_level = 12");
    let collect = |traffic: &mut Traffic| traffic.collect(Duration::from_secs(4));
    let text = collect(Traffic::new(1).add(10, phones(0), &Logs { interval: Duration::from_millis(10) }));
    let voice = collect(Traffic::new(1).add(CALLS, phones(1), &Voice::default()));
    let ((from, to), mut text, mut voice) = (lab.taps(), text.iter().cycle(), voice.iter());
    let (mut sent, mut arrived, mut calls_sent, mut calls_arrived) = (0, 0, 0, 0);
    let overload = |link| a.metric("drops_total", &[("link", link), ("reason", "overload")]);
    wait_for("an overload", || {
        // A round all but fills the ring, so that a busy machine loses nothing there.
        for _ in 0..CALLS {
            let round: Vec<_> = text.by_ref().take(99).chain(voice.next()).collect();
            round.iter().for_each(|(_, packet)| from.send(packet));
            (sent, calls_sent) = (sent + round.len() as u64, calls_sent + round.len() - 99);
        }
        wait_for("every packet to arrive or be counted", || {
            let packets = to.take();
            arrived += packets.len() as u64;
            calls_arrived +=
                packets.iter().filter(|packet| matches!(Ip::new(packet), Some(Ip::V6(_)))).count();
            arrived + a.all_drops() + b.all_drops() == sent
        });
        overload("far") > 2 * arrived
    });
    println!("{arrived} of {sent} arrived");
    assert_eq!((calls_arrived, a.all_drops() + b.all_drops()), (calls_sent, overload("far")));
    assert_all_arrive(&lab, &calls(5, Voice::default(), 200));
}

#[test]
fn more_than_a_worker_can_take_is_dropped_and_counted_and_traffic_then_flows() {
    let lab = Lab::new();
    let (a, b) = lab.trunk("[profiles.default]\ndeflate_level = 12");
    let text: Vec<Timed> = Traffic::new(1)
        .add(10, phones(0), &Logs { interval: Duration::from_millis(10) })
        .collect(Duration::from_secs(1));
    let ((from, to), resident) = (lab.taps(), a.resident_bytes());
    let (mut sent, mut arrived) = (0, 0);
    // However fast or busy the machine, this goes on until ten times as much was offered as the worker took.
    wait_for("an overload", || {
        text.iter().cycle().take(20_000).for_each(|(_, packet)| from.send(packet));
        sent += 20_000;
        sent >= 10 * a.packets("tx")
    });
    wait_for("every packet to arrive or be counted", || {
        arrived += to.take().len() as u64;
        arrived + a.all_drops() + b.all_drops() == sent
    });
    println!("{arrived} of {sent} arrived");
    assert!(arrived > 0 && !a.log().contains("is down") && !b.log().contains("is down"));
    assert!(a.resident_bytes() < resident + (32 << 20));
    assert_all_arrive(&lab, &calls(5, Voice::default(), 200));
}
