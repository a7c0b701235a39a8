use super::*;
use crate::DropReason;

/// Like a poll's answer: mostly the same as others of its kind, with a few bytes that change.
fn message(random: &mut fastrand::Rng) -> Vec<u8> {
    let mut kind = fastrand::Rng::with_seed(random.u64(..20));
    let mut message: Vec<_> = (0..kind.usize(10..600)).map(|_| kind.u8(..)).collect();
    for _ in 0..random.usize(..4) {
        let at = random.usize(..message.len());
        message[at] = random.u8(..);
    }
    message.drain(..random.usize(..3));
    message
}

fn acknowledge(encoder: &mut Encoder, decoder: &mut Decoder, next: u32) {
    let mut ack = Vec::new();
    decoder.write_ack(&mut ack);
    assert!(ack.len() <= 16);
    encoder.acknowledge(&ack, next);
}

#[test]
fn whatever_is_lost_every_frame_that_arrives_is_restored() {
    for (seed, size, loss) in [(1, MAX_HISTORY, 0.0), (2, MAX_HISTORY, 0.3), (3, 16 << 10, 0.05)] {
        let (mut random, mut out) = (fastrand::Rng::with_seed(seed), Vec::new());
        let (mut encoder, mut decoder) = (Encoder::new(size).unwrap(), Decoder::default());
        let (mut plain_len, mut encoded_len) = (0, 0);
        for frame in (0..2000).map(|number: u32| number.wrapping_sub(1000)) {
            let arrives = random.f64() >= loss;
            decoder.begin_frame(frame, false);
            for _ in 0..random.usize(..3) {
                let message = message(&mut random);
                let encoded = encoder.encode(frame, 0, &message).to_vec();
                encoder.add(frame, 0, &message);
                (plain_len, encoded_len) = (plain_len + message.len(), encoded_len + encoded.len());
                if arrives {
                    decoder.decode(&encoded, &mut out).unwrap();
                    assert_eq!(out, message);
                }
            }
            decoder.end_frame(arrives);
            if decoder.wants_ack(false) && random.f64() >= loss {
                acknowledge(&mut encoder, &mut decoder, frame.wrapping_add(1));
            }
        }
        assert!(encoded_len * 4 < plain_len, "{encoded_len} of {plain_len}");
    }
}

#[test]
fn a_packet_refers_only_to_acknowledged_packets_of_its_owner() {
    let (mut encoder, mut decoder) = (Encoder::new(MAX_HISTORY).unwrap(), Decoder::default());
    let secret = b"Cookie: session=0123456789abcdef";
    decoder.begin_frame(0, false);
    decoder.decode(encoder.encode(0, 1, secret), &mut Vec::new()).unwrap();
    decoder.end_frame(true);
    encoder.add(0, 1, secret);
    assert_eq!(encoder.encode(1, 1, secret).len(), secret.len() + 1);
    acknowledge(&mut encoder, &mut decoder, 1);
    assert_eq!(encoder.encode(1, 1, secret), [0x1f, 13, 2]);
    assert!((2..3000).all(|owner| encoder.encode(1, owner, secret).len() == secret.len() + 1));
}

#[test]
fn another_owners_packet_has_no_effect_on_the_encoding() {
    let encode_beside = |secret: &[u8]| {
        let mut encoder = Encoder::new(MAX_HISTORY).unwrap();
        for (frame, (owner, packet)) in
            (0..).zip([(1, &b"0123456789"[..]), (2, secret), (1, b"0123456789se")])
        {
            encoder.add(frame, owner, packet);
        }
        encoder.acknowledge(&[0, 2, 2], 3);
        encoder.encode(3, 1, b"0123456789secret").to_vec()
    };
    assert_eq!(encode_beside(b"secret"), encode_beside(b"public"));
    assert!(encode_beside(b"secret").len() < 10);
}

#[test]
fn a_bad_reference_or_too_much_output_is_an_error() {
    let (mut decoder, mut out) = (Decoder::default(), Vec::new());
    decoder.begin_frame(0, false);
    decoder.decode(b"\x10a block", &mut out).unwrap();
    decoder.end_frame(true);
    decoder.begin_frame(1, false);
    for (input, outcome) in [
        (&[0x11, 2][..], Ok(())),
        (&[0x11, 4], Err(DropReason::UnknownHistory)),
        (&[0x14, 2], Err(DropReason::UnknownHistory)),
        (&[0x11, 3, 3], Err(DropReason::UnknownHistory)),
        (&[0x00], Err(DropReason::UnknownHistory)),
        (&[0x1f, 0xff, 0x7f, 2], Err(DropReason::TooBig)),
        (&[0x40, 1], Err(DropReason::MalformedBundle)),
    ] {
        assert_eq!(decoder.decode(input, &mut out), outcome, "{input:x?}");
    }
}
