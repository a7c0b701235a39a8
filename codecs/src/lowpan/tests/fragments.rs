use super::*;
use crate::lowpan::reassembly::{MAX_PER_SENDER, MAX_TOTAL, TIMEOUT};

const SEQUENCE: usize = 2;

fn fragments(sender: u16, tag: u16, packet: &[u8]) -> Vec<Vec<u8>> {
    frames(&config(&[]), &Envelope::new(PAN, Ends { source: Address::Short(sender), ..SHORT }), tag, packet)
}

fn payload(frame: &[u8]) -> &[u8] {
    Frame::parse(frame).unwrap().payload
}

#[test]
fn sizes_and_offsets_count_uncompressed_bytes() {
    let packet = udp_packet([0xf0b1, 0xf0b2], 300);
    let frames = fragments(1, 0, &packet);
    // 348 bytes; the first frame has room for the 48 of the headers and 104 more.
    assert_eq!(payload(&frames[0])[..8], hex("c15c 0001 7e33 f312"));
    assert_eq!(payload(&frames[1])[..6], hex("e15c 0001 13 68"));
    assert_eq!(payload(&frames[2])[..6], hex("e15c 0001 20 d0"));
    assert_eq!(Receiver::default().take_all(&frames), [packet]);
}

#[test]
fn every_length_crosses_in_any_order_with_repeats() {
    let mut random = fastrand::Rng::with_seed(1);
    for len in 0..=MAX_DATAGRAM_LEN - 48 {
        let packet = udp_packet([1, 2], len);
        let mut frames = fragments(1, 0, &packet);
        random.shuffle(&mut frames);
        if frames.len() > 2 {
            frames.insert(2, frames[0].clone());
        }
        assert_eq!(Receiver::default().take_all(&frames), [packet]);
    }
    let too_long = udp_packet([1, 2], MAX_DATAGRAM_LEN - 47);
    let refused =
        Compressor::default().compress(&config(&[]), &Envelope::new(PAN, SHORT), &too_long, |_| panic!());
    assert_eq!(refused, Err(Error::TooBig));
}

#[test]
fn a_later_fragment_may_be_repeated_under_a_new_sequence_number() {
    let packet = udp_packet([1, 2], 400);
    let mut frames = fragments(1, 0, &packet);
    frames.insert(2, frames[1].clone());
    frames[2][SEQUENCE] = 99;
    let mut receiver = Receiver::default();
    assert_eq!(receiver.take_all(&frames), [packet]);
    assert_eq!(receiver.losses(), []);
}

#[test]
fn a_tunnelled_datagram_gets_all_three_lengths_and_its_checksum() {
    let config = Config { elide_udp_checksums: true, restore_udp_checksums: true, ..config(&[]) };
    let inner = ipv6("fe80::a", "fe80::b", protocol::UDP, &datagram("fe80::a", "fe80::b", [1, 2], 501));
    let packet = ipv6(ONE, TWO, protocol::IPV6, &inner);
    let mut frames = frames(&config, &Envelope::new(PAN, SHORT), 0, &packet);
    assert_eq!(payload(&frames[0])[4..28], hex("7e33 ee 7e11 000000000000000a 000000000000000b f4 0001"));
    frames.reverse();
    assert_eq!(Receiver { config, ..Receiver::default() }.take_all(&frames), [packet]);
}

#[test]
fn a_header_that_does_not_fit_the_first_fragment_is_not_compressed() {
    for option_len in 90..130_u8 {
        let mut options = [vec![protocol::UDP, 0, 0x1e, option_len], vec![7; option_len.into()]].concat();
        options.resize(options.len().next_multiple_of(8), 0);
        options[1] = (options.len() / 8 - 1) as u8;
        let packet =
            ipv6(ONE, TWO, protocol::HOP_BY_HOP, &[options, datagram(ONE, TWO, [1, 2], 20)].concat());
        assert_eq!(Receiver::default().take_all(&fragments(1, 0, &packet)), [packet]);
    }
}

#[test]
fn an_overlap_discards_what_came_before() {
    let (packet, mut receiver) = (udp_packet([1, 2], 300), Receiver::default());
    let frames = fragments(1, 0, &packet);
    let shorter = &frames[1][..frames[1].len() - 8];
    assert_eq!(
        receiver.take_all(&[frames[0].clone(), shorter.to_vec(), frames[1].clone(), frames[2].clone()]).len(),
        0
    );
    assert_eq!(receiver.losses(), [Error::FragmentOverlap]);
    assert_eq!(receiver.take(&frames[0]), Ok(Some(packet)));
}

#[test]
fn a_tag_that_is_used_again_does_not_mix_two_datagrams() {
    let (old, new) = (udp_packet([1, 2], 300), udp_packet([3, 4], 300));
    let frames = [&fragments(1, 0, &old)[..2], &fragments(1, 0, &new)].concat();
    assert_eq!(Receiver::default().take_all(&frames), [new]);
}

#[test]
fn an_unfinished_datagram_is_given_up_after_a_minute() {
    let (frames, mut receiver) = (fragments(1, 0, &udp_packet([1, 2], 150)), Receiver::default());
    assert_eq!(receiver.take(&frames[0]), Ok(None));
    receiver.now = receiver.now + TIMEOUT;
    assert_eq!(receiver.take(&frames[1]), Ok(None));
    assert_eq!(receiver.losses(), [Error::UnfinishedDatagram]);
}

#[test]
fn one_sender_cannot_crowd_out_another() {
    let (packet, mut receiver) = (udp_packet([1, 2], 150), Receiver::default());
    let honest = fragments(1, 0, &packet);
    assert_eq!(receiver.take(&honest[0]), Ok(None));
    for tag in 0..5 * MAX_TOTAL as u16 {
        assert_eq!(receiver.take(&fragments(9, tag, &packet)[0]), Ok(None));
    }
    assert_eq!(receiver.take(&honest[1]), Ok(Some(packet)));
    assert_eq!(receiver.losses(), [Error::ReassemblyFull; 5 * MAX_TOTAL - MAX_PER_SENDER]);
    receiver.decompressor.expire(Time::NEVER);
    assert_eq!(receiver.losses(), [Error::UnfinishedDatagram; MAX_PER_SENDER]);
}

#[test]
fn many_senders_cannot_take_more_than_the_limit() {
    let (packet, mut receiver) = (udp_packet([1, 2], 150), Receiver::default());
    for sender in 0..MAX_TOTAL as u16 + 10 {
        assert_eq!(receiver.take(&fragments(sender, 0, &packet)[1]), Ok(None));
    }
    assert_eq!(receiver.losses(), [Error::ReassemblyFull; 10]);
}

#[test]
fn fragments_that_do_not_fit_are_refused() {
    for fragment in [
        "c010 0001 7a33 3a",
        "c02a 0001 7a33 3a 010203",
        "c064 0001 7a33 3a 010203",
        "e064 0001 00 0102030405060708",
        "e064 0001 0c 0102030405060708",
        "e064 0001 05",
    ] {
        let frame = hex(&format!("4188 00 cdab 0200 0100 {fragment}"));
        assert_eq!(Receiver::default().take(&frame), Err(Error::BadFragment), "{fragment}");
    }
}
