//! Trunks that compress the flows inside tunnels.

use std::time::Duration;

use slimwire_traffic::synthetic::{Hosts, OuterChecksum, Traffic, TunnelKind, Tunnelled, Voice, VoiceCodec};

use crate::lab::*;
use crate::trunk::{assert_all_arrive, noise, phones};

const TUNNELS: &str = "[profiles.default]\nhold = '10ms'\ntunnels = ['gtp-u', 'vxlan', 'gre']";

fn tunnel_metric(appliance: &Appliance, name: &str, direction: &str) -> u64 {
    appliance.metric(name, &[("codec", "tunnel"), ("direction", direction)])
}

#[test]
fn volte_calls_in_gtp_u_take_about_a_third_of_their_bytes() {
    let lab = Lab::new();
    let (a, b) = lab.trunk(TUNNELS);
    let voice = Voice { codec: VoiceCodec::Gsm, ..Voice::default() };
    let calls = Tunnelled::new(voice, TunnelKind::GtpU, phones(0));
    let packets = Traffic::new(1).add(30, Hosts::EXAMPLE_V6, &calls).collect(Duration::from_secs(3));
    let (set_up, steady) = packets.split_at(packets.len() / 3);
    let bytes = || {
        ["link_wire_bytes_total", "link_plain_bytes_total"].map(|name| a.metric(name, &[("direction", "tx")]))
    };
    assert_all_arrive(&lab, set_up);
    let before = bytes();
    assert_all_arrive(&lab, steady);
    let [wire, plain] = [0, 1].map(|index| (bytes()[index] - before[index]) as f64);
    println!("30 VoLTE calls: {:.1}% of the bytes", 100.0 * wire / plain);
    assert!(wire / plain < 0.35);
    assert_eq!(a.all_drops() + b.all_drops(), 0, "{:?}", [&a, &b].map(Appliance::drop_series));
    let (_, contexts) = a.request("GET", "/api/v1/links/far/contexts", "").unwrap();
    assert_says(&contexts, &format!("udp [{}]:20000 >", Hosts::EXAMPLE_V6.source));
}

#[test]
fn gre_crosses_exactly_with_any_checksum() {
    let lab = Lab::new();
    let (a, b) = lab.trunk(TUNNELS);
    let mut traffic = Traffic::new(1);
    for (kind, version, checksum) in [
        (TunnelKind::GreSequenced, 0, OuterChecksum::Correct),
        (TunnelKind::GreEthernet, 1, OuterChecksum::Wrong),
        (TunnelKind::GreMpls, 0, OuterChecksum::Absent),
    ] {
        traffic.add(
            3,
            Hosts::EXAMPLE,
            &Tunnelled { checksum, ..Tunnelled::new(Voice::default(), kind, phones(version)) },
        );
    }
    let packets = traffic.collect(Duration::from_millis(500));
    assert_all_arrive(&lab, &packets);
    // Only the first packet of each call crosses without a context.
    assert_eq!(tunnel_metric(&b, "codec_packets_total", "rx"), packets.len() as u64 - 9);
    assert_eq!(a.all_drops() + b.all_drops(), 0, "{:?}", [&a, &b].map(Appliance::drop_series));
}

#[test]
fn tcp_crosses_between_the_kernels_own_vxlan_devices() {
    for (version, options, mtu) in [(0, "dstport 4789 udpcsum", 1450), (1, "dstport 8472", 1430)] {
        let lab = Lab::new();
        let (a, b) = lab.trunk(TUNNELS);
        for (host, own, far, inner) in [(&lab.host_a, HOST_A, HOST_B, 1), (&lab.host_b, HOST_B, HOST_A, 2)] {
            host.sh(&format!(
                "ip link add overlay up mtu {mtu} type vxlan id 42 local {} remote {} {options}
                 ip addr add 203.0.113.{inner}/24 dev overlay noprefixroute
                 ip route add 203.0.113.0/24 dev overlay window 16000",
                own[version], far[version]
            ));
        }
        wait_for("the overlay to carry a ping", || lab.host_a.reaches("203.0.113.2"));
        // The small window spreads this over many bundles, so the few that set up a template count for little.
        lab.host_a.transfer(&lab.host_b, "203.0.113.2", &noise(4_000_000));
        for (name, end) in [("segments", &a), ("acknowledgements", &b)] {
            let [packets, plain, compressed] = ["packets", "plain_bytes", "compressed_bytes"]
                .map(|what| tunnel_metric(end, &format!("codec_{what}_total"), "tx"));
            println!(
                "{options}, {name}: {} bytes of outer headers saved on each of {packets}",
                (plain - compressed) / packets
            );
            assert!(packets * 2 > end.packets("tx") && plain - compressed > 30 * packets);
        }
        assert_eq!(a.all_drops() + b.all_drops(), 0, "{:?}", [&a, &b].map(Appliance::drop_series));
    }
}

#[test]
fn a_link_that_carries_tunnels_as_they_are_advises_the_setting() {
    let lab = Lab::new();
    let (a, _b) = lab.trunk("");
    let calls = Tunnelled::new(Voice::default(), TunnelKind::Vxlan, phones(0));
    let mut traffic = Traffic::new(1);
    traffic.add(5, Hosts::EXAMPLE, &calls);
    let mut played = Duration::ZERO;
    wait_for("the advice", || {
        played += Duration::from_secs(1);
        assert_all_arrive(&lab, &traffic.collect(played));
        a.request("GET", "/api/v1/links/far", "").unwrap().1.contains("tunnels_off")
    });
}
