//! One direction of a phone call: RTP every 20 ms.

use std::time::Duration;

use fastrand::Rng;
use slimwire_codecs::packet::{rtp, set_u16, set_u32, udp};

use super::{Headers, Pattern, Stream, exponential, push_noise, stagger};

const FRAME: Duration = Duration::from_millis(20);
const PORT: u16 = 16_384;
const CHANNEL_HEADER_LEN: usize = 4;
const EXPEDITED_FORWARDING: u8 = 46 << 2;
const MEAN_SPURT: Duration = Duration::from_millis(1000);
const MEAN_SILENCE: Duration = Duration::from_millis(1500);

/// How speech is coded.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, strum::Display, strum::EnumString, strum::VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum VoiceCodec {
    /// 20 bytes a packet.
    #[default]
    G729,
    /// 160 bytes.
    G711,
    /// 160 bytes.
    G722,
    /// 80 bytes, at 32 kbit/s.
    G726,
    /// 33 bytes.
    Gsm,
    /// 32 bytes, at 12.2 kbit/s.
    Amr,
    /// 30 to 70 bytes.
    Opus,
}

impl VoiceCodec {
    /// RFC 3551 §6; those without a static type take the first dynamic one.
    fn payload_type(self) -> u8 {
        match self {
            Self::G711 => 8,
            Self::Gsm => 3,
            Self::G722 => 9,
            Self::G729 => 18,
            Self::G726 | Self::Amr | Self::Opus => 96,
        }
    }

    fn payload_len(self, random: &mut Rng) -> usize {
        match self {
            Self::G729 => 20,
            Self::G711 | Self::G722 => 160,
            Self::G726 => 80,
            Self::Gsm => 33,
            Self::Amr => 32,
            Self::Opus => random.usize(30..=70),
        }
    }

    fn ticks_per_frame(self) -> u32 {
        if self == Self::Opus { 960 } else { 160 }
    }
}

/// Phone calls. The default is an endless G.729 call without silences, with DSCP 0 and a UDP checksum.
#[derive(Clone, Copy, Debug)]
pub struct Voice {
    /// The speech codec, which decides the size of the payloads.
    pub codec: VoiceCodec,
    /// Whether the speaker is silent, and sends nothing, three fifths of the time.
    pub talk_spurts: bool,
    /// How long a call lasts on average, before a new one takes its place.
    pub mean_call: Option<Duration>,
    /// Whether packets are marked DSCP EF.
    pub expedited: bool,
    /// See [`Headers::udp_checksum`].
    pub udp_checksum: bool,
    /// Whether each packet has WebRTC's usual header extensions: an audio level, a transport-wide sequence number
    /// and a media ID.
    pub extensions: bool,
    /// Whether the call goes through a TURN relay, and so has its channel header.
    pub relayed: bool,
}

impl Default for Voice {
    fn default() -> Self {
        Self {
            codec: VoiceCodec::G729,
            talk_spurts: false,
            mean_call: None,
            expedited: false,
            udp_checksum: true,
            extensions: false,
            relayed: false,
        }
    }
}

impl Pattern for Voice {
    fn start(&self, mut headers: Headers, mut random: Rng) -> (Duration, Box<dyn Stream>) {
        headers.traffic_class = if self.expedited { EXPEDITED_FORWARDING } else { 0 };
        headers.udp_checksum = self.udp_checksum;
        let first_word = if self.talk_spurts { MEAN_SILENCE } else { FRAME };
        (stagger(&mut random, first_word), Box::new(Call::new(*self, headers, random)))
    }
}

struct Call {
    voice: Voice,
    headers: Headers,
    random: Rng,
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    starts_spurt: bool,
    frames_left_in_spurt: u64,
    frames_left: u64,
}

impl Call {
    fn new(voice: Voice, headers: Headers, mut random: Rng) -> Self {
        Self {
            ssrc: random.u32(..),
            sequence: random.u16(..),
            timestamp: random.u32(..),
            starts_spurt: true,
            frames_left_in_spurt: if voice.talk_spurts { frames(&mut random, MEAN_SPURT) } else { u64::MAX },
            frames_left: voice.mean_call.map_or(u64::MAX, |mean| frames(&mut random, mean)),
            voice,
            headers,
            random,
        }
    }

    /// Moves past the packet just sent, and gives the number of frame times until the next.
    fn advance(&mut self) -> u32 {
        self.frames_left_in_spurt -= 1;
        self.starts_spurt = self.frames_left_in_spurt == 0;
        let mut step = 1;
        if self.starts_spurt {
            step += frames(&mut self.random, MEAN_SILENCE) as u32;
            self.frames_left_in_spurt = frames(&mut self.random, MEAN_SPURT);
        }
        self.sequence = self.sequence.wrapping_add(1);
        self.timestamp = self.timestamp.wrapping_add(step * self.voice.codec.ticks_per_frame());
        self.frames_left = self.frames_left.saturating_sub(step.into());
        if self.frames_left == 0 {
            self.headers.renew();
            *self = Self::new(self.voice, self.headers, self.random.fork());
        }
        step
    }
}

impl Stream for Call {
    fn next(&mut self, packet: &mut Vec<u8>) -> Option<Duration> {
        let channel_len = if self.voice.relayed { CHANNEL_HEADER_LEN } else { 0 };
        let start = self.headers.ip_len() + udp::HEADER_LEN + channel_len;
        self.headers.begin(packet, udp::HEADER_LEN + channel_len + rtp::HEADER_LEN);
        let header = &mut packet[start..];
        header[rtp::FLAGS] = rtp::VERSION_2 | if self.voice.extensions { rtp::EXTENSION } else { 0 };
        header[rtp::MARKER_TYPE] =
            self.voice.codec.payload_type() | if self.starts_spurt { rtp::MARKER } else { 0 };
        set_u16(header, rtp::SEQUENCE, self.sequence);
        set_u32(header, rtp::TIMESTAMP, self.timestamp);
        set_u32(header, rtp::SSRC, self.ssrc);
        if self.voice.extensions {
            // RFC 8285 §4.2: two words of elements, each after a byte with its ID and length.
            let (level, [high, low]) =
                (self.random.u8(..0x80), (!self.ssrc as u16).wrapping_add(self.sequence).to_be_bytes());
            packet.extend([0xbe, 0xde, 0, 2, 0x10, level, 0x40, b'0', 0x31, high, low, 0]);
        }
        let len = self.voice.codec.payload_len(&mut self.random);
        push_noise(&mut self.random, packet, len);
        if self.voice.relayed {
            // RFC 5766 §11.4: the first channel number, and the length.
            let [high, low] = ((packet.len() - start) as u16).to_be_bytes();
            packet[start - channel_len..start].copy_from_slice(&[0x40, 0, high, low]);
        }
        self.headers.finish_udp(packet, PORT);
        Some(FRAME * self.advance())
    }
}

/// A random number of frames, at least one, that lasts `mean` on average.
fn frames(random: &mut Rng, mean: Duration) -> u64 {
    1 + (exponential(random, mean).as_millis() / FRAME.as_millis()) as u64
}
