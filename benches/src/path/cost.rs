//! The whole path of a packet through one worker: parse, route, look up, compress and bundle.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use slimwire_codecs::Time;
use slimwire_dataplane::{MemoryPort, Stepped};
use slimwire_links::trunk::{self, Trunk};
use slimwire_traffic::synthetic::Hosts;

use super::hub::{HUB, address, calls, carried, hub, hub_links, interfaces, trunk_to};
use crate::harness::Bench;

/// 10 GbE of minimum-size frames.
const LINE_RATE_NANOS: u64 = 67;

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
    Ok(total / (carried(&router.status())? - before) as f64)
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

pub(crate) fn whole_path(bench: &mut Bench) -> Result<()> {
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
