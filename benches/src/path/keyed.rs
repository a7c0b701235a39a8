//! What a key adds to the whole path of a packet. Both trunks here have a far end that answers, as a keyed one must.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use slimwire_codecs::Time;
use slimwire_dataplane::{LinkSpec, LinkState, MemoryPort, Stepped};
use slimwire_links::Link;
use slimwire_links::scheduler::{Shaped, Shaping};
use slimwire_links::trunk::protection::{Cipher, KeyedTrunk, Keys};
use slimwire_links::trunk::{Settings, Trunk};

use super::cost::{LINE_RATE_NANOS, cost_from};
use super::hub::{HUB, Setup, address, interfaces};
use crate::harness::Bench;

const LAN: usize = 0;
const WAN: usize = 1;
/// The link is up by then.
const START: Time = Time::from_nanos(100_000_000);
/// The most instructions that a key may add.
const MAX_EXTRA: f64 = 150.0;

/// A hub and a site whose trunk is up, with the hub's LAN, and the site's end of the cable between them.
fn connect(setup: Setup, is_keyed: bool) -> Result<([Stepped; 2], MemoryPort, MemoryPort)> {
    let addresses = [address([198, 18, 0, 1], 0), address([198, 18, 1, 0], 0)];
    let (keys, prefixes) = (Keys::offline_pair(addresses), ["10.0.0.0/16", "172.16.0.0/16"]);
    let ((lan, host), (wan, sky)) = (MemoryPort::pair(), MemoryPort::pair());
    let router = |end: usize, address, lan, wan| -> Result<_> {
        let mut settings = Settings::new(addresses[1 - end]);
        (settings.profile.ipcomp, settings.profile.history) = (setup.has_deflate, setup.history);
        settings.bypass = setup.has_bypass;
        let trunk: Arc<dyn Link> = match is_keyed {
            true => Arc::new(KeyedTrunk::new(settings, keys[end].clone())),
            false => Arc::new(Trunk::new(settings)),
        };
        let shaped = Shaped::new(trunk, Shaping { rate: setup.rate, ..Shaping::default() });
        let link = LinkSpec::new("far", vec![prefixes[end].parse()?], shaped);
        Ok(Stepped::new(1, interfaces(address, vec![lan], vec![wan])?, vec![link])?)
    };
    let mut routers =
        [router(0, HUB, lan, wan)?, router(1, "198.18.1.0/15", MemoryPort::endless([].into()), sky.clone())?];
    for nanos in (0..=START.as_nanos()).step_by(1_000_000) {
        routers.iter_mut().for_each(|router| router.run(Time::from_nanos(nanos)));
    }
    ensure!(routers.iter().all(|it| it.status().links[0].state == LinkState::Up), "the link stays down");
    Ok((routers, host, sky))
}

/// The cost of a packet into a trunk and out of it.
pub(super) fn both_ways(
    bench: &mut Bench,
    setup: Setup,
    is_keyed: bool,
    packets: &Arc<[Vec<u8>]>,
) -> Result<[f64; 2]> {
    let costs = bench.take_turns(&mut [&mut |bench| {
        let ([mut near, _], ..) = connect(setup, is_keyed)?;
        near.replace_port(LAN, MemoryPort::endless(packets.clone()));
        near.replace_port(WAN, MemoryPort::endless([].into()));
        let into = cost_from(bench, near, packets.len(), START, LINE_RATE_NANOS)?;

        // Frames are of use only to the far end that they were made for.
        let (([mut near, mut far], mut host, mut sky), mut frames) = (connect(setup, is_keyed)?, Vec::new());
        for (batch, number) in packets.chunks(64).zip(0..) {
            host.send_batch(batch.iter().map(Vec::as_slice));
            near.run(START + Duration::from_nanos(number * 64 * LINE_RATE_NANOS));
            sky.receive(|frame| frames.push(frame.to_vec()));
        }
        let count = frames.len();
        far.replace_port(WAN, MemoryPort::endless(frames.into()));
        Ok([into, cost_from(bench, far, count, START, 50 * LINE_RATE_NANOS)?])
    }])?;
    Ok(costs[0])
}

pub(crate) fn with_a_key(bench: &mut Bench) -> Result<()> {
    bench.report("the cipher", Cipher::fastest().name().to_owned());
    let (calls, mut worst) = (Setup { has_many_hosts: true, ..Setup::default() }, 0.0f64);
    let shaped = Setup { rate: Some(10_000_000_000), is_expedited: true, ..calls };
    for (load, setup) in [("1,000 calls", calls), ("EF calls, with a rate", shaped)] {
        let packets = setup.calls(1000, 0..1, Duration::from_secs(1));
        let (without, with) =
            (both_ways(bench, setup, false, &packets)?, both_ways(bench, setup, true, &packets)?);
        for (direction, (without, with)) in ["into", "out of"].into_iter().zip(without.into_iter().zip(with))
        {
            let (work, extra) = (format!("{direction} a keyed trunk, {load}"), with - without);
            let figure = format!("{with:.1} {}: {extra:.1} more than without a key", bench.unit());
            if bench.counts_instructions() && !cfg!(debug_assertions) {
                bench.judge(&work, figure, format!("{MAX_EXTRA} more"), extra <= MAX_EXTRA);
                if setup.rate.is_some() {
                    bench.judge(&work, format!("{with:.1} instructions in all"), "750", with <= 750.0);
                }
                worst = worst.max(extra);
            } else {
                bench.report(&work, figure);
            }
        }
    }
    ensure!(worst <= MAX_EXTRA, "a key costs {worst:.1} instructions more; find the new cost with callgrind");
    Ok(())
}
