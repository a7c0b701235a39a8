//! TCP connections from their SYN to their FIN, whose headers keep changing.

use std::time::Duration;

use fastrand::Rng;
use slimwire_codecs::packet::{protocol, set_u16, set_u32, tcp};

use super::{Headers, Pattern, Stream, push_noise, stagger};

const MAX_OPTIONS_LEN: usize = 40;
const FULL_SEGMENT: u32 = 1448;
/// MSS, SACK permitted, a NOP and the window scale.
const SYN_OPTIONS: [u8; 10] = [2, 4, 5, 0xb4, 4, 2, 1, 3, 3, 7];

/// The segments of one direction of a connection, without ports or checksums.
#[derive(Clone, Debug)]
pub struct Segments {
    /// The next segment's sequence number.
    pub sequence: u32,
    /// The next segment's acknowledgement number.
    pub acknowledgement: u32,
    /// How far the acknowledgement number moves with each segment.
    pub acknowledged: u32,
    /// The payload bytes in each segment.
    pub payload_len: usize,
    /// The window field of each segment.
    pub window: u16,
    /// The reserved bits and the flags. SYN, FIN and RST last for one segment.
    pub flags: u16,
    /// The urgent pointer of each segment.
    pub urgent_pointer: u16,
    /// TSval and TSecr, if they are sent.
    pub timestamps: Option<[u32; 2]>,
    /// How far they move with each segment.
    pub ticks: [u32; 2],
    /// What follows the timestamps. It is cut to fit, and padded with zeros.
    pub options: Vec<u8>,
    random: Rng,
}

impl Segments {
    /// An open connection that acknowledges two full segments at a time.
    pub fn new(mut random: Rng) -> Self {
        let mut near_wrap = || random.u32(..) | if random.u8(..4) == 0 { 0xffff_0000 } else { 0 };
        Self {
            sequence: near_wrap(),
            acknowledgement: near_wrap(),
            acknowledged: 2 * FULL_SEGMENT,
            payload_len: 0,
            window: 502,
            flags: tcp::ACK.into(),
            urgent_pointer: 0,
            timestamps: Some([near_wrap(), near_wrap()]),
            ticks: [5, 5],
            options: Vec::new(),
            random,
        }
    }

    /// Appends the next segment.
    pub fn push(&mut self, packet: &mut Vec<u8>) {
        let (start, is_syn) = (packet.len(), self.flags as u8 & tcp::SYN != 0);
        packet.resize(start + tcp::HEADER_LEN, 0);
        if let Some([value, echo]) = &mut self.timestamps {
            (*value, *echo) = (value.wrapping_add(self.ticks[0]), echo.wrapping_add(self.ticks[1]));
            packet.extend([[1, 1, 8, 10], value.to_be_bytes(), echo.to_be_bytes()].as_flattened());
        }
        packet.extend(if is_syn { &SYN_OPTIONS } else { &self.options[..] });
        let len = (packet.len() - start).next_multiple_of(4).min(tcp::HEADER_LEN + MAX_OPTIONS_LEN);
        packet.resize(start + len, 0);

        let header = &mut packet[start..];
        set_u32(header, tcp::SEQUENCE, self.sequence);
        set_u32(header, tcp::ACKNOWLEDGEMENT, self.acknowledgement);
        set_u16(header, tcp::OFFSET_RESERVED..tcp::FLAGS + 1, (len as u16 / 4) << 12 | self.flags & 0x0fff);
        set_u16(header, tcp::WINDOW, self.window);
        set_u16(header, tcp::URGENT_POINTER, self.urgent_pointer);
        let payload_len = if is_syn { 0 } else { self.payload_len };
        push_noise(&mut self.random, packet, payload_len);

        self.sequence = self.sequence.wrapping_add(payload_len as u32 + u32::from(is_syn));
        self.acknowledgement = self.acknowledgement.wrapping_add(self.acknowledged);
        self.flags = self.flags & !u16::from(tcp::SYN | tcp::FIN | tcp::RST) | u16::from(tcp::ACK);
    }

    /// Changes one of the fields that change in a normal transfer.
    pub fn change_as_usual(&mut self) {
        let random = &mut self.random;
        match random.u8(..8) {
            _ if !self.options.is_empty() && random.bool() => self.options.clear(),
            0 | 1 => self.window = self.window.wrapping_add_signed(random.i16(-40..60)),
            2 => self.flags ^= u16::from(tcp::PSH),
            3 if self.payload_len > 0 => self.payload_len = random.usize(1..200),
            3 => self.acknowledged = random.u32(1..=2) * FULL_SEGMENT,
            4 => self.ticks = [random.u32(..30), random.u32(..30)],
            5 => self.acknowledgement = self.acknowledgement.wrapping_add(random.u32(..FULL_SEGMENT)),
            6 => self.sequence = self.sequence.wrapping_sub(self.payload_len as u32 * random.u32(1..5)),
            _ if self.payload_len == 0 => self.options = self.sack(|random| random.u32(1..9) * FULL_SEGMENT),
            _ => {}
        }
    }

    /// Changes any one field, however unlikely. The options stay well formed unless they are too long to fit.
    pub fn change_anything(&mut self) {
        let random = &mut self.random;
        match random.u8(..20) {
            0 => self.sequence = self.sequence.wrapping_add(jump(random)),
            1 => self.acknowledgement = self.acknowledgement.wrapping_add(jump(random)),
            2 => self.window = self.window.wrapping_add(jump(random) as u16),
            3 => self.flags ^= 1 << random.u8(..12),
            4 => self.flags = if random.u8(..4) == 0 { random.u16(..) } else { tcp::ACK.into() },
            5 => self.urgent_pointer = u16::from(random.bool()) * random.u16(..),
            6 => self.payload_len = [0, 0, 1, 64, 100][random.usize(..5)],
            7 => self.acknowledged = [0, 0, 1, 29, FULL_SEGMENT, 40_000][random.usize(..6)],
            8 => self.timestamps = self.timestamps.map(|both| both.map(|it| it.wrapping_add(jump(random)))),
            9 => {
                self.timestamps = (random.u8(..3) > 0).then(|| self.timestamps.unwrap_or([random.u32(..), 0]))
            }
            10 => self.options = self.sack(jump),
            11 => self.options = (0..random.u8(1..4)).flat_map(|_| any_option(random)).collect(),
            12 => _ = self.options.last_mut().map(|last| *last = random.u8(..)),
            _ => self.change_as_usual(),
        }
    }

    /// A SACK option whose edges are `step` apart.
    fn sack(&mut self, step: fn(&mut Rng) -> u32) -> Vec<u8> {
        let blocks = self.random.u8(1..=if self.timestamps.is_some() { 3 } else { 4 });
        let (mut option, mut edge) = (vec![1, 1, 5, 2 + 8 * blocks], self.acknowledgement);
        for _ in 0..2 * blocks {
            edge = edge.wrapping_add(step(&mut self.random));
            option.extend(edge.to_be_bytes());
        }
        option
    }
}

/// A NOP, or an option of a known or unknown kind, with its usual length or an odd one.
fn any_option(random: &mut Rng) -> Vec<u8> {
    let (kind, len) =
        [(1, 1), (2, 4), (3, 3), (4, 2), (30, 8), (30, 8), (254, 4), (2, 5), (8, 10)][random.usize(..9)];
    [kind, len].into_iter().chain(std::iter::repeat_with(|| random.u8(..2))).take(len.into()).collect()
}

/// A step of any size, either way.
fn jump(random: &mut Rng) -> u32 {
    let size = random.u32(..) >> random.u8(..32);
    if random.u8(..4) == 0 { size.wrapping_neg() } else { size }
}

/// Connections that come and go. Half of them send short segments, and half acknowledge.
#[derive(Clone, Copy, Debug)]
pub struct Connections {
    /// The time between the segments of one connection.
    pub interval: Duration,
    /// How many segments a connection has, on average.
    pub mean_segments: u32,
    /// How many segments pass between changes, on average.
    pub calm: u32,
    /// Makes a change: [`Segments::change_as_usual`] or [`Segments::change_anything`].
    pub change: fn(&mut Segments),
}

impl Pattern for Connections {
    fn start(&self, headers: Headers, mut random: Rng) -> (Duration, Box<dyn Stream>) {
        let (wait, segments) = (stagger(&mut random, self.interval), Connection::open(&mut random));
        (wait, Box::new(Connection { pattern: *self, headers, segments, random }))
    }
}

struct Connection {
    pattern: Connections,
    headers: Headers,
    segments: Segments,
    random: Rng,
}

impl Connection {
    fn open(random: &mut Rng) -> Segments {
        let (payload_len, acknowledged) = if random.bool() { (100, 0) } else { (0, 2 * FULL_SEGMENT) };
        Segments { flags: tcp::SYN.into(), payload_len, acknowledged, ..Segments::new(random.fork()) }
    }
}

impl Stream for Connection {
    fn next(&mut self, packet: &mut Vec<u8>) -> Option<Duration> {
        let is_last = self.random.u32(..self.pattern.mean_segments) == 0;
        self.segments.flags |= u16::from(is_last) * u16::from(tcp::FIN);
        self.headers.begin(packet, 0);
        self.segments.push(packet);
        self.headers.finish(packet, protocol::TCP, 443);
        if is_last {
            self.headers.renew();
            self.segments = Self::open(&mut self.random);
        } else if self.random.u32(..self.pattern.calm) == 0 {
            (self.pattern.change)(&mut self.segments);
        }
        Some(self.pattern.interval)
    }
}
