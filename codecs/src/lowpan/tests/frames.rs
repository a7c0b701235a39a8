use super::*;
use crate::lowpan::Mesh;
use crate::lowpan::zep::{self, Message, Version};

const LONG_ONE: &str = "0100000000000002";
const LONG_TWO: &str = "0200000000000002";

#[test]
fn every_layout_of_a_header_is_read() {
    for (header, pan, sequence) in [
        ("4188 07 cdab 0200 0100".to_owned(), Some(PAN), Some(7)),
        ("0198 07 cdab 0200 3412 0100".to_owned(), Some(PAN), Some(7)),
        (format!("41dc 07 cdab {LONG_TWO} {LONG_ONE}"), Some(PAN), Some(7)),
        (format!("01ec 07 cdab {LONG_TWO} {LONG_ONE}"), Some(PAN), Some(7)),
        (format!("41ed {LONG_TWO} {LONG_ONE}"), None, None),
        (format!("41e8 07 cdab 0200 {LONG_ONE}"), Some(PAN), Some(7)),
        ("41aa 07 cdab 0200 0100 020f aabb 803f".to_owned(), Some(PAN), Some(7)),
        ("41aa 07 cdab 0200 0100 003f 0190 aa 00f8".to_owned(), Some(PAN), Some(7)),
    ] {
        let bytes = hex(&format!("{header} 7a33 3a"));
        let frame = Frame::parse(&bytes).unwrap();
        assert_eq!(
            (frame.pan, frame.sequence, frame.payload),
            (pan, sequence, &hex("7a33 3a")[..]),
            "{header}"
        );
        assert_eq!([frame.ends.source.iid() as u8, frame.ends.destination.iid() as u8], [1, 2], "{header}");
    }
}

#[test]
fn each_unusable_frame_has_its_reason() {
    for (frame, error) in [
        ("4988 07 cdab 0200 0100 05", Error::SecuredFrameUnsupported),
        ("0200 07", Error::NotData),
        ("41b8 07 cdab 0200 0100", Error::ReservedMode),
        ("4184 07 cdab 0200 0100", Error::ReservedMode),
        ("0108 07 cdab 0200", Error::NoMacAddress),
        ("4188 07 cdab 02", Error::Truncated),
        ("4188 07 cdab 0200 0100 41 45", Error::NotIpv6),
    ] {
        assert_eq!(Receiver::default().take(&hex(frame)), Err(error), "{frame}");
    }
}

#[test]
fn the_fcs_is_crc_16_kermit() {
    assert_eq!(mac::strip_fcs(b"123456789\x89\x21"), Ok(&b"123456789"[..]));
    assert_eq!(mac::strip_fcs(b"123456789\x21\x89"), Err(Error::BadFcs));
}

#[test]
fn an_acknowledgement_matches_the_version_of_its_frame() {
    for (frame, expected) in [
        ("6198 07 cdab 0200 0100", "0200 07"),
        ("61a8 07 cdab 0200 0100", "4228 07 0100"),
        ("61a9 cdab 0200 0100", "4229 0100"),
    ] {
        let mut ack = Vec::new();
        Frame::parse(&hex(frame)).unwrap().acknowledge(|frame| ack = frame.to_vec());
        assert_eq!(mac::strip_fcs(&ack), Ok(&hex(expected)[..]));
    }
}

#[test]
fn a_mesh_header_gives_the_addresses_to_elide() {
    let hop = Ends { source: Address::Short(8), destination: Address::Short(9) };
    let flood = Ends { destination: Address::BROADCAST, ..SHORT };
    for (ends, hops_left, destination, start) in [
        (SHORT, 14, TWO, "be 0001 0002 7a33"),
        (SHORT, 15, TWO, "bf 0f 0001 0002 7a33"),
        (flood, 3, "ff02::1", "b3 0001 ffff 50 00 7a3b"),
    ] {
        let envelope = Envelope { mesh: Some(Mesh { ends, hops_left }), ..Envelope::new(PAN, hop) };
        let [small, large] = [4, 400].map(|len| ipv6(ONE, destination, protocol::ICMPV6, &vec![9; len]));
        let frame = frames(&config(&[]), &envelope, 0, &small).remove(0);
        assert!(Frame::parse(&frame).unwrap().payload.starts_with(&hex(start)), "{frame:02x?}");
        assert_eq!(Receiver::default().take(&frame), Ok(Some(small)));
        assert_eq!(Receiver::default().take_all(&frames(&config(&[]), &envelope, 0, &large)), [large]);
    }
}

#[test]
fn addresses_are_read_as_they_are_written() {
    for text in ["0x00ab", "02:11:22:33:44:55:66:0f"] {
        assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
    }
    for text in ["", "1", "0x", "0x+1", "0x12345", "02:11:22:33:44:55", "02:11:22:33:44:55:66:100"] {
        assert!(text.parse::<Address>().is_err(), "{text}");
    }
}

#[test]
fn both_versions_of_zep_are_read_and_written() {
    let frame = b"123456789\x89\x21";
    for (version, header) in [
        (Version::V1, "4558 01 1a 0000 01 ff 00000000000000 0b"),
        (Version::V2, "4558 02 01 1a 0000 01 ff 0000000000000000 00000005 00000000000000000000 0b"),
    ] {
        let mut out = [0xee; 64];
        let len = zep::write(version, 26, 5, frame, &mut out);
        assert_eq!(out[..len], [&hex(header), &frame[..]].concat());
        let Ok(Message::Data(data)) = Message::parse(&out[..len]) else { panic!() };
        assert_eq!(
            (data.version, data.channel, data.link_quality, data.frame),
            (version, 26, 255, &frame[..9])
        );
        assert!((0..len).all(|cut| Message::parse(&out[..cut]).is_err()));
    }
    assert!(matches!(Message::parse(&hex("4558 02 02 00000005")), Ok(Message::Other)));
}

#[test]
fn in_place_of_the_fcs_zep_may_have_the_verdict_of_the_radio() {
    let datagram = |verdict| hex(&format!("4558 01 1a 0000 00 ff 00000000000000 03 aa d8 {verdict}"));
    assert!(matches!(Message::parse(&datagram("ec")), Ok(Message::Data(data)) if data.frame == [0xaa]));
    assert!(matches!(Message::parse(&datagram("6c")), Err(Error::BadFcs)));
}
