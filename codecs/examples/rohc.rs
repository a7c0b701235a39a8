//! A call crosses a ROHC channel that loses a third of a second, and feedback goes back.
//!
//! Run it with `cargo run -p slimwire-codecs --example rohc`.

use std::error::Error;
use std::time::Duration;

use slimwire_codecs::Time;
use slimwire_codecs::packet::{ipv4, protocol, rtp, set_u16, set_u32, udp};
use slimwire_codecs::rohc::{Compressor, Config, Decompressor, MAX_EXPANSION, MAX_HEADER_LEN};

const MTU: usize = 1500;
const SPEECH_LEN: usize = 20;

fn main() -> Result<(), Box<dyn Error>> {
    let config = Config::default();
    let (mut compressor, mut decompressor) = (Compressor::new(&config), Decompressor::new(&config));
    let (mut wire, mut restored) = ([0; MTU + MAX_EXPANSION], [0; MTU + MAX_HEADER_LEN]);

    for number in 0..40 {
        // The library has no clock: the caller says what time it is.
        let now = Time::ZERO + Duration::from_millis(20) * number.into();
        let packet = voice_packet(number);
        let wire_len = compressor.compress(now, &packet, &mut wire)?;
        print!("packet {number:2}: 40 bytes of header became {:2}, ", wire_len - SPEECH_LEN);
        if (15..32).contains(&number) {
            println!("and were lost");
            continue;
        }

        let len = decompressor.decompress(now, &wire[..wire_len], &mut restored)?.len;
        assert_eq!(restored[..len], packet);
        println!("and were restored");

        let mut feedback = [0; 64];
        let feedback_len = decompressor.take_feedback(now, &mut feedback);
        compressor.feedback(now, &feedback[..feedback_len])?;
    }

    for context in compressor.contexts(0) {
        println!(
            "CID {} ({}, {}) saved {} bytes",
            context.id, context.method, context.state, context.bytes_saved
        );
    }
    Ok(())
}

/// 20 ms of G.729 in RTP, UDP and IPv4.
fn voice_packet(number: u16) -> [u8; 60] {
    let (source, destination) = ([192, 0, 2, 1], [203, 0, 113, 1]);
    let mut packet = [0; 60];
    let (ip, datagram) = packet.split_at_mut(ipv4::HEADER_LEN);
    (ip[ipv4::VERSION_IHL], ip[ipv4::TTL], ip[ipv4::PROTOCOL]) = (ipv4::NO_OPTIONS, 64, protocol::UDP);
    set_u16(ip, ipv4::TOTAL_LEN, 60);
    set_u16(ip, ipv4::ID, 1 + number);
    ip[ipv4::SOURCE].copy_from_slice(&source);
    ip[ipv4::DESTINATION].copy_from_slice(&destination);
    ipv4::fill_checksum(ip);

    let media = &mut datagram[udp::HEADER_LEN..];
    (media[rtp::FLAGS], media[rtp::MARKER_TYPE]) = (rtp::VERSION_2, 18);
    set_u16(media, rtp::SEQUENCE, number);
    set_u32(media, rtp::TIMESTAMP, 160 * u32::from(number));
    set_u16(datagram, udp::SOURCE_PORT, 16384);
    set_u16(datagram, udp::DESTINATION_PORT, 16384);
    set_u16(datagram, udp::LENGTH, 40);
    udp::fill_checksum(source.into(), destination.into(), datagram);
    packet
}
