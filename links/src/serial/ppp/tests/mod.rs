mod auth;
mod ccp;

use std::time::Duration;

use slimwire_codecs::rohc;
use slimwire_codecs::vj::Kind;
use slimwire_traffic::capture;
use slimwire_traffic::synthetic::{Hosts, Voice};

use super::hdlc::{Accm, Format};
use super::packet::code;
use super::*;
use crate::serial::harness::{End, POLLING, link, packets, recorded};
use crate::serial::settings::Framing;
use crate::stream::{FlowControl, XOFF, XON};
use crate::{Codec, Direction};

const TIMEOUT: Duration = Duration::from_secs(3);
const VJ_OPTION: [u8; 6] = [2, 6, 0, 0x2d, 15, 1];

fn ppp() -> Serial {
    link(Framing::Ppp)
}

fn with_rohc(profiles: &str) -> Serial {
    let mut link = ppp();
    link.profile.rohc = profiles.parse().unwrap();
    link
}

fn frames(bytes: &[u8]) -> Vec<(u16, Vec<u8>)> {
    let mut receiver = hdlc::Receiver::new();
    let each = |&byte| {
        Some(receiver.push(byte, Accm(0))?.map(|(protocol, rest)| (protocol, rest.to_vec())).unwrap())
    };
    bytes.iter().filter_map(each).collect()
}

/// A peer that says what the test tells it to.
struct Script {
    end: End,
    heard: Vec<(u16, Vec<u8>)>,
}

impl Script {
    fn new(link: Serial) -> Self {
        let mut end = End::new(link, 1);
        Self { heard: frames(&end.read()), end }
    }

    fn past_lcp(link: Serial) -> Self {
        let mut script = Self::new(link);
        script.agree(number::LCP, &[]);
        script
    }

    fn say_raw(&mut self, protocol: u16, information: &[u8]) {
        let mut bytes = Vec::new();
        Format::DEFAULT.write(protocol, &[information], &mut bytes);
        self.end.write(&bytes);
        self.heard.extend(frames(&self.end.read()));
    }

    fn say(&mut self, protocol: u16, code: u8, id: u8, data: &[u8]) {
        self.say_raw(protocol, &[&[code, id][..], &(4 + data.len() as u16).to_be_bytes(), data].concat());
    }

    /// The id and data of the latest such packet.
    #[track_caller]
    fn last(&self, protocol: u16, code: u8) -> (u8, Vec<u8>) {
        let (_, packet) = self.heard.iter().rfind(|heard| heard.0 == protocol && heard.1[0] == code).unwrap();
        (packet[1], packet[4..].to_vec())
    }

    /// Answers our latest request, and gives the one that follows.
    fn object(&mut self, protocol: u16, code: u8, options: &[u8]) -> Vec<u8> {
        self.say(protocol, code, self.last(protocol, code::CONFIGURE_REQUEST).0, options);
        self.last(protocol, code::CONFIGURE_REQUEST).1
    }

    fn agree(&mut self, protocol: u16, own_options: &[u8]) {
        self.object(protocol, code::CONFIGURE_ACK, &self.last(protocol, code::CONFIGURE_REQUEST).1);
        self.say(protocol, code::CONFIGURE_REQUEST, 77, own_options);
        assert_eq!(self.last(protocol, code::CONFIGURE_ACK), (77, own_options.to_vec()));
    }
}

#[test]
fn restores_what_pppd_sent() {
    let bytes = std::fs::read(recorded("ppp-urgent/serial.bin")).unwrap();
    let first_packet = bytes.windows(3).position(|start| start == [0x7e, 0x21, 0x45]).unwrap();
    let mut script = Script::new(ppp());
    for (protocol, request) in frames(&bytes[..=first_packet]) {
        if request[0] == code::CONFIGURE_REQUEST {
            script.agree(protocol, &request[4..]);
        }
    }
    script.end.write(&bytes[first_packet..]);
    let wanted = capture::ip_packets(recorded("ppp-urgent/ip.pcap")).unwrap();
    assert_eq!(script.end.delivered, wanted.into_iter().map(|(_, packet)| packet).collect::<Vec<_>>());
}

#[test]
fn two_ends_agree_on_vj_and_rohc_for_both_ip_versions() {
    let (mut near, mut far) = End::pair(with_rohc("rtp,udp,ip"), with_rohc("rtp,esp,ip"));
    let polls = packets(2, Hosts::EXAMPLE, &POLLING);
    assert_eq!(near.carry(&mut far, &polls), polls);
    assert_eq!((near.sent_by(Codec::Vj), near.sent_by(Codec::Rohc)), (100, 0));
    for hosts in [Hosts::EXAMPLE, Hosts::EXAMPLE_V6] {
        let (call, before) = (packets(1, hosts, &Voice::default()), far.endpoint.totals().tx);
        assert_eq!(far.carry(&mut near, &call), call);
        let after = far.endpoint.totals().tx;
        assert!((after.wire_bytes - before.wire_bytes) * 10 < (after.plain_bytes - before.plain_bytes) * 7);
    }
    assert!(far.sent_by(Codec::Rohc) >= 98);
    assert!(near.endpoint.totals().drops.is_empty() && far.endpoint.totals().drops.is_empty());
}

#[test]
fn a_peer_without_rohc_or_ipv6_still_gets_vj() {
    let mut plain = ppp();
    plain.prefixes.truncate(1);
    let (mut near, mut far) = End::pair(with_rohc("rtp"), plain);
    let mixed =
        [packets(1, Hosts::EXAMPLE, &POLLING), packets(1, Hosts::EXAMPLE, &Voice::default())].concat();
    assert_eq!(near.carry(&mut far, &mixed), mixed);
    assert_eq!((near.sent_by(Codec::Vj), near.sent_by(Codec::Plain)), (50, 50));
    near.send(&packets(1, Hosts::EXAMPLE_V6, &POLLING)[0]);
    assert_eq!(near.drops("not_negotiated"), 1);
}

#[test]
fn offers_have_the_layout_of_the_rfcs_and_a_nak_leaves_one() {
    let mut script = Script::past_lcp(with_rohc("udp,rtp"));
    let rohc_option = [2, 18, 0, 3, 0, 15, 0, 0, 0, 168, 1, 8, 0, 0, 1, 1, 1, 2];
    assert_eq!(script.last(number::IPCP, code::CONFIGURE_REQUEST).1, [&VJ_OPTION[..], &rohc_option].concat());
    let fewer_slots = [2, 6, 0, 0x2d, 3, 0];
    assert_eq!(script.object(number::IPCP, code::CONFIGURE_NAK, &fewer_slots), fewer_slots);
    assert_eq!(script.object(number::IPCP, code::CONFIGURE_REJECT, &fewer_slots), []);
}

#[test]
fn the_peers_slots_and_slot_id_choice_are_obeyed() {
    let mut script = Script::past_lcp(ppp());
    script.agree(number::IPCP, &[2, 6, 0, 0x2d, 0, 0]);
    let polls = packets(2, Hosts::EXAMPLE, &POLLING);
    let send = |index: usize| {
        script.end.send(&polls[index]);
        script.end.read()
    };
    let sent = frames(&[0, 2, 1, 4].map(send).concat());
    assert_eq!(sent.iter().map(|frame| frame.0).collect::<Vec<_>>(), [0x2f, 0x2d, 0x2f, 0x2f]);
    assert_eq!((sent[1].1[0] & 0x40, sent[1].1[1]), (0x40, 0));
}

#[test]
fn rohc_is_taken_with_either_size_of_cid_in_one_context() {
    let mut script = Script::past_lcp(with_rohc("rtp"));
    script.agree(number::IPCP, &[]);
    let call = packets(1, Hosts::EXAMPLE, &Voice::default());
    let (mut compressor, mut buffer) = (rohc::Compressor::new(&rohc::Config::default()), [0; ROOM]);
    for (index, packet) in call.iter().enumerate() {
        compressor.set_large_cids(index % 2 == 1);
        compressor.start_frame();
        let len = compressor.compress(script.end.now, packet, &mut buffer).unwrap();
        script.say_raw([number::ROHC_SMALL_CIDS, number::ROHC_LARGE_CIDS][index % 2], &buffer[..len]);
    }
    assert_eq!(script.end.delivered, call);
}

#[test]
fn a_peer_that_withdraws_rohc_gets_no_more() {
    let mut script = Script::past_lcp(with_rohc("udp"));
    let call = packets(1, Hosts::EXAMPLE, &Voice::default());
    script.agree(number::IPCP, &[2, 14, 0, 3, 0, 15, 0, 0, 0, 168, 1, 4, 1, 2]);
    call[..2].iter().for_each(|packet| script.end.send(packet));
    assert_eq!(frames(&script.end.read())[1].0, number::ROHC_SMALL_CIDS);

    script.say(number::IPCP, code::CONFIGURE_REQUEST, 78, &[]);
    script.object(number::IPCP, code::CONFIGURE_ACK, &script.last(number::IPCP, code::CONFIGURE_REQUEST).1);
    script.end.send(&call[2]);
    assert_eq!(frames(&script.end.read())[0].0, Kind::Ip.ppp_protocol());
}

#[test]
fn a_peer_that_asks_for_an_address_is_given_the_links_host() {
    let mut script = Script::past_lcp(ppp());
    for id in 0..6 {
        script.say(number::IPCP, code::CONFIGURE_REQUEST, id, &[3, 6, 0, 0, 0, 0]);
    }
    assert_eq!(script.last(number::IPCP, code::CONFIGURE_NAK), (4, vec![3, 6, 192, 0, 2, 2]));
    assert_eq!(script.last(number::IPCP, code::CONFIGURE_REJECT).0, 5, "five Naks are the limit");
}

#[test]
fn equal_interface_identifiers_are_refused() {
    let mut script = Script::past_lcp(ppp());
    let (_, ours) = script.last(number::IPV6CP, code::CONFIGURE_REQUEST);
    script.say(number::IPV6CP, code::CONFIGURE_REQUEST, 1, &ours);
    let (_, suggested) = script.last(number::IPV6CP, code::CONFIGURE_NAK);
    assert!(suggested != ours && suggested[..2] == [1, 10] && suggested[2] & 0x02 == 0);
}

#[test]
fn what_is_unknown_is_rejected() {
    let mut script = Script::new(ppp());
    let (pap, mru) = ([3, 4, 0xc0, 0x23], [1, 4, 2, 0]);
    script.say(number::LCP, code::CONFIGURE_REQUEST, 1, &[mru, pap].concat());
    assert_eq!(script.last(number::LCP, code::CONFIGURE_REJECT), (1, pap.to_vec()));
    script.agree(number::LCP, &mru);
    script.say(number::LCP, 42, 7, b"?");
    assert_eq!(script.last(number::LCP, code::CODE_REJECT).1, [42, 7, 0, 5, b'?']);
    script.say_raw(0x80fd, &[9; 1000]);
    assert_eq!(script.last(number::LCP, code::PROTOCOL_REJECT).1, [&[0x80, 0xfd][..], &[9; 506]].concat());
}

#[test]
fn echoes_are_answered_and_a_silent_peer_is_dropped_until_it_returns() {
    let mut script = Script::past_lcp(ppp());
    script.say(number::LCP, code::ECHO_REQUEST, 5, b"\0\0\0\0ping");
    let magic = &script.last(number::LCP, code::CONFIGURE_REQUEST).1[8..12];
    assert_eq!(script.last(number::LCP, code::ECHO_REPLY), (5, [magic, b"ping"].concat()));

    let (mut near, mut far) = End::pair(ppp(), ppp());
    for _ in 0..10 {
        near.wait(TIMEOUT);
        near.talk_with(&mut far);
    }
    near.wait(TIMEOUT * 3);
    assert!(near.endpoint.is_up());
    near.wait(TIMEOUT);
    assert!(!near.endpoint.is_up());
    near.wait(TIMEOUT * 100);
    near.read();
    near.wait(TIMEOUT);
    near.talk_with(&mut far);
    assert!(near.endpoint.is_up() && far.endpoint.is_up());
}

#[test]
fn valid_frames_keep_the_link_open_while_echo_replies_are_late() {
    let mut script = Script::past_lcp(ppp());
    script.agree(number::IPCP, &[]);
    let readings = packets(1, Hosts::EXAMPLE, &Voice::default());
    for reading in &readings {
        script.end.wait(TIMEOUT / 2);
        script.say_raw(Kind::Ip.ppp_protocol(), reading);
    }
    assert_eq!(script.end.delivered, readings);
    assert!(!script.end.endpoint.totals().events.contains_key("echo_timeouts"));
}

#[test]
fn our_own_frames_do_not_keep_a_line_open_once_it_is_looped_back() {
    let (mut near, _) = End::pair(ppp(), ppp());
    for reading in &packets(1, Hosts::EXAMPLE, &Voice::default())[..12] {
        near.send(reading);
        let bytes = near.read();
        near.write(&bytes);
        near.wait(TIMEOUT / 2);
    }
    assert!(!near.endpoint.is_up());
}

#[test]
fn a_peer_that_leaves_and_returns_starts_with_fresh_slots() {
    let (mut near, mut far) = End::pair(ppp(), ppp());
    let polls = packets(1, Hosts::EXAMPLE, &POLLING);
    near.carry(&mut far, &polls[..10]);
    far.close();
    near.write(&far.read());
    assert!(!near.endpoint.is_up());
    assert_eq!(frames(&near.read())[0].1[0], code::TERMINATE_ACK);
    let mut far = End::new(ppp(), 3);
    near.wait(TIMEOUT);
    near.talk_with(&mut far);
    assert_eq!(near.carry(&mut far, &polls[10..]), polls[10..]);
}

#[test]
fn negotiation_outlasts_a_line_that_loses_half() {
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut ends = [End::new(with_rohc("rtp"), 1), End::new(ppp(), 2)];
        for step in 0..400 {
            let bytes = ends[step % 2].read();
            if step >= 200 || random.bool() {
                ends[1 - step % 2].write(&bytes);
            }
            ends[step % 2].wait(TIMEOUT / 5);
        }
        let [near, far] = &mut ends;
        let mixed = [Hosts::EXAMPLE, Hosts::EXAMPLE_V6].map(|hosts| packets(1, hosts, &POLLING)).concat();
        assert!(near.carry(far, &mixed) == mixed, "seed {seed}");
    }
}

#[test]
fn a_looped_back_line_never_opens() {
    let mut end = End::new(ppp(), 1);
    for step in 0..500 {
        let bytes = end.read();
        end.write(&bytes);
        end.wait(if step % 20 == 0 { TIMEOUT } else { Duration::ZERO });
    }
    assert!(end.drops("looped_back") > 0 && !end.endpoint.totals().events.contains_key("lcp_opened"));
}

#[test]
fn software_flow_control_keeps_its_characters_off_the_line() {
    let (mut near, mut far) = End::pair(Serial { flow_control: FlowControl::XonXoff, ..ppp() }, ppp());
    let mut packet = packets(1, Hosts::EXAMPLE, &Voice::default()).remove(0);
    packet[40..42].copy_from_slice(&[XON, XOFF]);
    near.send(&packet);
    far.send(&packet);
    let (sent, mut received) = (near.read(), far.read());
    assert!(![sent, received.clone()].concat().iter().any(|byte| [XON, XOFF].contains(byte)));
    received.insert(20, XOFF);
    near.write(&received);
    assert_eq!(near.delivered, [packet]);
}

#[test]
fn random_frames_never_panic_or_keep_it_from_opening() {
    let mut random = fastrand::Rng::with_seed(1);
    let protocols = [
        number::LCP,
        number::IPCP,
        number::IPV6CP,
        number::PAP,
        number::CHAP,
        number::CCP,
        0xfd,
        0x03,
        0x05,
        0x21,
        0x2d,
        0x2f,
        0x57,
    ];
    for _ in 0..200 {
        let mut script = Script::past_lcp(Serial { deflate: true, ..with_rohc("rtp") });
        script.agree(number::IPCP, &VJ_OPTION);
        script.agree(number::CCP, &[26, 4, 0x78, 0]);
        for _ in 0..30 {
            let mut options = Vec::new();
            for _ in 0..random.u8(..3) {
                let value: Vec<_> =
                    (0..2 * random.u8(..6)).map(|_| random.u8(..) >> random.u8(..8)).collect();
                packet::put(&mut options, random.u8(..9), &value);
            }
            script.say(random.choice(protocols).unwrap(), random.u8(..13), random.u8(..4), &options);
        }
        let mut fresh = End::new(ppp(), 2);
        script.end.wait(TIMEOUT);
        script.end.talk_with(&mut fresh);
        assert!(script.end.endpoint.is_up());
    }
}
