//! Any packets through ROHC, with feedback, and with as much loss as the compressor promises to survive.

use slimwire_codecs::Time;
use slimwire_codecs::rohc::{
    Compressor, Config, Decompressor, MAX_EXPANSION, MAX_HEADER_LEN, Profile, ReorderRatio,
};

use crate::script::{bit, pick};
use crate::{flows, samples};

const LOST: [u8; 2] = [1, 2];
const ANSWERED: u8 = 3;
const CHORES: u8 = 4;
const REFRESHED: u8 = 5;

pub(crate) struct Channel {
    pub compressor: Compressor,
    decompressor: Decompressor,
}

impl Channel {
    pub(crate) fn new(config: &Config) -> Self {
        Self { compressor: Compressor::new(config), decompressor: Decompressor::new(config) }
    }

    fn compress(&mut self, now: Time, packet: &[u8]) -> Option<Vec<u8>> {
        let mut wire = vec![0; packet.len() + MAX_EXPANSION];
        let len = self.compressor.compress(now, packet, &mut wire).ok()?;
        wire.truncate(len);
        Some(wire)
    }

    /// Says whether the compressor took the packet. If it did, it must come out exactly.
    pub(crate) fn carry(&mut self, now: Time, packet: &[u8]) -> bool {
        self.compress(now, packet).map(|wire| self.expect(now, &wire, packet)).is_some()
    }

    fn expect(&mut self, now: Time, wire: &[u8], packet: &[u8]) {
        let mut out = vec![0xee; packet.len() + MAX_HEADER_LEN];
        let restored = self.decompressor.decompress(now, wire, &mut out).map(|restored| &out[..restored.len]);
        assert!(restored == Ok(packet), "{packet:02x?}\nwent as {wire:02x?}\nand gave {restored:02x?}");
    }

    fn answer(&mut self, now: Time) {
        let mut feedback = [0; 64];
        let len = self.decompressor.take_feedback(now, &mut feedback);
        _ = self.compressor.feedback(now, &feedback[..len]);
    }
}

fn config(settings: u8) -> Config {
    use ReorderRatio::{Half, None, Quarter, ThreeQuarters};
    let mut config = Config::default();
    config.reorder_ratio = pick(settings, [None, Quarter, Half, ThreeQuarters]);
    config.repetitions = pick(settings >> 2, [3, 1]);
    (config.large_cids, config.guarded) = (bit(settings, 3), bit(settings, 4));
    config.uncompressed_fallback = !bit(settings, 5);
    config.omit_checksums = config.large_cids && !config.guarded;
    config.max_cid = pick(settings >> 6, [config.max_cid, 1]);
    if bit(settings, 7) {
        config.profiles = config.profiles.without(Profile::Rtp).without(Profile::UdpLite);
    }
    config
}

pub fn run(input: &[u8]) -> usize {
    let (settings, packets) = flows::read(input);
    let config = config(settings);
    let (mut channel, mut carried) = (Channel::new(&config), 0);
    // For each CID, how many packets in a row were lost.
    let mut losses = std::collections::BTreeMap::<u16, u8>::new();
    for flows::Packet { time: now, fate, bytes } in packets {
        let Some(wire) = channel.compress(now, &bytes) else { continue };
        let lost = losses.entry(channel.compressor.last_cid()).or_default();
        if LOST.contains(&fate) && *lost + 1 < config.repetitions {
            *lost += 1;
        } else {
            channel.expect(now, &wire, &bytes);
            (*lost, carried) = (0, carried + 1);
        }
        match fate {
            ANSWERED => channel.answer(now),
            CHORES => channel.compressor.expire(now),
            REFRESHED => channel.decompressor.request_refresh(channel.compressor.last_cid()),
            _ => {}
        }
    }
    carried
}

pub fn seeds() -> Vec<Vec<u8>> {
    samples::all().iter().map(|packets| flows::write(0, packets)).collect()
}
