//! The VJ decompressor. Whatever is restored then makes a round trip.

use slimwire_codecs::Time;
use slimwire_codecs::packet::{ipv4, protocol};
use slimwire_codecs::vj::{Compressor, Decompressor, Kind, MAX_SLOTS};

use crate::script::{self, Record, bit, pick};
use crate::{flows, samples};

const KINDS: [Kind; 3] = [Kind::Compressed, Kind::Uncompressed, Kind::Ip];
const MAX_HEADERS_LEN: usize = 120;

fn slots(settings: u8) -> usize {
    pick(settings, [16, 1, 2, MAX_SLOTS])
}

pub(crate) struct Channel(Compressor, Decompressor);

impl Channel {
    pub(crate) fn new(settings: u8) -> Self {
        Self(Compressor::new(slots(settings), !bit(settings, 2)), Decompressor::new(slots(settings)))
    }

    /// Every packet must come out exactly. Says whether this one was compressed.
    pub(crate) fn carry(&mut self, now: Time, packet: &[u8]) -> bool {
        let (mut wire, mut out) = (vec![0; packet.len()], vec![0xee; packet.len()]);
        let (kind, len) = self.0.compress(now, packet, &mut wire).expect("VJ never grows a packet");
        let restored = self.1.decompress(now, kind, &wire[..len], &mut out).map(|len| &out[..len]);
        assert!(restored == Ok(packet), "{packet:02x?} gave {restored:02x?}");
        kind == Kind::Compressed
    }
}

pub fn run(input: &[u8]) -> usize {
    let (settings, records) = script::read_timed(input);
    let (mut decompressor, mut onward) = (Decompressor::new(slots(settings)), Channel::new(settings));
    let (mut buffer, mut packets) = (vec![0; input.len() + MAX_HEADERS_LEN], 0);
    for (now, Record { action, body, .. }) in records {
        let (kind, mut body) = (pick(action & 3, KINDS), body.to_vec());
        if kind == Kind::Uncompressed && !bit(action, 2) && body.len() > ipv4::PROTOCOL {
            let slot = std::mem::replace(&mut body[ipv4::PROTOCOL], protocol::TCP);
            flows::mend_lengths(&mut body);
            body[ipv4::PROTOCOL] = slot;
        }
        if bit(action, 3) {
            decompressor.toss();
        }
        let out = if bit(action, 4) { &mut buffer[..body.len()] } else { &mut buffer };
        if let Ok(len) = decompressor.decompress(now, kind, &body, out) {
            packets += usize::from(onward.carry(now, &out[..len]));
        }
    }
    packets
}

pub fn seeds() -> Vec<Vec<u8>> {
    let recordings = samples::files("linux/ppp").into_iter().filter(|path| path.ends_with("wire.pcap"));
    let seed = |path: std::path::PathBuf| {
        let records = samples::frames(&path, |frame| {
            let (protocol, packet) = frame.ppp_payload()?;
            let action = KINDS.iter().position(|kind| kind.ppp_protocol() == protocol)?;
            Some((action as u8, packet[..packet.len().min(80)].to_vec()))
        });
        script::write(0, records)
    };
    recordings.map(seed).collect()
}
