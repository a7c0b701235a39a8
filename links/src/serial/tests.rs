use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use slimwire_codecs::Time;
use slimwire_codecs::packet::{get_u16, ipv4, set_u16};
use slimwire_traffic::capture;
use slimwire_traffic::synthetic::{Headers, Hosts};

use super::harness::{BULK, End, PATH, POLLING, link, packets, recorded};
use super::*;
use crate::Codec;
use crate::offline::{Endpoint, Event};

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
fn small_packets_do_not_starve_bulk() {
    let (mut near, mut far) = End::pair(link(Framing::Ppp), link(Framing::Ppp));
    (0..2).for_each(|_| near.send(&udp(1, 1000)));
    (0..100).for_each(|_| near.send(&udp(2, 128)));
    near.talk_with(&mut far);
    assert_eq!(far.delivered.iter().rposition(|packet| packet.len() == 1000), Some(33));
}

#[test]
fn a_given_speed_is_kept_and_the_queue_is_short() {
    let mut end = End::new(Serial { speed: Some(100_000), ..eager(Framing::Cslip) }, 1);
    end.wait(SECOND);
    packets(1, Hosts::EXAMPLE, &BULK).iter().for_each(|packet| end.send(packet));
    let mut sent = Vec::new();
    for _ in 0..200 {
        sent.push(end.read().len());
        end.wait(SECOND / 100);
    }
    let frames: Vec<_> = (0..sent.len()).filter(|&tick| sent[tick] > 0).collect();
    assert_eq!(frames, [0, 15, 30, 45, 59, 74, 89], "each takes 0.15 s, and none waits over a second");
    assert_eq!((end.drops("queue_full"), end.drops("queue_timeout")), (28, 15));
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

#[test]
fn devices_are_paths_or_tcp_addresses() {
    for text in ["/dev/ttyUSB0", "tcp://server.example:4001", "tcp://[2001:db8::1]:23"] {
        assert_eq!(text.parse::<Device>().unwrap().to_string(), text);
    }
    for text in ["ttyUSB0", "tcp://server.example", "tcp://:1", "tcp://a:0", "udp://a:1"] {
        assert!(text.parse::<Device>().is_err(), "{text}");
    }
}

/// Checks that a real device works both ways each time that `plug_in` makes it, and is missed in between.
fn survives_unplugging<D: Read + Write>(device: Device, mut plug_in: impl FnMut() -> D) {
    let mut endpoint = Endpoint::new(Serial { device, ..link(Framing::Cslip) }, PATH, 1);
    let wake_until = |endpoint: &mut Endpoint, is_done: &dyn Fn(&Endpoint) -> bool| {
        let start = Instant::now();
        while !is_done(endpoint) {
            assert!(start.elapsed() < 60 * SECOND);
            std::thread::sleep(SECOND / 200);
            endpoint.wake(Time::from_nanos(1), &mut |_, _: Event<'_>| ());
        }
    };
    for round in 1..=2 {
        let mut far_end = plug_in();
        wake_until(&mut endpoint, &Endpoint::is_up);
        // Every byte must cross unchanged, those that a tty would act on too.
        let mut packet = [vec![0; 28], (0..0xc0).collect()].concat();
        Headers::new(Hosts::EXAMPLE, 0, 0).finish_udp(&mut packet, 9);
        let before = endpoint.totals().tx.wire_bytes;
        endpoint.send(Time::from_nanos(1), &packet, &mut |_, _: Event<'_>| ());
        let mut frame = vec![0; (endpoint.totals().tx.wire_bytes - before) as usize];
        far_end.read_exact(&mut frame).unwrap();
        assert!(frame.ends_with(&[&packet[28..], &[0xc0]].concat()));
        far_end.write_all(&frame).unwrap();
        wake_until(&mut endpoint, &|endpoint| endpoint.totals().rx.packets == round);
        drop(far_end);
        wake_until(&mut endpoint, &|endpoint| !endpoint.is_up());
    }
}

#[test]
fn a_tty_that_vanishes_is_reopened() {
    use nix::pty;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("tty");
    survives_unplugging(Device::Tty(path.clone()), || {
        let master = pty::posix_openpt(nix::fcntl::OFlag::O_RDWR | nix::fcntl::OFlag::O_CLOEXEC).unwrap();
        pty::unlockpt(&master).unwrap();
        let _ = std::fs::remove_file(&path);
        std::os::unix::fs::symlink(pty::ptsname_r(&master).unwrap(), &path).unwrap();
        master
    });
}

#[test]
fn a_terminal_server_that_hangs_up_is_called_again() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    survives_unplugging(Device::Tcp(server.local_addr().unwrap().to_string()), || server.accept().unwrap().0);
}
