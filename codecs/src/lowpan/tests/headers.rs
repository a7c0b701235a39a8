//! Each form of RFC 6282, with its bytes worked out from the RFC.

use super::*;
use crate::packet::ipv6::{HOP_LIMIT, VERSION_CLASS_FLOW};
use crate::packet::set_u32;

/// The packet becomes these bytes, and they become the packet.
#[track_caller]
fn assert_form(config: &Config, packet: &[u8], form: &str) {
    assert_eq!(compress(config, SHORT, packet), Ok(hex(form)));
    assert_eq!(restore(config, SHORT, &hex(form)).unwrap(), packet);
}

#[track_caller]
fn assert_addresses(config: &Config, source: &str, destination: &str, form: &str) {
    assert_form(config, &ipv6(source, destination, protocol::ICMPV6, &[]), form);
}

fn with_checksum(form: &str, packet: &[u8]) -> String {
    format!("{form} {:02x?}", &packet[packet.len() - 2..])
}

#[test]
fn link_local_udp_has_a_header_of_two_bytes() {
    let packet = udp_packet([0xf0b1, 0xf0b2], 0);
    assert_form(&config(&[]), &packet, &with_checksum("7e33 f312", &packet));
}

#[test]
fn udp_over_several_hops_has_a_header_of_seven_bytes() {
    let (source, destination) = ("2001:db8::ff:fe00:7", "2001:db8::ff:fe00:8");
    let mut packet =
        ipv6(source, destination, protocol::UDP, &datagram(source, destination, [0xf0b1, 0xf0b2], 0));
    packet[HOP_LIMIT] = 61;
    assert_form(
        &config(&[("0", "2001:db8::/64")]),
        &packet,
        &with_checksum("7c66 3d 0007 0008 f312", &packet),
    );
}

#[test]
fn every_form_of_traffic_class_and_hop_limit() {
    for (first_word, hop_limit, form) in [
        (0x6000_0000, 1, "7933 3a"),
        (0x6b90_0000, 255, "7333 6e 3a"),
        (0x602a_bcde, 64, "6a33 8abcde 3a"),
        (0x6b9a_bcde, 0, "6033 6e0abcde 3a 00"),
    ] {
        let mut packet = ipv6(ONE, TWO, protocol::ICMPV6, &[]);
        set_u32(&mut packet, VERSION_CLASS_FLOW, first_word);
        packet[HOP_LIMIT] = hop_limit;
        assert_form(&config(&[]), &packet, form);
    }
}

#[test]
fn every_stateless_form_of_an_address() {
    let config = config(&[]);
    assert_addresses(&config, "fe80::ff:fe00:abcd", "fe80::1", "7a21 3a abcd 0000000000000001");
    assert_addresses(&config, "fe80:1::1", TWO, "7a03 3a fe800001000000000000000000000001");
    assert_addresses(&config, ONE, "::", "7a30 3a 00000000000000000000000000000000");
}

#[test]
fn the_unspecified_source_needs_no_context() {
    assert_addresses(&config(&[]), "::", TWO, "7a43 3a");
}

#[test]
fn each_elided_address_follows_its_own_mac_address() {
    let ends = Ends { source: "02:11:22:33:44:55:66:77".parse().unwrap(), ..SHORT };
    let packet = ipv6("fe80::11:2233:4455:6677", TWO, protocol::ICMPV6, &[]);
    assert_eq!(compress(&config(&[]), ends, &packet), Ok(hex("7a33 3a")));
    assert_eq!(restore(&config(&[]), ends, &hex("7a33 3a")), Ok(packet));
}

#[test]
fn a_short_context_is_not_used_where_it_would_lose_bits() {
    let config = config(&[("0", "2001:db8::/32")]);
    assert_addresses(&config, "2001:db8:0:1::ff:fe00:1", TWO, "7a03 3a 20010db800000001000000fffe000001");
}

#[test]
fn bits_that_a_short_context_leaves_out_are_zero() {
    let config = config(&[("3", "2001:db8:7:ffff::/48")]);
    assert_addresses(&config, "2001:db8:7::ff:fe00:1", "2001:db8:7::9", "7af5 33 3a 0000000000000009");
}

#[test]
fn a_long_context_covers_part_of_the_identifier() {
    let config =
        config(&[("0", "2001:db8::/64"), ("1", "2001:db8::1:2:3:0/112"), ("15", "2001:db8::53/128")]);
    assert_addresses(&config, "2001:db8::1:2:3:4", "2001:db8::53", "7ae7 1f 3a 0004");
    assert_addresses(&config, "2001:db8::1:2:3:1", "2001:db8::54", "7af5 10 3a 0000000000000054");
}

#[test]
fn a_decompress_only_context_is_not_used_to_compress() {
    let mut config = config(&[]);
    config.contexts.insert_decompress_only("0".parse().unwrap(), "2001:db8::/64".parse().unwrap());
    let packet = ipv6("2001:db8::ff:fe00:1", TWO, protocol::ICMPV6, &[]);
    assert_form(&config, &packet, "7a03 3a 20010db800000000000000fffe000001");
    assert_eq!(restore(&config, SHORT, &hex("7a73 3a")), Ok(packet));
}

#[test]
fn every_form_of_a_group() {
    let config = config(&[("0", "2001:db8:1::/48"), ("2", "2001:db8:1:2::/64")]);
    for (group, form) in [
        ("ff02::1a", "7a3b 3a 1a"),
        ("ff05::1", "7a3a 3a 05000001"),
        ("ff02::1:2", "7a3a 3a 02010002"),
        ("ff02::1:ff12:3456", "7a39 3a 0201ff123456"),
        ("ff3e:30:2001:db8:1:0:1234:5678", "7a3c 3a 3e00 12345678"),
        ("ff7e:540:2001:db8:1:2:1234:5678", "7abc 02 3a 7e05 12345678"),
        ("ff3e:40:2001:db8:1:0:1234:5678", "7a38 3a ff3e004020010db80001000012345678"),
    ] {
        assert_addresses(&config, ONE, group, form);
    }
}

#[test]
fn every_form_of_ports() {
    for (ports, form) in [
        ([0xf000, 0xf0b0], "7e33 f1 f000 b0"),
        ([0xf0b0, 0xf000], "7e33 f1 f0b0 00"),
        ([0xf0b0, 5683], "7e33 f2 b0 1633"),
        ([0xf1b0, 0xefb0], "7e33 f0 f1b0 efb0"),
    ] {
        let packet = udp_packet(ports, 0);
        assert_form(&config(&[]), &packet, &with_checksum(form, &packet));
    }
}

#[test]
fn a_wrong_length_is_kept() {
    assert_form(
        &config(&[]),
        &ipv6(ONE, TWO, protocol::UDP, &hex("0001 0002 0009 abcd")),
        "7a33 11 000100020009abcd",
    );
    let padded = [udp_packet([1, 2], 3), vec![0]].concat();
    assert_form(&config(&[]), &padded, &format!("41 {padded:02x?}"));
}

#[test]
fn a_checksum_is_elided_and_restored_only_when_allowed() {
    let strict = config(&[]);
    let trusting = Config { elide_udp_checksums: true, restore_udp_checksums: true, ..config(&[]) };
    let mut packet = udp_packet([0xf0b1, 0xf0b2], 3);
    assert_form(&trusting, &packet, "7e33 f712 000102");
    assert_eq!(restore(&strict, SHORT, &hex("7e33 f712 000102")), Err(Error::ElidedChecksum));
    *packet.last_mut().unwrap() ^= 1;
    assert_eq!(compress(&trusting, SHORT, &packet), Err(Error::BadUdpChecksum));
}

#[test]
fn a_checksum_that_covers_a_later_destination_is_not_elided() {
    let config = Config { elide_udp_checksums: true, restore_udp_checksums: true, ..config(&[]) };
    let packet = ipv6(ONE, TWO, protocol::ROUTING, &hex("11 00 03 01 ff700000  f0b1 f0b2 0008 abcd"));
    assert_form(&config, &packet, "7e33 e3 06 0301ff700000 f3 12 abcd");
    assert_eq!(restore(&config, SHORT, &hex("7e33 e3 06 0301ff700000 f7 12")), Err(Error::ElidedChecksum));
}

#[test]
fn padding_is_restored_exactly() {
    for (options, form) in [
        ("05020000 0100", "7e33 e0 3a 04 05020000"),
        ("00 05020000 00", "7e33 e0 3a 05 0005020000"),
        ("0104 00000000", "7e33 e0 3a 00"),
        ("05020000 00 00", "7e33 e0 3a 05 0502000000"),
        // With nothing to gain, the header stays as it is.
        ("0104 00000001", "7a33 00 3a00 010400000001"),
        ("1e04 aabb0100", "7a33 00 3a00 1e04aabb0100"),
        ("1e09 aabb0100", "7a33 00 3a00 1e09aabb0100"),
    ] {
        assert_form(
            &config(&[]),
            &ipv6(ONE, TWO, protocol::HOP_BY_HOP, &hex(&format!("3a00 {options}"))),
            form,
        );
    }
}

#[test]
fn extension_headers_are_left_alone_on_request() {
    let config = Config { compress_extensions: false, ..config(&[]) };
    let packet = ipv6(ONE, TWO, protocol::DESTINATION_OPTIONS, &hex("3a00 0104 00000000"));
    assert_form(&config, &packet, "7a33 3c 3a00010400000000");
}

#[test]
fn an_inner_header_takes_its_identifiers_from_the_outer_one() {
    let inner = ipv6("2001:db8::a", "2001:db8::b", protocol::ICMPV6, &[]);
    let config = config(&[("0", "2001:db8::/64")]);
    let unicast = ipv6("fe80::a", "fe80::b", protocol::IPV6, &inner);
    assert_form(&config, &unicast, "7e11 000000000000000a 000000000000000b ee 7a77 3a");
    let multicast = ipv6("fe80::a", "ff02::b", protocol::IPV6, &inner);
    assert_form(&config, &multicast, "7e1b 000000000000000a 0b ee 7a75 3a 000000000000000b");
}

#[test]
fn a_fragment_header_is_read_with_a_length_or_a_reserved_byte() {
    let packet = ipv6(ONE, TWO, protocol::FRAGMENT, &hex("11 00 0009 12345678 aa"));
    for form in ["7e33 e4 11 06 0009 12345678 aa", "7e33 e4 11 00 0009 12345678 aa"] {
        assert_eq!(restore(&config(&[]), SHORT, &hex(form)).unwrap(), packet);
    }
}

#[test]
fn each_bad_header_has_its_reason() {
    for (form, error) in [
        ("", Error::UnknownDispatch),
        ("42 fb", Error::UnknownDispatch),
        ("7a", Error::Truncated),
        ("7a13 3a 0102", Error::Truncated),
        ("7a34 3a", Error::ReservedMode),
        ("7a3d 3a 000000000000", Error::ReservedMode),
        ("7e33 ea 3a 00", Error::ReservedMode),
        ("7e33 ef 7a33 3a", Error::ReservedMode),
        ("7e33 d0", Error::ReservedMode),
        ("7a73 3a", Error::UnknownContext),
        ("7abc 01 3a 3e00 12345678", Error::UnknownContext),
        ("7e33 e2 3a 03 000000", Error::BadExtensionHeader),
        ("7e33 e5 06 0001 12345678 f312 abcd", Error::BadExtensionHeader),
        (&format!("7e33 {}", "ee 7e33".repeat(100_000)), Error::TooBig),
    ] {
        assert_eq!(restore(&config(&[("1", "2001:db8::/96")]), SHORT, &hex(form)), Err(error), "{form:.40}");
    }
}
