//! The decompressor's states, and what each end does with feedback.

use std::time::Duration;

use super::Channel;
use super::flows::Flow;
use crate::packet::protocol;
use crate::rohc::{Config, Decompressor, Error, Profile, Profiles, Refusal, crc};

const IR: u8 = 0xfd;
const CO_REPAIR: u8 = 0xfb;

/// A FEEDBACK-2 for CID 0, as RFC 5225 §6.9.1 lays it out.
fn element(acktype: u16, msn: u16, options: &[u8]) -> Vec<u8> {
    let mut data = [&(acktype << 14 | msn & 0x3fff).to_be_bytes()[..], &[0], options].concat();
    data[2] = crc::crc8(&data);
    let lead = if data.len() < 8 { vec![0xf0 | data.len() as u8] } else { vec![0xf0, data.len() as u8] };
    [lead, data].concat()
}

/// A call on CID 0 whose last packet was number 1010, and whose ACK was lost.
fn call(config: &Config) -> (Channel, Flow) {
    let (mut channel, mut flow) = (Channel::new(config), Flow::call(1));
    (0..10).for_each(|_| drop(channel.cross(&flow.next_packet())));
    channel.take_feedback();
    (channel, flow)
}

/// The packet types of the next four packets, with zero for `pt_0_crc3`.
fn next_types(channel: &mut Channel, flow: &mut Flow) -> [u8; 4] {
    std::array::from_fn(|_| {
        Some(channel.cross(&flow.next_packet())[0]).filter(|&first| first >= 0x80).unwrap_or(0)
    })
}

fn state(channel: &Channel) -> &'static str {
    channel.decompressor.contexts(0).next().unwrap().state
}

#[test]
fn a_new_context_is_acknowledged_once_and_that_ends_its_irs() {
    let (mut channel, mut flow) = (Channel::new(&Config::default()), Flow::call(1));
    channel.cross(&flow.next_packet());
    let ack = channel.take_feedback();
    assert_eq!(ack, element(0, 1001, &[]));
    channel.compressor.feedback(channel.now, &ack).unwrap();
    assert_eq!(next_types(&mut channel, &mut flow), [0; 4]);
    assert!(!channel.decompressor.has_feedback());
}

#[test]
fn an_ack_of_a_packet_never_sent_does_not_end_the_irs() {
    let (mut channel, mut flow) = (Channel::new(&Config::default()), Flow::call(1));
    channel.cross(&flow.next_packet());
    channel.compressor.feedback(channel.now, &element(0, 1000, &[])).unwrap();
    assert_eq!(next_types(&mut channel, &mut flow), [IR, IR, 0, 0]);
}

#[test]
fn the_compressor_answers_each_kind_of_feedback() {
    let answers = [
        (vec![0xf1, 0xf2], 0),
        (element(0, 1010, &[0xa1, 5]), 0),
        (element(1, 1010, &[]), CO_REPAIR),
        (element(1, 0, &[0x30]), IR),
        (element(2, 1010, &[]), IR),
        ([element(2, 1010, &[]), element(1, 1010, &[])].concat(), IR),
        // librohc's, when it has no context.
        (vec![0xf3, 0x80, 0x00, 0x30], IR),
    ];
    for (feedback, answer) in answers {
        let (mut channel, mut flow) = call(&Config::default());
        channel.compressor.feedback(channel.now, &feedback).unwrap();
        assert_eq!(next_types(&mut channel, &mut flow), [answer, answer, answer, 0], "{feedback:02x?}");
    }
}

#[test]
fn bad_feedback_is_discarded_whole() {
    let mut damaged = element(2, 1010, &[]);
    damaged[2] ^= 1;
    let faults = [
        (damaged, Error::BadCrc),
        (element(3, 1010, &[]), Error::Malformed),
        (element(2, 1010, &[0x70]), Error::Malformed),
        (element(2, 1010, &[0x20, 0x20]), Error::Malformed),
        (element(2, 1010, &[0x30, 0x90, 0xa1, 1, 0xa1, 1]), Error::Malformed),
        (element(2, 1010, &[0xa1]), Error::Truncated),
        (vec![0xf4, 0x80], Error::Truncated),
        (vec![0xf2, 0xe7, 0x00], Error::NoContext),
    ];
    for (feedback, error) in faults {
        let (mut channel, mut flow) = call(&Config::default());
        assert_eq!(channel.compressor.feedback(channel.now, &feedback), Err(error), "{feedback:02x?}");
        assert_eq!(next_types(&mut channel, &mut flow), [0; 4]);
    }
}

#[test]
fn reject_and_context_memory_stop_a_flow_and_reject_pauses_new_ones() {
    for (option, new_flow) in [(0x20, Some(Refusal::Rejected)), (0x90, None)] {
        let mut channel = Channel::new(&Config { uncompressed_fallback: false, ..Config::default() });
        let (mut flow, mut other, mut out) = (Flow::call(1), Flow::of(protocol::UDP, 2), [0; 100]);
        let mut offer = |channel: &mut Channel, flow: &mut Flow| {
            channel.compressor.compress(channel.now, &flow.next_packet(), &mut out).err()
        };
        assert_eq!(
            [offer(&mut channel, &mut flow), offer(&mut channel, &mut flow)],
            [Some(Refusal::FirstPacket), None]
        );
        channel.compressor.feedback(channel.now, &element(2, 0, &[0x30, option])).unwrap();
        assert_eq!(offer(&mut channel, &mut flow), Some(Refusal::Rejected));
        assert_eq!(offer(&mut channel, &mut other), Some(Refusal::FirstPacket));
        assert_eq!(offer(&mut channel, &mut other), new_flow);
        channel.wait(6000);
        assert_eq!(offer(&mut channel, &mut other), None);
    }
}

#[test]
fn a_profile_that_is_off_is_rejected_and_the_flow_goes_uncompressed() {
    let (mut channel, mut flow) = (Channel::new(&Config::default()), Flow::call(1));
    channel.decompressor =
        Decompressor::new(&Config { profiles: Profiles::ALL.without(Profile::Rtp), ..Config::default() });
    let rohc = channel.compress(&flow.next_packet());
    assert_eq!(channel.decompress(&rohc), Err(Error::UnsupportedProfile));
    let feedback = channel.take_feedback();
    assert_eq!(feedback, element(2, 0, &[0x30, 0x20]));
    channel.compressor.feedback(channel.now, &feedback).unwrap();
    assert_eq!(channel.cross(&flow.next_packet())[..3], [0xe1, 0xfc, 0x00]);
    assert_eq!(channel.take_feedback(), [0xf2, 0xe1, 0x00]);
    // An IR-DYN is no IP packet.
    assert_eq!(channel.decompress(&[0xe1, 0xf8, 0x00, 0x00]), Err(Error::Malformed));
}

#[test]
fn failures_lead_through_repair_to_no_context() {
    let (mut channel, mut flow) = call(&Config::default());
    let good = channel.compress(&flow.next_packet());
    let bad = [&[good[0] ^ 1], &good[1..]].concat();
    assert_eq!(channel.decompress(&bad), Err(Error::BadCrc));
    assert_eq!((state(&channel), channel.take_feedback()), ("full_context", vec![]));
    assert_eq!(channel.decompress(&bad), Err(Error::BadCrc));
    let nack = channel.take_feedback();
    assert_eq!((state(&channel), &nack), ("repair_context", &element(1, 1010, &[])));
    assert_eq!(channel.decompress(&good), Err(Error::DamagedContext));

    channel.compressor.feedback(channel.now, &nack).unwrap();
    let repair = channel.cross(&flow.next_packet());
    assert_eq!((repair[0], state(&channel)), (CO_REPAIR, "full_context"));

    channel.wait(1000);
    let bad_control_crc = [&repair[..2], &[repair[2] ^ 1], &repair[3..]].concat();
    (0..5).for_each(|_| assert_eq!(channel.decompress(&bad_control_crc), Err(Error::BadCrc)));
    assert_eq!((state(&channel), channel.take_feedback()), ("no_context", element(2, 0, &[0x30])));
    assert_eq!(channel.decompress(&repair), Err(Error::NoContext));
}

#[test]
fn requests_for_repair_are_rate_limited() {
    let mut channel = Channel::new(&Config::default());
    let requests = (0..50).filter(|_| {
        assert_eq!(channel.decompress(&[0x00]), Err(Error::NoContext));
        let is_sent = !channel.take_feedback().is_empty();
        channel.wait(20);
        is_sent
    });
    assert_eq!(requests.count(), 5);
    assert!(channel.decompressor.is_empty());
}

#[test]
fn distrust_stops_a_context_and_a_refresh_request_does_not() {
    let (mut channel, mut flow) = call(&Config::default());
    channel.decompressor.request_refresh(0);
    assert_eq!(channel.take_feedback(), element(2, 1010, &[]));
    channel.wait(300);
    channel.cross(&flow.next_packet());

    channel.decompressor.distrust(0);
    let rohc = channel.compress(&flow.next_packet());
    assert_eq!(channel.decompress(&rohc), Err(Error::NoContext));
    let feedback = channel.take_feedback();
    channel.compressor.feedback(channel.now, &feedback).unwrap();
    assert_eq!(next_types(&mut channel, &mut flow), [IR, IR, IR, 0]);
}

#[test]
fn refreshes_grow_rare_after_feedback_but_never_cease() {
    for (feedback, refreshes) in [(vec![], 25), (vec![0xf1, 0xf2], 2)] {
        let (mut channel, mut flow) = call(&Config::default());
        channel.compressor.feedback(channel.now, &feedback).unwrap();
        let irs = (0..6400).filter(|_| {
            channel.wait(20);
            channel.cross(&flow.next_packet())[0] == IR
        });
        assert_eq!(irs.count(), refreshes);
    }
}

#[test]
fn a_fast_flow_is_refreshed_by_its_packet_count_until_feedback_comes() {
    let cases = [
        (Config::default(), vec![], 8),
        (Config::default(), vec![0xf1, 0xf2], 0),
        (Config { refresh_interval: Duration::from_secs(20), ..Config::default() }, vec![], 2),
        (Config { refresh_by_count: false, ..Config::default() }, vec![], 0),
    ];
    for (config, feedback, refreshes) in cases {
        let (mut channel, mut flow) = call(&config);
        channel.compressor.feedback(channel.now, &feedback).unwrap();
        assert_eq!((0..4096).filter(|_| channel.cross(&flow.next_packet())[0] == IR).count(), refreshes);
    }
}

#[test]
fn a_clock_resolution_is_announced_for_rtp() {
    let mut channel = Channel::new(&Config { clock_resolution: 2, ..Config::default() });
    channel.cross(&Flow::call(1).next_packet());
    assert_eq!(channel.take_feedback(), element(0, 1001, &[0xa1, 2]));
}

#[test]
fn a_late_packet_changes_nothing() {
    let (mut channel, mut flow) = call(&Config::default());
    let packet = flow.next_packet();
    let late = channel.compress(&packet);
    (0..2).for_each(|_| drop(channel.cross(&flow.next_packet())));
    let (before, mut out) = (format!("{:?}", channel.decompressor), [0; 60]);
    channel.decompressor.decompress_late(channel.now, &late, &mut out).unwrap();
    assert_eq!(out[..], packet);
    assert_eq!(
        channel.decompressor.decompress_late(channel.now, &[0xe5, 0], &mut out),
        Err(Error::NoContext)
    );
    assert_eq!(format!("{:?}", channel.decompressor), before);
}

#[test]
fn the_framework_refuses_what_it_must() {
    let faults: [(bool, &[u8], Error); 8] = [
        (false, &[], Error::Truncated),
        (false, &[0xe0, 0xe0], Error::Truncated),
        (false, &[0xff, 1, 2], Error::Segment),
        (false, &[0xe1, 0xe2, 0], Error::Malformed),
        (false, &[0xfd, 0x00, 0x00], Error::Malformed),
        (false, &[0xfd, 0x05, 0x00], Error::UnsupportedProfile),
        (true, &[0x00, 0xc0, 0, 0], Error::Malformed),
        (true, &[0x00, 0x65], Error::BadCid),
    ];
    for (large_cids, rohc, error) in faults {
        let mut channel = Channel::new(&Config { large_cids, max_cid: 100, ..Config::default() });
        assert_eq!(channel.decompress(rohc), Err(error), "{rohc:02x?}");
    }
}
