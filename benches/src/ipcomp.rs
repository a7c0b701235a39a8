//! IPComp beside zlib on text, and what the back-off saves on traffic that does not compress.

use std::hint::black_box;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use slimwire_codecs::Time;
use slimwire_codecs::ipcomp::{self, Compressor, Cpi, Decompressor, Level, Mode};
use slimwire_codecs::packet::{ipv4, protocol};
use slimwire_traffic::synthetic::{Headers, Hosts, Tcp, TcpRole, Traffic};

use crate::harness::{Bench, peer_path};
use crate::zlib::{ROOM, Zlib};

const PIECE_LEN: usize = 1400;
/// The IP header and the IPComp header.
const HEADERS_LEN: usize = ipv4::HEADER_LEN + 4;

pub(crate) fn speed(bench: &mut Bench) -> Result<()> {
    if let Some(path) = peer_path("SLIMWIRE_TEXT", "the race with zlib on a text, such as RFC 5225,") {
        let text = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        race(bench, &text)?;
    }
    back_off(bench)
}

fn race(bench: &mut Bench, text: &[u8]) -> Result<()> {
    let pieces: Vec<_> = text.chunks_exact(PIECE_LEN).collect();
    ensure!(!pieces.is_empty(), "the text is too short");
    let packets: Vec<_> = pieces.iter().map(|piece| packet(piece)).collect();
    let mut zlib = Zlib::new()?;
    let fixed_codes = Level::try_from(0)?;
    let costs = bench.take_turns(&mut [
        &mut |bench| our_lap(bench, Level::default(), &packets),
        &mut |bench| zlib.lap(bench, &pieces),
        &mut |bench| our_lap(bench, fixed_codes, &packets),
    ])?;
    let ([compress, decompress, len], [zlib_compress, _, zlib_len]) = (costs[0], costs[1]);
    bench.compare("text: compress", compress, "zlib level 6", Some(zlib_compress), 4.0);
    bench.report("text: decompress", format!("{decompress:.1} {}", bench.unit()));
    let excess = 100.0 * (len / zlib_len - 1.0);
    let figure = format!("{len:.1} bytes; zlib level 6 {zlib_len:.1}: {excess:+.1}%");
    bench.judge("text: size", figure, "within 3%", excess <= 3.0);
    let [compress, _, len] = costs[2];
    bench.compare("text at level 0: compress", compress, "zlib level 6", Some(zlib_compress), 8.0);
    bench.report("text at level 0: size", format!("{len:.1} bytes: {:+.1}%", 100.0 * (len / zlib_len - 1.0)));
    Ok(())
}

/// A packet whose payload is the piece, and nothing else.
fn packet(piece: &[u8]) -> Vec<u8> {
    let mut packet = [&[0; ipv4::HEADER_LEN], piece].concat();
    Headers::new(Hosts::EXAMPLE, 0, 0).finish(&mut packet, protocol::NO_NEXT_HEADER, 0);
    packet[ipv4::HEADER_LEN..].copy_from_slice(piece);
    packet
}

/// The costs to compress and to decompress, and the mean length of a DEFLATE stream.
fn our_lap(bench: &mut Bench, level: Level, packets: &[Vec<u8>]) -> Result<[f64; 3]> {
    let (mut compressor, mut decompressor) = (
        Compressor::new(Cpi::DEFLATE, None).with_level(level),
        Decompressor::new(Cpi::DEFLATE, Mode::Transport),
    );
    let [mut wire, mut restored] = [(); 2].map(|()| vec![(0, [1; ROOM]); packets.len()]);
    let compress = bench.measure(packets.len(), || {
        for (packet, (len, out)) in packets.iter().zip(&mut wire) {
            *len = compressor.compress(Time::ZERO, packet, out).unwrap_or(0);
        }
    })?;
    let decompress = bench.measure(packets.len(), || {
        for ((wire_len, bytes), (len, out)) in wire.iter().zip(&mut restored) {
            *len = decompressor.decompress(Time::ZERO, &bytes[..*wire_len], out).ok().flatten().unwrap_or(0);
        }
    })?;
    ensure!(restored.iter().map(|(len, bytes)| &bytes[..*len]).eq(packets), "the packets were not restored");
    Ok([compress, decompress, mean(wire.iter().map(|(len, _)| len - HEADERS_LEN))])
}

fn mean(lengths: impl ExactSizeIterator<Item = usize>) -> f64 {
    let count = lengths.len();
    lengths.sum::<usize>() as f64 / count as f64
}

/// A hundred encrypted transfers of 750 kB each.
fn back_off(bench: &mut Bench) -> Result<()> {
    let pattern = Tcp { role: TcpRole::Encrypted, timestamps: true, interval: Duration::from_millis(2) };
    let packets = Traffic::new(1).add(100, Hosts::EXAMPLE, &pattern).collect(Duration::from_secs(1));
    let (sample, mut out) = (&packets[..packets.len() / 50], [0; ROOM]);
    let [adaptive, always] = bench.take_turns(&mut [&mut |bench| {
        let mut compressor = Compressor::new(Cpi::DEFLATE, None);
        let adaptive = bench.measure(packets.len(), || {
            packets
                .iter()
                .for_each(|(now, packet)| _ = black_box(compressor.compress(*now, packet, &mut out)));
        })?;
        let always = bench.measure(sample.len(), || {
            sample
                .iter()
                .for_each(|(_, packet)| _ = black_box(ipcomp::deflate(Level::default(), packet, &mut out)));
        })?;
        Ok([adaptive, always])
    }])?[0];
    bench.compare("random payloads: compress", adaptive, "trying each", Some(always), 10.0);
    Ok(())
}

impl Zlib {
    fn lap(&mut self, bench: &mut Bench, pieces: &[&[u8]]) -> Result<[f64; 3]> {
        let mut wire = vec![(0, [1; ROOM]); pieces.len()];
        let compress = bench.measure(pieces.len(), || {
            pieces.iter().zip(&mut wire).for_each(|(piece, (len, out))| *len = self.deflate(piece, out));
        })?;
        for (piece, (len, bytes)) in pieces.iter().zip(&wire) {
            let mut out = [0; ROOM];
            let len = ipcomp::inflate(&bytes[..*len], &mut out)?;
            ensure!(out[..len] == **piece, "zlib's stream was not restored");
        }
        Ok([compress, 0.0, mean(wire.iter().map(|(len, _)| *len))])
    }
}
