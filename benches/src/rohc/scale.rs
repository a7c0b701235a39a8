//! A million calls in random order, against a thousand; and what a context weighs.

use std::time::Duration;

use anyhow::{Result, ensure};
use slimwire_codecs::Time;
use slimwire_codecs::packet::{get_u16, get_u32, ipv4, rtp, set_u16, set_u32, udp};
use slimwire_codecs::rohc::{Compressor, Config, Decompressor, FlowHint, MAX_EXPANSION};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

use crate::harness::Bench;
use crate::heap;

const FEW: usize = 1000;
const MANY: usize = 1_000_000;
/// A channel has no more than 16,384 CIDs, so a million calls take many, as they would on a hub.
const CALLS_PER_CHANNEL: usize = 15_625;
const PACKETS_PER_LAP: usize = 2_000_000;
/// A worker's.
const BATCH: usize = 64;

const PACKET_LEN: usize = 60;
const RTP: usize = ipv4::HEADER_LEN + udp::HEADER_LEN;

/// A packet, and the channel that it crosses.
#[derive(Clone, Copy)]
struct Slot {
    channel: u8,
    len: u8,
    bytes: [u8; PACKET_LEN + MAX_EXPANSION],
}

impl Slot {
    const EMPTY: Self = Self { channel: 0, len: 0, bytes: [0; _] };

    fn packet(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

struct Hub {
    compressors: Vec<Compressor>,
    decompressors: Vec<Decompressor>,
    /// Each call's last packet.
    calls: Vec<[u8; PACKET_LEN]>,
    random: fastrand::Rng,
    /// The heap that the compressors took, and the decompressors.
    weights: [isize; 2],
}

pub(crate) fn scale(bench: &mut Bench) -> Result<()> {
    if bench.counts_instructions() {
        bench.report("a million calls", "left out: it is timed, not counted");
        return Ok(());
    }
    let (mut few, mut many) = (Hub::new(FEW)?, Hub::new(MANY)?);
    for (end, name) in ["compressor", "decompressor"].into_iter().enumerate() {
        let [few, many] = [&few, &many].map(|hub| hub.weights[end] as f64 / hub.calls.len() as f64);
        let figure = format!("{few:.0} bytes among 1,000; {many:.0} among a million");
        bench.judge(&format!("RTP context: {name}"), figure, "192 bytes", few.max(many) <= 192.0);
    }
    // As a running dataplane does by itself. Some hosts have no huge pages.
    let huge = slimwire_dataplane::use_huge_pages().unwrap_or(0);
    bench.report("On huge pages", format!("{} MB", huge >> 20));
    let costs = bench.take_turns(&mut [&mut |bench| few.lap(bench), &mut |bench| many.lap(bench)])?;
    for (part, direction) in ["compress", "decompress"].into_iter().enumerate() {
        let (few, many) = (costs[0][part], costs[1][part]);
        let figure = format!("{many:.1} ns; among 1,000 {few:.1}: {:.2}×", many / few);
        bench.judge(&format!("A million calls: {direction}"), figure, "at most 2×", many / few <= 2.0);
    }
    Ok(())
}

impl Hub {
    /// With a context at each end for every call.
    fn new(count: usize) -> Result<Self> {
        let first = Traffic::new(1).add(1, Hosts::EXAMPLE, &Voice::default()).collect(Duration::from_secs(1));
        let mut random = fastrand::Rng::with_seed(1);
        let mut calls = vec![<[u8; PACKET_LEN]>::try_from(&first[1].1[..])?; count];
        for (number, call) in calls.iter_mut().enumerate() {
            set_u32(call, ipv4::SOURCE, 0x0a00_0000 + number as u32);
            set_u32(&mut call[RTP..], rtp::SSRC, random.u32(..));
        }
        let mut config = Config::default();
        (config.large_cids, config.uncompressed_fallback, config.guarded, config.acks) =
            (true, false, false, false);
        let channels = 0..count.div_ceil(CALLS_PER_CHANNEL);
        let compressors = channels.clone().map(|_| Compressor::new(&config)).collect();
        let decompressors = channels.map(|_| Decompressor::new(&config)).collect();
        let mut hub = Self { compressors, decompressors, calls, random, weights: [0; 2] };

        let (mut wire, mut restored) = (Slot::EMPTY, Slot::EMPTY);
        for call in (0..count).flat_map(|call| [call; 12]) {
            let plain = hub.next_packet(call);
            let channel = usize::from(plain.channel);
            let (sent, growth) = heap::growth(|| {
                hub.compressors[channel].compress(Time::ZERO, plain.packet(), &mut wire.bytes)
            });
            hub.weights[0] += growth;
            if let Ok(len) = sent {
                let (outcome, growth) = heap::growth(|| {
                    hub.decompressors[channel].decompress(Time::ZERO, &wire.bytes[..len], &mut restored.bytes)
                });
                hub.weights[1] += growth;
                outcome?;
            }
        }
        ensure!(
            hub.decompressors.iter().map(Decompressor::len).sum::<usize>() == count,
            "some calls have no context"
        );
        Ok(hub)
    }

    fn next_packet(&mut self, call: usize) -> Slot {
        let packet = &mut self.calls[call];
        let id = get_u16(packet, ipv4::ID);
        set_u16(packet, ipv4::ID, id.wrapping_add(1));
        ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
        let header = &mut packet[RTP..];
        set_u16(header, rtp::SEQUENCE, get_u16(header, rtp::SEQUENCE).wrapping_add(1));
        set_u32(header, rtp::TIMESTAMP, get_u32(header, rtp::TIMESTAMP).wrapping_add(160));
        let mut slot =
            Slot { channel: (call / CALLS_PER_CHANNEL) as u8, len: PACKET_LEN as u8, ..Slot::EMPTY };
        slot.bytes[..PACKET_LEN].copy_from_slice(packet);
        slot
    }

    /// The costs to compress and to decompress a packet of a call that is picked at random.
    fn lap(&mut self, bench: &mut Bench) -> Result<[f64; 2]> {
        let mut random = self.random.fork();
        let plain: Vec<Slot> =
            (0..PACKETS_PER_LAP).map(|_| self.next_packet(random.usize(..self.calls.len()))).collect();
        let (mut wire, mut restored) = (plain.clone(), plain.clone());
        let compress = bench.measure(plain.len(), || self.compress(&plain, &mut wire))?;
        let decompress = bench.measure(plain.len(), || self.decompress(&wire, &mut restored))?;
        ensure!(
            plain.iter().map(Slot::packet).eq(restored.iter().map(Slot::packet)),
            "the packets were not restored"
        );
        Ok([compress, decompress])
    }

    /// As a worker does, it spares a thousand calls the prefetching, which would only cost them time.
    fn to_prefetch<'a>(&self, batch: &'a [Slot]) -> &'a [Slot] {
        if self.calls.len() > FEW { batch } else { &[] }
    }

    fn compress(&mut self, input: &[Slot], output: &mut [Slot]) {
        let mut hints = [FlowHint::default(); BATCH];
        for (batch, output) in input.chunks(BATCH).zip(output.chunks_mut(BATCH)) {
            for (slot, hint) in self.to_prefetch(batch).iter().zip(&mut hints) {
                *hint = self.compressors[usize::from(slot.channel)].prefetch_flow(slot.packet());
            }
            for (slot, hint) in self.to_prefetch(batch).iter().zip(hints) {
                self.compressors[usize::from(slot.channel)].prefetch_context(hint);
            }
            for (slot, out) in batch.iter().zip(output) {
                let compressor = &mut self.compressors[usize::from(slot.channel)];
                out.len = compressor.compress(Time::ZERO, slot.packet(), &mut out.bytes).unwrap_or(0) as u8;
            }
        }
    }

    fn decompress(&mut self, input: &[Slot], output: &mut [Slot]) {
        for (batch, output) in input.chunks(BATCH).zip(output.chunks_mut(BATCH)) {
            for slot in self.to_prefetch(batch) {
                self.decompressors[usize::from(slot.channel)].prefetch(slot.packet());
            }
            for (slot, out) in batch.iter().zip(output) {
                let decompressor = &mut self.decompressors[usize::from(slot.channel)];
                let restored = decompressor.decompress(Time::ZERO, slot.packet(), &mut out.bytes);
                out.len = restored.map_or(0, |restored| restored.len as u8);
            }
        }
    }
}
