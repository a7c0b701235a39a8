//! TCP across a trunk, with VJ and DEFLATE.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use crate::ipcomp::text;
use crate::lab::*;
use crate::trunk::noise;

/// Without ROHC's own TCP profile, which would take VJ's place.
const WITH_VJ: &str = "profile = \"vj\"\n[profiles.vj]\nrohc = [\"rtp\", \"udp\", \"esp\", \"ip\"]";

fn without_timestamps(lab: Lab) -> Lab {
    lab.host_a.sh("echo 0 > /proc/sys/net/ipv4/tcp_timestamps");
    lab
}

/// The bytes that a codec sent, as a share of those that it was given.
fn share(sender: &Appliance, codec: &str) -> f64 {
    let bytes = |name| sender.metric(name, &[("codec", codec), ("direction", "tx")]) as f64;
    let compressed = bytes("codec_compressed_bytes_total");
    assert!(compressed > 0.0, "{codec} was not used");
    compressed / bytes("codec_plain_bytes_total")
}

#[test]
fn modbus_shrinks_by_vj() {
    const READ_REGISTERS: [u8; 12] = [0, 1, 0, 0, 0, 6, 1, 3, 0, 0, 0, 2];
    const REGISTERS: [u8; 13] = [0, 1, 0, 0, 0, 7, 1, 3, 4, 0x12, 0x34, 0x56, 0x78];
    let lab = without_timestamps(Lab::new());
    let (a, b) = lab.trunk(WITH_VJ);
    let listener = lab.host_b.enter(|| TcpListener::bind((HOST_B[0], 502)).unwrap());
    let master = lab.host_a.enter(|| TcpStream::connect((HOST_B[0], 502)).unwrap());
    let (device, _) = listener.accept().unwrap();
    for _ in 0..100 {
        for (mut from, mut to, message) in
            [(&master, &device, &READ_REGISTERS[..]), (&device, &master, &REGISTERS)]
        {
            let mut arrived = vec![0; message.len()];
            from.write_all(message).unwrap();
            to.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
            to.read_exact(&mut arrived).unwrap();
            assert_eq!(arrived, message);
        }
    }
    println!("VJ: {:.2} and {:.2} of the bytes", share(&a, "vj"), share(&b, "vj"));
    assert!(share(&a, "vj") < 0.5 && share(&b, "vj") < 0.5);
}

#[test]
fn http_shrinks_by_deflate_after_vj() {
    let lab = without_timestamps(Lab::bridged());
    let (_a, b) = lab.trunk(WITH_VJ);
    let response = [&b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n"[..], &text(300_000)].concat();
    let before = lab.wan_bytes_sent()[1];
    lab.host_b.transfer(&lab.host_a, HOST_A[0], &response);
    let on_the_wan = (lab.wan_bytes_sent()[1] - before) as f64 / response.len() as f64;
    println!("DEFLATE: {:.2} of the bytes; the WAN: {on_the_wan:.2} of the response", share(&b, "ipcomp"));
    assert!(on_the_wan < 0.5 && share(&b, "ipcomp") < 0.4 && share(&b, "vj") < 0.99);
}

/// One of the kernel's TCP counters, by `nstat`'s name for it.
fn tcp_counter(host: &Namespace, name: &str) -> u64 {
    host.sh(&format!("nstat -asz {name}")).split_whitespace().nth(2).unwrap().parse().unwrap()
}

#[test]
fn a_transfer_finishes_intact_and_no_segment_is_wrong_with_2_percent_of_bundles_lost() {
    let lab = without_timestamps(Lab::bridged());
    let (a, b) = lab.trunk(WITH_VJ);
    lab.weather("udp dport 1701 numgen inc mod 50 == 25 drop");
    lab.host_a.transfer(&lab.host_b, HOST_B[0], &[text(500_000), noise(500_000)].concat());
    let [again, timeouts] =
        ["TcpRetransSegs", "TcpExtTCPTimeouts"].map(|name| tcp_counter(&lab.host_a, name));
    println!("{again} segments were sent again, with {timeouts} timeouts");
    assert!(again > 0 && a.metric("codec_packets_total", &[("codec", "vj")]) > 0);
    assert!(b.metric("link_events_total", &[("event", "vj_refreshes_sent")]) > 0);
    assert_eq!([&lab.host_a, &lab.host_b].map(|host| tcp_counter(host, "TcpInCsumErrors")), [0, 0]);
}
