//! The ROHC decompressor, and feedback to the compressor. Whatever is restored then makes a round trip.

use slimwire_codecs::Time;
use slimwire_codecs::rohc::{self, Compressor, Config, Decompressor};

use crate::rohc_round_trip::Channel;
use crate::samples;
use crate::script::{self, Record, START, bit};

const PACKET: u8 = 0;
const LATE_PACKET: u8 = 1;
const FEEDBACK: u8 = 2;
const CHORES: u8 = 3;
const DISTRUST: u8 = 4;
const REMOVE: u8 = 5;
const SWITCH_CIDS: u8 = 6;
const PACKET_INTO_SMALL_BUFFER: u8 = 7;

const LARGE_CIDS: u8 = 1;

fn config(settings: u8) -> Config {
    let mut config = Config::default();
    (config.large_cids, config.guarded) = (settings & LARGE_CIDS != 0, !bit(settings, 1));
    config.omit_checksums = !config.guarded;
    config.clock_resolution = bit(settings, 2).into();
    if bit(settings, 3) {
        (config.max_cid, config.profiles) = (2, config.profiles.without(rohc::Profile::Udp));
    }
    config
}

pub fn run(input: &[u8]) -> usize {
    let (settings, records) = script::read_timed(input);
    let config = config(settings);
    let (mut decompressor, mut onward) = (Decompressor::new(&config), Channel::new(&config));
    let (mut out, mut packets) = (vec![0; input.len() + rohc::MAX_HEADER_LEN], 0);
    for (now, Record { action, body, .. }) in records {
        let cid = body.first().copied().unwrap_or(0).into();
        let outcome = match action % 8 {
            PACKET => decompressor.decompress(now, body, &mut out).ok(),
            LATE_PACKET => decompressor.decompress_late(now, body, &mut out).ok(),
            PACKET_INTO_SMALL_BUFFER => decompressor.decompress(now, body, &mut out[..action.into()]).ok(),
            other => {
                match other {
                    FEEDBACK => _ = onward.compressor.feedback(now, body),
                    CHORES => do_chores(now, &mut decompressor),
                    DISTRUST => decompressor.distrust(cid),
                    REMOVE => _ = decompressor.remove(cid),
                    SWITCH_CIDS => decompressor.set_large_cids(cid != 0),
                    _ => unreachable!(),
                }
                None
            }
        };
        if let Some(restored) = outcome {
            _ = onward.compressor.feedback(now, &body[restored.feedback]);
            packets += usize::from(onward.carry(now, &out[..restored.len]));
        }
    }
    assert_eq!(decompressor.contexts(0).count(), decompressor.len());
    packets
}

fn do_chores(now: Time, decompressor: &mut Decompressor) {
    decompressor.expire(now);
    while decompressor.take_feedback(now, &mut [0; 32]) > 0 {}
}

pub fn seeds() -> Vec<Vec<u8>> {
    let recorded = samples::files("cid.pcap").into_iter().map(|path| {
        let packets = samples::frames(&path, |frame| Some((PACKET, frame.ethernet_payload()?.1.to_vec())));
        script::write(u8::from(path.to_string_lossy().ends_with("largecid.pcap")), packets)
    });
    recorded.chain(samples::all().iter().map(|packets| dialogue(packets))).collect()
}

/// What our own two ends say to each other.
fn dialogue(packets: &[Vec<u8>]) -> Vec<u8> {
    let (mut compressor, mut decompressor) = (Compressor::new(&config(0)), Decompressor::new(&config(0)));
    let (mut wire, mut out, mut records) = (vec![0; 1 << 17], vec![0; 1 << 17], Vec::new());
    for packet in packets.iter().take(16) {
        let len = compressor.compress(START, packet, &mut wire).unwrap_or(0);
        records.push((PACKET, wire[..len].to_vec()));
        _ = decompressor.decompress(START, &wire[..len], &mut out);
        if let len @ 1.. = decompressor.take_feedback(START, &mut wire) {
            records.push((FEEDBACK, wire[..len].to_vec()));
        }
    }
    script::write(0, records)
}
