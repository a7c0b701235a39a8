//! Workers on their own threads: how they scale, and how long they keep a packet.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use slimwire_codecs::packet::{Flow, Ip};
use slimwire_dataplane::{Dataplane, MemoryPort, Settings};
use slimwire_links::Profile;

use super::hub::{HUB, Setup, address, hub, interfaces};
use crate::harness::{Bench, TIMED_ROUNDS};

const WINDOW: Duration = Duration::from_millis(150);

/// Packets a second through routers that run side by side, each on its own cores and with a queue for each core.
/// A run in which any packet is dropped counts as zero.
fn rate(routers: &[&[usize]], tapes: &[Arc<[Vec<u8>]>; 2]) -> Result<f64> {
    let start = |cores: &&[usize]| -> Result<_> {
        let lan = tapes.iter().take(cores.len()).cloned().map(MemoryPort::endless).collect();
        let settings = Settings { cores: cores.to_vec(), spin: true, ..Settings::default() };
        let dataplane = Dataplane::start_in_memory(&settings, hub(lan)?)?;
        dataplane.apply(Setup::default().hub_links(2), &[])?;
        Ok(dataplane)
    };
    let dataplanes = routers.iter().map(start).collect::<Result<Vec<_>>>()?;
    let totals = || {
        let (mut sent, mut dropped) = (0, 0);
        for status in dataplanes.iter().map(Dataplane::status) {
            let links = status.links.iter().map(|link| &link.totals);
            sent += links.clone().map(|totals| totals.tx.packets).sum::<u64>();
            dropped +=
                links.flat_map(|totals| totals.drops.values()).chain(status.drops.values()).sum::<u64>();
        }
        (sent, dropped)
    };
    // Until its links are up, a router has no route for the packets.
    std::thread::sleep(WINDOW / 5);
    let (before, started) = (totals(), Instant::now());
    std::thread::sleep(WINDOW);
    let (sent, dropped) = totals();
    Ok(if dropped > before.1 { 0.0 } else { (sent - before.0) as f64 / started.elapsed().as_secs_f64() })
}

pub(crate) fn workers(bench: &mut Bench) -> Result<()> {
    if !bench.is_timed() {
        return Ok(());
    }
    let calls = |links| Setup::default().calls(1000, links, Duration::from_secs(2));
    // The first link's bulk lane is on the first worker, and the second's on the second.
    let aligned = [0..1, 1..2].map(calls);
    // As a NIC would, this gives each call to one worker, whichever link it is for.
    let both = Setup::default().calls(2000, 0..2, Duration::from_secs(2));
    let queue_of = |packet: &[u8]| {
        let flow = Ip::new(packet).map(Flow::of);
        BuildHasherDefault::<DefaultHasher>::new().hash_one(flow) % 2
    };
    let mixed = [0, 1].map(|queue| both.iter().filter(|packet| queue_of(packet) == queue).cloned().collect());
    let mut best = [0f64; 5];
    for _ in 0..TIMED_ROUNDS {
        let rates = [
            rate(&[&[0]], &aligned)?,
            rate(&[&[0, 1]], &aligned)?,
            rate(&[&[0], &[1]], &aligned)?,
            rate(&[&[0]], &mixed)?,
            rate(&[&[0, 1]], &mixed)?,
        ];
        best = std::array::from_fn(|index| best[index].max(rates[index] / 1e6));
    }
    ensure!(best[0] > 0.0, "one worker dropped packets in every round");
    let [one, two, apart, one_for_both, handing_over] = best;
    let figure = format!("{two:.1} Mpps: {:.2}× one, {:.0}% of two routers", two / one, 100.0 * two / apart);
    bench.judge("two workers", figure, "1.8× or 90%", two >= 1.8 * one || two >= 0.9 * apart);
    bench.report(
        "one worker, one trunk; two trunks in turn",
        format!("{one:.1} Mpps; {one_for_both:.1} Mpps"),
    );
    let ratio = handing_over / one_for_both;
    let figure = format!("{handing_over:.1} Mpps with no drop: {ratio:.2}× one on the same packets");
    bench.judge("two workers, handing half over", figure, "1.5×", ratio >= 1.5);
    // Two cores' time for a packet, less one's, falls on every second packet.
    bench.report(
        "a hand-over, at both ends together",
        format!("{:.0} ns", 2e3 * (2.0 / handing_over - 1.0 / one_for_both)),
    );

    // A port that another core feeds carries far less than an endless one, so find its own full load.
    let (_, full_load) = delays(one * 1e6, &aligned[0])?;
    let (delays, load) = delays(full_load / 2.0, &aligned[0])?;
    let (median, worst) = (delays[delays.len() / 2], delays[delays.len() * 99 / 100]);
    let figure = format!("hold + {worst:.0?} (median {median:.0?}) at {:.1} Mpps", load / 1e6);
    bench.judge("added delay, 99th percentile", figure, "hold + 200µs", worst <= Duration::from_micros(200));
    Ok(())
}

/// How much longer than `hold` probes stay in a router that is offered `load` packets a second, in order; and the
/// load that it took.
fn delays(load: f64, packets: &[Vec<u8>]) -> Result<(Vec<Duration>, f64)> {
    const PROBE_INTERVAL: Duration = Duration::from_micros(2500);
    const PROBES: usize = 1000;
    let ((lan, mut host), (wan, mut sky)) = (MemoryPort::pair(), MemoryPort::pair());
    let settings = Settings { cores: vec![1], spin: true, ..Settings::default() };
    let dataplane = Dataplane::start_in_memory(&settings, interfaces(HUB, vec![lan], vec![wan])?)?;
    dataplane.apply(Setup::default().hub_links(2), &[])?;
    std::thread::sleep(WINDOW / 5);

    // Probes are alone on the second link, so each waits for the whole of `hold`.
    let (probe, probe_peer) =
        (Setup::default().calls(1, 1..2, Duration::from_millis(20))[0].clone(), address([198, 18, 1, 0], 1));
    let (mut tape, mut offered, started) = (packets.iter().cycle().map(Vec::as_slice), 0, Instant::now());
    let (mut delays, mut under_way, mut next_probe) = (Vec::new(), None, started);
    while delays.len() < PROBES {
        let now = Instant::now();
        ensure!(now - started < 10 * PROBE_INTERVAL * PROBES as u32, "a probe was lost");
        let due = ((now - started).as_secs_f64() * load) as usize;
        offered += host.send_batch(tape.by_ref().take(due.saturating_sub(offered).min(64)));
        if under_way.is_none() && now >= next_probe && host.send(&probe) {
            (under_way, next_probe) = (Some(now), now + PROBE_INTERVAL);
        }
        sky.receive(|bundle| {
            if slimwire_codecs::packet::Ip::new(bundle).is_some_and(|ip| ip.destination() == probe_peer) {
                delays.extend(
                    under_way
                        .take()
                        .map(|sent| sent.elapsed().saturating_sub(Profile::default().hold.longest())),
                );
            }
        });
    }
    delays.sort();
    Ok((delays, dataplane.status().links[0].totals.tx.packets as f64 / started.elapsed().as_secs_f64()))
}
