//! A link delivers nothing before its routes exist.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use slimwire_links::Envelope;

use super::*;

const LCP: u16 = 0xc021;
const IPCP: u16 = 0x8021;
const IP: u16 = 0x21;
const CONFIGURE_REQUEST: u8 = 1;
const CONFIGURE_ACK: u8 = 2;
const FLAG: u8 = 0x7e;
const ESCAPE: u8 = 0x7d;

/// RFC 1662 §3 and §4.
fn frame(protocol: u16, body: &[u8]) -> Vec<u8> {
    let content = [&[0xff, 3], &protocol.to_be_bytes(), body].concat();
    let bit = |fcs: u16, _| fcs >> 1 ^ if fcs & 1 == 1 { 0x8408 } else { 0 };
    let fcs = !content.iter().fold(0xffff, |fcs, &byte| (0..8).fold(fcs ^ u16::from(byte), bit));
    let escape = |byte: u8| {
        if byte < 32 || matches!(byte, FLAG | ESCAPE) { vec![ESCAPE, byte ^ 32] } else { vec![byte] }
    };
    [FLAG]
        .into_iter()
        .chain(content.into_iter().chain(fcs.to_le_bytes()).flat_map(escape))
        .chain([FLAG])
        .collect()
}

/// Reads up to a protocol's next Configure-Request, and returns the frame that acknowledges it.
fn acknowledgement(line: &mut TcpStream, protocol: u16) -> Vec<u8> {
    let mut next = || {
        let mut byte = [0];
        line.read_exact(&mut byte).expect("a Configure-Request");
        byte[0]
    };
    let start = [&[0xff, 3], &protocol.to_be_bytes()[..], &[CONFIGURE_REQUEST]].concat();
    loop {
        let content: Vec<u8> = std::iter::from_fn(|| match next() {
            FLAG => None,
            ESCAPE => Some(next() ^ 32),
            byte => Some(byte),
        })
        .collect();
        if let Some([rest @ .., _, _]) = content.strip_prefix(&start[..]) {
            return frame(protocol, &[&[CONFIGURE_ACK], rest].concat());
        }
    }
}

#[test]
fn the_first_packet_after_ipcp_opens_arrives() {
    for rp_filter in [0, 1] {
        // The router has no route to the device but ours, and has not resolved the host.
        let lab = Lab::new();
        lab.router_a.sh(&format!("echo {rp_filter} > /proc/sys/net/ipv4/conf/all/rp_filter"));
        let server = lab.router_a.enter(|| TcpListener::bind("127.0.0.1:4001").unwrap());
        let sink = udp(&lab.host_a, HOST_A[0], 5000);
        let link = "[links.line]\ntype = \"serial\"\ndevice = \"tcp://127.0.0.1:4001\"\nprefixes = [\"203.0.113.200/32\"]";
        let a = Appliance::start(&lab.router_a, &format!("{PORTS}{link}\nlocal = \"192.0.2.1\"\n"));
        let (mut line, _) = server.accept().unwrap();
        line.set_read_timeout(Some(PATIENCE)).unwrap();

        let (source, destination) = (([203, 0, 113, 200], 5000).into(), sink.local_addr().unwrap());
        let envelope = Envelope { source, destination, traffic_class: 0, id: 1, checksum: true };
        let packet = frame(IP, envelope.seal(&mut [0; Envelope::HEADROOM + 8]));
        for (protocol, after) in [(LCP, &[][..]), (IPCP, &packet)] {
            let request = frame(protocol, &[CONFIGURE_REQUEST, 1, 0, 4]);
            let acknowledgement = acknowledgement(&mut line, protocol);
            line.write_all(&[&request, &acknowledgement, after].concat()).unwrap();
        }
        wait_for("the first packet", || sender(&sink) == Some(source));
        assert_eq!((a.packets("rx"), a.all_drops()), (1, 0));
    }
}
