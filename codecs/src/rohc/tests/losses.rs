//! Loss and reordering on a bare channel without feedback.

use std::collections::HashMap;

use fastrand::Rng;

use super::Channel;
use super::flows::{Flow, Ids};
use super::round_trips::{any_config, seeds};
use crate::packet::{protocol, udp};
use crate::rohc::{Config, Error};

/// Sends `count` packets 20 ms apart, and gives how many were restored and how many came out wrong.
fn talk(channel: &mut Channel, flow: &mut Flow, count: usize) -> (usize, usize) {
    let mut outcome = (0, 0);
    for _ in 0..count {
        channel.wait(20);
        let packet = flow.next_packet();
        let rohc = channel.compress(&packet);
        match channel.decompress(&rohc) {
            Ok(restored) if restored == packet => outcome.0 += 1,
            Ok(_) => outcome.1 += 1,
            Err(_) => {}
        }
    }
    outcome
}

fn lose(channel: &mut Channel, flow: &mut Flow, count: usize) {
    for _ in 0..count {
        channel.wait(20);
        channel.compress(&flow.next_packet());
    }
}

/// A channel on which this flow has failed a CRC, and so is known to lose packets.
fn lossy_channel(flow: &mut Flow) -> Channel {
    let mut channel = Channel::new(&Config::default());
    talk(&mut channel, flow, 1);
    let mut ir = channel.compress(&flow.next_packet());
    ir[2] ^= 1;
    channel.wait(20);
    assert_eq!(channel.decompress(&ir), Err(Error::BadCrc));
    channel
}

#[test]
fn short_losses_cost_a_flow_nothing_else_whatever_other_flows_suffer() {
    for seed in seeds(150) {
        let random = &mut Rng::with_seed(seed);
        let config = Config { guarded: true, ..any_config(random) };
        let (mut channel, mut flow, mut victim) =
            (Channel::new(&config), Flow::any(1, random), Flow::call(2));
        let (calm, jitter) = (random.choice([5, 200]).unwrap(), random.choice([1, 1, 10]).unwrap());
        let mut lost_in_a_row = HashMap::new();
        for number in 0..500 {
            // Long regular runs teach the decompressor a rate, which a pause or a stall then contradicts.
            let is_pause = random.u8(..50) == 0;
            channel.wait(if is_pause { random.u64(200..1500) } else { 20 + random.u64(..jitter) });
            let rohc = channel.compress(&victim.next_packet());
            if number % 60 < 40 {
                _ = channel.decompress(&rohc);
            }

            if random.u8(..calm) == 0 || is_pause && random.bool() {
                flow.change_anything();
            }
            let packet = flow.next_packet();
            let rohc = channel.compress(&packet);
            let lost = lost_in_a_row.entry(channel.compressor.last_cid()).or_insert(0);
            let is_unlucky = random.u8(..if is_pause || *lost > 0 { 2 } else { 30 }) == 0;
            // At the start a call may take over a CID, which would mix the counts.
            *lost = if number > 20 && is_unlucky && *lost + 1 < config.repetitions { *lost + 1 } else { 0 };
            if *lost == 0 {
                assert_eq!(channel.decompress(&rohc), Ok(packet), "seed {seed}, packet {number}");
            }
        }
    }
}

#[test]
fn a_flows_own_long_loss_does_not_make_its_later_short_ones_cost_more() {
    for seed in seeds(100) {
        let random = &mut Rng::with_seed(seed);
        let protocol = random.choice([protocol::UDP, protocol::ESP, protocol::ICMP]).unwrap();
        let mut flow = if random.bool() { Flow::call(1) } else { Flow::of(protocol, 1) };
        (flow.has_checksum, flow.ip().ids) =
            (random.bool(), random.choice([Ids::Counting, Ids::Jittering]).unwrap());
        let mut channel = lossy_channel(&mut flow);
        for _ in 0..10 {
            let count = random.usize(1..60);
            assert_eq!(talk(&mut channel, &mut flow, count), (count, 0), "seed {seed}");
            channel.wait(random.u64(..1500));
            lose(&mut channel, &mut flow, random.usize(..3));
        }
    }
}

#[test]
fn a_packet_that_was_overtaken_is_restored_and_costs_no_other() {
    for (host, overtakers) in (0..100).flat_map(|host| (1..=6).map(move |count| (host, count))) {
        let (mut channel, mut call) = (Channel::new(&Config::default()), Flow::call(host));
        talk(&mut channel, &mut call, 10 + usize::from(host));
        channel.wait(20);
        let packet = call.next_packet();
        let late = channel.compress(&packet);
        assert_eq!(talk(&mut channel, &mut call, overtakers), (overtakers, 0));
        assert_eq!(channel.decompress(&late), Ok(packet), "host {host}, overtaken by {overtakers}");
        assert_eq!(talk(&mut channel, &mut call, 10), (10, 0), "host {host}, overtaken by {overtakers}");
    }
}

#[test]
fn a_flow_that_is_not_periodic_gets_no_guess_from_the_clock() {
    for seed in seeds(200) {
        let random = &mut Rng::with_seed(seed);
        let (mut channel, mut flow) = (Channel::new(&Config::default()), Flow::of(protocol::ESP, 1));
        for _ in 0..3 {
            talk(&mut channel, &mut flow, random.usize(10..20));
            channel.wait(random.u64(300..1000));
        }
        lose(&mut channel, &mut flow, 20);
        let rohc = channel.compress(&flow.next_packet());
        // Only the standard reading, 16 short, can pass.
        if let Ok(restored) = channel.decompress(&rohc) {
            assert_eq!(restored[24..28], (flow.sequence - 16).to_be_bytes(), "seed {seed}");
        }
    }
}

#[test]
fn a_periodic_flow_soon_recovers_from_a_header_that_passed_its_crc_by_chance() {
    let mut misread = 0;
    for host in 0..100 {
        let (mut channel, mut call) = (Channel::new(&Config::default()), Flow::call(host));
        call.has_checksum = false;
        talk(&mut channel, &mut call, 30 + usize::from(host));
        // The next header looks like that of a packet that was only delayed.
        lose(&mut channel, &mut call, 16);
        let (right, wrong) = talk(&mut channel, &mut call, 30);
        assert!(right + wrong == 30 && wrong <= 10, "host {host}: {right} right, {wrong} wrong");
        misread += wrong;
    }
    assert!(misread > 0, "no header passed by chance");
}

#[test]
fn the_checksum_bridges_a_burst_of_any_length() {
    for burst in 3..150 {
        let (mut channel, mut call) = (Channel::new(&Config::default()), Flow::call(burst as u16));
        talk(&mut channel, &mut call, 30);
        lose(&mut channel, &mut call, burst);
        assert_eq!(talk(&mut channel, &mut call, 10), (10, 0), "{burst} lost");
    }
}

#[test]
fn the_clock_bridges_twenty_lost_packets_without_a_checksum() {
    for host in 0..100 {
        let mut flow = if host % 2 == 0 { Flow::call(host) } else { Flow::of(protocol::UDP, host) };
        flow.has_checksum = false;
        let mut channel = lossy_channel(&mut flow);
        talk(&mut channel, &mut flow, 30 + usize::from(host));
        lose(&mut channel, &mut flow, 20);
        assert_eq!(talk(&mut channel, &mut flow, 10), (10, 0), "host {host}");
    }
}

#[test]
fn a_calls_first_long_loss_gives_no_wrong_packet_without_a_checksum() {
    let mut bridged = 0;
    for host in 0..100 {
        let (mut channel, mut call) = (Channel::new(&Config::default()), Flow::call(host));
        call.has_checksum = false;
        talk(&mut channel, &mut call, 4 + usize::from(host));
        lose(&mut channel, &mut call, 20);
        let (right, wrong) = talk(&mut channel, &mut call, 10);
        assert_eq!(wrong, 0, "host {host}");
        bridged += usize::from(right == 10);
    }
    assert!((50..100).contains(&bridged), "{bridged} calls lost nothing more");
}

#[test]
fn an_ip_id_that_cannot_be_confirmed_waits_for_the_next_refresh() {
    for host in 0..100 {
        let mut call = Flow::call(host);
        call.ip().ids = Ids::Jittering;
        let mut channel = lossy_channel(&mut call);
        talk(&mut channel, &mut call, 30);
        lose(&mut channel, &mut call, 20);
        assert_eq!(talk(&mut channel, &mut call, 200), (0, 0), "host {host}");
        talk(&mut channel, &mut call, 2);
        assert_eq!(talk(&mut channel, &mut call, 10), (10, 0), "host {host}");
    }
}

#[test]
fn without_loss_no_stall_or_wrong_checksum_costs_a_packet() {
    for seed in seeds(200) {
        let random = &mut Rng::with_seed(seed);
        let (mut channel, mut flow) = (Channel::new(&Config::default()), Flow::call(1));
        flow.has_checksum = random.bool();
        for _ in 0..500 {
            channel.wait(if random.u8(..10) == 0 { random.u64(..1000) } else { 20 });
            if random.u8(..10) == 0 {
                flow.change_anything();
            }
            let mut packet = flow.next_packet();
            if random.u8(..4) == 0 {
                packet[20 + udp::CHECKSUM.start] ^= u8::from(flow.has_checksum);
            }
            channel.cross(&packet);
        }
    }
}
