//! One direction of an open TCP connection. It has no peer, so it never retransmits.

use std::time::Duration;

use fastrand::Rng;
use slimwire_codecs::packet::{protocol, set_u16, set_u32, tcp};

use super::text::push_text;
use super::{Headers, Pattern, Stream, push_noise, stagger};

const MTU: usize = 1500;
/// Two NOPs, then the kind and length of the timestamps option.
const TIMESTAMPS_START: [u8; 4] = [1, 1, 8, 10];
const ROUND_TRIP_MILLIS: u32 = 40;

/// What one end of a connection is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcpRole {
    /// Sending full segments of text.
    Text,
    /// Sending full segments that are encrypted.
    Encrypted,
    /// Acknowledging two full segments at a time.
    Acks,
    /// Sending a request of 12 bytes and acknowledging the last answer, as a Modbus master does.
    Polling,
}

/// TCP connections.
#[derive(Clone, Copy, Debug)]
pub struct Tcp {
    /// What the sender does.
    pub role: TcpRole,
    /// Whether segments have the timestamps option, as a current host's do.
    pub timestamps: bool,
    /// The time between the segments of one connection.
    pub interval: Duration,
}

impl Pattern for Tcp {
    fn start(&self, headers: Headers, mut random: Rng) -> (Duration, Box<dyn Stream>) {
        let wait = stagger(&mut random, self.interval);
        let connection = Connection {
            pattern: *self,
            headers,
            sequence: random.u32(..),
            acknowledgement: random.u32(..),
            window: random.u16(500..),
            clock: Duration::from_millis(random.u32(..).into()),
            peer_clock_lead: random.u32(..),
            random,
        };
        (wait, Box::new(connection))
    }
}

struct Connection {
    pattern: Tcp,
    headers: Headers,
    random: Rng,
    sequence: u32,
    acknowledgement: u32,
    window: u16,
    clock: Duration,
    peer_clock_lead: u32,
}

impl Connection {
    fn write_header(&self, packet: &mut Vec<u8>) {
        self.headers.begin(packet, tcp::HEADER_LEN);
        if self.pattern.timestamps {
            let ours = self.clock.as_millis() as u32;
            let echoed = ours.wrapping_add(self.peer_clock_lead).wrapping_sub(ROUND_TRIP_MILLIS);
            packet.extend([TIMESTAMPS_START, ours.to_be_bytes(), echoed.to_be_bytes()].as_flattened());
        }
        let header = &mut packet[self.headers.ip_len()..];
        set_u32(header, tcp::SEQUENCE, self.sequence);
        set_u32(header, tcp::ACKNOWLEDGEMENT, self.acknowledgement);
        header[tcp::OFFSET_RESERVED] = (header.len() as u8 / 4) << 4;
        header[tcp::FLAGS] =
            if self.pattern.role == TcpRole::Polling { tcp::ACK | tcp::PSH } else { tcp::ACK };
        set_u16(header, tcp::WINDOW, self.window);
    }
}

impl Stream for Connection {
    fn next(&mut self, packet: &mut Vec<u8>) -> Option<Duration> {
        const POLL_LEN: usize = 12;
        const ANSWER_LEN: usize = 29;

        self.write_header(packet);
        let full = MTU - packet.len();
        let (port, sent, acknowledged) = match self.pattern.role {
            TcpRole::Text => (80, full, 0),
            TcpRole::Encrypted => (443, full, 0),
            TcpRole::Acks => (443, 0, 2 * full),
            TcpRole::Polling => (502, POLL_LEN, ANSWER_LEN),
        };
        let push_payload = if self.pattern.role == TcpRole::Text { push_text } else { push_noise };
        push_payload(&mut self.random, packet, sent);
        self.headers.finish(packet, protocol::TCP, port);

        self.sequence = self.sequence.wrapping_add(sent as u32);
        self.acknowledgement = self.acknowledgement.wrapping_add(acknowledged as u32);
        self.clock += self.pattern.interval;
        Some(self.pattern.interval)
    }
}
