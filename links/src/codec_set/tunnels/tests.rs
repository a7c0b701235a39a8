use std::time::Duration;

use fastrand::Rng;
use slimwire_codecs::packet::{Ip, ipv4};
use slimwire_codecs::{Time, rohc};
use slimwire_traffic::synthetic::{Hosts, OuterChecksum, Traffic, TunnelKind, Tunnelled, Voice};
use strum::VariantArray;

use super::template::Template;
use super::*;
use crate::codec_set::{Arrival, CodecSet, Form, Selection};
use crate::{Counters, DropReason, Tunnel, Tunnels};

/// One set of codecs, which restores what it has compressed.
struct Channel {
    codecs: CodecSet,
    counters: Counters,
}

impl Channel {
    fn new() -> Self {
        let mut config = rohc::Config::default();
        (config.large_cids, config.uncompressed_fallback, config.omit_checksums) = (true, false, true);
        let mut codecs = CodecSet::with_rohc(&config);
        let encoder = codecs.tunnels_tx.insert(Box::default());
        (encoder.tunnels, encoder.repetitions, codecs.accepts_tunnels) = (Tunnels::ALL, 3, true);
        Self { codecs, counters: Counters::default() }
    }

    fn compress(&mut self, frame: u32, packet: &[u8]) -> (Form, Vec<u8>) {
        self.codecs.tunnels_tx.as_mut().unwrap().mark_frame(frame, 1400);
        let selection = Selection { tunnels: Tunnels::ALL, ..Selection::default() };
        let mut out = vec![0; packet.len() + rohc::MAX_EXPANSION];
        let compressed = self.codecs.compress(Time::ZERO, packet, &selection, &mut out, &self.counters);
        (compressed.form, out[..compressed.len].to_vec())
    }

    fn restore(&mut self, form: Form, content: &[u8]) -> Result<Vec<u8>, DropReason> {
        let (arrival, mut out) =
            (Arrival { now: Time::ZERO, is_late: false, counters: &self.counters }, vec![0; 2500]);
        let len = self.codecs.restore(arrival, form, content, &mut out).result?.len;
        Ok(out[..len].to_vec())
    }

    /// Checks that a packet is restored, and gives what crossed.
    fn carry(&mut self, frame: u32, packet: &[u8]) -> Vec<u8> {
        let (form, content) = self.compress(frame, packet);
        assert_eq!(self.restore(form, &content).as_deref(), Ok(packet));
        content
    }
}

fn call(pattern: &Tunnelled<Voice>, hosts: Hosts, packets: u32) -> Vec<Vec<u8>> {
    let timed = Traffic::new(1).add(1, hosts, pattern).collect(packets * Duration::from_millis(20));
    timed.into_iter().map(|(_, packet)| packet).collect()
}

/// A call for each kind of tunnel, checksum and IP version.
fn every_variant(packets: u32) -> impl Iterator<Item = Vec<Vec<u8>>> {
    let versions =
        [[Hosts::EXAMPLE, Hosts::EXAMPLE_V6], [Hosts::EXAMPLE_V6, Hosts::EXAMPLE], [Hosts::EXAMPLE; 2]];
    TunnelKind::VARIANTS.iter().flat_map(move |&kind| {
        OuterChecksum::VARIANTS.iter().flat_map(move |&checksum| {
            versions.into_iter().zip([(false, false), (true, false), (true, true)]).map(
                move |([ends, hosts], media)| {
                    let voice = Voice { extensions: media.0, relayed: media.1, ..Voice::default() };
                    call(&Tunnelled { checksum, ..Tunnelled::new(voice, kind, ends) }, hosts, packets)
                },
            )
        })
    })
}

fn gtp_u_call(packets: u32) -> Vec<Vec<u8>> {
    call(&Tunnelled::new(Voice::default(), TunnelKind::GtpU, Hosts::EXAMPLE), Hosts::EXAMPLE, packets)
}

#[test]
fn every_variant_shrinks_to_its_changing_words() {
    for packets in every_variant(20) {
        let mut channel = Channel::new();
        let contents: Vec<_> =
            (0..).zip(&packets).map(|(frame, packet)| channel.carry(frame, packet)).collect();
        // An IP-ID, a sequence number, a wrong checksum and two words of an extension; then ROHC and the payload.
        assert!(
            has_prefix(&contents[19]) && contents[19].len() <= 2 + 5 * 2 + 2 + 20,
            "{:02x?}",
            packets[19]
        );
    }
}

#[test]
fn a_packet_with_any_damage_to_its_headers_is_restored_as_it_is() {
    let mut random = Rng::with_seed(1);
    for mut packets in every_variant(200) {
        let mut channel = Channel::new();
        for (index, packet) in packets.iter_mut().enumerate() {
            let at = random.usize(..packet.len() - 21);
            match random.u8(..8) {
                0 => packet[at] ^= 1 << random.u8(..8),
                1 => packet[at & !1..][..2].fill(random.choice([0, 0xff]).unwrap()),
                2 => packet.truncate(at),
                _ => {}
            }
            if packet.len() > ipv4::HEADER_LEN && packet[0] == ipv4::NO_OPTIONS && random.bool() {
                ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
            }
            channel.carry(index as u32 / 3, packet);
        }
    }
}

#[test]
fn a_word_that_changed_once_is_not_sent_for_long() {
    let (mut channel, mut packets) = (Channel::new(), gtp_u_call(600));
    for packet in &mut packets[20..] {
        packet[ipv4::TTL] -= 1;
        ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
    }
    let lens: Vec<_> =
        (0..).zip(&packets).map(|(frame, packet)| channel.carry(frame, packet).len()).collect();
    assert_eq!([lens[19], lens[40], lens[599]], [25, 27, 25]);
}

#[test]
fn signalling_fragments_and_unknown_headers_are_left_alone() {
    let packet = gtp_u_call(1).remove(0);
    let is_split = |packet: &[u8]| Template::split(Tunnels::ALL, packet, &mut Vec::new()).is_some();
    assert!(is_split(&packet));
    assert_eq!(compressible_by(Ip::new(&packet).unwrap()), Tunnels::from_iter([Tunnel::GtpU]));
    assert!(Template::split(Tunnels::from_iter([Tunnel::Vxlan]), &packet, &mut Vec::new()).is_none());
    let (gtp, inner) = (28, 36);
    for (name, at, value) in [
        ("an echo request", gtp + 1, 1),
        ("an end marker", gtp + 1, 254),
        ("version 2", gtp, 0x50),
        ("an extension header that is not there", gtp, 0x34),
        ("a wrong length", gtp + 3, 0),
        ("an outer fragment", ipv4::FLAGS_OFFSET.start, 0x20),
        ("an inner fragment", inner + ipv4::FLAGS_OFFSET.start, 0x20),
        ("something other than IP", inner, 0x12),
    ] {
        let mut changed = packet.clone();
        changed[at] = value;
        ipv4::fill_checksum(&mut changed[..ipv4::HEADER_LEN]);
        assert!(!is_split(&changed), "{name}");
    }
}

#[test]
fn only_the_outermost_of_two_tunnels_is_opened() {
    let once = Tunnelled::new(Voice::default(), TunnelKind::GtpU, Hosts::EXAMPLE);
    let twice = Tunnelled::new(once, TunnelKind::Vxlan, Hosts::EXAMPLE);
    let (packets, mut channel) =
        (Traffic::new(1).add(1, Hosts::EXAMPLE, &twice).collect(Duration::from_secs(1)), Channel::new());
    let last = (0..).zip(&packets).map(|(frame, (_, packet))| channel.carry(frame, packet)).last().unwrap();
    assert!(has_prefix(&last) && last.ends_with(&packets[49].1[50 + 28..]));
}

#[test]
fn a_bad_prefix_is_a_drop_with_its_reason() {
    let mut channel = Channel::new();
    let contents: Vec<_> =
        (0..).zip(gtp_u_call(10)).map(|(frame, packet)| channel.carry(frame, &packet)).collect();
    let (whole, steady) = (&contents[1], &contents[9]);
    let (rohc_ir, rohc_steady) = (&whole[whole.iter().rposition(|&it| it == 0xfd).unwrap()..], &steady[3..]);
    for (parts, reason) in [
        ([&whole[..9], &[]], DropReason::MalformedTunnel),
        ([&[0xe1, 65, 0], &whole[3..]], DropReason::MalformedTunnel),
        ([&[0xe1, 0, 0], rohc_ir], DropReason::MalformedTunnel),
        // Its one word is not a tunnel's header.
        ([&[0xe1, 1, 0, 0], rohc_ir], DropReason::MalformedTunnel),
        ([&steady[..3], rohc_ir], DropReason::MalformedTunnel),
        ([&steady[..3], steady], DropReason::Malformed),
        ([&[0xe7, 200], rohc_steady], DropReason::MalformedTunnel),
    ] {
        assert_eq!(channel.restore(Form::Rohc, &parts.concat()), Err(reason), "{parts:02x?}");
    }
    channel.codecs.accepts_tunnels = false;
    assert_eq!(channel.restore(Form::Rohc, whole), Err(DropReason::Malformed));
}

#[test]
fn a_receiver_without_the_template_asks_for_it() {
    let (mut channel, packets) = (Channel::new(), gtp_u_call(12));
    (0..).zip(&packets[..10]).for_each(|(frame, packet)| drop(channel.carry(frame, packet)));
    let mut feedback = [0; 64];
    channel.codecs.take_feedback(Time::ZERO, &mut feedback, &channel.counters);
    channel.codecs.tunnels_rx = None;
    let (form, content) = channel.compress(10, &packets[10]);
    assert_eq!(channel.restore(form, &content), Err(DropReason::NoContext));
    let len = channel.codecs.take_feedback(Time::ZERO, &mut feedback, &channel.counters);
    channel.codecs.receive_feedback(Time::ZERO, &feedback[..len], &channel.counters);
    channel.carry(11, &packets[11]);
}

#[test]
fn a_damaged_prefix_gives_a_drop_or_a_packet_with_a_valid_ip_header() {
    let (mut random, mut restored) = (Rng::with_seed(1), 0);
    for packets in every_variant(8) {
        let mut channel = Channel::new();
        let contents: Vec<_> =
            (0..).zip(&packets).map(|(frame, packet)| channel.carry(frame / 2, packet)).collect();
        for content in contents[1..].iter().cycle().take(200) {
            let mut damaged = content.clone();
            for _ in 0..random.usize(1..4) {
                damaged[random.usize(..content.len().min(40))] ^= 1 << random.u8(..8);
            }
            if let (true, Ok(packet)) = (has_prefix(&damaged), channel.restore(Form::Rohc, &damaged)) {
                // The worker does not validate a header that a codec has written.
                assert!(Ip::new(&packet).is_some_and(inferred::is_exact), "{damaged:02x?}");
                restored += 1;
            }
        }
    }
    assert!(restored > 500, "{restored}");
}
