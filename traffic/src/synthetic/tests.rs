use std::collections::HashSet;

use slimwire_codecs::packet::checksum::Sum;
use slimwire_codecs::packet::{Flow, Ip, Rtp, Udp};

use super::*;

const INTERVAL: Duration = Duration::from_millis(10);

fn packets(seed: u64, flows: usize, hosts: Hosts, pattern: &dyn Pattern, seconds: u64) -> Vec<Timed> {
    Traffic::new(seed).add(flows, hosts, pattern).collect(Duration::from_secs(seconds))
}

fn patterns() -> Vec<Box<dyn Pattern>> {
    let tcp = |role, timestamps| Box::new(Tcp { role, timestamps, interval: INTERVAL });
    vec![
        Box::new(Voice { codec: VoiceCodec::Opus, ..Voice::default() }),
        Box::new(Imix { interval: INTERVAL }),
        Box::new(Logs { interval: INTERVAL }),
        Box::new(Sensor { interval: INTERVAL }),
        tcp(TcpRole::Text, true),
        tcp(TcpRole::Encrypted, false),
        tcp(TcpRole::Acks, true),
        tcp(TcpRole::Polling, false),
    ]
}

#[test]
fn every_pattern_makes_sound_packets_in_order_of_time() {
    for (pattern, hosts) in patterns().iter().flat_map(|p| [(p, Hosts::EXAMPLE), (p, Hosts::EXAMPLE_V6)]) {
        let packets = packets(1, 3, hosts, pattern.as_ref(), 1);
        assert!(packets.is_sorted_by_key(|(time, _)| *time));
        let mut flows = HashSet::new();
        for (_, packet) in &packets {
            let ip = Ip::new(packet).unwrap();
            let transport = ip.transport();
            let sum = Sum::pseudo_header(
                hosts.source,
                hosts.destination,
                transport.protocol,
                transport.bytes.len(),
            );
            assert!(ip.total_len() == packet.len() && packet.len() <= 1500);
            assert!(!matches!(ip, Ip::V4(header) if !header.has_exact_checksum()));
            assert_eq!(sum.bytes(transport.bytes).finish(), 0);
            flows.insert(Flow::of(ip));
        }
        assert_eq!(flows.len(), 3);
    }
}

#[test]
fn the_seed_decides_the_packets() {
    for pattern in patterns() {
        let with_seed = |seed| packets(seed, 2, Hosts::EXAMPLE, pattern.as_ref(), 1);
        assert!(with_seed(1) == with_seed(1) && with_seed(1) != with_seed(2));
    }
}

#[test]
fn a_talk_spurt_starts_with_a_marker_and_the_timestamp_spans_the_silence() {
    let packets = packets(1, 1, Hosts::EXAMPLE, &Voice { talk_spurts: true, ..Voice::default() }, 600);
    let rtp =
        |packet| Rtp::new(Udp::new(Ip::new(packet).unwrap().transport().bytes).unwrap().payload()).unwrap();
    for [(before, first), (after, second)] in packets.array_windows() {
        let (millis, first, second) = (after.since(*before).as_millis() as u32, rtp(first), rtp(second));
        assert_eq!(second.sequence(), first.sequence().wrapping_add(1));
        assert_eq!(second.timestamp(), first.timestamp().wrapping_add(8 * millis));
        assert_eq!(second.marker(), millis > 20);
    }
    let talking = packets.len() as f64 / (600.0 * 50.0);
    assert!((0.33..0.47).contains(&talking), "{talking}");
}

#[test]
fn calls_come_and_go() {
    let voice = Voice { mean_call: Some(Duration::from_secs(2)), ..Voice::default() };
    let packets = packets(1, 10, Hosts::EXAMPLE, &voice, 20);
    let flows: HashSet<_> = packets.iter().map(|(_, packet)| Flow::of(Ip::new(packet).unwrap())).collect();
    assert!((80..140).contains(&flows.len()), "{}", flows.len());
}

#[test]
fn a_replay_keeps_its_pace_and_may_repeat() {
    let recorded =
        [(5, 1), (305, 2)].map(|(millis, byte)| (Time::ZERO + Duration::from_millis(millis), vec![byte]));
    let played = |recorded: &[Timed], repeats| {
        let packets = packets(1, 1, Hosts::EXAMPLE, &Replay { packets: recorded.into(), repeats }, 1);
        packets.iter().map(|(time, packet)| (time.as_nanos() / 1_000_000, packet[0])).collect::<Vec<_>>()
    };
    assert_eq!(played(&recorded, false), [(0, 1), (300, 2)]);
    assert_eq!(played(&recorded, true)[..4], [(0, 1), (300, 2), (320, 1), (620, 2)]);
    assert_eq!(played(&[], true), []);
}
