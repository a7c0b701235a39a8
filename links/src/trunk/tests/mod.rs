//! Two ends of a trunk, in virtual time.

mod batches;
mod bytes;
mod history;
mod impairments;
mod keys;
mod nat;
mod paths;
mod simulator;
mod tunnels;

use std::time::Duration;

use slimwire_codecs::packet::{Ip, ipv4};
use slimwire_codecs::{Time, rohc};
use slimwire_traffic::synthetic::{Hosts, Imix, Logs, Tcp, TcpRole, Traffic, Voice};

use super::v1::frame::{self, protocol};
use super::*;
use crate::offline::{Endpoint, Event};
use crate::{Codec, Direction};
use crate::{Datagram, Envelope, Path};
use simulator::{ADDRESSES, Impairments, Simulator};

const SECOND: Duration = Duration::from_secs(1);
/// One way.
const SATELLITE: Duration = Duration::from_millis(300);
const FRAMINGS: [Framing; 2] = [Framing::V1, Framing::V2];

fn traffic(flows: usize, pattern: &dyn slimwire_traffic::synthetic::Pattern) -> Traffic {
    let mut traffic = Traffic::new(1);
    traffic.add(flows, Hosts::EXAMPLE, pattern);
    traffic
}

fn without_rohc_tcp() -> Profile {
    Profile {
        rohc: rohc::Profiles::ALL.iter().filter(|profile| profile.name() != "tcp").collect(),
        ..Profile::default()
    }
}

fn framing_1(settings: &mut Settings) {
    settings.framing = Some(Framing::V1);
}

fn one_way(configure: impl FnOnce(&mut Settings), mtu: usize) -> Endpoint {
    let mut settings = Settings { one_way: true, ..Settings::new(ADDRESSES[1]) };
    configure(&mut settings);
    Endpoint::new(Trunk::new(settings), Path { source: ADDRESSES[0], mtu }, 1)
}

/// The frames that carry `packets`.
fn bundles(configure: impl FnOnce(&mut Settings), mtu: usize, packets: &[(Time, Vec<u8>)]) -> Vec<Vec<u8>> {
    let (mut sender, mut frames) = (one_way(configure, mtu), Vec::new());
    let mut sink = |_, event: Event<'_>| {
        if let Event::Transmitted(frame) = event {
            frames.push(frame.to_vec());
        }
    };
    packets.iter().for_each(|(time, packet)| sender.send(*time, packet, &mut sink));
    sender.close(Time::NEVER, &mut sink);
    frames
}

/// Gives a receiver these frames, and closes it.
fn restore<'a>(receiver: &mut Endpoint, frames: impl IntoIterator<Item = &'a Vec<u8>>) -> Vec<Vec<u8>> {
    let mut packets = Vec::new();
    let mut sink = |_, event: Event<'_>| {
        if let Event::Delivered(packet) = event {
            packets.push(packet.to_vec());
        }
    };
    frames.into_iter().for_each(|frame| receiver.receive(Time::ZERO, frame, &mut sink));
    receiver.close(Time::ZERO, &mut sink);
    packets
}

/// A frame with this hexadecimal L2TP message, and its CRC.
fn frame_of(hex: &str) -> Vec<u8> {
    let digits: Vec<_> = hex.chars().filter_map(|digit| digit.to_digit(16)).collect();
    let mut buffer = vec![0; Envelope::HEADROOM];
    buffer.extend(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8));
    buffer.extend(crc32c::crc32c(&buffer[Envelope::HEADROOM..]).to_be_bytes());
    let [source, destination] = ADDRESSES.map(|address| (address, DEFAULT_PORT).into());
    Envelope { source, destination, traffic_class: 0, id: 0, checksum: false }.seal(&mut buffer).to_vec()
}

#[test]
fn on_framing_1_the_steady_header_is_three_bytes_with_a_udp_checksum_and_one_without() {
    for (hosts, udp_checksum, header_len) in
        [(Hosts::EXAMPLE, true, 3), (Hosts::EXAMPLE, false, 1), (Hosts::EXAMPLE_V6, true, 3)]
    {
        let packets =
            Traffic::new(1).add(1, hosts, &Voice { udp_checksum, ..Voice::default() }).collect(2 * SECOND);
        for frame in &bundles(framing_1, 1500, &packets)[20..] {
            let (_, mut subframes) =
                frame::open(Datagram::open(Ip::new(frame).unwrap()).unwrap().payload).unwrap();
            let (protocol, content) = subframes.next().unwrap().unwrap();
            assert_eq!((protocol, content.len()), (protocol::ROHC_LARGE_CIDS, 1 + header_len + 20));
        }
    }
}

/// The example of `docs/trunk-framing-1.md`, and a keepalive. Every later release must go on reading them.
#[test]
fn version_1_of_the_framing_is_read() {
    let packet = "45000014 00010000 403b f619 c000020a c000028a";
    let plain = frame_of(&format!("0802 1234 0001 0007 0000 59  95 21 {packet}  85 e1"));
    assert!(plain.ends_with(&0x217e_bb90_u32.to_be_bytes()));
    assert_eq!(restore(&mut one_way(|_| {}, 1500), [&plain]), [&plain[28 + 13..][..20]]);

    let mut end =
        Endpoint::new(Trunk::new(Settings::new(ADDRESSES[0])), Path { source: ADDRESSES[1], mtu: 1500 }, 1);
    let mut replies = Vec::new();
    let mut sink = |_, event: Event<'_>| replies.push(format!("{event:02x?}"));
    // From a later version, with a field that we do not know.
    let keepalive = "0802 1234 ffff 0000 0000 59  9b e3 02 01 abcd1234 00000000 003f 3fff 02 03 00 00000000 00000000 77  85 e1";
    end.receive(Time::ZERO + SECOND, &frame_of(keepalive), &mut sink);
    end.advance(Time::ZERO + SECOND + SECOND / 10, &mut sink);
    assert!(replies.last().unwrap().contains("ab, cd, 12, 34"), "{replies:?}");
}

#[test]
fn packets_of_any_size_cross_any_path() {
    let mut random = fastrand::Rng::with_seed(1);
    for (framing, mtu) in
        FRAMINGS.into_iter().flat_map(|framing| [576, 1280, 1500, 9000].map(|mtu| (framing, mtu)))
    {
        let lens = (0..3000)
            .step_by(7)
            .chain([0, 16_383, 16_384, 65_535, 65_575])
            .chain(std::iter::repeat_n(1, 1000));
        let packets: Vec<_> = lens
            .map(|len| (Time::ZERO, std::iter::repeat_with(|| random.u8(..)).take(len).collect()))
            .collect();
        let frames = bundles(|settings| settings.framing = Some(framing), mtu, &packets);
        assert!(frames.iter().all(|frame| frame.len() <= mtu));
        let (mut restored, mut sent) = (
            restore(&mut one_way(|_| {}, mtu), &frames),
            Vec::from_iter(packets.into_iter().map(|(_, it)| it)),
        );
        // A few look like voice, and take the other lane.
        restored.sort();
        sent.sort();
        assert!(restored == sent);
    }
}

#[test]
fn in_any_order_of_bundles_a_split_packet_is_restored_or_counted_once() {
    let mut random = fastrand::Rng::with_seed(1);
    let packets: Vec<_> = (0..20)
        .map(|_| {
            (
                Time::ZERO,
                [0x45, 0].into_iter().chain((0..random.usize(1400..4000)).map(|_| random.u8(..))).collect(),
            )
        })
        .collect();
    let mut frames = bundles(|_| {}, 1500, &packets);
    for _ in 0..10 {
        random.shuffle(&mut frames[1..]);
        assert!(
            restore(&mut one_way(|_| {}, 1500), &frames).iter().eq(packets.iter().map(|(_, packet)| packet))
        );
    }
    // Framing 1 cannot join pieces that come out of order.
    let (mut frames, mut all_lost) = (bundles(framing_1, 1500, &packets), 0);
    for _ in 0..30 {
        let at = random.usize(1..frames.len() - 1);
        frames.swap(at, at + 1);
        let mut receiver = one_way(|_| {}, 1500);
        let restored = restore(&mut receiver, &frames).len() as u64;
        let lost = receiver.totals().drops.values().sum::<u64>();
        assert_eq!(restored + lost, 20);
        all_lost += lost;
    }
    assert!(all_lost > 0);
}

#[test]
fn a_bundle_of_very_compressible_packets_is_restored_whole() {
    let mut packet = vec![0; 30_000];
    packet[ipv4::VERSION_IHL] = ipv4::NO_OPTIONS;
    for framing in FRAMINGS {
        let frames = bundles(
            |settings| settings.framing = Some(framing),
            1500,
            &vec![(Time::ZERO, packet.clone()); 40],
        );
        assert!(frames.len() < 20);
        assert!(restore(&mut one_way(|_| {}, 1500), &frames) == vec![packet.clone(); 40]);
    }
}

#[test]
fn no_flipped_bit_goes_unnoticed() {
    // One call makes short frames on framing 2, and three make long ones.
    for (framing, calls) in [(Framing::V1, 3), (Framing::V2, 3), (Framing::V2, 1)] {
        let packets = traffic(calls, &Voice::default()).collect(SECOND / 5);
        let configure = |settings: &mut Settings| {
            (settings.framing, settings.profile.hold) = (Some(framing), crate::Hold::Fixed(SECOND / 51));
        };
        let mut frames = bundles(configure, 1500, &packets);
        let last = frames.len() - 1;
        let intact = restore(&mut one_way(|_| {}, 1500), &frames[..last]);
        for bit in 8 * 28..8 * frames[last].len() {
            frames[last][bit / 8] ^= 1 << (bit % 8);
            let mut receiver = one_way(|_| {}, 1500);
            assert_eq!(restore(&mut receiver, &frames), intact);
            assert_eq!(receiver.totals().drops.values().sum::<u64>(), 1);
            frames[last][bit / 8] ^= 1 << (bit % 8);
        }
    }
}

#[test]
fn a_bundle_leaves_when_its_oldest_packet_has_waited_for_hold() {
    let (mut sender, mut times) = (one_way(|_| {}, 1500), Vec::new());
    let mut sink = |time: Time, _: Event<'_>| times.push(time.as_nanos() / 1000);
    for micros in [1000, 2500, 3100] {
        sender.send(Time::from_nanos(micros * 1000), &[0x45; 60], &mut sink);
    }
    sender.advance(Time::ZERO + SECOND, &mut sink);
    assert_eq!(times, [3000, 5100]);
}

#[test]
fn each_codec_takes_its_own_traffic() {
    let text = Tcp { role: TcpRole::Text, timestamps: false, interval: SECOND / 50 };
    let logs = Logs { interval: SECOND / 50 };
    for (mut traffic, codecs) in [
        (traffic(5, &Voice::default()), &[Codec::Rohc][..]),
        (traffic(5, &text), &[Codec::Vj, Codec::Ipcomp]),
        (traffic(5, &logs), &[Codec::Rohc, Codec::Ipcomp]),
    ] {
        let mut simulator =
            Simulator::new(1, Duration::ZERO, None, |_, settings| settings.profile = without_rohc_tcp());
        let outcome = simulator.run(&mut traffic, 2 * SECOND);
        assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent));
        let totals = simulator.ends[1].totals();
        for &codec in codecs {
            let traffic = totals.codecs[&(codec, Direction::Rx)].traffic;
            assert!(
                traffic.packets > outcome.sent / 2 && traffic.wire_bytes < traffic.plain_bytes,
                "{codec:?}"
            );
        }
    }
}

#[test]
fn only_the_lanes_that_both_ends_have_are_used() {
    let mut simulator = Simulator::new(1, Duration::ZERO, None, |end, settings| settings.lanes = [8, 3][end]);
    let mut traffic = traffic(50, &Imix { interval: SECOND / 10 });
    traffic.add(10, Hosts::EXAMPLE, &Voice { expedited: true, ..Voice::default() });
    let outcome = simulator.run(&mut traffic, SECOND);
    assert_eq!(outcome.delivered, outcome.sent);
    let carried = |lane| simulator.ends[0].counters(lane).codec_traffic(Codec::Rohc, Direction::Tx).packets;
    assert_eq!((0..8).filter(|&lane| carried(lane) > 0).collect::<Vec<_>>(), [0, 1, 2]);
}

#[test]
fn on_framing_1_a_silent_peer_is_given_up_within_four_seconds_and_found_again_within_two() {
    let idle = &mut Traffic::new(1);
    let mut simulator =
        Simulator::impaired(1, Impairments { delay: SECOND * 3 / 10, ..Impairments::default() }, framing_1);
    let before = simulator.ends[0].totals().tx.wire_bytes;
    simulator.run(idle, 100 * SECOND);
    let totals = simulator.ends[0].totals();
    assert_eq!(totals.gauges["rtt_micros"], 600_000);
    assert_eq!((totals.tx.wire_bytes - before) / 100, 72);

    simulator.impairments[1].loss = 1.0;
    simulator.run_exactly(idle, SECOND * 41 / 10);
    assert!(!simulator.ends[0].is_up());
    // The other end still hears, but is no longer answered.
    simulator.run_exactly(idle, 5 * SECOND);
    assert!(!simulator.ends[1].is_up());

    simulator.impairments[1].loss = 0.0;
    simulator.restart(1);
    simulator.run_exactly(idle, SECOND * 11 / 10);
    assert!(simulator.ends.iter().all(Endpoint::is_up));
}

#[test]
fn a_change_of_profile_at_one_end_loses_nothing() {
    let mut simulator =
        Simulator::impaired(1, Impairments { delay: SECOND / 10, ..Impairments::default() }, |_| {});
    let mut traffic = traffic(20, &Voice::default());
    traffic.add(5, Hosts::EXAMPLE, &Tcp { role: TcpRole::Polling, timestamps: false, interval: SECOND / 50 });
    let nothing = Profile { rohc: rohc::Profiles::NONE, vj: false, ipcomp: false, ..Profile::default() };
    let few = Profile { max_contexts: 3, ..Profile::default() };
    for profile in
        [Profile::default(), nothing, without_rohc_tcp(), few, Profile::default(), without_rohc_tcp()]
    {
        let trunk = Trunk::new(Settings { profile, ..Settings::new(ADDRESSES[1]) });
        assert!(
            simulator.ends[0]
                .reconfigure(simulator.now, &trunk, &mut |_, _: Event<'_>| panic!("it sent something"))
        );
        simulator.run_exactly(&mut traffic, SECOND);
    }
    let outcome = simulator.run(&mut traffic, SECOND);
    assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent));
}
