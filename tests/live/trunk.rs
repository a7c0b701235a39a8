//! Calls and other traffic across a trunk.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use nix::sys::signal::Signal;
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_traffic::capture::{self, LinkType, Timed};
use slimwire_traffic::synthetic::{Hosts, Imix, Traffic, Voice};
use tempfile::TempDir;

use crate::lab::*;

pub(crate) fn phones(version: usize) -> Hosts {
    Hosts::new(PHONE_A[version].parse().unwrap(), PHONE_B[version].parse().unwrap())
}

pub(crate) fn calls(count: usize, voice: Voice, millis: u64) -> Vec<Timed> {
    Traffic::new(1).add(count, phones(0), &voice).collect(Duration::from_millis(millis))
}

pub(crate) fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[track_caller]
pub(crate) fn assert_all_arrive(lab: &Lab, packets: &[Timed]) {
    let report = lab.play(packets);
    assert!(report.sent > 0 && report.is_flawless(), "{report:?}");
}

#[test]
fn a_hundred_calls_take_under_39_percent_of_the_bytes() {
    for expedited in [false, true] {
        let lab = Lab::bridged();
        let (a, b) = lab.trunk("");
        assert!(a.log().contains("port wan0: native XDP, copy mode, need-wakeup"));
        let (packets, before) = (calls(100, Voice { expedited, ..Voice::default() }, 5000), lab.wan_bytes());
        assert_all_arrive(&lab, &packets);

        let plain: usize = packets.iter().map(|(_, packet)| 14 + packet.len()).sum();
        let share = (lab.wan_bytes() - before) as f64 / plain as f64;
        println!("EF {expedited}: {:.1}% of the bytes", 100.0 * share);
        assert!(share < 0.39, "{share}");
        assert_eq!([a.packets("tx"), b.packets("rx")], [packets.len() as u64; 2]);
        assert_eq!(a.metric("drops_total", &[]) + b.metric("drops_total", &[]), 0);
    }
}

#[test]
fn the_lab_and_the_link_count_the_same_bytes_on_the_wan() {
    let lab = Lab::bridged();
    let (a, _b) = lab.trunk("");
    let counted = || [lab.wan_ip_bytes(), a.metric("link_wire_bytes_total", &[])].map(|bytes| bytes as f64);
    let before = counted();
    assert_all_arrive(&lab, &calls(100, Voice::default(), 1000));
    let after = counted();
    // The kernels' neighbour discovery is on the WAN too. Missing Ethernet headers would make it 0.96 or less.
    let ratio = (after[0] - before[0]) / (after[1] - before[1]);
    assert!((0.99..1.03).contains(&ratio), "{ratio}");
}

#[test]
fn sip_calls_with_media_complete() {
    let lab = Lab::new();
    let (a, b) = lab.trunk("");
    // The built-in scenario looks for its media in `pcap`.
    let folder = TempDir::new().unwrap();
    std::os::unix::fs::symlink("/usr/share/sip-tester", folder.path().join("pcap")).unwrap();
    let (caller, callee) = (HOST_A[0], HOST_B[0]);
    let _callee =
        lab.host_b.spawn(&format!("sipp -sn uas -i {callee} -mi {callee} -rtp_echo -nostdin > /dev/null"));
    wait_for("the callee", || lab.host_b.sh("ss -uln").contains(":5060"));
    // sipp exits with zero only if every call succeeded.
    lab.host_a.sh(&format!(
        "cd {:?}; sipp -sn uac_pcap -i {caller} -mi {caller} -m 5 -nostdin {callee}",
        folder.path()
    ));
    for (sender, receiver) in [(&a, &b), (&b, &a)] {
        assert!(sender.metric("codec_packets_total", &[("codec", "rohc"), ("direction", "tx")]) > 1000);
        wait_for("the last packets", || sender.packets("tx") == receiver.packets("rx"));
    }
}

#[test]
#[ignore = "needs the shared captures: set SLIMWIRE_SHARED"]
fn shared_calls_arrive_identical() {
    let folder = PathBuf::from(std::env::var("SLIMWIRE_SHARED").expect("SLIMWIRE_SHARED")).join("traffic");
    for name in ["dtmf", "g711", "g722", "g726", "g729a", "gsm"] {
        let mut directions: BTreeMap<(IpAddr, IpAddr), Vec<Timed>> = BTreeMap::new();
        for (_, packet) in capture::ip_packets(folder.join(format!("sip-rtp-{name}.pcap"))).unwrap() {
            let ip = Ip::new(&packet).unwrap();
            // What a host sends to itself crosses no router.
            if ip.source() != ip.destination() {
                let packets = directions.entry((ip.source(), ip.destination())).or_default();
                packets.push((Time::from_nanos(packets.len() as u64 * 200_000), packet));
            }
        }
        assert!(!directions.is_empty());
        for ((source, destination), packets) in directions {
            let lab = Lab::new();
            lab.router_b.sh(&format!("ip route add {destination} via {}", PHONE_B[0]));
            let config = |peer, behind: IpAddr| trunk_config(peer, &[&format!("{behind}/32")], "");
            let (a, _b) = lab.start(&config(WAN_B[0], destination), &config(WAN_A[0], source));
            assert_all_arrive(&lab, &packets);
            assert_eq!(a.packets("tx"), packets.len() as u64, "{name}");
        }
    }
}

#[test]
fn ping_traceroute_and_tcp_work_from_hosts_and_routers() {
    for outer in [0, 1] {
        let lab = Lab::new();
        let (a, b) =
            lab.start(&trunk_config(WAN_B[outer], &SITE_B, ""), &trunk_config(WAN_A[outer], &SITE_A, ""));
        for (v, full_size) in [(0, 1472), (1, 1452)] {
            let far_router = if v == outer { WAN_B[v] } else { LAN_B[v] };
            for (from, hops) in [
                (&lab.host_a, vec![LAN_A[v], far_router, HOST_B[v]]),
                (&lab.router_a, vec![far_router, HOST_B[v]]),
            ] {
                let before = b.packets("rx");
                let ping = from.sh(&format!("ping -n -c 2 -i 0.01 -w 10 -M do -s {full_size} {}", HOST_B[v]));
                assert!(ping.contains(&format!("ttl={}", 65 - hops.len())), "{ping}");
                let trace = from.sh(&format!("traceroute -n -q 1 -N 1 {}", HOST_B[v]));
                let seen: Vec<_> =
                    trace.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
                assert_eq!(seen, hops);
                from.transfer(&lab.host_b, HOST_B[v], &noise(1_000_000));
                assert!(b.packets("rx") - before > 690, "the transfer went round the trunk");
            }
            lab.router_b.transfer(&lab.router_a, LAN_A[v], &noise(200_000));
        }
        // Only IPv4 in IPv6 has more outer header than ROHC can save on a full-size segment.
        assert_eq!(a.metric("link_events_total", &[("event", "packets_split")]) > 1000, outer == 1);
    }
}

#[test]
fn traffic_falls_back_after_a_kill_and_is_compressed_again_after_a_restart() {
    let lab = Lab::new();
    let (mut a, mut b) = lab.trunk("");
    let is_compressed =
        |b: &Appliance| b.metric("codec_packets_total", &[("codec", "rohc"), ("direction", "rx")]) > 20;
    let report = std::thread::scope(|scope| {
        let player = scope.spawn(|| lab.play(&calls(20, Voice::default(), 12_000)));
        wait_for("compression", || is_compressed(&b));
        // So quick that the survivor never misses it, and still holds contexts that are now stale.
        a.end(Signal::SIGKILL);
        a.restart();
        wait_for("the restart to be noticed", || {
            b.metric("link_events_total", &[("event", "peer_restarts")]) == 1
        });
        a.wait_until_up("far");

        b.end(Signal::SIGKILL);
        println!("fell back after {:?}", wait_for("the link to go down", || !a.is_up("far")));
        assert!(HOST_B.iter().all(|address| lab.host_a.reaches(address)));
        b.restart();
        println!("compressed again after {:?}", wait_for("compression", || is_compressed(&b)));
        player.join().unwrap()
    });
    assert_eq!((report.wrong, report.repeated), (0, 0), "{report:?}");

    a.end(Signal::SIGKILL);
    b.end(Signal::SIGKILL);
    assert_all_arrive(&lab, &calls(5, Voice::default(), 200));
}

#[test]
fn two_workers_share_the_traffic_and_keep_each_flow_in_order() {
    for queues in [1, 4] {
        let lab = Lab::with_queues(queues);
        let config = |peer, site| {
            trunk_config(peer, site, "lanes = 4").replace(PORTS, &format!("{PORTS}cores = [0, 1]\n"))
        };
        let (a, b) = lab.start(&config(WAN_B[0], &SITE_B), &config(WAN_A[0], &SITE_A));
        assert!(a.log().contains(&format!("{queues} queue(s)")));
        let mut traffic = Traffic::new(2);
        traffic.add(30, phones(0), &Voice { expedited: true, ..Voice::default() });
        traffic.add(30, phones(1), &Imix { interval: Duration::from_millis(20) });
        assert_all_arrive(&lab, &traffic.collect(Duration::from_secs(1)));
        for appliance in [&a, &b] {
            let shares = appliance.series("worker_packets_total", &[]);
            assert!(shares.len() == 2 && shares.iter().all(|&packets| packets > 50.0), "{shares:?}");
        }
    }
}

#[test]
fn wireshark_reads_framing_1() {
    let lab = Lab::bridged();
    let tap = Tap::open(lab.sky(), "a", &lab.router_a.mac("wan0"));
    let _appliances = lab.trunk("framing = 1");
    assert_all_arrive(&lab, &calls(30, Voice { expedited: true, ..Voice::default() }, 300));
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("wan.pcap");
    capture::save(
        &file,
        LinkType::RAW,
        &tap.take().into_iter().map(|packet| (Time::ZERO, packet)).collect::<Vec<_>>(),
    )
    .unwrap();

    let fields = "-e ip.dsfield.dscp -e l2tp.session -e frame.protocols -e pppmuxcp.sub_frame_length";
    let lines = lab.host_a.sh(&format!("tshark -r {file:?} -T fields {fields}"));
    assert!(lines.lines().all(|line| line.contains(":udp:l2tp:ppp:pppmux")), "{lines}");
    // A steady subframe is a CID, three bytes of header and the payload.
    assert!(lines.lines().any(|line| line.starts_with("46\t2\t") && line.contains(",24,")), "{lines}");
}

#[test]
fn a_rate_holds_bulk_back_and_lets_voice_through() {
    let lab = Lab::bridged();
    let (a, _b) = lab.trunk("rate = \"1Mbit\"");
    let mut traffic = Traffic::new(3);
    traffic.add(20, phones(0), &Voice { expedited: true, ..Voice::default() });
    traffic.add(10, phones(1), &Imix { interval: Duration::from_millis(3) });
    let packets = traffic.collect(Duration::from_secs(2));
    let (from, to) = lab.taps();
    let (witness, before, started) = (lab.taps().1, lab.wan_bytes_sent()[0], std::time::Instant::now());
    let report = play(&from, &to, &packets);

    let bytes = lab.wan_bytes_sent()[0] - before;
    assert!((200_000..(125_000.0 * started.elapsed().as_secs_f64()) as u64).contains(&bytes), "{bytes}");
    assert!(report.lost > report.sent / 2);
    assert_eq!((report.wrong, report.reordered, report.lost), (0, 0, a.drops("over_rate")));
    assert_eq!(
        witness.take().iter().filter(|packet| matches!(Ip::new(packet), Some(Ip::V4(_)))).count(),
        2000
    );
}

#[test]
fn bad_frames_have_their_own_counters() {
    let lab = Lab::bridged();
    let (_a, b) = lab.trunk("");
    let tap = Tap::open(lab.sky(), "a", &lab.router_a.mac("wan0"));
    let stranger = Hosts::new("203.0.113.1".parse().unwrap(), phones(0).destination);
    lab.taps()
        .0
        .send(&Traffic::new(1).add(1, stranger, &Voice::default()).collect(Duration::from_millis(20))[0].1);
    wait_for("a source outside the prefixes", || b.drops("foreign_source") == 1);

    let bundle =
        tap.take().iter().map(|packet| packet[28..].to_vec()).find(|frame| frame[0] >= 0x40).unwrap();
    let mut damaged = bundle.clone();
    damaged[20] ^= 1;
    lab.router_a.sh("ip addr add 198.51.100.9/24 dev wan0");
    for (source, payload, reason) in [
        (WAN_A[0], &bundle[..], "repeated_bundle"),
        (WAN_A[0], &damaged, "bad_crc"),
        (WAN_A[0], &bundle[..5], "short_frame"),
        (WAN_A[0], &[0x08; 40], "foreign_frame"),
        (WAN_A[0], &[0x07; 40], "unknown_version"),
        ("198.51.100.9", &bundle, "foreign_frame"),
    ] {
        let before = b.drops(reason);
        lab.router_a.enter(|| {
            std::net::UdpSocket::bind((source, 0)).unwrap().send_to(payload, (WAN_B[0], 1701)).unwrap()
        });
        wait_for(reason, || b.drops(reason) == before + 1);
    }
    assert_eq!(b.packets("rx"), 1);
}

#[test]
fn a_full_context_table_sends_plain() {
    let lab = Lab::new();
    let (a, _b) = lab.trunk("[profiles.default]\nmax_contexts = 4");
    assert_all_arrive(&lab, &calls(10, Voice::default(), 400));
    assert!(a.metric("link_events_total", &[("event", "table_full")]) >= 6 * 18);
}

#[test]
fn a_lossy_wan_yields_no_wrong_packet_and_little_extra_loss() {
    let lab = Lab::bridged();
    let (a, b) = lab.trunk("");
    // 20 bundles in a row out of every 400, each way.
    lab.weather("udp dport 1701 numgen inc mod 400 >= 380 drop");
    let voice = Voice { talk_spurts: true, udp_checksum: false, ..Voice::default() };
    let report = lab.play(&calls(100, voice, 5000));
    assert_eq!((report.wrong, report.repeated, report.reordered), (0, 0, 0), "{report:?}");
    assert!(b.metric("link_events_total", &[("event", "bundles_lost")]) > 0 && report.lost > 0);
    // Most of what damaged contexts cost is lost before the first report of loss has come back.
    assert!(b.metric("drops_total", &[]) < report.sent / 50 && a.is_up("far"));
}
