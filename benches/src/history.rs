//! A trunk's history beside zlib with the same earlier packets as its dictionary.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use slimwire_codecs::packet::{Ip, Tcp, Udp, protocol};
use slimwire_codecs::{Time, rohc};
use slimwire_links::offline::{Endpoint, Event};
use slimwire_links::trunk::{Settings, Trunk};
use slimwire_links::{Direction, Path};
use slimwire_traffic::capture::{Timed, ip_packets};
use slimwire_traffic::synthetic::{Hosts, Snmp, Traffic};

use crate::harness::{Bench, peer_path};
use crate::zlib::{ROOM, Zlib};

/// All that zlib can use.
const DICTIONARY_LEN: usize = 32 << 10;
const ROUND_TRIP: Duration = Duration::from_millis(600);
const START_UP: Duration = Duration::from_secs(20);
/// Enough of a capture to fill the dictionary twice.
const MAX_PACKETS: usize = 2000;
const ENDS: [[u8; 4]; 2] = [[198, 51, 100, 1], [198, 51, 100, 2]];

pub(crate) fn speed(bench: &mut Bench) -> Result<()> {
    // Once glibc has freed a large block, it stops giving zlib's copies back to the kernel, which would slow them.
    drop(std::hint::black_box(vec![1u8; 8 << 20]));
    let agents = Snmp { interval: Duration::from_millis(100) };
    race(
        bench,
        "SNMP answers",
        &Traffic::new(1).add(4, Hosts::EXAMPLE, &agents).collect(Duration::from_secs(50)),
    )?;
    let paths = peer_path("SLIMWIRE_POLLING", "a capture of polling, or a list of them as in PATH,");
    for path in paths.iter().flat_map(std::env::split_paths) {
        let mut packets = ip_packets(&path)?;
        packets.retain(|(_, packet)| has_short_payload(packet));
        packets.truncate(MAX_PACKETS);
        ensure!(!packets.is_empty(), "{} has no short TCP or UDP payload", path.display());
        race(bench, &path.file_stem().unwrap_or_default().to_string_lossy(), &packets)?;
    }
    Ok(())
}

fn race(bench: &mut Bench, name: &str, packets: &[Timed]) -> Result<()> {
    let [with, without] = [DICTIONARY_LEN, 0].map(|history| (history, record(history, packets)));
    let contents = after_rohc(packets);
    let costs = bench.take_turns(&mut [
        &mut |bench| our_lap(bench, &with, packets),
        &mut |bench| our_lap(bench, &without, packets),
        &mut |bench| zlib_lap(bench, &contents),
    ])?;
    // zlib is spared ROHC, framing and timers, so they are taken off ours.
    let [compress, restore] = [0, 1].map(|part| costs[0][part] - costs[1][part]);
    let (len, [zlib_compress, _, zlib_len]) = (costs[0][2], costs[2]);
    bench.compare(&format!("{name}: compress"), compress, "zlib level 6", Some(zlib_compress), 3.0);
    bench.report(&format!("{name}: restore"), format!("{restore:.1} {}", bench.unit()));
    let excess = 100.0 * (len / zlib_len - 1.0);
    let figure = format!("{len:.1} bytes; zlib level 6 {zlib_len:.1}: {excess:+.1}%");
    bench.judge(&format!("{name}: size"), figure, "within 5%", excess <= 5.0);
    Ok(())
}

fn has_short_payload(packet: &[u8]) -> bool {
    let payload = Ip::new(packet).map(Ip::transport).and_then(|transport| match transport.protocol {
        protocol::TCP => Tcp::new(transport.bytes).map(Tcp::payload),
        protocol::UDP => Udp::new(transport.bytes).map(Udp::payload),
        _ => None,
    });
    payload.is_some_and(|payload| (1..ROOM / 2).contains(&payload.len()))
}

/// The packets as a trunk's history would be given them.
fn after_rohc(packets: &[Timed]) -> Vec<Timed> {
    let mut config = rohc::Config::default();
    (config.large_cids, config.omit_checksums, config.guarded) = (true, true, false);
    (config.uncompressed_fallback, config.refresh_by_count) = (false, false);
    (config.idle_timeout, config.refresh_interval) = (Duration::from_secs(120), Duration::from_secs(300));
    let (mut compressor, mut out) = (rohc::Compressor::new(&config), [0; ROOM]);
    let mut compress = |(now, packet): &Timed| match compressor.compress(*now, packet, &mut out) {
        Ok(len) => (*now, out[..len].to_vec()),
        Err(_) => (*now, packet.clone()),
    };
    packets.iter().map(&mut compress).collect()
}

fn end(side: usize, history: usize) -> Endpoint {
    let mut settings = Settings::new(IpAddr::from(ENDS[1 - side]));
    // One lane keeps the packets in order.
    (settings.lanes, settings.profile.history, settings.profile.ipcomp) = (1, history, false);
    Endpoint::new(Trunk::new(settings), Path { source: ENDS[side].into(), mtu: 1500 }, side as u64)
}

/// What happens to one end.
enum Input {
    Send(Vec<u8>),
    Receive(Vec<u8>),
    Wake,
}

type Inputs = [Vec<(Time, Input)>; 2];

impl Input {
    fn apply(&self, now: Time, end: &mut Endpoint, mut sink: impl FnMut(Time, Event<'_>)) {
        match self {
            Self::Send(packet) => end.send(now, packet, &mut sink),
            Self::Receive(frame) => end.receive(now, frame, &mut sink),
            Self::Wake => end.wake(now, &mut sink),
        }
    }
}

/// Runs both ends, so that each can then be measured alone on the same inputs.
fn record(history: usize, packets: &[Timed]) -> Inputs {
    let (mut ends, mut inputs) = ([0, 1].map(|side| end(side, history)), [Vec::new(), Vec::new()]);
    let when = |(time, _): &Timed| Time::ZERO + START_UP + time.since(packets[0].0);
    let (mut waiting, mut wire) = (packets.iter().peekable(), VecDeque::<(Time, usize, Vec<u8>)>::new());
    let last = packets.iter().map(when).max().unwrap_or_default() + ROUND_TRIP;
    loop {
        let sleeper = usize::from(ends[1].deadline() < ends[0].deadline());
        let (due, arrival) = (ends[sleeper].deadline(), wire.front().map_or(Time::NEVER, |frame| frame.0));
        let (now, side, input) = if let Some(next) = waiting.next_if(|next| when(next) <= due.min(arrival)) {
            (when(next), 0, Input::Send(next.1.clone()))
        } else if let Some((now, side, frame)) = wire.pop_front_if(|_| arrival <= due) {
            (now, side, Input::Receive(frame))
        } else if due <= last {
            (due, sleeper, Input::Wake)
        } else {
            return inputs;
        };
        input.apply(now, &mut ends[side], |now, event| {
            if let Event::Transmitted(frame) = event {
                wire.push_back((now + ROUND_TRIP / 2, 1 - side, frame.to_vec()));
            }
        });
        inputs[side].push((now, input));
    }
}

/// The whole cost of each end, with ROHC, framing and timers; and the mean length of a packet.
fn our_lap(bench: &mut Bench, (history, inputs): &(usize, Inputs), packets: &[Timed]) -> Result<[f64; 3]> {
    let (mut ends, mut costs, mut restored) = ([0, 1].map(|side| end(side, *history)), [0.0; 2], 0);
    for ((end, inputs), cost) in ends.iter_mut().zip(inputs).zip(&mut costs) {
        *cost = bench.measure(packets.len(), || {
            for (now, input) in inputs {
                input.apply(*now, end, |_, event| {
                    let expected = packets.get(restored).map(|(_, packet)| &packet[..]);
                    restored +=
                        usize::from(matches!(event, Event::Delivered(packet) if Some(packet) == expected));
                });
            }
        })?;
    }
    ensure!(restored == packets.len(), "only {restored} packets were restored in order");
    let codecs = ends[0].totals().codecs;
    let saved = codecs.iter().filter(|((_, direction), _)| *direction == Direction::Tx);
    let saved: f64 = saved.map(|(_, it)| it.traffic.plain_bytes as f64 - it.traffic.wire_bytes as f64).sum();
    let len = packets.iter().map(|(_, packet)| packet.len() as f64).sum::<f64>() - saved;
    Ok([costs[0], costs[1], len / packets.len() as f64])
}

/// Each packet enters zlib's window once, a round trip after it was sent, and each is deflated in a copy of that state.
/// That is several times faster than setting a dictionary of 32 kB for each packet.
fn zlib_lap(bench: &mut Bench, packets: &[Timed]) -> Result<[f64; 3]> {
    let (mut primed, mut acknowledged, mut total) = (Zlib::new()?, packets.iter().peekable(), 0);
    let cost = bench.measure(packets.len(), || {
        for (now, packet) in packets {
            while let Some((_, old)) = acknowledged.next_if(|(sent, _)| *sent + ROUND_TRIP <= *now) {
                primed.extend_dictionary(old);
            }
            total += primed.copy().finish(packet, &mut [0; ROOM]).min(packet.len());
        }
    })?;
    Ok([cost, 0.0, total as f64 / packets.len() as f64])
}
