//! Which flows get a context, and with which profile.

use super::Channel;
use super::flows::{Flow, Layer};
use crate::packet::{ipv4, protocol};
use crate::rohc::{Config, MAX_CID, Profiles, Refusal};

fn refusing(max_cid: u16) -> Channel {
    Channel::new(&Config { large_cids: true, max_cid, uncompressed_fallback: false, ..Config::default() })
}

/// Offers a flow's next packet, and gives its CID.
fn offer(channel: &mut Channel, flow: &mut Flow) -> Result<u16, Refusal> {
    channel.compressor.compress(channel.now, &flow.next_packet(), &mut [0; 200])?;
    Ok(channel.compressor.last_cid())
}

fn start(channel: &mut Channel, flow: &mut Flow) -> Result<u16, Refusal> {
    assert_eq!(offer(channel, flow), Err(Refusal::FirstPacket));
    (0..2).for_each(|_| _ = offer(channel, flow));
    offer(channel, flow)
}

/// Sends a packet across, and gives the profile that took it.
fn method(channel: &mut Channel, packet: &[u8]) -> &'static str {
    channel.cross(packet);
    channel.compressor.contexts(channel.compressor.last_cid()).next().unwrap().method
}

#[test]
fn each_packet_takes_the_best_profile_that_restores_it() {
    let with_header = |place: usize, value: u8| {
        let mut packet = Flow::call(1).next_packet();
        packet[place] = value;
        ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
        packet
    };
    let mut bad_checksum = Flow::call(1).next_packet();
    bad_checksum[ipv4::CHECKSUM.start] ^= 1;
    let mut lite_call = Flow::call(1);
    lite_call.protocol = protocol::UDP_LITE;
    let cases = [
        (Flow::call(1).next_packet(), "rtp"),
        (lite_call.next_packet(), "udplite-rtp"),
        (Flow::of(protocol::UDP, 1).next_packet(), "udp"),
        (Flow::of(protocol::UDP_LITE, 1).next_packet(), "udplite"),
        (Flow::of(protocol::ESP, 1).next_packet(), "esp"),
        (Flow::of(protocol::ICMP, 1).next_packet(), "ip"),
        // RTCP, a wrong UDP length, a wrong IP length, a fragment, options, and a wrong checksum.
        (with_header(29, 200), "udp"),
        (with_header(25, 39), "ip"),
        (with_header(3, 59), "uncompressed"),
        (with_header(6, 0x20), "uncompressed"),
        (with_header(0, 0x46), "uncompressed"),
        (bad_checksum, "uncompressed"),
        (vec![0xfe, 1, 2], "uncompressed"),
    ];
    for (packet, expected) in cases {
        let mut channel = Channel::new(&Config::default());
        assert_eq!(method(&mut channel, &packet), expected, "{packet:02x?}");
        (0..4).for_each(|_| drop(channel.cross(&packet)));
    }
}

#[test]
fn headers_past_the_sixteenth_ip_header_are_payload() {
    for (depth, expected) in [(16, "rtp"), (17, "ip")] {
        let mut flow = Flow::call(1);
        flow.layers = vec![Layer::Ip(flow.ip().clone()); depth];
        let mut channel = Channel::new(&Config::default());
        (0..5).for_each(|_| assert_eq!(method(&mut channel, &flow.next_packet()), expected));
    }
}

#[test]
fn rtp_is_known_by_how_it_behaves() {
    let (mut channel, mut flow) = (Channel::new(&Config::default()), Flow::call(1));
    // Each packet looks like RTP, but none follows another.
    for ssrc in 0..100 {
        flow.rtp().ssrc = ssrc;
        assert_eq!(method(&mut channel, &flow.next_packet()), if ssrc == 0 { "rtp" } else { "udp" });
    }
    let methods: Vec<_> = (0..40).map(|_| method(&mut channel, &flow.next_packet())).collect();
    assert_eq!((methods[0], methods[39]), ("udp", "rtp"));
}

#[test]
fn a_full_table_keeps_its_calls_and_reuses_what_is_idle() {
    let mut channel = refusing(3);
    let mut calls: Vec<_> = (0..5).map(Flow::call).collect();
    let cids: Vec<_> = calls.iter_mut().map(|call| start(&mut channel, call)).collect();
    assert_eq!(cids, [Ok(0), Ok(1), Ok(2), Ok(3), Err(Refusal::TableFull)]);
    for _ in 0..31 {
        assert_eq!(offer(&mut channel, &mut calls[4]), Err(Refusal::TableFull));
        channel.wait(1000);
        for call in [0, 1, 3] {
            assert_eq!(offer(&mut channel, &mut calls[call]), Ok(call as u16));
        }
    }
    assert_eq!(offer(&mut channel, &mut calls[4]), Ok(2));
}

#[test]
fn a_flood_of_one_packet_flows_gets_no_context() {
    let (mut channel, mut old_call, mut new_call) = (refusing(15), Flow::call(0), Flow::call(1));
    start(&mut channel, &mut old_call).unwrap();
    for host in 2..20_000 {
        let mut flow = if host % 2 == 0 { Flow::call(host) } else { Flow::of(protocol::UDP, host) };
        assert_eq!(offer(&mut channel, &mut flow), Err(Refusal::FirstPacket));
        if host % 100 == 0 {
            assert_eq!(offer(&mut channel, &mut old_call), Ok(0));
            assert!(offer(&mut channel, &mut new_call) == Ok(1) || host == 100);
        }
    }
    assert_eq!(channel.compressor.len(), 2);
}

#[test]
fn every_large_cid_can_be_used_and_expires() {
    let mut channel = refusing(MAX_CID);
    let mut calls: Vec<_> = (0..=MAX_CID).map(Flow::call).collect();
    calls.iter_mut().for_each(|call| assert_eq!(offer(&mut channel, call), Err(Refusal::FirstPacket)));
    calls.iter_mut().for_each(|call| drop(channel.cross(&call.next_packet())));
    assert_eq!((channel.compressor.len(), channel.decompressor.len()), (16_384, 16_384));
    let last = channel.decompressor.contexts(MAX_CID).next().unwrap();
    assert_eq!(last.flow.unwrap().to_string(), "udp 198.18.63.255:5000 > 203.0.113.1:5002");

    for lens in [(0, 16_384), (0, 0)] {
        channel.wait(31_000);
        for _ in 0..32 {
            channel.compressor.expire(channel.now);
            channel.decompressor.expire(channel.now);
        }
        assert_eq!((channel.compressor.len(), channel.decompressor.len()), lens);
    }
}

#[test]
fn settings_change_under_live_flows() {
    let (mut channel, mut calls) = (Channel::new(&Config::default()), [1, 2, 3].map(Flow::call));
    let mut methods =
        |channel: &mut Channel| calls.each_mut().map(|call| method(channel, &call.next_packet()));
    assert_eq!(methods(&mut channel), ["rtp"; 3]);
    channel.compressor.set_profiles("udp".parse().unwrap());
    assert_eq!(methods(&mut channel), ["udp"; 3]);
    channel.compressor.remove(1);
    channel.compressor.set_max_cid(1);
    assert_eq!(methods(&mut channel), ["udp", "uncompressed", "uncompressed"]);
    channel.compressor.set_profiles(Profiles::NONE);
    assert_eq!(methods(&mut channel), ["uncompressed"; 3]);
}
