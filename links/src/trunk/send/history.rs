//! Chooses the packets that go through the history.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::fast::FixedState;
use slimwire_codecs::Time;
use slimwire_codecs::packet::{Flow, Ip, Rtp, Tcp, Udp, protocol};

use crate::Tunnels;
use crate::codec_set::history::{Encoder, Law, Payload};

/// A shorter payload cannot repay a reference.
const MIN_PAYLOAD: usize = 6;
/// How many of a payload's last bytes are looked at, to tell ciphertext.
const SAMPLE: usize = 32;
const LONG_SAMPLE: usize = 255;
const FIRST_USER_PORT: u16 = 1024;
const FLOWS: usize = 256;
/// A flow that has gained nothing on this many packets in a row is then tried only on one in `RETRY`.
const PATIENCE: u8 = 48;
const RETRY: u8 = 200;
/// A lane codes at most 2 MB a second, which takes about a quarter of a core, in bursts of up to `BURST`.
/// Each packet counts as this many bytes longer. DEFLATE takes the rest, and is several times faster.
const TIME_PER_BYTE: Duration = Duration::from_nanos(500);
const BURST: Duration = Duration::from_millis(100);
const BYTES_PER_PACKET: usize = 16;

/// A packet's payload, and what the history can make of it. Only with `may_code_speech` is that ever G.711.
#[inline]
pub(super) fn classify(packet: Ip<'_>, may_code_speech: bool) -> (Payload, &[u8]) {
    let transport = packet.transport();
    let payload = match transport.protocol {
        protocol::TCP => Tcp::new(transport.bytes).map(Tcp::payload),
        protocol::UDP => match Udp::new(transport.bytes) {
            Some(udp)
                if udp.source_port().min(udp.destination_port()) >= FIRST_USER_PORT
                    && let Some(rtp) = Rtp::new(udp.payload()) =>
            {
                return (classify_media(rtp, may_code_speech), rtp.payload());
            }
            udp => udp.map(Udp::payload),
        },
        _ => None,
    }
    .unwrap_or(transport.bytes);
    let is_opaque = payload.len() < MIN_PAYLOAD || looks_random(payload);
    (if is_opaque { Payload::Opaque(payload.len()) } else { Payload::Compressible }, payload)
}

#[inline]
fn classify_media(rtp: Rtp<'_>, may_code_speech: bool) -> Payload {
    let payload = rtp.payload();
    match Law::of_payload_type(rtp.payload_type())
        .filter(|_| may_code_speech)
        .zip(payload.last_chunk::<SAMPLE>())
    {
        // Copies do better on digital silence, and on sound that has few levels.
        Some((_, sample))
            if sample.array_windows().filter(|[one, next]| one == next).count() >= SAMPLE * 5 / 8 =>
        {
            Payload::Compressible
        }
        Some((law, sample)) if looks_like_speech(sample) => Payload::G711(law, payload.len()),
        _ => Payload::Opaque(payload.len()),
    }
}

/// Neighbouring samples mostly agree in the top bit of their magnitude, as SRTP's ciphertext does only half the time.
#[inline]
fn looks_like_speech(sample: &[u8; SAMPLE]) -> bool {
    sample.array_windows().fold(0, |changes, [one, next]| changes + u8::from((one ^ next) & 0x40 != 0)) <= 11
}

/// Text has few bytes with the top bit set, and binary protocols have many zeros.
#[inline]
fn looks_random(payload: &[u8]) -> bool {
    let short = payload.last_chunk::<SAMPLE>().map(high_and_zeros);
    // One short sample of ciphertext in 70 passes for something else, and under one long sample in 10,000.
    matches!(short, Some((9..=23, 0..=1)))
        || payload
            .last_chunk::<LONG_SAMPLE>()
            .is_some_and(|long| matches!(high_and_zeros(long), (90..=166, 0..=7)))
}

#[inline(always)]
fn high_and_zeros<const N: usize>(sample: &[u8; N]) -> (u8, u8) {
    sample.iter().fold((0, 0), |(high, zeros), &byte| (high + (byte >> 7), zeros + u8::from(byte == 0)))
}

/// A lane's history, and its record of the flows that gain nothing from it.
pub(super) struct History {
    pub(super) encoder: Encoder,
    hasher: FixedState,
    misses: [u8; FLOWS],
    pub(super) last_used: Time,
    /// When the lane's allowance will have paid for what it has coded.
    paid_at: Time,
}

impl History {
    pub(super) fn new(size: usize, seed: u64) -> Option<Box<Self>> {
        Some(Box::new(Self {
            encoder: Encoder::new(size)?,
            hasher: FixedState::with_seed(seed),
            misses: [0; FLOWS],
            last_used: Time::ZERO,
            paid_at: Time::ZERO,
        }))
    }

    #[inline]
    pub(super) fn has_allowance(&self, now: Time) -> bool {
        self.paid_at <= now + BURST
    }

    pub(super) fn charge(&mut self, now: Time, len: usize) {
        self.paid_at = self.paid_at.max(now) + TIME_PER_BYTE * (len + BYTES_PER_PACKET) as u32;
    }

    /// The flow's record, unless its packet should stay out.
    pub(super) fn admit(&mut self, packet: Ip<'_>) -> Option<usize> {
        let flow = self.hasher.hash_one(Flow::of(packet)) as usize % FLOWS;
        let misses = &mut self.misses[flow];
        *misses = if *misses == PATIENCE + RETRY { PATIENCE } else { *misses + 1 };
        (*misses <= PATIENCE).then_some(flow)
    }

    pub(super) fn note_gain(&mut self, flow: usize) {
        self.misses[flow] = 0;
    }

    /// Identifies the pair of hosts of a packet, together with that of the packet inside it.
    pub(super) fn owner(&self, packet: Ip<'_>, tunnels: Tunnels) -> u32 {
        self.hasher.hash_one([packet, tunnels.inner(packet)].map(|ip| (ip.source(), ip.destination()))) as u32
    }
}

/// Estimates what the history would save on packets that are not in the trunk, by the strings that they have lately held.
pub(super) struct Sketch {
    seen: Box<[u64; Self::BITS / 64]>,
    added: usize,
}

impl Sketch {
    const BITS: usize = 1 << 16;
    /// Only this much of each payload is looked at.
    const PREFIX: usize = 256;

    pub(super) fn new() -> Self {
        Self { seen: Box::new([0; Self::BITS / 64]), added: 0 }
    }

    /// Notes a payload, and returns about how many of its bytes repeat earlier ones.
    pub(super) fn repeated_len(&mut self, payload: &[u8]) -> usize {
        if self.added > Self::BITS / 8 {
            (*self.seen, self.added) = ([0; Self::BITS / 64], 0);
        }
        let mut repeated = 0;
        for key in payload[..payload.len().min(Self::PREFIX)].array_windows() {
            let bit = (u32::from_le_bytes(*key).wrapping_mul(0x9e37_79b1) >> 16) as usize;
            let (word, mask) = (&mut self.seen[bit / 64], 1 << (bit % 64));
            if *word & mask == 0 {
                (*word, self.added) = (*word | mask, self.added + 1);
            } else {
                repeated += 1;
            }
        }
        repeated
    }
}
