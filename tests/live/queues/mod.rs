//! A full link, with real Linux TCP through a modem emulator. Whatever depends on timing is in `benchmark`.

mod bad_paths;
mod benchmark;
mod load;
mod modem;

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use slimwire_codecs::packet::Ip;

use crate::lab::*;
use crate::trunk::noise;
use load::{Load, Pattern};
use modem::Modem;

/// A second host at site B.
const OTHER_HOST: &str = "192.0.2.132";
/// G.729, without any marking.
const CALL: Pattern =
    Pattern { payload_len: 32, interval: Duration::from_millis(20), dscp: 0, is_rtp: true, is_text: false };

fn lab_with_modem(bits_per_second: u64, round_trip: Duration) -> (Lab, Modem) {
    let lab = Lab::bridged();
    lab.host_b.sh(&format!("ip addr add {OTHER_HOST}/25 dev eth0"));
    let modem = Modem::start(&lab, bits_per_second, round_trip);
    (lab, modem)
}

#[test]
fn hosts_share_a_full_link_while_ecn_marks_slow_tcp_and_an_unmarked_call_gets_priority() {
    let (lab, _modem) = lab_with_modem(2_048_000, Duration::from_millis(20));
    lab.host_a.sh("echo 1 > /proc/sys/net/ipv4/tcp_ecn");
    let (a, _b) = lab.trunk("rate = \"2Mbit\"");
    let load = Load::new(&lab);
    let hosts = [load.downloads(6, HOST_B[0]), load.downloads(1, OTHER_HOST)];
    load.stream(CALL);
    let queue = |name, class| a.metric(name, &[("link", "far"), ("class", class)]);
    wait_for("a packet to be marked", || queue("queue_marks_total", "default") > 0);

    let arrived = || hosts.each_ref().map(|host| host.load(Relaxed));
    let before = arrived();
    wait_for("the downloads", || arrived().iter().sum::<u64>() > before.iter().sum::<u64>() + 600_000);
    let [many, one] = [0, 1].map(|host| arrived()[host] - before[host]);
    assert!(many < 2 * one && one < 2 * many, "{many} and {one} bytes");
    assert!(queue("queue_packets_total", "priority") > 20 && queue("queue_drops_total", "priority") == 0);

    let (_, link) = a.request("GET", "/api/v1/links/far", "").unwrap();
    let status = &serde_json::from_str::<serde_json::Value>(&link).unwrap()["status"];
    assert_eq!(status["rate_bits_per_second"], 2_000_000);
    assert!(status["queues"]["default"]["delay_seconds"].as_f64() > Some(0.0), "{status}");
}

#[test]
fn with_a_lane_for_each_class_the_outer_dscp_follows_the_class() {
    let [ef, cs1, le] = [46, 8, 1];
    for (b_has_lane, lower_effort) in [(true, le), (false, 0)] {
        let lab = Lab::bridged();
        let config = |peer, site: &[&str], has_lane| {
            trunk_config(peer, site, &format!("lower_effort_lane = {has_lane}"))
        };
        let (_a, b) = lab.start(&config(WAN_B[0], &SITE_B, true), &config(WAN_A[0], &SITE_A, b_has_lane));
        let wan = Tap::open(lab.sky(), "a", "0:0:0:0:0:0");
        let sender = lab.host_a.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        for (inner, outer) in [(ef, ef), (0, 0), (cs1, lower_effort), (le, lower_effort)] {
            let before = b.packets("rx");
            setsockopt(&sender, sockopt::Ipv4Tos, &(i32::from(inner) << 2)).unwrap();
            sender.send_to(&noise(700), (HOST_B[0], 9)).unwrap();
            wait_for("the packet", || b.packets("rx") > before);
            let frames = wan.take().into_iter().filter(|frame| (700..800).contains(&frame.len()));
            let seen: Vec<u8> = frames.map(|frame| Ip::new(&frame).unwrap().traffic_class() >> 2).collect();
            assert_eq!(seen, [outer], "DSCP {inner}, and the far end's lane is {b_has_lane}");
        }
    }
}

#[test]
fn on_a_slow_line_a_flood_of_flows_is_bounded_and_is_split_to_let_a_call_pass() {
    let lab = Lab::new();
    let (a, _b) = lab.trunk("rate = \"128kbit\"");
    let load = Load::new(&lab);
    load.stream(Pattern { dscp: 46, ..CALL });
    wait_for("the call", || a.packets("tx") > 10);
    let (sender, payload) = (lab.host_a.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap()), noise(1200));
    for port in 1..=100 {
        for host in 140..240 {
            sender.send_to(&payload, (Ipv4Addr::new(192, 0, 2, host), port)).unwrap();
        }
        assert!(a.metric("link_queued_bytes", &[]) < 100_000);
    }
    let queue = |name, class| a.metric(name, &[("class", class)]);
    wait_for("the flood to be dropped", || queue("queue_drops_total", "default") > 5000);
    wait_for("the call to pass between pieces", || {
        a.metric("link_events_total", &[("event", "packets_split")]) > 5
            && queue("queue_packets_total", "priority") > 20
    });
    assert!(a.metric("link_queued_bytes", &[]) > 0 && queue("queue_drops_total", "priority") == 0);
}

#[test]
fn the_links_of_a_profile_or_a_port_share_one_rate() {
    for (dataplane, profile) in [("", "shared_rate = \"1Mbit\""), ("port_rates = { wan0 = \"1Mbit\" }", "")] {
        let lab = Lab::bridged();
        let config = |peer: [&str; 2], site: [&str; 2]| {
            let link = |name, v: usize| {
                format!(
                    "[links.{name}]\ntype = \"trunk\"\npeer = {:?}\nprefixes = [{:?}]\n",
                    peer[v], site[v]
                )
            };
            format!(
                "{PORTS}{dataplane}\n[profiles.default]\n{profile}\n{}{}",
                link("far", 0),
                link("other", 1)
            )
        };
        let (a, b) = lab.start(&config(WAN_B, SITE_B), &config(WAN_A, SITE_A));
        a.wait_until_up("other");
        b.wait_until_up("other");
        let (load, started) = (Load::new(&lab), std::time::Instant::now());
        let links = [load.downloads(4, HOST_B[0]), load.downloads(1, HOST_B[1])];
        wait_for("the downloads", || links.iter().map(|link| link.load(Relaxed)).sum::<u64>() > 200_000);
        let [many, one] = ["far", "other"]
            .map(|link| a.metric("link_wire_bytes_total", &[("link", link), ("direction", "tx")]));
        assert!(many < 2 * one && one < 2 * many, "{many} and {one} bytes");
        assert!(((many + one) as f64) < 125_000.0 * started.elapsed().as_secs_f64() + 10_000.0);
    }
}
