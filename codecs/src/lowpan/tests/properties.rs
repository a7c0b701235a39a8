use super::*;
use crate::lowpan::zep;

fn overlapping_contexts() -> Config {
    let prefixes =
        ["2001:db8::/64", "2001:db8::/33", "2001:db8::8000:0:0:0/65", "2001:db8::ff:fe00:0/120", "::/0"];
    let more = ["fe80::1/128", "2001:db8:1:2:3:4:5::/112", "ff00::/8"];
    let all = prefixes.iter().chain(&more).cycle().map(|prefix| prefix.parse().unwrap());
    let contexts = crate::lowpan::ContextId::all().zip(all).collect();
    Config { contexts, restore_udp_checksums: true, ..Config::default() }
}

/// Without a context longer than 64 bits, the choice of an address's form is simpler.
fn short_contexts() -> Config {
    config(&[
        ("0", "2001:db8::/64"),
        ("1", "2001:db8::/33"),
        ("2", "::/0"),
        ("6", "2001:db8:6::/48"),
        ("14", "fe80::/10"),
    ])
}

/// Bytes that are often the dispatches, identifiers and lengths that lead further into a parser.
fn likely_bytes(random: &mut fastrand::Rng) -> Vec<u8> {
    const LIKELY: [u8; 16] =
        [0, 0, 1, 2, 6, 0x11, 0x33, 0x7e, 0x7f, 0xc0, 0xe0, 0xe1, 0xe3, 0xee, 0xf0, 0xf3];
    let mut byte = || if random.u8(..4) == 0 { random.u8(..) } else { LIKELY[random.usize(..LIKELY.len())] };
    let bytes: Vec<_> = std::iter::repeat_with(&mut byte).take(100).collect();
    bytes[..random.usize(..100)].to_vec()
}

#[test]
fn no_encoding_of_an_ipv6_header_is_shorter_than_ours() {
    let (config, mut random, mut valid) = (overlapping_contexts(), fastrand::Rng::with_seed(1), 0);
    for encoding in 0x6000..0x8000_u16 {
        for _ in 0..12 {
            let theirs = [&encoding.to_be_bytes()[..], &likely_bytes(&mut random)].concat();
            let Ok(packet) = restore(&config, SHORT, &theirs) else { continue };
            let ours = compress(&config, SHORT, &packet).unwrap();
            assert_eq!(restore(&config, SHORT, &ours).unwrap(), packet, "{theirs:02x?}");
            // A group sent as if it were unicast breaks the RFC, and a chain may hold an elided checksum.
            let is_fair = packet[crate::packet::ipv6::DESTINATION][0] != 0xff || encoding & 0x8 != 0;
            assert!(ours.len() <= theirs.len() || encoding & 0x400 != 0 || !is_fair, "{theirs:02x?}");
            valid += 1;
        }
    }
    assert!(valid > 30_000, "{valid}");
}

#[test]
fn the_fast_path_writes_what_the_general_code_does() {
    let (config, mut random, mut compared) = (short_contexts(), fastrand::Rng::with_seed(2), 0);
    let mut with_long = short_contexts();
    with_long.contexts.insert_decompress_only("9".parse().unwrap(), "3fff::1/128".parse().unwrap());
    for encoding in 0x6000..0x8000_u16 {
        let theirs = [&encoding.to_be_bytes()[..], &likely_bytes(&mut random)].concat();
        let Ok(mut packet) = restore(&config, SHORT, &theirs) else { continue };
        packet[crate::packet::ipv6::NEXT_HEADER] =
            if encoding & 0x400 != 0 { protocol::UDP } else { protocol::TCP };
        // Room for 47 bytes is enough for these headers, but less than the fast path asks.
        let mut scratch = iphc::Scratch::default();
        let general = iphc::compress(&with_long, &SHORT, &packet, 47, &mut scratch).unwrap();
        assert_eq!(compress(&config, SHORT, &packet), Ok([general.headers, general.payload].concat()));
        compared += 1;
    }
    assert!(compared > 2_000, "{compared}");
}

#[test]
fn any_frame_is_restored_or_refused() {
    let mut random = fastrand::Rng::with_seed(3);
    let (mut receiver, mut restored) =
        (Receiver { config: overlapping_contexts(), ..Receiver::default() }, 0);
    for _ in 0..200_000 {
        let control = if random.bool() { 0x8841 } else { random.u16(..) & !0b1110 | 1 };
        let frame =
            [&control.to_le_bytes()[..], &hex("00 cdab 0200 0100"), &likely_bytes(&mut random)].concat();
        _ = zep::Message::parse(&[b"EX", &frame[9..]].concat());
        if let Ok(Some(packet)) = receiver.take(&frame) {
            let again = frames(&receiver.config, &Envelope::new(PAN, SHORT), 0, &packet);
            assert_eq!(
                Receiver { config: receiver.config.clone(), ..Receiver::default() }.take_all(&again),
                [packet]
            );
            restored += 1;
        }
    }
    assert!(restored > 2_000, "{restored}");
}
