//! Leaving out correct UDP checksums: [`Config::omit_checksums`].

use fastrand::Rng;

use super::Channel;
use super::flows::Flow;
use super::round_trips::{any_config, seeds};
use crate::packet::{get_u16, protocol, set_u16, udp};
use crate::rohc::{Config, Decompressor, Error};

fn omitting() -> Channel {
    Channel::new(&Config { omit_checksums: true, guarded: false, ..Config::default() })
}

/// Sends packets across, and gives the length of the last one's ROHC header.
fn header_len_after(channel: &mut Channel, flow: &mut Flow, count: usize) -> usize {
    (0..count).map(|_| channel.cross(&flow.next_packet()).len()).last().unwrap() - flow.payload_len
}

#[test]
fn a_steady_packet_has_one_byte_of_header() {
    for (mut flow, is_v6) in
        [(Flow::call(1), false), (Flow::call(1), true), (Flow::of(protocol::UDP, 1), false)]
    {
        flow.ip().is_v6 = is_v6;
        let mut channel = omitting();
        for payload_len in 0..50 {
            flow.payload_len = payload_len;
            assert_eq!(header_len_after(&mut channel, &mut flow, 5), 1);
        }
    }
}

#[test]
fn a_checksum_that_computes_to_zero_is_restored_as_all_ones() {
    let (mut channel, mut flow) = (omitting(), Flow::call(1));
    for number in 0..20 {
        // Moving the checksum into a word of the payload that was zero makes the sum come out as zero.
        let mut packet = flow.next_packet();
        set_u16(&mut packet, 40..42, 0);
        let (source, destination) = flow.ip().addresses();
        udp::fill_checksum(source, destination, &mut packet[20..]);
        let checksum = get_u16(&packet[20..], udp::CHECKSUM);
        set_u16(&mut packet, 40..42, checksum);
        set_u16(&mut packet[20..], udp::CHECKSUM, 0xffff);
        assert_eq!(channel.cross(&packet).len() == 21, number >= 3);
    }
}

#[test]
fn after_a_wrong_checksum_they_are_sent_for_a_while() {
    let (mut channel, mut flow) = (omitting(), Flow::call(1));
    header_len_after(&mut channel, &mut flow, 20);
    let mut packet = flow.next_packet();
    packet[59] ^= 1;
    channel.cross(&packet);
    assert_eq!([200, 100].map(|count| header_len_after(&mut channel, &mut flow, count)), [3, 1]);
}

#[test]
fn the_compressor_can_switch_under_a_live_flow() {
    let (mut channel, mut flow) = (omitting(), Flow::call(1));
    for (omits, len) in [(false, 3), (true, 1), (false, 3)] {
        channel.compressor.set_omit_checksums(omits);
        assert_eq!(header_len_after(&mut channel, &mut flow, 20), len);
    }
}

#[test]
fn a_standard_decompressor_rejects_the_stream() {
    for mut flow in [Flow::call(1), Flow::of(protocol::UDP, 1)] {
        let mut channel = Channel { decompressor: Decompressor::new(&Config::default()), ..omitting() };
        let ir = channel.compress(&flow.next_packet());
        assert_eq!(channel.decompress(&ir), Err(Error::Malformed));
    }
}

#[test]
fn right_wrong_and_zero_checksums_cross_unchanged_through_short_losses() {
    for seed in seeds(100) {
        let random = &mut Rng::with_seed(seed);
        let config = Config { omit_checksums: true, guarded: false, ..any_config(random) };
        let (mut channel, mut flow) = (Channel::new(&config), Flow::any(1, random));
        (flow.protocol, flow.has_checksum) = (protocol::UDP, true);
        let (rarity, mut lost) = (random.choice([3, 30, 300]).unwrap(), 0);
        for number in 0..700 {
            flow.has_checksum ^= random.u16(..rarity) == 0;
            let mut packet = flow.next_packet();
            *packet.last_mut().unwrap() ^= u8::from(random.u16(..rarity) == 0);
            let rohc = channel.compress(&packet);
            lost = if number > 40 && random.bool() && lost + 1 < config.repetitions { lost + 1 } else { 0 };
            if lost == 0 {
                assert_eq!(channel.decompress(&rohc), Ok(packet), "seed {seed}, packet {number}");
            }
        }
    }
}
