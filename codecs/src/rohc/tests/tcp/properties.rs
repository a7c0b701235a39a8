//! Seeded properties of whole channels.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use fastrand::Rng;

use super::{Channel, Connection, answer};
use crate::Time;
use crate::packet::{ipv4, tcp};
use crate::rohc::tests::round_trips::{any_config, seeds};
use crate::rohc::{Config, Error, MAX_HEADER_LEN};

/// Compresses a frame of packets. Most are sure to fit it.
fn frame(
    channel: &mut Channel,
    connection: &mut Connection,
    len: usize,
    calm: u8,
    random: &mut Rng,
) -> Vec<Sent> {
    channel.compressor.start_frame();
    let mut send = || {
        if random.u8(..calm) == 0 {
            connection.change_anything(random);
        }
        channel.compressor.set_frame_room(if random.u8(..8) == 0 { 0 } else { 9000 });
        let packet = connection.next_packet();
        Sent { rohc: channel.compress(&packet), cid: channel.compressor.last_cid(), packet }
    };
    (0..len).map(|_| send()).collect()
}

struct Sent {
    packet: Vec<u8>,
    rohc: Vec<u8>,
    cid: u16,
}

#[test]
fn losing_fewer_frames_than_the_repetitions_loses_nothing_else() {
    for seed in seeds(600) {
        let random = &mut Rng::with_seed(seed);
        let config = Config { guarded: false, ..any_config(random) };
        let (mut channel, mut connection) = (Channel::new(&config), Connection::any(1, random));
        let (most_per_frame, calm) =
            (random.choice([1, 1, 3, 40, 150]).unwrap(), random.choice([2, 10, 60]).unwrap());
        // Malformed options go in another context, so losses are counted by context.
        let mut lost_in_a_row = HashMap::new();
        for number in 0..30 + 300 / most_per_frame {
            channel.wait(random.u64(..200));
            let sent = frame(&mut channel, &mut connection, random.usize(1..=most_per_frame), calm, random);
            let cids: HashSet<u16> = sent.iter().map(|sent| sent.cid).collect();
            let is_lost = random.u8(..4) > 0
                && cids.iter().all(|cid| lost_in_a_row.get(cid).unwrap_or(&0) + 1 < config.repetitions);
            for cid in cids {
                let count = lost_in_a_row.entry(cid).or_insert(0);
                *count = if is_lost { *count + 1 } else { 0 };
            }
            for Sent { rohc, packet, .. } in sent.iter().filter(|_| !is_lost) {
                assert_eq!(
                    channel.decompress(rohc).as_ref(),
                    Ok(packet),
                    "seed {seed}, frame {number}: {rohc:02x?}"
                );
            }
            if random.u8(..4) == 0 {
                answer(&mut channel);
            }
        }
    }
}

#[test]
fn the_fast_paths_do_what_the_general_code_does() {
    let mut steady_packets = 0;
    for seed in seeds(200) {
        let random = &mut Rng::with_seed(seed);
        let config = any_config(random);
        let (mut fast, mut general) = (Channel::new(&config), Channel::new(&config));
        let mut connection = Connection::any(1, random);
        while connection.network.layers.len() > 1 {
            connection = Connection::any(1, random);
        }
        connection.segments.payload_len = random.choice([0, 100]).unwrap();
        let (has_frames, loss, mut now) = (random.bool(), random.choice([0, 0, 5]).unwrap(), Time::ZERO);
        for number in 0..400 {
            now = now + Duration::from_millis(if random.u8(..50) == 0 { 300 } else { 5 });
            let (opens_frame, room) = (has_frames && random.bool(), random.choice([0, 9000, 9000]).unwrap());
            for compressor in [&mut fast.compressor, &mut general.compressor] {
                compressor.set_frame_room(room);
                if opens_frame {
                    compressor.start_frame();
                }
            }
            match random.u8(..40) {
                0 => connection.change_anything(random),
                1..8 => connection.segments.change_as_usual(),
                _ => {}
            }
            let mut packet = connection.next_packet();
            if random.u8(..60) == 0 {
                let place = random.usize(..packet.len().min(90));
                packet[place] ^= 1 << random.u8(..8);
                if packet[0] == ipv4::NO_OPTIONS && random.bool() {
                    ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
                }
            }

            let (mut one, mut other) = ([0; 512], [0; 512]);
            let sent = fast.compressor.compress(now, &packet, &mut one).map(|len| &one[..len]);
            let expected = general.compressor.compress_in_general(now, &packet, &mut other);
            assert_eq!(sent, expected.map(|len| &other[..len]), "seed {seed}, packet {number}");
            let Some(rohc) = sent.ok().filter(|_| random.u8(..) >= loss) else { continue };
            steady_packets += usize::from(rohc.len() < packet.len() - 30);

            let (mut one, mut other) = ([0; 512], [0; 512]);
            let restored = fast.decompressor.decompress(now, rohc, &mut one);
            assert_eq!(restored, general.decompressor.receive(now, rohc, false, &mut other), "seed {seed}");
            let len = restored.map_or(0, |restored| restored.len);
            assert_eq!(one[..len], other[..len], "seed {seed}, packet {number}");
        }
        let [fast, general] = [fast, general].map(|mut channel| {
            channel.decompressor.clear_stale_fields();
            format!("{:?} {:?}", channel.compressor, channel.decompressor)
        });
        assert_eq!(fast, general, "seed {seed}");
    }
    assert!(steady_packets > 30_000, "only {steady_packets} packets had short headers");
}

#[test]
fn a_frame_that_was_overtaken_is_restored_and_changes_nothing() {
    for seed in seeds(200) {
        let random = &mut Rng::with_seed(seed);
        let mut channel = Channel::new(&Config { guarded: false, ..Config::default() });
        let mut connection = Connection::acks(1);
        connection.cross(&mut channel, 3);
        for _ in 0..20 {
            let [late, overtaking] = [1, 0].map(|least| {
                connection.segments.change_as_usual();
                channel.compressor.start_frame();
                channel.compressor.set_frame_room(9000);
                let packets: Vec<_> =
                    (0..least + random.usize(..4).pow(3)).map(|_| connection.next_packet()).collect();
                packets.into_iter().map(|packet| (channel.compress(&packet), packet)).collect::<Vec<_>>()
            });
            for (rohc, packet) in overtaking {
                assert_eq!(channel.decompress(&rohc), Ok(packet), "seed {seed}");
            }
            for (rohc, packet) in late {
                let mut out = [0; MAX_HEADER_LEN];
                let restored = channel.decompressor.decompress_late(channel.now, &rohc, &mut out);
                assert_eq!(restored.map(|restored| &out[..restored.len]), Ok(&packet[..]), "seed {seed}");
            }
            channel.compressor.start_frame();
            connection.cross(&mut channel, 1);
        }
    }
}

#[test]
fn connections_that_come_and_go_share_a_channel() {
    for seed in seeds(60) {
        let random = &mut Rng::with_seed(seed);
        let mut channel =
            Channel::new(&Config { max_cid: random.choice([1, 15, 300]).unwrap(), ..any_config(random) });
        let mut connections: Vec<_> = (0..8).map(Connection::acks).collect();
        for port in 0..1500 {
            channel.wait(if random.u16(..300) == 0 { random.u64(..90_000) } else { random.u64(..100) });
            let connection = random.choice(&mut connections).unwrap();
            match random.u8(..20) {
                0 => *connection = Connection::any(port, random),
                1 => connection.port = port * 43,
                2..5 => connection.change_anything(random),
                5 => {
                    answer(&mut channel);
                    channel.compressor.expire(channel.now);
                    channel.decompressor.expire(channel.now);
                }
                _ => {}
            }
            let packet = connection.next_packet();
            let rohc = channel.compress(&packet);
            assert_eq!(channel.decompress(&rohc), Ok(packet), "seed {seed}, packet {port}: {rohc:02x?}");
        }
    }
}

#[test]
fn malformed_options_cross_unchanged() {
    for seed in seeds(200) {
        let random = &mut Rng::with_seed(seed);
        let (mut channel, mut connection) = (Channel::new(&any_config(random)), Connection::any(1, random));
        connection.segments.timestamps.take_if(|_| random.bool());
        for _ in 0..100 {
            let len = random.usize(..=40);
            connection.segments.options = (0..len).map(|_| random.u8(..11) >> random.u8(..3)).collect();
            connection.cross(&mut channel, 2);
        }
    }
}

#[test]
fn a_damaged_channel_never_panics_and_feedback_repairs_it() {
    for seed in seeds(300) {
        let random = &mut Rng::with_seed(seed);
        let mut channel = Channel::new(&Config { guarded: false, ..any_config(random) });
        let mut connection = Connection::any(1, random);
        for _ in 0..200 {
            connection.port += u16::from(random.u8(..30) == 0);
            let mut rohc = frame(&mut channel, &mut connection, 1, 2, random).remove(0).rohc;
            let place = random.usize(..rohc.len()) >> random.u8(..4);
            match random.u8(..6) {
                0 => rohc.truncate(place),
                1 => rohc[place] = random.u8(..),
                2 => rohc[place] ^= 1 << random.u8(..8),
                _ => {}
            }
            let mut short = vec![0; random.usize(..120)];
            _ = channel.decompressor.decompress_late(channel.now, &rohc, &mut short);
            _ = channel.decompress(&rohc);
            let len = channel.decompressor.take_feedback(channel.now, &mut short);
            _ = channel.compressor.feedback(channel.now, &short[..len]);
        }
        channel.wait(1000);
        connection.segments.options.clear();
        let rohc = channel.compress(&connection.next_packet());
        _ = channel.decompress(&rohc);
        channel.decompressor.distrust(channel.compressor.last_cid());
        let mut feedback = [0; 1024];
        let len = channel.decompressor.take_feedback(channel.now, &mut feedback);
        _ = channel.compressor.feedback(channel.now, &feedback[..len]);
        channel.compressor.start_frame();
        connection.cross(&mut channel, 20);
    }
}

#[test]
fn on_a_bare_channel_twenty_losses_in_a_row_restore_nothing_wrongly() {
    for seed in seeds(400) {
        let random = &mut Rng::with_seed(seed);
        let (mut channel, mut connection) = (Channel::new(&Config::default()), Connection::acks(seed as u16));
        (connection.segments.payload_len, connection.segments.acknowledged) =
            random.choice([(100, 0), (0, 1448), (12, 29)]).unwrap();
        connection.cross(&mut channel, random.usize(20..40));
        (0..20).for_each(|_| _ = channel.compress(&connection.next_packet()));
        let mut discarded = 0;
        for _ in 0..30 {
            let packet = connection.next_packet();
            let rohc = channel.compress(&packet);
            match channel.decompress(&rohc) {
                Ok(restored) => assert_eq!(restored, packet, "seed {seed}"),
                Err(_) => discarded += 1,
            }
            answer(&mut channel);
        }
        assert!(discarded <= 2, "seed {seed}: {discarded} discarded");
    }
}

#[test]
fn correct_checksums_can_be_omitted_and_wrong_ones_still_cross() {
    let config = Config { omit_checksums: true, ..Config::default() };
    let last_len = |channel: &mut Channel, connection: &mut Connection, count| {
        connection.cross(channel, count)[count - 1]
    };
    let standard = last_len(&mut Channel::new(&Config::default()), &mut Connection::acks(1), 40);
    let (mut channel, mut connection) = (Channel::new(&config), Connection::acks(1));
    assert_eq!(last_len(&mut channel, &mut connection, 40), standard - 2);

    let mut wrong = connection.next_packet();
    wrong[20 + tcp::CHECKSUM.start] ^= 1;
    channel.cross(&wrong);
    assert_eq!(
        [200, 100].map(|count| last_len(&mut channel, &mut connection, count)),
        [standard, standard - 2]
    );

    let ir = channel.compress(&Connection::acks(2).next_packet());
    assert_eq!(Channel::new(&Config::default()).decompress(&ir), Err(Error::UnsupportedProfile));
}

#[test]
fn on_a_bare_channel_short_losses_cost_nothing_else() {
    for seed in seeds(150) {
        let random = &mut Rng::with_seed(seed);
        let config = Config { guarded: true, ..any_config(random) };
        let (mut channel, mut connection) = (Channel::new(&config), Connection::any(1, random));
        let mut lost_in_a_row = HashMap::new();
        for number in 0..200 {
            let Sent { rohc, packet, cid } = frame(&mut channel, &mut connection, 1, 30, random).remove(0);
            let lost = lost_in_a_row.entry(cid).or_insert(0);
            *lost = if random.u8(..4) > 0 && *lost + 1 < config.repetitions { *lost + 1 } else { 0 };
            if *lost == 0 {
                assert_eq!(channel.decompress(&rohc), Ok(packet), "seed {seed}, packet {number}");
            }
        }
    }
}
