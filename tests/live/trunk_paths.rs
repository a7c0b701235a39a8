//! Trunks on the paths that real sites have: NATs, narrow hops, routed WANs, and each encapsulation.

use std::time::Duration;

use slimwire_traffic::synthetic::{Sensor, Traffic, Voice};
use tempfile::TempDir;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, noise, phones};

/// Site A's side of a WAN that is routed by a third router.
const INSIDE: [&str; 2] = ["10.9.0.2", "10.9.0.1"];

/// A lab whose WAN has a router in the middle. That has `WAN_A` towards site B, and `INSIDE[1]` towards site A.
pub(crate) fn routed_lab() -> Lab {
    let lab = Lab::bridged();
    let ([own, gateway], [site_a, site_b]) = (INSIDE, [SITE_A[0], SITE_B[0]]);
    lab.router_a.sh(&format!(
        "ip -4 addr flush dev wan0; ip addr add {own}/24 dev wan0; ip route add default via {gateway}"
    ));
    lab.router_b.sh(&format!("ip route add {own} via {}", WAN_A[0]));
    lab.sky().sh(&format!(
        "ip link delete sky; echo 1 > /proc/sys/net/ipv4/ip_forward
         ip addr add {gateway}/24 dev a; ip addr add {}/24 dev b
         ip route add {site_a} via {own}; ip route add {site_b} via {}",
        WAN_A[0], WAN_B[0]
    ));
    lab
}

/// The middle router translates site A's addresses, and lets in only the answers to what site A has sent.
pub(crate) fn lab_with_nat(flags: &str) -> Lab {
    let lab = routed_lab();
    lab.sky().sh(&format!(
        "nft 'table ip nat {{ chain out {{ type nat hook postrouting priority 100; oifname b masquerade {flags}; }}
         chain in {{ type filter hook input priority 0; iifname b udp dport 1701 drop; }}
         }}'"
    ));
    lab
}

#[track_caller]
pub(crate) fn assert_marked_and_unmarked_pings_reach_site_a(lab: &Lab, site: &Appliance) {
    let before = site.packets("rx");
    for marking in ["0", "0xb8"] {
        assert_says(
            &lab.host_b.sh(&format!("ping -n -c 5 -i 0.02 -w 20 -Q {marking} {}", HOST_A[0])),
            " 5 received",
        );
    }
    assert!(site.packets("rx") - before >= 10);
}

fn event(appliance: &Appliance, name: &str) -> u64 {
    appliance.metric("link_events_total", &[("event", name)])
}

#[test]
fn every_lane_reaches_a_site_behind_a_nat() {
    for (flags, extra) in [("", ""), ("random", "lanes = 4"), ("random", "framing = 1")] {
        let lab = lab_with_nat(flags);
        let (site, _hub) = lab.trunk(extra);
        assert_marked_and_unmarked_pings_reach_site_a(&lab, &site);
    }
}

#[test]
fn one_call_costs_less_than_plain_routing_in_each_encapsulation() {
    let dissector = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/wireshark/slimwire.lua");
    for (encapsulation, most) in [("udp", 1.0), ("ip", 0.88), ("ethernet", 0.6)] {
        let (lab, folder) = (Lab::bridged(), TempDir::new().unwrap());
        let (file, log) = (folder.path().join("wan.pcap"), folder.path().join("log"));
        let mut recorder = lab.sky().spawn(&format!("dumpcap -q -i a -P -w - > {file:?} 2> {log:?}"));
        wait_for("the recording to start", || {
            std::fs::read_to_string(&log).is_ok_and(|log| log.contains("File"))
        });
        let (a, b) = lab.trunk(&format!("encapsulation = {encapsulation:?}"));
        assert_all_arrive(&lab, &calls(30, Voice { expedited: true, ..Voice::default() }, 200));

        let (call, wire_bytes) =
            (calls(1, Voice::default(), 4000), || a.metric("link_wire_bytes_total", &[]));
        assert_all_arrive(&lab, &call[..10]);
        let before = wire_bytes();
        assert_all_arrive(&lab, &call[10..]);
        let share = (wire_bytes() - before) as f64 / (60 * call[10..].len()) as f64;
        println!("{encapsulation}: {:.1}% of the bytes", 100.0 * share);
        assert!(share < most, "{encapsulation}: {share}");
        lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(100_000));
        assert_eq!(a.metric("drops_total", &[]) + b.metric("drops_total", &[]), 0);

        recorder.signal(nix::sys::signal::Signal::SIGINT);
        recorder.wait();
        // Wireshark runs no Lua script for root.
        let fields = ["form", "lane", "kind", "length", "malformed"]
            .map(|field| format!("-e slimwire.{field}"))
            .join(" ");
        let lines = lab.host_a.sh(&format!(
            "cp {dissector} {0:?}; chmod 755 {0:?}; cd {0:?}; HOME=. setpriv --reuid 65534 --regid 65534 --clear-groups \
             tshark -X lua_script:slimwire.lua -r wan.pcap -Y 'slimwire.form || _ws.lua.error' -T fields {fields}",
            folder.path()
        ));
        assert!(lines.lines().all(|line| line.ends_with('\t') && !line.starts_with('\t')), "{lines}");
        // A steady subframe is a CID, one byte of header and the payload.
        assert!(lines.lines().filter(|line| *line == "short\t0\t0\t22\t").count() > 20, "{lines}");
        assert!(
            lines.lines().any(|line| line.starts_with("long\t1\t0,0") && line.contains("22,22")),
            "{lines}"
        );
    }
}

#[test]
fn a_narrow_hop_that_drops_fragments_and_sends_no_icmp_is_no_black_hole() {
    for (outer, extra) in [(0, ""), (1, ""), (0, "clamp_mss = true")] {
        let lab = Lab::bridged();
        lab.weather("meta length > 1400 drop\nip frag-off & 0x3fff != 0 drop\nexthdr frag exists drop");
        let (a, _b) =
            lab.start(&trunk_config(WAN_B[outer], &SITE_B, extra), &trunk_config(WAN_A[outer], &SITE_A, ""));
        lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(500_000));
        assert!(a.packets("tx") > 300);
        assert_eq!(
            (event(&a, "packets_split") == 0, event(&a, "mss_clamped")),
            if extra.is_empty() { (false, 0) } else { (true, 2) }
        );
    }
}

#[test]
fn a_packet_that_would_grow_takes_the_plain_route_only_while_that_works() {
    let readings = Traffic::new(1)
        .add(1, phones(0), &Sensor { interval: Duration::from_millis(20) })
        .collect(Duration::from_secs(1));
    let bypassed = |lab: &Lab, a: &Appliance| {
        let before = event(a, "bypassed_packets");
        let ((near, far), mut arrived) = (lab.taps(), 0);
        for (_, packet) in &readings {
            near.send(packet);
            std::thread::sleep(Duration::from_millis(20));
        }
        wait_for("every reading", || {
            arrived += far.take().len();
            arrived == readings.len()
        });
        event(a, "bypassed_packets") - before
    };
    let lab = Lab::new();
    let (a, _b) = lab.trunk("bypass = true");
    assert!(bypassed(&lab, &a) > 10);
    lab.router_b.sh("echo 1 > /proc/sys/net/ipv4/conf/wan0/rp_filter");
    wait_for("the far end to refuse plain packets", || {
        let before = event(&a, "bypassed_packets");
        lab.host_a.reaches(HOST_B[0]) && event(&a, "bypassed_packets") == before
    });
    assert_eq!(bypassed(&lab, &a), 0);

    for is_routed in [true, false] {
        let lab = routed_lab();
        if !is_routed {
            lab.sky().sh(&format!("ip route replace blackhole {}", SITE_B[0]));
        }
        let (a, _b) = lab
            .start(&trunk_config(WAN_B[0], &SITE_B, "bypass = true"), &trunk_config(INSIDE[0], &SITE_A, ""));
        assert_eq!(bypassed(&lab, &a) > 10, is_routed);
    }
}

#[test]
fn polling_shrinks_by_history() {
    const REQUEST: &[u8] = b"GET /interfaces/ethernet/0/statistics/octets-received";
    let lab = Lab::new();
    let (a, _b) = lab.trunk("[profiles.default]\nhistory = '64kB'");
    let bind =
        |host: &Namespace, address: &str| host.enter(|| std::net::UdpSocket::bind((address, 161)).unwrap());
    let (manager, agent) = (bind(&lab.host_a, HOST_A[0]), bind(&lab.host_b, HOST_B[0]));
    for (number, (from, to)) in (0..200u8).zip([(&manager, &agent), (&agent, &manager)].into_iter().cycle()) {
        let (message, mut arrived) = ([&[number], REQUEST].concat(), [0; 100]);
        from.send_to(&message, to.local_addr().unwrap()).unwrap();
        to.set_read_timeout(Some(PATIENCE)).unwrap();
        let len = to.recv(&mut arrived).unwrap();
        assert_eq!(arrived[..len], message);
    }
    let bytes = |name| a.metric(name, &[("codec", "history")]);
    assert!(bytes("codec_compressed_bytes_total") * 3 < bytes("codec_plain_bytes_total"));
}

#[test]
fn an_idle_link_is_silent_and_finds_a_killed_peer_at_its_first_packets() {
    let lab = Lab::new();
    let (a, mut b) = lab.trunk("");
    let wire_bytes = || a.metric("link_wire_bytes_total", &[]);
    wait_for("the link to fall silent", || {
        let before = wire_bytes();
        std::thread::sleep(Duration::from_millis(1500));
        wire_bytes() == before
    });
    b.end(nix::sys::signal::Signal::SIGKILL);
    // The far kernel answers with ICMP. Without that, the link would wait for its 60 s keepalive.
    lab.host_a.reaches(HOST_B[0]);
    println!("fell back after {:?}", wait_for("the link to go down", || !a.is_up("far")));
}
