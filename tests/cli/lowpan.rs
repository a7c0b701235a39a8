//! The `lowpan` codec of the capture commands, with Wireshark as the judge.

use std::net::Ipv6Addr;
use std::process::Command;

use fastrand::Rng;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{self, Address};
use slimwire_codecs::lowpan::{Compressor, Config, Ends, Envelope, Mesh, zep};
use slimwire_codecs::packet::{ipv6, protocol, set_u16, udp};
use slimwire_links as link;
use slimwire_traffic::capture::{LinkType, Timed};

use crate::support::{Scratch, assert_says};

const CONTEXTS: [(u8, &str); 5] = [
    (0, "2001:db8:1::/64"),
    (1, "2001:db8:2::/47"),
    (2, "2001:db8:1:0:a:b:c::/112"),
    (9, "2001:db8:9::53/128"),
    (15, "2001:db8:f:0:8000::/65"),
];
const PREFIXES: [&str; 7] =
    ["fe80::", "2001:db8:1::", "2001:db8:2::", "2001:db8:2:5::", "2001:db8:9::", "2001:db8:f::", "3fff::"];
const IDENTIFIERS: [&str; 7] = [
    "::ff:fe00:1",
    "::ff:fe00:2",
    "::ff:fe00:abcd",
    "::53",
    "::a:b:c:2",
    "::8000:ff:fe00:7",
    "::11:2233:4455:6677",
];
const GROUPS: [&str; 6] = [
    "ff02::1",
    "ff05::1:3",
    "ff02::1:ff00:53",
    "ff3e:40:2001:db8:1::7",
    "ff3e:2f:2001:db8:2::7",
    "ff0e:1::1",
];
const PORTS: [u16; 5] = [0xf0b0, 0xf0bf, 0xf000, 0xf0c1, 5683];
const ENDS: Ends = Ends { source: Address::Short(1), destination: Address::Long(0x0211_2233_4455_6677) };

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn address(random: &mut Rng, choices: &[&str]) -> Ipv6Addr {
    pick(random, choices).parse().unwrap()
}

/// A packet with any mix of the headers and field values that 6LoWPAN treats differently.
fn any_packet(random: &mut Rng, may_tunnel: bool) -> Vec<u8> {
    let [mut source, mut destination] =
        [(); 2].map(|()| address(random, &PREFIXES) | address(random, &IDENTIFIERS));
    match random.u8(..10) {
        0 => source = Ipv6Addr::UNSPECIFIED,
        1..4 => destination = address(random, &GROUPS),
        _ => {}
    }
    let mut payload = vec![0xa5; pick(random, &[8, 9, 30, 99, 300, 1_700])];
    let mut next =
        pick(random, &[protocol::UDP, protocol::UDP, protocol::IPV6, protocol::NO_NEXT_HEADER, 253]);
    match next {
        protocol::IPV6 if may_tunnel => payload = any_packet(random, false),
        protocol::IPV6 => next = 253,
        protocol::UDP => {
            let len = payload.len() as u16;
            set_u16(&mut payload, udp::SOURCE_PORT, pick(random, &PORTS));
            set_u16(&mut payload, udp::DESTINATION_PORT, pick(random, &PORTS));
            set_u16(&mut payload, udp::LENGTH, len);
            udp::fill_checksum(source.into(), destination.into(), &mut payload);
        }
        _ => {}
    }
    for kind in [protocol::MOBILITY, protocol::DESTINATION_OPTIONS, protocol::ROUTING, protocol::HOP_BY_HOP] {
        if random.u8(..5) == 0 {
            payload = [any_extension(random, kind, next), payload].concat();
            next = kind;
        }
    }
    let first_word = ipv6::version_class_flow(pick(random, &[0, 1, 0xb8, 0xbb]), pick(random, &[0, 0xabcde]));
    let rest = [next, pick(random, &[1, 2, 64, 255])];
    let len = (payload.len() as u16).to_be_bytes();
    [&first_word.to_be_bytes()[..], &len, &rest, &source.octets(), &destination.octets(), &payload].concat()
}

fn any_extension(random: &mut Rng, kind: u8, next: u8) -> Vec<u8> {
    if matches!(kind, protocol::ROUTING | protocol::MOBILITY) {
        return vec![next, 0, 253, 0, 1, 2, 3, 4];
    }
    let option_len = random.u8(..24);
    let mut header = [vec![next, 0, 0x1e, option_len], vec![7; option_len.into()]].concat();
    let len = header.len().next_multiple_of(8);
    if let gap @ 2.. = len - header.len() {
        header.extend([1, gap as u8 - 2]);
    }
    header.resize(len, 0);
    header[1] = (len / 8 - 1) as u8;
    header
}

fn packets(count: usize) -> Vec<Vec<u8>> {
    let mut random = Rng::with_seed(6282);
    (0..count).map(|_| any_packet(&mut random, true)).collect()
}

fn timed(frames: &[Vec<u8>]) -> Vec<Timed> {
    frames
        .iter()
        .zip(1..)
        .map(|(frame, number)| (Time::from_nanos(number * 1_000_000), frame.clone()))
        .collect()
}

fn frames(envelope: &Envelope, packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let (mut compressor, mut frames) = (Compressor::default(), Vec::new());
    for packet in packets {
        compressor
            .compress(&Config::default(), envelope, packet, |frame| frames.push(frame.to_vec()))
            .unwrap();
    }
    frames
}

fn context_flags() -> String {
    CONTEXTS.map(|(id, prefix)| format!("--context {id}={prefix}")).join(" ")
}

#[track_caller]
fn assert_holds(scratch: &Scratch, capture: &str, packets: &[Vec<u8>]) {
    let mut found: Vec<_> = scratch.ip_packets(capture).into_iter().map(|(_, packet)| packet).collect();
    // Wireshark exports a tunnelled packet once more, by itself.
    found.dedup_by(|inner, outer| outer.len() > inner.len() && outer.ends_with(inner));
    for (number, (found, packet)) in found.iter().zip(packets).enumerate() {
        assert!(found == packet, "packet {number} of {capture} is\n{found:02x?}, not\n{packet:02x?}");
    }
    assert_eq!(found.len(), packets.len());
}

/// Both slimwire and Wireshark restore the capture `wire` to `packets`.
#[track_caller]
fn assert_both_restore(scratch: &Scratch, packets: &[Vec<u8>]) {
    scratch.run(&format!("decompress {} wire ours", context_flags()));
    assert_holds(scratch, "ours", packets);

    let mut tshark = Command::new("tshark");
    tshark.current_dir(scratch.path("")).args("-r wire -U IP -F pcap -w theirs -Q".split(' '));
    // Left to guess, it takes some mesh headers for ZigBee's.
    tshark.args(["-d", "wpan.panid==0xabcd,6lowpan"]);
    tshark.args(CONTEXTS.map(|(id, prefix)| format!("-o6lowpan.context{id}:{prefix}")));
    let output = tshark.output().expect("tshark must be installed: run deploy/setup.sh");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_holds(scratch, "theirs", packets);
}

#[test]
fn wireshark_restores_what_we_compress() {
    let (scratch, packets) = (Scratch::new(), packets(1_500));
    scratch.save("plain", LinkType::RAW, &timed(&packets));
    for macs in ["", "--src-mac 0x0001 --dst-mac 02:11:22:33:44:55:66:77"] {
        scratch.run(&format!("compress --codec lowpan {} {macs} plain wire", context_flags()));
        assert_both_restore(&scratch, &packets);
    }
}

#[test]
fn wireshark_restores_our_mesh_frames() {
    let (scratch, packets) = (Scratch::new(), packets(100));
    let flood = Ends { source: ENDS.destination, destination: Address::BROADCAST };
    let mut envelope =
        Envelope::new(0xabcd, Ends { source: Address::Short(8), destination: Address::Short(9) });
    let wire = [(ENDS, 5), (flood, 200)].map(|(ends, hops_left)| {
        envelope.mesh = Some(Mesh { ends, hops_left });
        frames(&envelope, &packets)
    });
    scratch.save("wire", LinkType::IEEE802_15_4, &timed(&wire.concat()));
    assert_both_restore(&scratch, &[packets.clone(), packets].concat());
}

#[test]
fn wireshark_reads_the_frames_of_2015_as_we_do() {
    let (scratch, packets) = (Scratch::new(), packets(40));
    let ends = Ends { source: Address::Long(1), destination: Address::Long(2) };
    let (pan, addresses) = ([0xcd, 0xab], [2_u64.to_le_bytes(), 1_u64.to_le_bytes()].concat());
    let (time_correction, end_of_elements) = ([0x02, 0x0f, 0, 0], [0x80, 0x3f]);
    let headers = [
        [&[0x01, 0xec, 7][..], &pan, &addresses].concat(),
        [&[0x41, 0xed][..], &addresses].concat(),
        [&[0x01, 0xee, 7][..], &pan, &addresses, &time_correction, &end_of_elements].concat(),
        [&[0x01, 0xee, 7][..], &pan, &addresses, &[0x00, 0x3f], &[0x00, 0xf8]].concat(),
    ];
    let frames = frames(&Envelope::new(0xabcd, ends), &packets);
    let payloads =
        frames.iter().map(|frame| mac::Frame::parse(mac::strip_fcs(frame).unwrap()).unwrap().payload);
    let wire: Vec<_> =
        headers.iter().cycle().zip(payloads).map(|(header, payload)| [header, payload].concat()).collect();
    scratch.save("wire", LinkType::IEEE802_15_4_NO_FCS, &timed(&wire));
    assert_both_restore(&scratch, &packets);
}

#[test]
fn frames_are_found_in_zep_and_under_a_tap_header() {
    let (scratch, packets) = (Scratch::new(), packets(20));
    let frames = frames(&Envelope::new(0xabcd, ENDS), &packets);
    let in_zep = |(frame, version): (&Vec<u8>, &zep::Version)| {
        let mut buffer = vec![0; link::Envelope::HEADROOM + version.header_len() + frame.len()];
        zep::write(*version, 26, 0, frame, &mut buffer[link::Envelope::HEADROOM..]);
        let [source, destination] = ["192.0.2.1:40000", "192.0.2.2:17754"].map(|text| text.parse().unwrap());
        link::Envelope { source, destination, traffic_class: 0, id: 0, checksum: true }
            .seal(&mut buffer)
            .to_vec()
    };
    let wire: Vec<_> =
        frames.iter().zip([zep::Version::V1, zep::Version::V2].iter().cycle()).map(in_zep).collect();
    scratch.save("wire", LinkType::RAW, &timed(&wire));
    scratch.run("decompress wire ours");
    assert_holds(&scratch, "ours", &packets);

    let (channel, fcs_type) = ([3, 0, 3, 0, 26, 0, 0, 0], [0, 0, 1, 0, 1, 0, 0, 0]);
    let wire: Vec<_> =
        frames.iter().map(|frame| [&[0, 0, 20, 0][..], &channel, &fcs_type, frame].concat()).collect();
    scratch.save("wire", LinkType::IEEE802_15_4_TAP, &timed(&wire));
    assert_both_restore(&scratch, &packets);
}

#[test]
fn bad_frames_are_counted_by_reason() {
    let scratch = Scratch::new();
    let long = packets(20).into_iter().find(|packet| packet.len() > 300).unwrap();
    let mut frames = frames(&Envelope::new(0xabcd, ENDS), &[long]);
    frames[1][20] ^= 1;
    scratch.save("wire", LinkType::IEEE802_15_4, &timed(&frames));
    assert_says(&scratch.run("decompress wire out").stdout, "rejected  2 (1 bad_fcs, 1 unfinished_datagram)");

    scratch.save(
        "wire",
        LinkType::IEEE802_15_4_NO_FCS,
        &timed(&[vec![0x49, 0x88, 0, 0xcd, 0xab, 2, 0, 1, 0, 5]]),
    );
    assert_says(&scratch.run("decompress wire out").stdout, "1 secured_frame_unsupported");
}

#[test]
fn a_bad_flag_says_how_to_write_it() {
    for (flag, cure) in [
        ("--context 16=2001:db8::/64", "from 0 to 15"),
        ("--context 2001:db8::/64", "such as 0=2001:db8::/64"),
        ("--src-mac 02:00:00:00:00:01", "written as 0x0001"),
    ] {
        let output =
            Scratch::new().command(&format!("compress --codec lowpan {flag} in out")).output().unwrap();
        assert_says(&crate::support::expect_exit(2, output).stderr, cure);
    }
}
