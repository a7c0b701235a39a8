use std::fs;
use std::net::SocketAddr;

use slimwire_codecs::ipcomp::{self, Level};
use slimwire_codecs::packet::{Ip, ipv6, protocol, udp};
use slimwire_links::{Datagram, Envelope};
use slimwire_traffic::capture::{Error, Frame, LinkType, Reader, Timed};
use slimwire_traffic::synthetic::Hosts;

use super::inputs::*;
use crate::support::{Scratch, assert_says};

const MEGABYTES: u64 = 64;

fn bytes(packets: &[Timed]) -> Vec<&[u8]> {
    packets.iter().map(|(_, packet)| &packet[..]).collect()
}

/// Checks that the packets cross exactly, and gives what they became on the way.
#[track_caller]
fn cross(flags: &str, packets: &[Timed]) -> Vec<usize> {
    let scratch = Scratch::new();
    scratch.save("plain", LinkType::RAW, packets);
    scratch.run_capped(MEGABYTES, 0, &format!("compress --codec {flags} plain wire"));
    scratch.run_capped(MEGABYTES, 0, &format!("decompress --codec {flags} wire restored"));
    assert!(bytes(&scratch.ip_packets("restored")) == bytes(packets), "{flags}");
    let (wire, mut lengths) = (fs::File::open(scratch.path("wire")).unwrap(), Vec::new());
    let each = |frame: &Frame<'_>| {
        lengths.push(frame.bytes.len());
        Ok::<_, Error>(())
    };
    Reader::new(wire).unwrap().for_each(each).unwrap();
    lengths
}

/// What `decompress` says of frames that it can make nothing of.
#[track_caller]
fn refusal(megabytes: u64, codec: &str, link: LinkType, frames: &[Timed]) -> String {
    let scratch = Scratch::new();
    scratch.save("wire", link, frames);
    let printed = scratch.run_capped(megabytes, 0, &format!("decompress --codec {codec} wire restored"));
    printed.stdout + &printed.stderr
}

#[test]
fn headers_past_the_depth_that_rohc_follows_cross_as_payload() {
    let steady_len = |packet: Vec<u8>| cross("rohc", &timed(vec![packet; 10]))[9];
    assert!(steady_len(tunnelled(16)) < 40);
    assert!(steady_len(tunnelled(17)) > ipv6::HEADER_LEN);
    assert!(steady_len(with_extensions(240)) < 40);
    assert!(steady_len(with_extensions(250)) > 40);
    for codec in ["trunk", "rohc", "vj", "ipcomp"] {
        cross(codec, &timed([vec![tunnelled(1600); 3], vec![with_extensions(8000); 3]].concat()));
    }
}

#[test]
fn the_longest_packet_crosses_and_a_longer_one_is_refused() {
    let longest = datagram(Hosts::EXAMPLE_V6, 0, usize::from(u16::MAX) - udp::HEADER_LEN);
    for codec in ["trunk", "rohc", "vj", "ipcomp"] {
        cross(codec, &timed(vec![longest.clone(); 3]));
    }
    for (codec, packet) in
        [("trunk", [&longest[..], &[0]].concat()), ("lowpan", datagram(Hosts::EXAMPLE_V6, 0, 2000))]
    {
        let scratch = Scratch::new();
        scratch.save("plain", LinkType::RAW, &timed([packet, datagram(Hosts::EXAMPLE_V6, 0, 1999)]));
        let printed = scratch.run_capped(MEGABYTES, 0, &format!("compress --codec {codec} plain wire"));
        assert_says(&(printed.stdout + &printed.stderr), "1 too_big");
    }
}

#[test]
fn flows_past_a_full_context_table_cross_uncompressed_and_evict_none() {
    const CONTEXTS: usize = 16_384;
    const FLOWS: usize = 20_000;
    let packets = flows(FLOWS, 4);
    let lengths = cross("rohc --large-cids", &packets);
    // One CID is held back for the uncompressed profile.
    let compressed = lengths[3 * FLOWS..].iter().filter(|&&len| len < packets[0].1.len()).count();
    assert_eq!(compressed, CONTEXTS - 1);
    cross("trunk", &packets);
}

#[test]
fn inflating_stops_at_the_longest_packet() {
    let mut stream = vec![0; 60_000];
    let len = ipcomp::deflate(Level::FASTEST, &vec![0; 20 << 20], &mut stream).unwrap();
    let bomb =
        ip_packet(Hosts::EXAMPLE, protocol::IPCOMP, 0, &[&[protocol::UDP, 0, 0, 2], &stream[..len]].concat());
    assert_says(&refusal(16, "ipcomp", LinkType::RAW, &timed(vec![bomb; 100])), "100 too_big");
}

#[test]
fn unfinished_datagrams_are_given_up() {
    let scattered = timed((0..20_000).map(|id| ipcomp_fragment(id, 8000)));
    assert_says(&refusal(16, "ipcomp", LinkType::RAW, &scattered), "20,000 incomplete_datagram");
    let splintered = timed((1..=129).map(|place| ipcomp_fragment(0, place)));
    assert_says(&refusal(16, "ipcomp", LinkType::RAW, &splintered), "1 bad_fragment");
    assert_says(&refusal(16, "lowpan", LinkType::IEEE802_15_4, &first_fragments(20_000)), "18,976");
}

#[test]
fn a_capture_of_too_many_trunks_is_read_in_part() {
    let scratch = Scratch::new();
    scratch.save("plain", LinkType::RAW, &flows(1, 1));
    scratch.run("compress --codec trunk plain wire");
    let wire = scratch.ip_packets("wire");
    let bundle = Datagram::open(Ip::new(&wire[0].1).unwrap()).unwrap();
    let from = |number| {
        let (source, destination) = (SocketAddr::new(address(number), 1701), bundle.destination);
        let envelope = Envelope { source, destination, traffic_class: 0, id: 0, checksum: false };
        envelope.seal(&mut [&[0; Envelope::HEADROOM], bundle.payload].concat()).to_vec()
    };
    assert_says(&refusal(2048, "trunk", LinkType::RAW, &timed((0..4100).map(from))), "4 too_many_trunks");
}

#[test]
fn a_capture_whose_record_claims_gigabytes_is_refused() {
    const CAPTURED_LEN: std::ops::Range<usize> = 32..36;
    let scratch = Scratch::new();
    scratch.save("plain", LinkType::RAW, &flows(1, 1));
    let mut file = fs::read(scratch.path("plain")).unwrap();
    file[CAPTURED_LEN].fill(0x7f);
    fs::write(scratch.path("plain"), file).unwrap();
    for command in ["analyze plain", "compress --codec rohc plain wire"] {
        assert_says(&scratch.run_capped(MEGABYTES, 1, command).stderr, "damaged at byte 24");
    }
}
