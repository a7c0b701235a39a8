//! Bare ROHC over UDP.

use std::net::UdpSocket;
use std::time::Duration;

use nix::sys::signal::Signal;
use slimwire_codecs::Time;
use slimwire_codecs::rohc::{Config, Decompressor};
use slimwire_traffic::synthetic::Voice;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, noise};

fn config(peer: &str, prefixes: &[&str], extra: &str) -> String {
    format!(
        "{PORTS}\n[links.far]\ntype = \"rohc\"\npeer = \"{peer}:5000\"\nprefixes = {prefixes:?}\n{extra}\n"
    )
}

#[test]
fn calls_and_full_size_packets_cross_and_a_restart_is_repaired() {
    let lab = Lab::new();
    let extra = "large_cids = true\nrefresh = \"1h\"";
    let (a, mut b) = lab.start(&config(WAN_B[0], &SITE_B, extra), &config(WAN_A[0], &SITE_A, extra));
    let packets = calls(20, Voice::default(), 2000);
    let (first, rest) = packets.split_at(packets.len() / 2);
    assert_all_arrive(&lab, first);
    assert_eq!(b.packets("rx"), first.len() as u64);
    wait_for("the ACKs", || a.metric("link_events_total", &[("event", "feedback_received")]) > 0);

    // Only feedback can bring the contexts back.
    b.end(Signal::SIGKILL);
    b.restart();
    b.wait_until_up("far");
    let (from, to) = lab.taps();
    let mut packets = rest.iter().cycle();
    wait_for("the contexts", || {
        packets.by_ref().take(20).for_each(|(_, packet)| from.send(packet));
        b.metric("contexts", &[("codec", "rohc")]) >= 20 && !to.take().is_empty()
    });
    assert!(b.drops("no_context") > 0);

    for address in HOST_B {
        lab.host_a.transfer(&lab.host_b, address, &noise(200_000));
    }
}

#[test]
fn the_far_end_can_be_a_plain_udp_socket() {
    let lab = Lab::new();
    let socket = lab.router_b.enter(|| UdpSocket::bind((WAN_B[0], 5000))).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let a = Appliance::start(&lab.router_a, &config(WAN_B[0], &SITE_B, ""));
    a.wait_until_up("far");

    let (from, _) = lab.taps();
    let mut decompressor = Decompressor::new(&Config::default());
    let (mut datagram, mut restored) = ([0; 100], [0; 100]);
    for (number, (_, packet)) in calls(1, Voice::default(), 200).iter().enumerate() {
        from.send(packet);
        let len = socket.recv(&mut datagram).unwrap();
        let restored_len = decompressor.decompress(Time::ZERO, &datagram[..len], &mut restored).unwrap().len;
        // The router has changed the TTL and the header checksum.
        assert_eq!(restored[12..restored_len], packet[12..]);
        // A loaded machine may be slow enough for a refresh.
        assert!(number < 3 || len == 3 + 20 || datagram[0] == 0xfd, "{len} bytes");
    }
    wait_for("one of 16 contexts", || a.series("link_context_fill_ratio", &[]) == [1.0 / 16.0]);
}
