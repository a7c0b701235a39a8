//! Seeded properties of whole channels.

use std::time::Duration;

use fastrand::Rng;
use slimwire_traffic::synthetic::VoiceCodec::{G711, G729, Opus};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice, fill_transport_checksum};

use super::Channel;
use super::flows::{Flow, Ids};
use crate::Time;
use crate::packet::{ipv4, protocol, set_u16};
use crate::rohc::{Config, ReorderRatio};

pub(super) fn any_config(random: &mut Rng) -> Config {
    Config {
        large_cids: random.bool(),
        reorder_ratio: ReorderRatio::from_bits(random.u8(..)),
        repetitions: random.choice([1, 2, 3, 3, 3, 4, 7, 16]).unwrap(),
        guarded: random.bool(),
        seed: random.u64(..),
        omit_checksums: random.bool(),
        ..Config::default()
    }
}

/// How many seeds a property tries. `SLIMWIRE_SEEDS` asks for a longer run.
pub(super) fn seeds(default: u64) -> std::ops::Range<u64> {
    0..std::env::var("SLIMWIRE_SEEDS").map_or(default, |count| count.parse().unwrap())
}

#[test]
fn losing_fewer_frames_than_the_repetitions_loses_nothing_else() {
    for seed in seeds(600) {
        let random = &mut Rng::with_seed(seed);
        let config = Config { guarded: false, ..any_config(random) };
        let mut channel = Channel::new(&config);
        let mut flow = Flow::any(1, random);
        let (most_per_frame, calm) =
            (random.choice([1, 1, 3, 40, 150]).unwrap(), random.choice([2, 10, 60]).unwrap());
        // A flow that changes profile is another flow to the compressor, so losses are counted by context.
        let mut lost_in_a_row = std::collections::HashMap::new();
        for frame in 0..30 + 300 / most_per_frame {
            channel.wait(random.u64(..40));
            channel.compressor.start_frame();
            let packets: Vec<_> = (0..random.usize(1..=most_per_frame))
                .map(|_| {
                    if random.u8(..calm) == 0 {
                        flow.change_anything();
                    }
                    let packet = flow.next_packet();
                    (channel.compress(&packet), channel.compressor.last_cid(), packet)
                })
                .collect();
            let cids: std::collections::HashSet<u16> = packets.iter().map(|&(_, cid, _)| cid).collect();
            let is_lost = random.u8(..4) > 0
                && cids.iter().all(|cid| lost_in_a_row.get(cid).unwrap_or(&0) + 1 < config.repetitions);
            for cid in cids {
                let count = lost_in_a_row.entry(cid).or_insert(0);
                *count = if is_lost { *count + 1 } else { 0 };
            }
            for (rohc, _, packet) in packets.iter().filter(|_| !is_lost) {
                assert_eq!(
                    channel.decompress(rohc).as_ref(),
                    Ok(packet),
                    "seed {seed}, frame {frame}: {rohc:02x?}"
                );
            }
        }
    }
}

#[test]
fn late_packets_are_restored_across_changes() {
    for seed in seeds(300) {
        let random = &mut Rng::with_seed(seed);
        let depth = random.usize(1..=3);
        let reorder_ratio = ReorderRatio::from_bits(random.u8(1..4));
        // A packet may follow one that was sent twice the depth before it, and one more may be lost.
        let config =
            Config { reorder_ratio, repetitions: 2 * depth as u8 + 2, guarded: true, ..any_config(random) };
        let mut channel = Channel::new(&config);
        let mut flow = Flow::any(1, random);
        for _ in 0..20 {
            channel.cross(&flow.next_packet());
        }
        for block in 0..100 {
            let mut packets: Vec<_> = (0..=depth)
                .map(|_| {
                    if random.u8(..5) == 0 {
                        flow.change_a_field();
                    }
                    let packet = flow.next_packet();
                    (channel.compress(&packet), packet)
                })
                .collect();
            random.shuffle(&mut packets);
            packets.truncate(depth + usize::from(block % 3 > 0));
            for (rohc, packet) in packets {
                assert_eq!(channel.decompress(&rohc), Ok(packet), "seed {seed}, block {block}: {rohc:02x?}");
            }
        }
    }
}

#[test]
fn the_fast_paths_do_what_the_general_code_does() {
    let mut predicted_flows = 0;
    for seed in seeds(400) {
        let random = &mut Rng::with_seed(seed);
        let config = Config { uncompressed_fallback: random.bool(), ..any_config(random) };
        let (mut fast, mut general) = (Channel::new(&config), Channel::new(&config));
        let plain_udp = |flow: &Flow| flow.layers.len() == 1 && flow.protocol == protocol::UDP;
        let mut flows: Vec<_> = (0..).map(|host| Flow::any(host, random)).filter(plain_udp).take(2).collect();
        let (has_frames, loss) = (random.bool(), random.choice([0, 0, 5, 100]).unwrap());
        let mut now = Time::ZERO;
        for number in 0..600 {
            now = now + Duration::from_millis(if random.u8(..100) == 0 { random.u64(..3000) } else { 10 });
            if has_frames && random.u8(..4) == 0 {
                fast.compressor.start_frame();
                general.compressor.start_frame();
            }
            if random.u8(..200) == 0 {
                let (repetitions, omits) = (random.u8(1..6), config.omit_checksums && random.bool());
                for compressor in [&mut fast.compressor, &mut general.compressor] {
                    compressor.set_repetitions(repetitions);
                    compressor.set_omit_checksums(omits);
                }
            }
            let flow = &mut flows[number % 2];
            if random.u8(..25) == 0 {
                flow.change_anything();
            }
            let mut packet = flow.next_packet();
            if flow.rtp.is_none() {
                // Some payloads start like RTP.
                let payload = packet.len() - flow.payload_len;
                random.fill(&mut packet[payload..]);
                if flow.has_checksum {
                    fill_transport_checksum(&mut packet);
                }
            }
            if random.u8(..50) == 0 {
                *random.choice(&mut packet).unwrap() ^= 1 << random.u8(..8);
            }

            let (mut one, mut other) = ([0; 256], [0; 256]);
            let sent = fast.compressor.compress(now, &packet, &mut one).map(|len| &one[..len]);
            let expected = general.compressor.compress_in_general(now, &packet, &mut other);
            assert_eq!(sent, expected.map(|len| &other[..len]), "seed {seed}, packet {number}");
            if number % 100 == 99 {
                let state = format!("{:?}", fast.compressor);
                predicted_flows += u32::from(state.contains("PackedWindow"));
                assert_eq!(state, format!("{:?}", general.compressor), "seed {seed}");
            }
            let Some(rohc) = sent.ok().filter(|_| random.u8(..) >= loss) else { continue };

            let (mut one, mut other) = ([0; 256], [0; 256]);
            let restored = fast.decompressor.decompress(now, rohc, &mut one);
            assert_eq!(restored, general.decompressor.receive(now, rohc, false, &mut other), "seed {seed}");
            let len = restored.map_or(0, |restored| restored.len);
            assert_eq!(one[..len], other[..len], "seed {seed}, packet {number}");
        }
        fast.decompressor.clear_stale_fields();
        general.decompressor.clear_stale_fields();
        // Nothing is left different that could tell later.
        assert_eq!(format!("{:?}", fast.decompressor), format!("{:?}", general.decompressor), "seed {seed}");
    }
    assert!(predicted_flows > 20, "only {predicted_flows} flows were seen to be predicted");
}

#[test]
fn talk_spurts_take_the_fast_paths_to_the_same_result() {
    for seed in seeds(48) {
        let random = &mut Rng::with_seed(seed);
        let config = Config { repetitions: random.u8(1..=4), ..any_config(random) };
        let (mut fast, mut general) = (Channel::new(&config), Channel::new(&config));
        let (codec, udp_checksum) = (random.choice([G729, G711, Opus]).unwrap(), random.u8(..4) > 0);
        let voice = Voice { codec, udp_checksum, talk_spurts: true, ..Voice::default() };
        let (mut id, longest_id_step) = (random.u16(0xff00..), random.choice([1, 5, 14]).unwrap());
        for (now, mut packet) in
            Traffic::new(seed).add(1, Hosts::EXAMPLE, &voice).collect(Duration::from_secs(30))
        {
            // The traffic crate has its own copy of this crate, and so of `Time`.
            let now = Time::from_nanos(now.as_nanos());
            id = id.wrapping_add(random.u16(1..=longest_id_step));
            set_u16(&mut packet, ipv4::ID, id);
            ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
            (fast.now, general.now) = (now, now);
            let (mut rohc, mut restored) = ([0; 256], [0; 256]);
            let len = general.compressor.compress_in_general(now, &packet, &mut rohc).unwrap();
            assert_eq!(fast.cross(&packet), rohc[..len], "seed {seed}");
            general.decompressor.receive(now, &rohc[..len], false, &mut restored).unwrap();
        }
        let [fast, general] = [fast, general].map(|mut channel| {
            channel.decompressor.clear_stale_fields();
            format!("{:?} {:?}", channel.compressor, channel.decompressor)
        });
        assert_eq!(fast, general, "seed {seed}");
    }
}

#[test]
fn a_predicted_call_goes_as_the_general_code_would_send_it_whatever_byte_changes() {
    for (ids, omit_checksums) in [Ids::Counting, Ids::Jittering, Ids::Zero, Ids::Constant]
        .into_iter()
        .flat_map(|ids| [(ids, false), (ids, true)])
    {
        let config = Config { omit_checksums, large_cids: omit_checksums, ..Config::default() };
        for (place, bit) in (0..44).flat_map(|place| [0x01, 0x10, 0x80].map(|bit| (place, bit))) {
            let (mut fast, mut general, mut call) =
                (Channel::new(&config), Channel::new(&config), Flow::call(1));
            call.ip().ids = ids;
            for number in 0..30 {
                let mut packet = call.next_packet();
                if number == 20 {
                    packet[place] ^= bit;
                    if !ipv4::CHECKSUM.contains(&place) {
                        ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
                    }
                }
                let mut expected = [0; 128];
                let len = general.compressor.compress_in_general(Time::ZERO, &packet, &mut expected).unwrap();
                assert_eq!(fast.cross(&packet), expected[..len], "{ids:?}, byte {place}, packet {number}");
            }
        }
    }
}

#[test]
fn many_flows_share_a_channel_however_they_pause() {
    for seed in seeds(40) {
        let random = &mut Rng::with_seed(seed);
        let mut channel =
            Channel::new(&Config { max_cid: random.choice([0, 1, 15, 300]).unwrap(), ..any_config(random) });
        let mut flows: Vec<_> =
            (0..random.choice([3, 20, 200]).unwrap()).map(|host| Flow::any(host, random)).collect();
        for _ in 0..2000 {
            channel.wait(if random.u16(..300) == 0 { random.u64(..90_000) } else { random.u64(..3) });
            let flow = random.choice(&mut flows).unwrap();
            if random.u8(..10) == 0 {
                flow.change_anything();
            }
            channel.cross(&flow.next_packet());
            if random.u8(..50) == 0 {
                channel.compressor.expire(channel.now);
                channel.decompressor.expire(channel.now);
            }
        }
    }
}

#[test]
fn damaged_packets_cross_unchanged() {
    for seed in seeds(300) {
        let random = &mut Rng::with_seed(seed);
        let mut channel = Channel::new(&any_config(random));
        let mut flow = Flow::any(1, random);
        for _ in 0..150 {
            let mut packet = flow.next_packet();
            let place = random.usize(..packet.len());
            match random.u8(..8) {
                0 => packet.truncate(place + 1),
                1 => packet.push(0),
                2 => packet[place] = random.u8(..),
                3 => packet[place] ^= 1 << random.u8(..8),
                _ => {}
            }
            channel.cross(&packet);
        }
    }
}

#[test]
fn a_damaged_channel_never_panics_and_recovers() {
    for seed in seeds(300) {
        let random = &mut Rng::with_seed(seed);
        let mut channel = Channel::new(&any_config(random));
        let mut flow = Flow::any(1, random);
        for _ in 0..200 {
            flow.change_anything();
            let mut rohc = channel.compress(&flow.next_packet());
            let place = random.usize(..rohc.len()) >> random.u8(..4);
            match random.u8(..6) {
                0 => rohc.truncate(place),
                1 => rohc[place] = random.u8(..),
                2 => rohc[place] = random.u8(0xe0..),
                _ => {}
            }
            let mut short = vec![0; random.usize(..80)];
            _ = channel.decompressor.decompress_late(channel.now, &rohc, &mut short);
            _ = channel.decompress(&rohc);
            _ = channel.compressor.feedback(channel.now, &rohc);
        }
        channel.compressor.reset();
        for _ in 0..20 {
            channel.cross(&flow.next_packet());
        }
    }
}

#[test]
fn a_long_jump_of_an_esp_sequence_number_is_not_taken_for_a_late_packet() {
    let mut channel =
        Channel::new(&Config { reorder_ratio: ReorderRatio::ThreeQuarters, ..Config::default() });
    let (mut flow, mut random) = (Flow::of(protocol::ESP, 1), Rng::with_seed(1));
    // An old reference would give an old field, which the CRC misses once in 128 times.
    for _ in 0..100_000 {
        if random.u8(..4) == 0 {
            flow.change_a_field();
        }
        flow.sequence = flow.sequence.wrapping_add(random.u32(..1 << 20));
        channel.cross(&flow.next_packet());
    }
}
