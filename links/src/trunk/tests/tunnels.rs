//! Calls and other flows inside tunnels. With `--nocapture`, these print the figures of `docs/performance.md`.

use std::sync::Arc;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_traffic::synthetic::{
    Hosts, Imix, Logs, OuterChecksum, OuterIds, Pattern, Snmp, Tcp, TcpRole, Traffic, TunnelKind, Tunnelled,
    Voice, VoiceCodec,
};
use strum::VariantArray;

use super::simulator::{ADDRESSES, Impairments, Outcome, Simulator};
use super::{SATELLITE, SECOND, one_way, restore, traffic};
use crate::offline::{Endpoint, Event};
use crate::scheduler::{Shaped, Shaping};
use crate::trunk::protection::Keys;
use crate::trunk::{Framing, Settings, Trunk};
use crate::{Class, ClassRule, Codec, Direction, Hold, Link, MAX_HISTORY, Path, Table, Tunnels};

fn with_tunnels(settings: &mut Settings) {
    settings.profile.tunnels = Tunnels::ALL;
}

/// What a clean link makes of some flows, all of whose packets must arrive.
fn carry(
    flows: usize,
    hosts: Hosts,
    pattern: &dyn Pattern,
    seconds: u32,
    configure: impl Fn(&mut Settings),
) -> Outcome {
    let mut simulator = Simulator::new(1, SATELLITE, None, |_, settings| configure(settings));
    let outcome = simulator.run(Traffic::new(1).add(flows, hosts, pattern), seconds * SECOND);
    assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent));
    outcome
}

fn bytes_a_packet(outcome: Outcome) -> f64 {
    outcome.wire_bytes as f64 / outcome.sent as f64
}

#[test]
fn thirty_volte_calls_take_under_35_percent_of_their_bytes() {
    // GSM's payloads have the 33 bytes of AMR-WB's at 12.65 kbit/s.
    let voice = Voice { codec: VoiceCodec::Gsm, ..Voice::default() };
    for kind in [TunnelKind::GtpU, TunnelKind::GtpUSequenced, TunnelKind::GtpU5g] {
        let [without, with] = [Tunnels::NONE, Tunnels::ALL].map(|tunnels| {
            let configure = |settings: &mut Settings| {
                (settings.profile.tunnels, settings.profile.hold) = (tunnels, Hold::Fixed(SECOND / 100));
            };
            carry(30, Hosts::EXAMPLE_V6, &Tunnelled::new(voice, kind, Hosts::EXAMPLE), 10, configure)
                .percent_of_plain(0)
        });
        println!("30 VoLTE calls in {kind:?}: {with:.1}% of plain, and {without:.1}% without tunnels");
        assert!(with < 35.0);
    }
}

#[test]
fn calls_in_vxlan_or_gre_cost_at_most_four_bytes_more_than_bare() {
    use {OuterChecksum::*, OuterIds::*, TunnelKind::*};
    let (v4, v6) = (Hosts::EXAMPLE, Hosts::EXAMPLE_V6);
    for (calls, seconds) in [(1, 30), (10, 10), (100, 5)] {
        let bare = bytes_a_packet(carry(calls, v4, &Voice::default(), seconds, |_| {}));
        for (kind, ends, ids, checksum) in [
            (Vxlan, v4, Linux, Absent),
            (Vxlan, v4, Linux, Correct),
            (Vxlan, v4, Zero, Absent),
            (Vxlan, v4, Random, Correct),
            (Vxlan, v6, Zero, Correct),
            (Gre, v4, Linux, Absent),
            (GreEthernet, v4, Linux, Correct),
            (GreMpls, v4, Linux, Absent),
            (GreSequenced, v4, Linux, Absent),
            (Vxlan, v4, Linux, Wrong),
        ] {
            let pattern = Tunnelled { ids, checksum, ..Tunnelled::new(Voice::default(), kind, ends) };
            let more = bytes_a_packet(carry(calls, v4, &pattern, seconds, with_tunnels)) - bare;
            let version = if ends == v4 { 4 } else { 6 };
            println!(
                "{calls} calls in {kind:?} over IPv{version}, {ids:?} IDs, {checksum:?} checksum: {more:.1} bytes more"
            );
            // A wrong checksum has to be sent, and so does a sequence number that follows no other in its bundle.
            let is_costly = checksum == Wrong || kind == GreSequenced && calls == 1;
            assert!(more < if is_costly { 6.0 } else { 4.0 });
        }
    }
}

#[test]
fn rtp_extensions_and_turns_header_shrink() {
    for (extensions, relayed, least) in [(true, false, 5.0), (false, true, 13.0), (true, true, 18.0)] {
        let voice = Voice { codec: VoiceCodec::Opus, extensions, relayed, ..Voice::default() };
        let without = bytes_a_packet(carry(10, Hosts::EXAMPLE, &voice, 10, |_| {}));
        let saved = without - bytes_a_packet(carry(10, Hosts::EXAMPLE, &voice, 10, with_tunnels));
        println!("extensions {extensions}, TURN {relayed}: {saved:.1} bytes a packet saved");
        assert!(saved > least);
    }
}

#[test]
fn loss_costs_tunnelled_calls_few_other_packets() {
    let talking = Voice { talk_spurts: true, mean_call: Some(60 * SECOND), ..Voice::default() };
    let impairments = Impairments { delay: SATELLITE, loss: 0.05, burst: 5.0, ..Impairments::default() };
    let mut simulator = Simulator::impaired(1, impairments, with_tunnels);
    let calls = Tunnelled::new(talking, TunnelKind::GtpUSequenced, Hosts::EXAMPLE);
    let outcome = simulator.run(&mut traffic(100, &calls), 20 * SECOND);
    let damaged: u64 = simulator.ends[1].totals().drops.values().sum();
    println!(
        "calls in GTP-U at 5% loss: {:.2}% lost to contexts",
        100.0 * damaged as f64 / outcome.sent as f64
    );
    assert!(outcome.wrong == 0 && damaged * 200 < outcome.sent);
}

#[test]
fn a_change_of_outer_header_that_is_lost_is_repaired_and_gives_no_wrong_packet() {
    let mut simulator = Simulator::new(1, SECOND / 20, None, |_, settings| with_tunnels(settings));
    // The same call, through two tunnels that differ only in their addresses.
    let [mut before, mut after] = [Hosts::EXAMPLE, Hosts::EXAMPLE.reversed()]
        .map(|ends| traffic(1, &Tunnelled::new(Voice::default(), TunnelKind::GtpU, ends)));
    simulator.start_traffic_now();
    simulator.run_exactly(&mut before, SECOND);
    after.collect(SECOND);
    // Five packets are more than repeat a change, and fewer than ROHC can miss.
    for (loss, span) in [(1.0, SECOND / 10), (0.0, SECOND)] {
        simulator.impairments[0].loss = loss;
        simulator.run_exactly(&mut after, span);
    }
    let outcome = simulator.run(&mut after, Duration::ZERO);
    let dropped: u64 = simulator.ends[1].totals().drops.values().sum();
    assert_eq!((outcome.wrong, outcome.sent - outcome.delivered), (0, 5 + dropped));
    assert!((1..10).contains(&dropped));
}

#[test]
fn history_and_deflate_see_the_inner_payload() {
    let logs = || Tunnelled::new(Logs { interval: SECOND / 10 }, TunnelKind::Vxlan, Hosts::EXAMPLE);
    let with_history = |settings: &mut Settings| {
        (settings.profile.tunnels, settings.profile.history) = (Tunnels::ALL, MAX_HISTORY);
    };
    let bare = bytes_a_packet(carry(3, Hosts::EXAMPLE, &logs().inner, 20, with_history));
    let tunnelled = bytes_a_packet(carry(3, Hosts::EXAMPLE, &logs(), 20, with_history));
    let without = bytes_a_packet(carry(3, Hosts::EXAMPLE, &logs(), 20, with_tunnels));
    assert!(tunnelled < bare + 5.0 && tunnelled < without, "{bare} {tunnelled} {without}");
}

#[test]
fn tcp_inside_a_tunnel_has_a_context_that_names_the_inner_flow() {
    let mut simulator = Simulator::new(1, Duration::ZERO, None, |_, settings| with_tunnels(settings));
    let acks = Tcp { role: TcpRole::Acks, timestamps: true, interval: SECOND / 500 };
    let outcome =
        simulator.run(&mut traffic(2, &Tunnelled::new(acks, TunnelKind::GtpU, Hosts::EXAMPLE_V6)), SECOND);
    assert!(outcome.delivered == outcome.sent && outcome.percent_of_plain(0) < 35.0, "{outcome:?}");
    for (end, direction) in [(0, Direction::Tx), (1, Direction::Rx)] {
        let contexts = simulator.ends[end].lane(0).contexts(Table { codec: Codec::Rohc, direction }, 0, 16);
        let inner = contexts
            .iter()
            .filter(|it| it.method == "tcp" && it.flow.unwrap().source == Hosts::EXAMPLE.source);
        assert_eq!(inner.count(), 2);
        let counted = simulator.ends[end].totals().codecs[&(Codec::Tunnel, direction)].traffic;
        assert_eq!(counted.packets, outcome.sent - 2);
    }
}

#[test]
fn lanes_follow_the_inner_flow_unless_the_tunnel_numbers_its_packets() {
    let mut settings = Settings { lanes: 8, one_way: true, ..Settings::new(ADDRESSES[1]) };
    with_tunnels(&mut settings);
    let trunk = Trunk::new(settings);
    for &kind in TunnelKind::VARIANTS {
        let calls = Tunnelled::new(Voice { expedited: true, ..Voice::default() }, kind, Hosts::EXAMPLE);
        let packets = traffic(50, &calls).collect(SECOND / 50);
        let mut lanes: Vec<_> =
            packets.iter().map(|(_, it)| trunk.lane_for_packet(Ip::new(it).unwrap())).collect();
        lanes.sort();
        lanes.dedup();
        match kind {
            TunnelKind::GtpUSequenced | TunnelKind::GreSequenced => assert_eq!(lanes.len(), 1),
            _ => assert_eq!(lanes, [1, 3, 5, 7], "{kind:?}"),
        }
    }
}

#[test]
fn an_older_peer_gets_tunnels_as_they_are() {
    let mut simulator = Simulator::new(1, Duration::ZERO, None, |end, settings| {
        (settings.profile.tunnels, settings.framing) = (Tunnels::ALL, (end == 1).then_some(Framing::V1));
    });
    let calls = Tunnelled::new(Voice::default(), TunnelKind::Vxlan, Hosts::EXAMPLE);
    let outcome = simulator.run(&mut traffic(3, &calls), SECOND);
    assert_eq!(outcome.delivered, outcome.sent);
    assert!(!simulator.ends[0].totals().codecs.contains_key(&(Codec::Tunnel, Direction::Tx)));
}

#[test]
fn samples_show_which_setting_would_pay() {
    let in_tunnel = |kind| Tunnelled::new(Voice::default(), kind, Hosts::EXAMPLE);
    let cases: [(&dyn Pattern, _); _] = [
        (&in_tunnel(TunnelKind::GtpU), [true, false]),
        (&in_tunnel(TunnelKind::GreEthernet), [true, false]),
        (&in_tunnel(TunnelKind::Gre), [false, false]),
        (&Snmp { interval: SECOND / 10 }, [false, true]),
        (&Voice::default(), [false, false]),
        (&Imix { interval: SECOND / 10 }, [false, false]),
    ];
    for (index, (pattern, expected)) in cases.into_iter().enumerate() {
        let mut simulator = Simulator::new(1, Duration::ZERO, None, |_, _| {});
        simulator.run(&mut traffic(2, pattern), 20 * SECOND);
        let pays = |event| simulator.event(0, event) * 100 > 15 * simulator.event(0, "sampled_bytes");
        assert_eq!(["sampled_tunnel_bytes", "sampled_repeated_bytes"].map(pays), expected, "case {index}");
    }
}

#[test]
fn a_keyed_trunk_compresses_tunnels_too() {
    let simulator = Simulator::unconnected(1, Duration::ZERO, None, |_, settings| {
        (settings.profile.tunnels, settings.profile.history) = (Tunnels::ALL, MAX_HISTORY);
    });
    let mut simulator = simulator.with_keys(Keys::offline_pair(ADDRESSES));
    let mut traffic = traffic(100, &Tunnelled::new(Voice::default(), TunnelKind::GtpU5g, Hosts::EXAMPLE));
    traffic.add(
        2,
        Hosts::EXAMPLE,
        &Tunnelled::new(Snmp { interval: SECOND / 10 }, TunnelKind::Vxlan, Hosts::EXAMPLE),
    );
    simulator.start_traffic_now();
    let outcome = simulator.run(&mut traffic, 2 * SECOND);
    assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent));
    assert!(outcome.percent_of_plain(0) < 35.0, "{outcome:?}");
}

fn shaped(tunnels: Tunnels, shaping: Shaping) -> Shaped {
    let mut settings = Settings { one_way: true, ..Settings::new(ADDRESSES[1]) };
    settings.profile.tunnels = tunnels;
    Shaped::new(Arc::new(Trunk::new(settings)), shaping)
}

#[test]
fn a_short_flow_does_not_queue_behind_a_download_in_the_same_tunnel() {
    let in_gtp_u = |hosts, pattern| {
        let tunnelled = Tunnelled::new(pattern, TunnelKind::GtpU, Hosts::EXAMPLE);
        Traffic::new(1).add(1, hosts, &tunnelled).collect(SECOND / 50).into_iter().map(|(_, packet)| packet)
    };
    let tcp = |role, interval| Tcp { role, timestamps: true, interval };
    let download: Vec<_> = in_gtp_u(Hosts::EXAMPLE, tcp(TcpRole::Encrypted, SECOND / 1000)).collect();
    let request = in_gtp_u(Hosts::EXAMPLE_V6, tcp(TcpRole::Polling, SECOND / 50)).next().unwrap();
    let [without, with] = [Tunnels::NONE, Tunnels::ALL].map(|tunnels| {
        let link = shaped(tunnels, Shaping { rate: Some(2_000_000), ..Shaping::default() });
        let (mut sender, mut frames) =
            (Endpoint::new(link, Path { source: ADDRESSES[0], mtu: 1500 }, 1), Vec::new());
        let mut sink = |_, event: Event<'_>| {
            if let Event::Transmitted(frame) = event {
                frames.push(frame.to_vec());
            }
        };
        download.iter().chain([&request]).for_each(|packet| sender.send(Time::ZERO, packet, &mut sink));
        sender.advance(Time::ZERO + SECOND, &mut sink);
        restore(&mut one_way(|_| {}, 1500), &frames).iter().position(|packet| *packet == request).unwrap()
    });
    assert!(with < 8 && without > 15, "it came after {with} packets, and after {without} without tunnels");
}

#[test]
fn a_class_rule_matches_the_inner_or_the_outer_packet() {
    let calls = Tunnelled::new(Voice::default(), TunnelKind::Vxlan, Hosts::EXAMPLE);
    let (_, packet) = traffic(1, &calls).collect(SECOND / 50).remove(0);
    for (tunnels, port, lane) in [
        (Tunnels::ALL, 16_384, 1),
        (Tunnels::ALL, 4789, 1),
        (Tunnels::ALL, 53, 0),
        (Tunnels::NONE, 16_384, 0),
    ] {
        let rule = ClassRule {
            class: Class::Priority,
            dscp: None,
            prefix: None,
            protocol: None,
            ports: Some(port..=port),
        };
        let link = shaped(tunnels, Shaping { classes: vec![rule], ..Shaping::default() });
        assert_eq!(link.lane_for_packet(Ip::new(&packet).unwrap()), lane, "port {port}");
    }
}
