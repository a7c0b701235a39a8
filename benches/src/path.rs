//! The whole path of a packet through a router on memory ports: parse, route, look up, compress and bundle.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use slimwire_codecs::Time;
use slimwire_dataplane::link::trunk::{self, Trunk};
use slimwire_dataplane::{Dataplane, LinkSpec, MemoryInterface, MemoryPort, Settings, Status, Stepped};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};

use crate::harness::Bench;

/// 10 GbE of minimum-size frames.
const LINE_RATE_NANOS: u64 = 67;
const HOLD: Duration = Duration::from_millis(2);
const WINDOW: Duration = Duration::from_millis(500);

fn address(network: [u8; 4], number: u32) -> IpAddr {
    (u32::from_be_bytes(network) + number).to_be_bytes().into()
}

fn site(link: u32) -> IpAddr {
    address([10, 0, 0, 1], link << 8)
}

/// A trunk that needs no answers, and so no second router.
fn trunk_to(peer: IpAddr, name: u32, behind: IpAddr) -> LinkSpec {
    let settings = trunk::Settings { one_way: true, ..trunk::Settings::new(peer) };
    LinkSpec::new(name.to_string(), vec![behind.into()], Trunk::new(settings))
}

fn hub_links(links: u32) -> Vec<LinkSpec> {
    (0..links).map(|link| trunk_to(address([198, 18, 1, 0], link), link, site(link))).collect()
}

fn interfaces(wan_address: &str, lan: Vec<MemoryPort>, wan: Vec<MemoryPort>) -> Result<Vec<MemoryInterface>> {
    let interface = |name: &str, address: &str, routes, queues| -> Result<_> {
        Ok(MemoryInterface {
            name: name.into(),
            addresses: vec![address.parse()?],
            routes,
            mtu: 1500,
            queues,
        })
    };
    Ok(vec![
        interface("lan0", "192.0.2.1/24", vec!["10.0.0.0/8".parse()?], lan)?,
        interface("wan0", wan_address, Vec::new(), wan)?,
    ])
}

const HUB: &str = "198.18.0.1/15";

fn hub(lan: Vec<MemoryPort>) -> Result<Vec<MemoryInterface>> {
    let wan = lan.iter().map(|_| MemoryPort::endless([].into())).collect();
    interfaces(HUB, lan, wan)
}

/// G.729 calls, dealt in turn to these links.
fn calls(count: usize, links: impl Iterator<Item = u32> + Clone, span: Duration) -> Arc<[Vec<u8>]> {
    let mut traffic = Traffic::new(1);
    for link in links.cycle().take(count) {
        traffic.add(1, Hosts::new(Hosts::EXAMPLE.source, site(link)), &Voice::default());
    }
    traffic.collect(span).into_iter().map(|(_, packet)| packet).collect()
}

fn carried(status: &Status) -> Result<u64> {
    ensure!(status.drops.is_empty(), "packets were dropped: {:?}", status.drops);
    Ok(status.links.iter().map(|link| link.totals.tx.packets + link.totals.rx.packets).sum())
}

/// The cost of a packet for one worker, once its contexts are warm. Its clock runs as at `nanos` a frame.
fn cost(bench: &mut Bench, mut router: Stepped, frames: usize, nanos: u64) -> Result<f64> {
    let mut taken = 0;
    let mut run_to = |router: &mut Stepped, end: usize| {
        while taken < end {
            taken += router.step(0, Time::from_nanos(taken as u64 * nanos));
        }
    };
    run_to(&mut router, frames / 2);
    let before = carried(&router.status())?;
    let total = bench.measure(1, || run_to(&mut router, frames))?;
    let status = router.status();
    ensure!(status.links.iter().all(|link| link.totals.drops.is_empty()), "a link dropped packets");
    Ok(total / (carried(&status)? - before) as f64)
}

/// The bundles that a hub makes of `packets`.
fn bundles(packets: &[Vec<u8>]) -> Result<Arc<[Vec<u8>]>> {
    let ((lan, mut host), (wan, mut sky)) = (MemoryPort::pair(), MemoryPort::pair());
    let mut router = Stepped::new(1, interfaces(HUB, vec![lan], vec![wan])?, hub_links(1))?;
    let mut bundles = Vec::new();
    for batch in packets.chunks(64) {
        host.send_batch(batch.iter().map(Vec::as_slice));
        router.run(Time::ZERO);
        sky.receive(|bundle| bundles.push(bundle.to_vec()));
    }
    Ok(bundles.into())
}

pub fn whole_path(bench: &mut Bench) -> Result<()> {
    let packets = calls(1000, 0..1, Duration::from_secs(4));
    let frames = bundles(&packets)?;
    let [into, out_of] = bench.take_turns(&mut [&mut |bench| {
        let near = Stepped::new(1, hub(vec![MemoryPort::endless(packets.clone())])?, hub_links(1))?;
        let ports = interfaces(
            "198.18.1.0/15",
            vec![MemoryPort::endless([].into())],
            vec![MemoryPort::endless(frames.clone())],
        )?;
        let far =
            Stepped::new(1, ports, vec![trunk_to(address([198, 18, 0, 1], 0), 0, Hosts::EXAMPLE.source)])?;
        Ok([
            cost(bench, near, packets.len(), LINE_RATE_NANOS)?,
            cost(bench, far, frames.len(), 50 * LINE_RATE_NANOS)?,
        ])
    }])?[0];
    for (work, cost) in [("into a trunk, 1,000 calls", into), ("out of a trunk, 1,000 calls", out_of)] {
        let figure = format!("{cost:.1} {}", bench.unit());
        if bench.counts_instructions() {
            bench.report(work, figure);
        } else {
            bench.judge(work, figure, "67 ns", cost <= LINE_RATE_NANOS as f64);
        }
    }
    for links in [1, 10, 100, 1000, 10_000] {
        let packets = calls(20_000, 0..links, Duration::from_millis(600));
        let [cost] = bench.take_turns(&mut [&mut |bench| {
            let mut specs = hub_links(links);
            // One lane has too few contexts for so many calls.
            let settings = trunk::Settings {
                one_way: true,
                lanes: 3,
                ..trunk::Settings::new(address([198, 18, 1, 0], 0))
            };
            if links == 1 {
                specs[0].link = Arc::new(Trunk::new(settings));
            }
            let router = Stepped::new(1, hub(vec![MemoryPort::endless(packets.clone())])?, specs)?;
            // The calls' own pace, so that bundles are as full as they would be.
            Ok([cost(bench, router, packets.len(), 1000)?])
        }])?[0];
        bench.report(
            &format!("into {links} trunks, 20,000 calls in all"),
            format!("{cost:.1} {}", bench.unit()),
        );
    }
    Ok(())
}

/// Packets a second through routers that run side by side, each on its own cores and with a queue for each core.
fn rate(routers: &[&[usize]], tapes: &[Arc<[Vec<u8>]>; 2]) -> Result<f64> {
    let start = |cores: &&[usize]| -> Result<_> {
        let lan = tapes.iter().take(cores.len()).cloned().map(MemoryPort::endless).collect();
        let settings = Settings { cores: cores.to_vec(), spin: true, ..Settings::default() };
        let dataplane = Dataplane::start_in_memory(&settings, hub(lan)?)?;
        dataplane.apply(hub_links(2), &[])?;
        Ok(dataplane)
    };
    let dataplanes = routers.iter().map(start).collect::<Result<Vec<_>>>()?;
    let total =
        || dataplanes.iter().flat_map(|it| it.status().links).map(|link| link.totals.tx.packets).sum::<u64>();
    std::thread::sleep(WINDOW / 5);
    let (before, started) = (total(), Instant::now());
    std::thread::sleep(WINDOW);
    Ok((total() - before) as f64 / started.elapsed().as_secs_f64())
}

pub fn workers(bench: &mut Bench) -> Result<()> {
    if bench.counts_instructions() {
        bench.report("workers", "left out: it is timed, not counted");
        return Ok(());
    }
    let span = Duration::from_secs(2);
    // The first link's bulk lane is on the first worker, and the second's on the second.
    let (aligned, mixed) = (
        [0..1, 1..2].map(|link| calls(1000, link, span)),
        [calls(1000, 0..2, span), calls(1000, 0..2, span)],
    );
    let mut best = [0f64; 4];
    for _ in 0..5 {
        let rates = [
            rate(&[&[0]], &aligned)?,
            rate(&[&[0, 1]], &aligned)?,
            rate(&[&[0], &[1]], &aligned)?,
            rate(&[&[0, 1]], &mixed)?,
        ];
        best = std::array::from_fn(|index| best[index].max(rates[index] / 1e6));
    }
    let [one, two, apart, handing_over] = best;
    let figure = format!("{two:.1} Mpps: {:.2}× one, {:.0}% of two routers", two / one, 100.0 * two / apart);
    bench.judge("two workers", figure, "1.8× or 90%", two >= 1.8 * one || two >= 0.9 * apart);
    bench.report(
        "two workers, handing half over",
        format!("{handing_over:.1} Mpps: {:.2}× one", handing_over / one),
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
    dataplane.apply(hub_links(2), &[])?;
    std::thread::sleep(WINDOW / 5);

    // Probes are alone on the second link, so each waits for the whole of `hold`.
    let (probe, probe_peer) =
        (calls(1, 1..2, Duration::from_millis(20))[0].clone(), address([198, 18, 1, 0], 1));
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
                delays.extend(under_way.take().map(|sent| sent.elapsed().saturating_sub(HOLD)));
            }
        });
    }
    delays.sort();
    Ok((delays, offered as f64 / started.elapsed().as_secs_f64()))
}
