//! Losses that no number of repetitions bridges, on a bare channel without feedback.

use fastrand::Rng;

use super::Channel;
use super::flows::{Flow, Ids};
use super::round_trips::seeds;
use crate::packet::{protocol, udp};
use crate::rohc::Config;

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

/// A channel that has seen a CRC fail, and so knows that it loses packets.
fn wary_channel() -> Channel {
    let mut channel = Channel::new(&Config::default());
    let mut ir = channel.compress(&Flow::of(protocol::ICMP, 9).next_packet());
    ir[2] ^= 1;
    assert!(channel.decompress(&ir).is_err());
    channel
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
        let mut channel = wary_channel();
        talk(&mut channel, &mut flow, 30 + usize::from(host));
        lose(&mut channel, &mut flow, 20);
        assert_eq!(talk(&mut channel, &mut flow, 10), (10, 0), "host {host}");
    }
}

#[test]
fn an_ip_id_that_cannot_be_confirmed_waits_for_the_next_refresh() {
    for host in 0..100 {
        let (mut channel, mut call) = (wary_channel(), Flow::call(host));
        call.ip().ids = Ids::Jittering;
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
