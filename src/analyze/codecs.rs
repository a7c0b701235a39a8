//! Each codec on its own, without any framing: compresses every packet, restores it and compares.

use slimwire_codecs::packet::{Ip, Ipv6, protocol};
use slimwire_codecs::{Time, ipcomp, lowpan, rohc, vj};

use super::batch::Packet;
use super::report::{CodecReport, Saving};

/// Longer than any packet or any codec's output.
const BUFFER_LEN: usize = 1 << 17;

/// One direction of a link that runs one codec.
trait Channel {
    /// `None` for a packet that the codec leaves as it is.
    fn round_trip(
        &mut self,
        now: Time,
        ip: Ip<'_>,
        wire: &mut [u8],
        restored: &mut [u8],
    ) -> Option<RoundTrip>;
}

struct RoundTrip {
    wire_len: usize,
    /// `None` if the decompressor refused it.
    restored_len: Option<usize>,
}

struct Measured<C> {
    channels: [C; 2],
    saved: i64,
    not_restored: u64,
}

impl<C: Channel> Measured<C> {
    fn new(channel: impl Fn() -> C) -> Self {
        Self { channels: [channel(), channel()], saved: 0, not_restored: 0 }
    }

    #[inline]
    fn carry(&mut self, packet: &Packet<'_>, [wire, restored]: &mut [Vec<u8>; 2]) {
        let (channel, plain) = (&mut self.channels[packet.direction as usize], packet.ip.bytes());
        if let Some(trip) = channel.round_trip(packet.time, packet.ip, wire, restored) {
            self.saved += plain.len() as i64 - trip.wire_len as i64;
            self.not_restored += u64::from(trip.restored_len.is_none_or(|len| restored[..len] != *plain));
        }
    }

    fn report(&self, codec: &'static str, packets: u64, before: u64) -> CodecReport {
        let saving = Saving::new(packets, before, before.saturating_add_signed(-self.saved));
        CodecReport { codec, saving, not_restored: self.not_restored }
    }
}

pub(super) struct Codecs {
    rohc: Measured<Rohc>,
    vj: Measured<Vj>,
    ipcomp: Measured<Ipcomp>,
    lowpan: Measured<Lowpan>,
    buffers: [Vec<u8>; 2],
    packets: u64,
    bytes: u64,
}

impl Codecs {
    pub(super) fn new() -> Self {
        Self {
            rohc: Measured::new(Rohc::new),
            vj: Measured::new(|| {
                Vj(vj::Compressor::new(vj::MAX_SLOTS, true), vj::Decompressor::new(vj::MAX_SLOTS))
            }),
            ipcomp: Measured::new(Ipcomp::new),
            lowpan: Measured::new(Lowpan::default),
            buffers: [vec![0; BUFFER_LEN], vec![0; BUFFER_LEN]],
            packets: 0,
            bytes: 0,
        }
    }

    #[inline]
    pub(super) fn carry(&mut self, packet: &Packet<'_>) {
        self.packets += 1;
        self.bytes += packet.ip.bytes().len() as u64;
        self.rohc.carry(packet, &mut self.buffers);
        self.vj.carry(packet, &mut self.buffers);
        self.ipcomp.carry(packet, &mut self.buffers);
        self.lowpan.carry(packet, &mut self.buffers);
    }

    pub(super) fn finish(self) -> Vec<CodecReport> {
        let Self { packets, bytes, .. } = self;
        vec![
            self.rohc.report("rohc", packets, bytes),
            self.vj.report("vj", packets, bytes),
            self.ipcomp.report("ipcomp", packets, bytes),
            self.lowpan.report("lowpan", packets, bytes),
        ]
    }
}

struct Rohc(rohc::Compressor, rohc::Decompressor);

impl Rohc {
    fn new() -> Self {
        let mut config = rohc::Config::default();
        config.large_cids = true;
        config.seed = fastrand::u64(..);
        Self(rohc::Compressor::new(&config), rohc::Decompressor::new(&config))
    }
}

impl Channel for Rohc {
    #[inline]
    fn round_trip(
        &mut self,
        now: Time,
        ip: Ip<'_>,
        wire: &mut [u8],
        restored: &mut [u8],
    ) -> Option<RoundTrip> {
        let wire_len = self.0.compress(now, ip.bytes(), wire).ok()?;
        let restored_len =
            self.1.decompress(now, &wire[..wire_len], restored).ok().map(|restored| restored.len);
        Some(RoundTrip { wire_len, restored_len })
    }
}

struct Vj(vj::Compressor, vj::Decompressor);

impl Channel for Vj {
    #[inline]
    fn round_trip(
        &mut self,
        now: Time,
        ip: Ip<'_>,
        wire: &mut [u8],
        restored: &mut [u8],
    ) -> Option<RoundTrip> {
        if !matches!(ip, Ip::V4(ip) if ip.protocol() == protocol::TCP) {
            return None;
        }
        let (kind, wire_len) = self.0.compress(now, ip.bytes(), wire).ok()?;
        Some(RoundTrip {
            wire_len,
            restored_len: self.1.decompress(now, kind, &wire[..wire_len], restored).ok(),
        })
    }
}

struct Ipcomp(ipcomp::Compressor, ipcomp::Decompressor);

impl Ipcomp {
    fn new() -> Self {
        let cpi = ipcomp::Cpi::DEFLATE;
        Self(ipcomp::Compressor::new(cpi, None), ipcomp::Decompressor::new(cpi, ipcomp::Mode::Transport))
    }
}

impl Channel for Ipcomp {
    #[inline]
    fn round_trip(
        &mut self,
        now: Time,
        ip: Ip<'_>,
        wire: &mut [u8],
        restored: &mut [u8],
    ) -> Option<RoundTrip> {
        let plain = Some(ip.bytes()).filter(|plain| plain.len() > ipcomp::DEFAULT_THRESHOLD)?;
        let wire_len = self.0.compress(now, plain, wire).ok().filter(|&len| len < plain.len())?;
        Some(RoundTrip {
            wire_len,
            restored_len: self.1.decompress(now, &wire[..wire_len], restored).ok().flatten(),
        })
    }
}

/// Takes the first unicast prefixes that it meets as contexts, as a radio link's config would name them.
#[derive(Default)]
struct Lowpan {
    config: lowpan::Config,
    compressor: lowpan::Compressor,
    decompressor: lowpan::Decompressor,
    has_contexts: bool,
}

impl Lowpan {
    fn learn_contexts(&mut self, ip: Ipv6<'_>) {
        let addresses = [ip.source(), ip.destination()];
        if addresses.iter().all(|address| !address.is_unicast_link_local() && !address.is_multicast()) {
            let prefixes = addresses.map(|address| ipnet::Ipv6Net::new_assert(address, 64).trunc());
            self.config.contexts = lowpan::ContextId::all().zip(prefixes).collect();
            self.has_contexts = true;
        }
    }
}

impl Channel for Lowpan {
    #[inline]
    fn round_trip(
        &mut self,
        now: Time,
        ip: Ip<'_>,
        _wire: &mut [u8],
        restored: &mut [u8],
    ) -> Option<RoundTrip> {
        let Ip::V6(ip) = ip else { return None };
        if !self.has_contexts {
            self.learn_contexts(ip);
        }
        let [source, destination] = [ip.source(), ip.destination()].map(lowpan::mac::Address::of);
        let envelope = lowpan::Envelope::new(0, lowpan::Ends { source, destination });
        let restored = restored.first_chunk_mut()?;
        let mut trip = RoundTrip { wire_len: 0, restored_len: None };
        let restore = |frame: &[u8]| {
            if let Ok(frame) = lowpan::mac::strip_fcs(frame).and_then(lowpan::mac::Frame::parse) {
                let datagram = self.decompressor.decompress(&self.config, now, &frame, restored);
                trip.wire_len += frame.payload.len();
                trip.restored_len = datagram.ok().flatten().map(|datagram| datagram.len);
            }
        };
        self.compressor.compress(&self.config, &envelope, ip.bytes(), restore).ok()?;
        Some(trip)
    }
}
