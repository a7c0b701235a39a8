use std::io::{Cursor, Write};

use flate2::write::GzEncoder;

use super::*;

const PACKET: [u8; 24] = [0x45, 0, 0, 24, 0, 1, 0, 0, 64, 253, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2, 1, 2, 3, 4];
const MACS: [u8; 12] = [2; 12];
const NOON: u64 = 1_700_000_000_123_456_789;

fn frame(link: LinkType, bytes: &[u8], missing: usize) -> Frame<'_> {
    Frame { missing, ..Frame::new(Time::ZERO, link, bytes) }
}

fn pcap(frames: usize) -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file, LinkType::RAW, Resolution::Nanoseconds);
    (0..frames).for_each(|_| writer.write(Time::from_nanos(NOON), &PACKET).unwrap());
    writer.flush().unwrap();
    file
}

/// A big-endian section whose clock ticks 1,024 times a second and starts at 100 s.
fn pcapng() -> Vec<u8> {
    let block = |kind: u32, words: &[u32], data: &[u8]| {
        let len = (12 + 4 * words.len() + data.len()) as u32;
        let head = [&[kind, len], words].concat().into_iter().flat_map(u32::to_be_bytes);
        head.chain(data.iter().copied()).chain(len.to_be_bytes()).collect::<Vec<_>>()
    };
    [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, 0x0001_0000, u32::MAX, u32::MAX], &[]),
        block(1, &[101 << 16, 0, 0x0009_0001, 0x8a00_0000, 0x000e_0008, 0, 100, 0], &[]),
        block(0x0bad, &[0], &[]),
        block(6, &[0, 0, 1536, 24, 24], &PACKET),
        block(3, &[24], &PACKET),
    ]
    .concat()
}

fn gzip(file: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(file).unwrap();
    encoder.finish().unwrap()
}

fn read(file: &[u8]) -> Result<(Vec<Timed>, Ending), Error> {
    let mut frames = Vec::new();
    let ending = Reader::new(Cursor::new(file.to_vec()))?.for_each(|frame| {
        let _ = frame.ip_packet();
        frames.push((frame.time, frame.bytes.to_vec()));
        Ok::<_, Error>(())
    })?;
    Ok((frames, ending))
}

#[test]
fn finds_the_packet_under_every_link_header_and_drops_the_padding() {
    let ethernet = |rest: &[u8]| (LinkType::ETHERNET, [&MACS, rest].concat());
    for (link, header) in [
        ethernet(&[0x08, 0]),
        ethernet(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 0x08, 0]),
        ethernet(&[0x81, 0, 0, 2, 0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]),
        ethernet(&[0x88, 0x64, 0x11, 0, 0, 1, 0, 26, 0, 0x21]),
        (LinkType::LINUX_SLL, [&[0; 14][..], &[0x08, 0]].concat()),
        (LinkType::LINUX_SLL2, [&[0x08, 0][..], &[0; 18]].concat()),
        (LinkType::NULL, vec![2, 0, 0, 0]),
        (LinkType::PPP, vec![0x21]),
        (LinkType::PPP_HDLC, vec![0xff, 3, 0, 0x21]),
        (LinkType::PPP_WITH_DIRECTION, vec![1, 0xff, 3, 0, 0x21]),
    ] {
        let bytes = [&header, &PACKET[..], &[0; 9]].concat();
        assert_eq!(frame(link, &bytes, 0).ip_packet(), Ok(&PACKET[..]), "{link}: {header:x?}");
        for len in 0..header.len() + PACKET.len() {
            assert!(frame(link, &bytes[..len], 0).ip_packet().is_err(), "{link}: {len} bytes");
        }
    }
}

#[test]
fn frames_that_nest_without_end_are_given_up() {
    let bridged = [&MACS[..], &[0x65, 0x58]].concat().repeat(100_000);
    assert_eq!(frame(LinkType::ETHERNET, &bridged, 0).ip_packet(), Err(Skip::NotIp));
}

#[test]
fn no_link_header_panics() {
    let mut random = fastrand::Rng::with_seed(1);
    let telling = [0, 0, 0, 1, 2, 3, 4, 8, 9, 0x0f, 0x45, 0x47, 0x80, 0x88, 0xaa, 0xcc, 0xff];
    for _ in 0..100_000 {
        let bytes: Vec<_> = (0..random.usize(..48)).map(|_| random.choice(telling).unwrap()).collect();
        let frame = frame(LinkType(random.u16(..280)), &bytes, 0);
        assert!(frame.ip_start().is_err() || frame.ip_packet().is_ok());
    }
}

#[test]
fn says_why_a_frame_has_no_packet() {
    let short = [&MACS[..], &[0x08, 0], &PACKET[..22]].concat();
    let arp = [&MACS[..], &[0x08, 6], &PACKET].concat();
    assert_eq!(frame(LinkType::ETHERNET, &short, 2).ip_packet(), Err(Skip::CutBySnapLength));
    assert_eq!(frame(LinkType::ETHERNET, &short, 0).ip_packet(), Err(Skip::BadIpLength));
    assert_eq!(frame(LinkType::ETHERNET, &arp, 0).ip_packet(), Err(Skip::NotIp));
    assert_eq!(frame(LinkType(189), &arp, 0).ip_packet(), Err(Skip::UnknownLinkType));
}

#[test]
fn takes_a_raw_frame_as_it_is_unless_it_was_cut() {
    assert_eq!(frame(LinkType::RAW, &PACKET[..22], 0).ip_packet(), Ok(&PACKET[..22]));
    assert_eq!(frame(LinkType::RAW, &PACKET[..22], 2).ip_packet(), Err(Skip::CutBySnapLength));
}

#[test]
fn reads_a_file_longer_than_its_buffer_gzipped_or_not() {
    let file = pcap(60_000);
    let wanted = vec![(Time::from_nanos(NOON), PACKET.to_vec()); 60_000];
    assert!(read(&file).unwrap() == (wanted.clone(), Ending::Whole));
    assert!(read(&gzip(&file)).unwrap() == (wanted, Ending::Whole));
}

#[test]
fn reads_the_clock_of_a_pcapng_interface() {
    let wanted = vec![(Time::from_nanos(101_500_000_000), PACKET.to_vec()); 2];
    assert_eq!(read(&pcapng()).unwrap(), (wanted, Ending::Whole));
    assert_eq!(Reader::new(Cursor::new(pcapng())).unwrap().resolution(), Resolution::Nanoseconds);
}

#[test]
fn reads_obsolete_packet_blocks_in_either_byte_order() {
    for (word, half) in [
        (u32::to_be_bytes as fn(u32) -> [u8; 4], u16::to_be_bytes as fn(u16) -> [u8; 2]),
        (u32::to_le_bytes, u16::to_le_bytes),
    ] {
        let halves = |first, second| [half(first), half(second)].concat();
        let words = |words: &[u32]| words.iter().copied().flat_map(word).collect::<Vec<_>>();
        let block = |kind, parts: &[&[u8]]| {
            let len = word(12 + parts.concat().len() as u32);
            [&word(kind)[..], &len, &parts.concat(), &len].concat()
        };
        let interface = |link: LinkType| block(1, &[&halves(link.0, 0), &word(0)]);
        let file = |kept_len| {
            let section = block(0x0a0d_0d0a, &[&word(0x1a2b_3c4d), &halves(1, 0), &[0xff; 8]]);
            let packet = block(2, &[&halves(1, 7), &words(&[0, 1_500_000, kept_len, 24]), &PACKET]);
            [section, interface(LinkType::ETHERNET), interface(LinkType::RAW), packet].concat()
        };
        let reader = Reader::new(Cursor::new(file(22))).unwrap();
        let frames: Vec<_> = reader.preview().map(|it| (it.time, it.link, it.bytes, it.missing)).collect();
        assert_eq!(frames, [(Time::from_nanos(1_500_000_000), LinkType::RAW, &PACKET[..22], 2)]);
        assert!(matches!(read(&file(25)), Err(Error::Damaged(_))));
    }
}

#[test]
fn a_block_too_short_for_its_own_lengths_is_damage() {
    for len in 0..12 {
        let file = [&pcapng()[..], &[0, 0, 0x0b, 0xad, 0, 0, 0, len], &[0; 16]].concat();
        assert!(matches!(read(&file), Err(Error::Damaged(at)) if at == pcapng().len() as u64), "{len}");
    }
}

#[test]
fn gives_the_whole_frames_of_a_file_that_was_cut_off() {
    for (file, whole) in [(pcap(3), 2), (pcapng(), 1), (gzip(&pcap(3)), 3)] {
        let (frames, ending) = read(&file[..file.len() - 5]).unwrap();
        assert_eq!((frames.len(), ending), (whole, Ending::CutOff));
    }
}

#[test]
fn names_the_place_of_an_impossible_length() {
    let mut file = pcap(2);
    file[64 + 8..64 + 12].fill(0x7f);
    assert!(matches!(read(&file), Err(Error::Damaged(64))));
}

#[test]
fn says_what_another_kind_of_file_is() {
    for (file, what) in [(&b""[..], "empty"), (b"version = 1\n", "text"), (b"\xfd7zXZ\0\0", "xz")] {
        assert!(read(file).unwrap_err().to_string().contains(what));
    }
}

#[test]
fn damage_never_panics_or_invents_bytes() {
    let mut random = fastrand::Rng::with_seed(1);
    for mut file in [pcap(3), pcapng()].into_iter().cycle().take(2000) {
        for _ in 0..3 {
            let at = random.usize(..file.len());
            file[at] = random.choice([0, 1, 4, 0x80, 0xff]).unwrap();
        }
        let frames = read(&file).map(|(frames, _)| frames).unwrap_or_default();
        assert!(frames.iter().map(|(_, frame)| frame.len()).sum::<usize>() <= file.len());
    }
}
