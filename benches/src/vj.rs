//! The cost of a VJ packet, with nearly all of a line's 256 slots in use.

use std::hint::black_box;
use std::time::Duration;

use anyhow::{Result, ensure};
use slimwire_codecs::vj::{Compressor, Decompressor, Kind, MAX_SLOTS};
use slimwire_traffic::capture::Timed;
use slimwire_traffic::synthetic::{Hosts, Tcp, TcpRole, Traffic};

use crate::harness::Bench;

const CONNECTIONS: usize = 250;
const INTERVAL: Duration = Duration::from_millis(10);
const LENGTH: Duration = Duration::from_secs(4);
const HEADERS_LEN: usize = 40;

/// RFC 1144's own figure, for code that works in place and so moves no data.
const TARGET_INSTRUCTIONS: f64 = 170.0;

pub(crate) fn speed(bench: &mut Bench) -> Result<()> {
    let roles =
        [("bulk data", TcpRole::Encrypted), ("acknowledgements", TcpRole::Acks), ("polls", TcpRole::Polling)];
    for (name, role) in roles {
        let pattern = Tcp { role, timestamps: false, interval: INTERVAL };
        let packets = Traffic::new(1).add(CONNECTIONS, Hosts::EXAMPLE, &pattern).collect(LENGTH);
        let wire = compress_and_check(&packets)?;
        let [compress, decompress, copy] =
            bench.take_turns(&mut [&mut |bench| lap(bench, &packets, &wire)])?[0];
        for (direction, cost) in [("compress", compress), ("decompress", decompress)] {
            let (work, headers) = (format!("{name}: {direction}"), cost - copy);
            if bench.counts_instructions() {
                let figure =
                    format!("{headers:.0} instructions, and {copy:.0} to fetch it and copy its data");
                bench.judge(
                    &work,
                    figure,
                    format!("under {TARGET_INSTRUCTIONS}"),
                    headers < TARGET_INSTRUCTIONS,
                );
            } else {
                bench.report(&work, format!("{cost:.1} ns"));
            }
        }
    }
    Ok(())
}

fn compress_and_check(packets: &[Timed]) -> Result<Vec<(Kind, Timed)>> {
    let (mut compressor, mut decompressor) = (Compressor::new(MAX_SLOTS, true), Decompressor::new(MAX_SLOTS));
    let (mut wire, mut out) = (Vec::new(), [0; 1500]);
    for (now, packet) in packets {
        let (kind, len) = compressor.compress(*now, packet, &mut out)?;
        let bytes = out[..len].to_vec();
        let len = decompressor.decompress(*now, kind, &bytes, &mut out)?;
        ensure!(out[..len] == packet[..], "a packet was not restored");
        wire.push((kind, (*now, bytes)));
    }
    let uncompressed = wire.iter().filter(|(kind, _)| *kind != Kind::Compressed).count();
    ensure!(uncompressed == CONNECTIONS, "{uncompressed} packets were not compressed");
    Ok(wire)
}

/// The costs to compress, to decompress, and of the same loop with nothing but the copy of the data.
fn lap(bench: &mut Bench, packets: &[Timed], wire: &[(Kind, Timed)]) -> Result<[f64; 3]> {
    let (mut compressor, mut decompressor) = (Compressor::new(MAX_SLOTS, true), Decompressor::new(MAX_SLOTS));
    let mut buffer = [0; 1500];
    let out = black_box(&mut buffer[..]);
    let compress = bench.measure(packets.len(), || {
        for (now, packet) in packets {
            black_box(compressor.compress(*now, packet, out).is_ok());
        }
    })?;
    let decompress = bench.measure(packets.len(), || {
        for (kind, (now, bytes)) in wire {
            black_box(decompressor.decompress(*now, *kind, bytes, out).is_ok());
        }
    })?;
    let copy = bench.measure(packets.len(), || {
        for (_, packet) in packets {
            if black_box(packet.len() > HEADERS_LEN) {
                out[HEADERS_LEN..packet.len()].copy_from_slice(&packet[HEADERS_LEN..]);
            }
        }
    })?;
    Ok([compress, decompress, copy])
}
