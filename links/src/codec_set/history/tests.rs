use std::time::Duration;

use slimwire_codecs::Time;

use super::ack::Ack;
use super::range_coder::{Coder, Writer};
use super::syntax::{Header, Model, State, Token, Trailer};
use super::*;
use crate::DropReason;
use crate::codec_set::Form;

const ROUND_TRIP: Duration = Duration::from_millis(100);

/// Like a poll's answer: mostly the same as others of its kind, with a few bytes that change. Every third kind is text.
fn message(random: &mut fastrand::Rng) -> Vec<u8> {
    let seed = random.u64(..20);
    let mut kind = fastrand::Rng::with_seed(seed);
    let byte = |random: &mut fastrand::Rng| {
        if seed.is_multiple_of(3) { random.u8(b'a'..b'e') } else { random.u8(..) }
    };
    let mut message: Vec<_> = (0..kind.usize(10..600)).map(|_| byte(&mut kind)).collect();
    for _ in 0..random.usize(..4) {
        let at = random.usize(..message.len());
        message[at] = byte(random);
    }
    message.drain(..random.usize(..3));
    message
}

fn input(owner: u32, content: &[u8]) -> Input<'_> {
    Input { form: Form::Rohc, content, payload: Payload::Compressible, owner }
}

fn encode(encoder: &mut Encoder, frame: u32, input: Input<'_>) -> Vec<u8> {
    let (mut encoded, now) = (Vec::new(), Time::ZERO + ROUND_TRIP / 10 * (frame & 0xffff));
    encoder.encode((now, ROUND_TRIP), frame, input, Ack::new(), &mut encoded);
    encoded
}

fn send(encoder: &mut Encoder, frame: u32, input: Input<'_>) -> Vec<u8> {
    let encoded = encode(encoder, frame, input);
    encoder.note_sent(Time::ZERO + ROUND_TRIP / 10 * (frame & 0xffff), frame, input);
    encoded
}

fn decode(decoder: &mut Decoder, encoded: &[u8]) -> Result<Vec<u8>, DropReason> {
    let mut out = Vec::new();
    decoder.decode(Time::ZERO, encoded, &mut out).map(|_| out)
}

#[test]
fn whatever_is_lost_or_late_every_frame_that_arrives_is_restored() {
    for (seed, size, loss) in [(1, MAX_HISTORY, 0.0), (2, MAX_HISTORY, 0.3), (3, 24 << 10, 0.05)] {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut encoder, mut decoder) = (Encoder::new(size).unwrap(), Decoder::default());
        let (mut plain_len, mut encoded_len, mut late) = (0, 0, None);
        for frame in (0..1000).map(|number: u32| number.wrapping_sub(500)) {
            let messages: Vec<_> = (0..random.usize(..4)).map(|_| message(&mut random)).collect();
            let encoded: Vec<_> = messages.iter().map(|it| send(&mut encoder, frame, input(0, it))).collect();
            (plain_len, encoded_len) =
                (plain_len + messages.concat().len(), encoded_len + encoded.concat().len());
            let sent = Some((frame, messages, encoded));
            let is_late = random.f64() < loss;
            let arrival = if is_late { std::mem::replace(&mut late, sent) } else { sent };
            if let Some((frame, messages, encoded)) = arrival.filter(|_| random.f64() >= loss) {
                decoder.begin_frame(frame, is_late);
                for (message, encoded) in messages.into_iter().zip(encoded) {
                    assert_eq!(decode(&mut decoder, &encoded), Ok(message));
                }
                decoder.end_frame(true);
            }
            let ack = decoder.ack();
            if !ack.is_empty() {
                decoder.note_ack_sent();
                if random.f64() >= loss {
                    encoder.acknowledge(&ack, frame.wrapping_add(1));
                }
            }
        }
        assert!(encoded_len * 5 < plain_len, "{encoded_len} of {plain_len}");
    }
}

#[test]
fn a_packet_refers_only_to_its_owners_packets_in_its_frame_or_acknowledged() {
    let mut encoder = Encoder::new(MAX_HISTORY).unwrap();
    let secret = b"Cookie: session=0123456789abcdef";
    let alone = send(&mut encoder, 0, input(1, secret)).len();
    assert!(encode(&mut encoder, 0, input(1, secret)).len() <= 3);
    assert_eq!(encode(&mut encoder, 1, input(1, secret)).len(), alone);
    encoder.acknowledge(&[0, 0, 0], 1);
    assert!(encode(&mut encoder, 1, input(1, secret)).len() <= 3);
    assert!((2..1000).all(|owner| encode(&mut encoder, 1, input(owner, secret)).len() == alone));
}

#[test]
fn another_owners_packet_has_no_effect_on_the_encoding() {
    let encode_beside = |secret: &[u8]| {
        let mut encoder = Encoder::new(MAX_HISTORY).unwrap();
        for (frame, (owner, packet)) in
            (0..).zip([(1, &b"0123456789"[..]), (2, secret), (1, b"0123456789se")])
        {
            send(&mut encoder, frame, input(owner, packet));
        }
        encoder.acknowledge(&[0, 2, 2], 3);
        encode(&mut encoder, 3, input(1, b"0123456789secret"))
    };
    assert_eq!(encode_beside(b"secret"), encode_beside(b"public"));
    assert!(encode_beside(b"secret").len() < 10);
}

#[test]
fn an_acknowledgement_is_asked_for_only_once_it_would_have_paid() {
    let asks = |repeats: bool| {
        let (mut encoder, mut decoder) = (Encoder::new(MAX_HISTORY).unwrap(), Decoder::default());
        for frame in 0..20 {
            let mut random = fastrand::Rng::with_seed(if repeats { 0 } else { frame.into() });
            let packet: Vec<_> = (0..60).map(|_| random.u8(..)).collect();
            decoder.begin_frame(frame, false);
            decode(&mut decoder, &send(&mut encoder, frame, input(0, &packet))).unwrap();
            decoder.end_frame(true);
        }
        decoder.owes_ack
    };
    assert!(asks(true) && !asks(false));
}

#[test]
fn a_link_with_more_in_flight_than_the_history_holds_still_gains() {
    let (mut random, mut encoder) = (fastrand::Rng::with_seed(1), Encoder::new(MAX_HISTORY).unwrap());
    let (mut plain_len, mut encoded_len) = (0, 0);
    // About 120 kB are in flight.
    for frame in 0..1600u16 {
        let message = message(&mut random);
        let encoded = send(&mut encoder, frame.into(), input(0, &message));
        if let Some(arrived) = frame.checked_sub(400) {
            let [high, low] = arrived.to_be_bytes();
            encoder.acknowledge(&[high, low, 0], u32::from(frame) + 1);
            (plain_len, encoded_len) = (plain_len + message.len(), encoded_len + encoded.len());
        }
    }
    assert!(encoded_len * 4 < plain_len, "{encoded_len} of {plain_len}");
}

#[test]
fn g711_is_restored_exactly_and_shrinks_if_it_is_smooth() {
    let (mut random, mut encoder) = (fastrand::Rng::with_seed(1), Encoder::new(MAX_HISTORY).unwrap());
    for (law, inverted) in [(Law::Mu, 0x7f), (Law::A, 0x55)] {
        // Both laws are close to the logarithm of the magnitude.
        let compand = |sample: f64| {
            let magnitude = (127.0 * (1.0 + 255.0 * sample.abs()).ln() / 256f64.ln()) as u8;
            (magnitude ^ inverted) | if sample < 0.0 { 0 } else { 0x80 }
        };
        let tone =
            |count| (0..count).map(|at| compand(0.3 * (f64::from(at) / 5.0).sin())).collect::<Vec<_>>();
        let noise: Vec<_> = (0..160).map(|_| random.u8(..)).collect();
        let extremes = [0x80, 0x00].map(|sign| sign | (0x7f ^ inverted)).repeat(80);
        for (samples, most) in
            [(tone(160), 110), (tone(333), 220), (tone(1), 5), (noise, 164), (extremes, 164)]
        {
            let content = [&[1, 2], &samples[..]].concat();
            let payload = Payload::G711(law, samples.len());
            let encoded = encode(&mut encoder, 0, Input { payload, ..input(0, &content) });
            assert!(encoded.len() <= most + 2, "{} bytes for {} samples", encoded.len(), samples.len());
            assert_eq!(decode(&mut Decoder::default(), &encoded), Ok(content));
        }
    }
}

/// The priors are part of the wire format, so a change to them has to be a new kind of subframe.
#[test]
fn the_wire_format_is_stable() {
    let packets: [(&[u8], _); 4] = [
        (b"GET /meter/17 HTTP/1.1\r\nHost: meter.example\r\n", Payload::Compressible),
        (b"\x00\x07\x00\x00\x00\x06\x01\x03\x00\x6b\x00\x03", Payload::Compressible),
        (b"\x00\x09\x00\x00\x00\x06\x01\x03\x00\x6b\x00\x03", Payload::Compressible),
        (b"\x05\xc0\xbe\xbd\xbc\xbb\xba\xba\xba\xbb\xbc\xbd\xbf\xc2\xc6\xcb\xd1", Payload::G711(Law::Mu, 16)),
    ];
    let recorded = [
        "0e2317873d469324c096ffedef2c6b486033544662e6dd7f83ba9053878e71c9b837",
        "8371bbdd12f98379f1",
        "9911a82d",
        "ca0e2a5f4c5c28b1771aebdb03e4c5",
    ];
    let mut decoder = Decoder::default();
    for ((content, _), hex) in packets.into_iter().zip(recorded) {
        let encoded: Vec<_> =
            (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
        assert_eq!(decode(&mut decoder, &encoded).as_deref(), Ok(content));
    }
}

#[test]
fn a_bad_reference_or_too_much_output_is_an_error() {
    let (mut encoder, mut decoder) = (Encoder::new(MAX_HISTORY).unwrap(), Decoder::default());
    decoder.begin_frame(0, false);
    decode(&mut decoder, &send(&mut encoder, 0, input(0, b"a block"))).unwrap();
    decoder.end_frame(true);
    let copy = |frames_back: usize, offset, len| {
        let (mut encoded, mut model) = (Vec::new(), Model::new(false));
        let mut writer = Writer::new(&mut encoded);
        Header { protocol: Form::Rohc.ppp_protocol(&[]), ..Header::default() }.code(&mut writer);
        model.token(&mut writer, State::Unaligned, false, Token::Reference);
        model.frames_back.code(&mut writer, frames_back + 1);
        writer.uniform(1, 0);
        model.offset(&mut writer, 0, 7, offset);
        model.length(&mut writer, Token::Reference, Some(7usize.saturating_sub(offset)), len);
        model.token(&mut writer, State::Copied, true, Token::End);
        Trailer::default().code(&mut writer);
        writer.finish(b"!");
        encoded
    };
    for (encoded, outcome) in [
        (copy(1, 2, 4), Ok(b"bloc!".to_vec())),
        (copy(2, 2, 4), Err(DropReason::UnknownHistory)),
        (copy(1, 9, 4), Err(DropReason::UnknownHistory)),
        (copy(1, 2, 6), Err(DropReason::UnknownHistory)),
        (copy(1, 2, 3000), Err(DropReason::TooBig)),
        ([copy(1, 2, 4), vec![0; MAX_INPUT_LEN]].concat(), Err(DropReason::TooBig)),
        (vec![], Err(DropReason::MalformedBundle)),
    ] {
        decoder.begin_frame(1, false);
        assert_eq!(decode(&mut decoder, &encoded), outcome);
        decoder.end_frame(false);
    }
}

#[test]
fn random_input_is_decoded_within_the_limit_or_refused() {
    let (mut random, mut decoder, mut decoded) = (fastrand::Rng::with_seed(1), Decoder::default(), 0);
    for frame in 0..20_000 {
        let encoded: Vec<_> = (0..random.usize(..40)).map(|_| random.u8(..)).collect();
        decoder.begin_frame(frame, false);
        let outcome = decode(&mut decoder, &encoded).inspect(|out| assert!(out.len() <= MAX_INPUT_LEN));
        decoded += usize::from(outcome.is_ok());
        decoder.end_frame(true);
    }
    assert!((1000..19_000).contains(&decoded), "{decoded}");
}
