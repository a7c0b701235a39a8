//! slimwire and librohc, each at one end of a channel.

use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{ipv4, ipv6, protocol, set_u16, set_u32, udp};
use slimwire_codecs::rohc::{Compressor, Config, Decompressor, Profiles};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

use super::ends::{Compress, Decompress, Outcome};
use super::librohc::{self, Library};
use super::path::Path;

/// The profiles that librohc has in full.
const PROFILES: &str = "udp,esp,ip";
const PROTOCOLS: [u8; 3] = [protocol::UDP, protocol::ESP, protocol::ICMP];
const ROUND_TRIP: Option<Duration> = Some(Duration::from_millis(100));

pub(super) fn library() -> Library {
    librohc::installed().unwrap().expect("this test needs librohc")
}

fn config(large_cids: bool) -> Config {
    let mut config = Config::default();
    (config.large_cids, config.profiles) = (large_cids, PROFILES.parse().unwrap());
    // Any recovery is then feedback's doing.
    config.refresh_interval = Duration::from_secs(3600);
    config
}

fn profile_ids() -> Vec<u16> {
    PROFILES.parse::<Profiles>().unwrap().iter().map(|profile| profile.id()).collect()
}

/// Ten seconds of one flow. If it `changes`, so do its TTL, TOS, DF, checksum, sequence number and kind of IP-ID.
fn flow(protocol: u8, hosts: Hosts, changes: bool) -> Vec<(Time, Vec<u8>)> {
    let mut packets = Traffic::new(1).add(1, hosts, &Voice::default()).collect(Duration::from_secs(10));
    let mut random = fastrand::Rng::with_seed(2);
    let (mut id, mut sequence) = (1u16, 65_500);
    for (number, (_, packet)) in packets.iter_mut().enumerate() {
        let age = |period: usize| if changes { number / period } else { 0 };
        let ip_len = if hosts.source.is_ipv4() { ipv4::HEADER_LEN } else { ipv6::HEADER_LEN };
        let (ip, transport) = packet.split_at_mut(ip_len);
        sequence += if changes && number % 41 == 0 { random.u32(..300) + 1 } else { 1 };
        if protocol == protocol::ESP {
            set_u32(transport, 4..8, sequence);
        } else if age(90) % 2 == 1 {
            set_u16(transport, udp::CHECKSUM, 0);
        }
        if ip_len == ipv6::HEADER_LEN {
            (ip[ipv6::NEXT_HEADER], ip[ipv6::HOP_LIMIT]) = (protocol, 64 - age(37) as u8);
            set_u32(ip, ipv6::VERSION_CLASS_FLOW, ipv6::version_class_flow(age(53) as u8, 0x12345));
            continue;
        }
        (ip[ipv4::PROTOCOL], ip[ipv4::TTL], ip[ipv4::TOS]) = (protocol, 64 - age(37) as u8, age(53) as u8);
        set_u16(ip, ipv4::FLAGS_OFFSET, ipv4::DONT_FRAGMENT * (age(110) % 2) as u16);
        id = id.wrapping_add([1, random.u16(1..=5), random.u16(1..=13), 1, 1, 1, 0][age(60) % 7]);
        set_u16(ip, ipv4::ID, [id, id, id, id.swap_bytes(), random.u16(..), 0, id][age(60) % 7]);
        ipv4::fill_checksum(ip);
    }
    packets
}

/// Runs `check` for each size of CID, profile and IP version.
fn for_each_case(check: impl Fn(bool, u8, Hosts)) {
    for large_cids in [false, true] {
        for protocol in PROTOCOLS {
            for hosts in [Hosts::EXAMPLE, Hosts::EXAMPLE_V6] {
                println!("large CIDs: {large_cids}, protocol {protocol}, {}", hosts.source);
                check(large_cids, protocol, hosts);
            }
        }
    }
}

/// Sends `packets` but for those that `is_lost` picks, after a packet of another flow has taken CID 0.
fn send(
    path: &mut Path<impl Compress, impl Decompress>,
    packets: &[(Time, Vec<u8>)],
    is_lost: impl Fn(usize) -> bool,
) -> Outcome {
    path.send(Time::ZERO, &flow(protocol::UDP, Hosts::EXAMPLE.reversed(), false)[0].1, false);
    path.outcome = Outcome::default();
    for (number, (time, packet)) in packets.iter().enumerate() {
        path.send(*time, packet, is_lost(number));
    }
    path.outcome
}

fn to_librohc(library: &Library, large_cids: bool) -> Path<Compressor, librohc::Decompressor<'_>> {
    let decompressor = librohc::Decompressor::new(library, large_cids, &profile_ids(), true).unwrap();
    Path::new(Compressor::new(&config(large_cids)), decompressor, ROUND_TRIP)
}

fn from_librohc(library: &Library, large_cids: bool) -> Path<librohc::Compressor<'_>, Decompressor> {
    let compressor = librohc::Compressor::new(library, large_cids, &profile_ids()).unwrap();
    Path::new(compressor, Decompressor::new(&config(large_cids)), ROUND_TRIP)
}

#[test]
#[ignore = "needs librohc: set SLIMWIRE_LIBROHC"]
fn librohc_restores_our_streams_and_we_take_its_acks() {
    let library = library();
    for_each_case(|large_cids, protocol, hosts| {
        let mut path = to_librohc(&library, large_cids);
        let outcome = send(&mut path, &flow(protocol, hosts, true), |_| false);
        assert_eq!((outcome.right, outcome.feedback_refused), (500, 0), "{outcome:?}");
        assert_eq!(path.compressor.contexts(1).next().unwrap().state, "bidirectional");
    });
}

#[test]
#[ignore = "needs librohc: set SLIMWIRE_LIBROHC"]
fn we_restore_librohcs_streams_and_it_takes_our_acks() {
    let library = library();
    for_each_case(|large_cids, protocol, hosts| {
        let outcome = send(&mut from_librohc(&library, large_cids), &flow(protocol, hosts, true), |_| false);
        assert_eq!(
            (outcome.right, outcome.feedback_accepted, outcome.feedback_refused),
            (500, 2, 0),
            "{outcome:?}"
        );
    });
}

/// The link loses the first IRs, or every repetition of a new TTL.
const DAMAGE: [std::ops::Range<usize>; 2] = [0..8, 221..229];

fn damaged_flow(protocol: u8, hosts: Hosts) -> Vec<(Time, Vec<u8>)> {
    let mut packets = flow(protocol, hosts, false);
    for (_, packet) in &mut packets[DAMAGE[1].start..] {
        if hosts.source.is_ipv4() {
            packet[ipv4::TTL] -= 1;
            ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
        } else {
            // One in eight changes would pass the 3-bit CRC for ever, and 64 to 63 is such a one here.
            packet[ipv6::HOP_LIMIT] -= 2;
        }
    }
    packets
}

#[track_caller]
fn assert_repaired(outcome: Outcome) {
    assert!((1..30).contains(&outcome.discarded) && outcome.right > 450, "{outcome:?}");
    assert_eq!(outcome.feedback_refused, 0);
}

#[test]
#[ignore = "needs librohc: set SLIMWIRE_LIBROHC"]
fn we_repair_what_librohc_asks_for() {
    let library = library();
    for_each_case(|large_cids, protocol, hosts| {
        for lost in DAMAGE {
            let mut path = to_librohc(&library, large_cids);
            assert_repaired(send(&mut path, &damaged_flow(protocol, hosts), |number| lost.contains(&number)));
        }
    });
}

#[test]
#[ignore = "needs librohc: set SLIMWIRE_LIBROHC"]
fn librohc_repairs_what_we_ask_for() {
    let library = library();
    for_each_case(|large_cids, protocol, hosts| {
        for lost in DAMAGE {
            let mut path = from_librohc(&library, large_cids);
            assert_repaired(send(&mut path, &damaged_flow(protocol, hosts), |number| lost.contains(&number)));
        }
    });
}
