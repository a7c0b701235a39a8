//! UDP flows that send at a steady pace.

use std::io::Write;
use std::time::Duration;

use fastrand::Rng;
use slimwire_codecs::packet::udp;

use super::text::push_text;
use super::{Headers, Pattern, Stream, push_noise, stagger};

/// The simple Internet mix: seven small packets to four of 576 bytes and one of 1,500, with random payloads.
#[derive(Clone, Copy, Debug)]
pub struct Imix {
    /// The time between the packets of one flow.
    pub interval: Duration,
}

impl Pattern for Imix {
    fn start(&self, headers: Headers, random: Rng) -> (Duration, Box<dyn Stream>) {
        const PORT: u16 = 5001;
        /// Over IPv4 this fills the shortest Ethernet frame.
        const SMALL_PAYLOAD_LEN: usize = 18;
        steady(self.interval, PORT, headers, random, |random, packet| {
            let len = match random.u8(..12) {
                0..7 => SMALL_PAYLOAD_LEN,
                7..11 => 576 - packet.len(),
                _ => 1500 - packet.len(),
            };
            push_noise(random, packet, len);
        })
    }
}

/// Batches of log lines, 600 to 1,200 bytes long, which DEFLATE shrinks well.
#[derive(Clone, Copy, Debug)]
pub struct Logs {
    /// The time between the packets of one flow.
    pub interval: Duration,
}

impl Pattern for Logs {
    fn start(&self, headers: Headers, random: Rng) -> (Duration, Box<dyn Stream>) {
        const SYSLOG_PORT: u16 = 514;
        steady(self.interval, SYSLOG_PORT, headers, random, |random, packet| {
            let len = random.usize(600..=1200);
            push_text(random, packet, len);
        })
    }
}

/// Temperature readings, each a CoAP message of 30 bytes.
#[derive(Clone, Copy, Debug)]
pub struct Sensor {
    /// The time between the readings of one sensor.
    pub interval: Duration,
}

impl Pattern for Sensor {
    fn start(&self, headers: Headers, mut random: Rng) -> (Duration, Box<dyn Stream>) {
        const COAP_PORT: u16 = 5683;
        const UNCONFIRMED_POST: [u8; 2] = [0x50, 0x02];
        const PATH_AND_PAYLOAD_MARKER: &[u8] = b"\xb4temp\xff";
        let (mut message, mut tenths) = (random.u16(..), random.u16(150..250));
        steady(self.interval, COAP_PORT, headers, random, move |random, packet| {
            message = message.wrapping_add(1);
            tenths = (tenths + random.u16(..3) - 1).clamp(100, 400);
            packet
                .extend(UNCONFIRMED_POST.iter().chain(&message.to_be_bytes()).chain(PATH_AND_PAYLOAD_MARKER));
            // Writing to a `Vec` cannot fail.
            let _ = write!(packet, r#"{{"u":"Cel","v":{}.{}}}"#, tenths / 10, tenths % 10);
        })
    }
}

pub(super) fn steady(
    interval: Duration,
    port: u16,
    headers: Headers,
    mut random: Rng,
    push_payload: impl FnMut(&mut Rng, &mut Vec<u8>) + Send + 'static,
) -> (Duration, Box<dyn Stream>) {
    (stagger(&mut random, interval), Box::new(Steady { interval, port, headers, random, push_payload }))
}

struct Steady<F> {
    interval: Duration,
    port: u16,
    headers: Headers,
    random: Rng,
    push_payload: F,
}

impl<F: FnMut(&mut Rng, &mut Vec<u8>) + Send> Stream for Steady<F> {
    fn next(&mut self, packet: &mut Vec<u8>) -> Option<Duration> {
        self.headers.begin(packet, udp::HEADER_LEN);
        (self.push_payload)(&mut self.random, packet);
        self.headers.finish_udp(packet, self.port);
        Some(self.interval)
    }
}
