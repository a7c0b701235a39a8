use std::time::Duration;

use slimwire_codecs::packet::{get_u16, ipv4, set_u16};
use slimwire_traffic::capture;
use slimwire_traffic::synthetic::{Headers, Hosts};

use super::harness::{BULK, End, POLLING, link, packets, recorded};
use super::*;
use crate::Codec;

const SECOND: Duration = Duration::from_secs(1);

fn eager(framing: Framing) -> Serial {
    Serial { detect: false, mtu: MAX_MTU, ..link(framing) }
}

/// A packet of one flow for each `port`.
fn udp(port: u16, len: usize) -> Vec<u8> {
    let mut packet = vec![0; len];
    Headers::new(Hosts::EXAMPLE, 0, 0).finish_udp(&mut packet, port);
    packet
}

#[test]
fn cslip_restores_what_linux_sent() {
    let mut end = End::new(link(Framing::Cslip), 1);
    end.write(&std::fs::read(recorded("cslip-echo/serial.bin")).unwrap());
    let wanted = capture::ip_packets(recorded("cslip-echo/ip.pcap")).unwrap();
    assert_eq!(end.delivered, wanted.into_iter().map(|(_, packet)| packet).collect::<Vec<_>>());
}

#[test]
fn cslip_compresses_once_the_peer_does() {
    let (mut server, mut client) = End::pair(link(Framing::Cslip), eager(Framing::Cslip));
    let polls = packets(1, Hosts::EXAMPLE, &POLLING);
    assert_eq!(server.carry(&mut client, &polls[..10]), polls[..10]);
    server.write(&[&[0x75][..], &[0; 40], &[0xc0]].concat());
    assert_eq!(server.carry(&mut client, &polls[10..20]), polls[10..20]);
    assert_eq!(server.sent_by(Codec::Vj), 0, "noise must not pass for a peer that compresses");
    client.carry(&mut server, &polls[..1]);
    assert_eq!(server.carry(&mut client, &polls[20..]), polls[20..]);
    assert_eq!(server.sent_by(Codec::Vj), 30);
}

#[test]
fn each_kind_of_damage_is_counted_and_the_next_frame_is_not_harmed() {
    let cases: [(_, &[u8], _); 7] = [
        (Framing::Ppp, b"hello", "bad_fcs"),
        (Framing::Ppp, b"abc", "short_frame"),
        (Framing::Ppp, b"hello\x7d", "bad_escape"),
        (Framing::Ppp, &[b'x'; 20_000], "overlong_frame"),
        (Framing::Cslip, b"E is for IPv4, more or less", "bad_checksum"),
        (Framing::Cslip, b"hello\xdb", "bad_escape"),
        (Framing::Cslip, &[b'x'; 20_000], "overlong_frame"),
    ];
    for (framing, noise, reason) in cases {
        let (mut near, mut far) = End::pair(eager(framing), eager(framing));
        far.write(noise);
        assert_eq!(near.carry(&mut far, &[udp(9, 1500)]), [udp(9, 1500)]);
        assert_eq!(far.endpoint.totals().drops, [(reason, 1)].into());
    }
}

#[test]
fn a_noisy_line_yields_no_wrong_segment() {
    let mut random = fastrand::Rng::with_seed(1);
    let polls = packets(4, Hosts::EXAMPLE, &POLLING);
    for framing in [Framing::Ppp, Framing::Cslip] {
        let (mut near, mut far) = End::pair(eager(framing), eager(framing));
        // Each round goes back to the first segments, as TCP does after a loss.
        for round in 0..50 {
            for (index, packet) in polls[..40].iter().enumerate() {
                near.send(packet);
                let mut bytes = near.read();
                if round < 49 && index == 20 {
                    // CSLIP can check only what TCP's checksum covers, which the IP-ID is not.
                    let place = bytes.len() - random.usize(2..12);
                    bytes[place] ^= 1 << random.u8(..8);
                }
                far.write(&bytes);
            }
            let delivered = std::mem::take(&mut far.delivered);
            assert_eq!(delivered, polls[..if round < 49 { 20 } else { 40 }], "{framing:?}, round {round}");
        }
    }
}

#[test]
fn interactive_packets_go_first_but_never_ahead_of_their_own_flow() {
    let (mut near, mut far) = End::pair(link(Framing::Ppp), link(Framing::Ppp));
    let (body, tail, keystroke) = (udp(1, 1000), udp(1, 40), udp(2, 40));
    [&body, &body, &body, &tail, &keystroke].into_iter().for_each(|packet| near.send(packet));
    near.talk_with(&mut far);
    assert_eq!(far.delivered, [&body, &keystroke, &body, &body, &tail].map(Vec::clone));
}

#[test]
fn a_given_speed_is_kept_and_the_queue_is_short() {
    let mut end = End::new(Serial { speed: Some(100_000), ..eager(Framing::Cslip) }, 1);
    end.wait(SECOND);
    packets(1, Hosts::EXAMPLE, &BULK).iter().for_each(|packet| end.send(packet));
    let mut sent = Vec::new();
    for _ in 0..400 {
        sent.push(end.read().len());
        end.wait(SECOND / 100);
    }
    let frames: Vec<_> = (0..sent.len()).filter(|&tick| sent[tick] > 0).collect();
    assert_eq!(frames[..7], [0, 15, 30, 45, 59, 74, 89], "each takes 0.15 s");
    assert!(frames.last() < Some(&250), "none waits for long: {frames:?}");
    assert_eq!(frames.len() as u64 + end.drops("queue_full") + end.drops("queue_timeout"), 50);
}

#[test]
fn a_packet_over_the_mtu_is_fragmented_or_reported() {
    let (mut near, mut far) = End::pair(link(Framing::Ppp), Serial { mtu: 296, ..link(Framing::Ppp) });
    let mut packet = udp(9, 600);
    assert!(near.carry(&mut far, std::slice::from_ref(&packet)).is_empty());
    assert_eq!((&near.errors[0][20..22], get_u16(&near.errors[0], 26..28)), (&[3, 4][..], 296));
    set_u16(&mut packet, ipv4::FLAGS_OFFSET, 0);
    assert_eq!(near.carry(&mut far, &[packet]).iter().map(Vec::len).collect::<Vec<_>>(), [292, 292, 56]);
}
