//! The whole path of a packet through one worker: parse, route, look up, compress and bundle.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use slimwire_codecs::Time;
use slimwire_dataplane::{MemoryPort, Stepped};

use super::budgets;
use super::hub::{HUB, Setup, address, carried, hub, interfaces};
use crate::harness::Bench;

/// 10 GbE of minimum-size frames.
pub(super) const LINE_RATE_NANOS: u64 = 67;

/// The cost of a packet for one worker, once its contexts are warm. Its clock runs as at `nanos` a frame.
fn cost(bench: &mut Bench, router: Stepped, frames: usize, nanos: u64) -> Result<f64> {
    cost_from(bench, router, frames, Time::ZERO, nanos)
}

/// The same for a router whose clock has reached `start`.
pub(super) fn cost_from(
    bench: &mut Bench,
    mut router: Stepped,
    frames: usize,
    start: Time,
    nanos: u64,
) -> Result<f64> {
    let mut taken = 0;
    let mut run_to = |router: &mut Stepped, end: usize| {
        while taken < end {
            taken += router.step(0, Time::from_nanos(start.as_nanos() + taken as u64 * nanos));
        }
    };
    run_to(&mut router, frames / 2);
    let before = carried(&router.status())?;
    // As a running dataplane does by itself. Some hosts have no huge pages.
    if !bench.counts_instructions() {
        let _ = slimwire_dataplane::use_huge_pages();
    }
    let total = bench.measure(1, || run_to(&mut router, frames))?;
    Ok(total / (carried(&router.status())? - before) as f64)
}

/// The bundles that a hub makes of `packets`.
fn bundles(setup: Setup, packets: &[Vec<u8>]) -> Result<Arc<[Vec<u8>]>> {
    let ((lan, mut host), (wan, mut sky)) = (MemoryPort::pair(), MemoryPort::pair());
    let mut router = Stepped::new(1, interfaces(HUB, vec![lan], vec![wan])?, setup.hub_links(1))?;
    let mut bundles = Vec::new();
    for (batch, number) in packets.chunks(64).zip(0..) {
        host.send_batch(batch.iter().map(Vec::as_slice));
        router.run(Time::from_nanos(number * 64 * LINE_RATE_NANOS));
        sky.receive(|bundle| bundles.push(bundle.to_vec()));
    }
    Ok(bundles.into())
}

/// The cost of a packet into a trunk and out of it, among 1,000 calls.
fn both_ways(bench: &mut Bench, setup: Setup) -> Result<[f64; 2]> {
    let packets = setup.calls(1000, 0..1, Duration::from_secs(2));
    let frames = bundles(setup, &packets)?;
    let costs = bench.take_turns(&mut [&mut |bench| {
        let near = Stepped::new(1, hub(vec![MemoryPort::endless(packets.clone())])?, setup.hub_links(1))?;
        let ports = interfaces(
            "198.18.1.0/15",
            vec![MemoryPort::endless([].into())],
            vec![MemoryPort::endless(frames.clone())],
        )?;
        let to_hub = setup.trunk_to(address([198, 18, 0, 1], 0), 0, setup.caller());
        let far = Stepped::new(1, ports, vec![to_hub])?;
        Ok([
            cost(bench, near, packets.len(), LINE_RATE_NANOS)?,
            cost(bench, far, frames.len(), 50 * LINE_RATE_NANOS)?,
        ])
    }])?;
    Ok(costs[0])
}

pub(crate) fn whole_path(bench: &mut Bench) -> Result<()> {
    let default = Setup { has_many_hosts: true, ..Setup::default() };
    let mut costs = Vec::new();
    for (load, setup) in [
        ("1,000 calls", default),
        // The calls take under half of this rate.
        ("EF calls, with a rate", Setup { rate: Some(10_000_000_000), is_expedited: true, ..default }),
        ("between two gateways", Setup::default()),
        ("framing 1", Setup { has_framing_1: true, ..default }),
    ] {
        let works = ["into", "out of"].map(|direction| format!("{direction} a trunk, {load}"));
        costs.extend(works.into_iter().zip(both_ways(bench, setup)?));
    }
    if bench.counts_instructions() {
        for (work, cost) in &costs[..2] {
            bench.judge(work, format!("{cost:.1} instructions"), "500", *cost <= 500.0);
        }
        return budgets::enforce(bench, &costs);
    }
    for (number, (work, cost)) in costs.into_iter().enumerate() {
        match number {
            0 | 1 => bench.judge(&work, format!("{cost:.1} ns"), "67 ns", cost <= LINE_RATE_NANOS as f64),
            _ => bench.report(&work, format!("{cost:.1} ns")),
        }
    }
    Ok(())
}

/// The cost of a packet into a hub's trunks, as the same calls are spread over more of them.
pub(crate) fn many_trunks(bench: &mut Bench) -> Result<()> {
    let mut on_one_trunk = None;
    for links in [1, 100, 10_000] {
        // One lane has too few contexts for so many calls.
        let setup = Setup { lanes: (links == 1).then_some(3), ..Setup::default() };
        let packets = setup.calls(20_000, 0..links, Duration::from_millis(600));
        let [cost] = bench.take_turns(&mut [&mut |bench| {
            let router =
                Stepped::new(1, hub(vec![MemoryPort::endless(packets.clone())])?, setup.hub_links(links))?;
            // The calls' own pace, so that bundles are as full as they would be.
            Ok([cost(bench, router, packets.len(), 1000)?])
        }])?[0];
        let ratio = cost / *on_one_trunk.get_or_insert(cost);
        let work = format!("into {links} trunks, 20,000 calls in all");
        let figure = format!("{cost:.1} {}: {ratio:.1}× one trunk", bench.unit());
        match links {
            10_000 if !bench.counts_instructions() => bench.judge(&work, figure, "4×", ratio <= 4.0),
            _ => bench.report(&work, figure),
        }
    }
    Ok(())
}
