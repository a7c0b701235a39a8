//! One router on veth: the kernel path, beside plain forwarding by the kernel and beside the fast path.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use slimwire_dataplane::{Dataplane, Firewall, LinkSpec, Settings};
use slimwire_links::trunk::{self, Trunk};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};
use xsk_rs::FrameDesc;

use super::can_run;
use super::rings::{BATCH, Rings, new_umem, pin_to};
use crate::harness::{Bench, TIMED_ROUNDS};
use crate::namespace;

const WINDOW: Duration = Duration::from_millis(400);
/// To `lan0`, from anyone, IPv4.
const ETHERNET_HEADER: [u8; 14] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 9, 8, 0];

/// Frames go from `source` to `lan0`, and from `wan0` to `sink`, which drops them as another host's.
const CABLES: &str = "
    ip link add name lan0 address 02:00:00:00:00:01 up type veth peer name source
    ip link add name wan0 up type veth peer name sink
    ip link set dev source up; ip link set dev sink up
    ip addr add 192.0.2.1/25 dev lan0; ip addr add 198.51.100.1/24 dev wan0
    ip neigh add 198.51.100.2 lladdr 02:00:00:00:00:02 dev wan0
    ip route add 192.0.2.128/25 via 198.51.100.2
    echo 1 > /proc/sys/net/ipv4/ip_forward";

pub(crate) fn kernel_path(bench: &mut Bench) -> Result<()> {
    if !can_run(bench) {
        return Ok(());
    }
    let frames = calls();
    let (mut plain, mut kernel, mut fast) = (0f64, 0f64, 0f64);
    for _ in 0..TIMED_ROUNDS {
        plain = plain.max(namespace::run(CABLES, || flood(&frames, forwarded_by_kernel))?);
        kernel = kernel.max(namespace::run(CABLES, || trunk_rate(&frames, Firewall::Apply))?);
        fast = fast.max(namespace::run(CABLES, || trunk_rate(&frames, Firewall::Bypass))?);
    }
    let figure =
        |rate: f64| format!("{:.2} Mpps: {:.0}% of plain forwarding", rate / 1e6, 100.0 * rate / plain);
    bench.report("plain forwarding on veth", format!("{:.2} Mpps", plain / 1e6));
    bench.judge("kernel path on veth", figure(kernel), "50%", kernel >= 0.5 * plain);
    bench.report("fast path on veth", figure(fast));
    Ok(())
}

fn calls() -> Vec<Vec<u8>> {
    let calls = Traffic::new(1).add(1000, Hosts::EXAMPLE, &Voice::default()).collect(Duration::from_secs(2));
    calls.iter().map(|(_, packet)| [&ETHERNET_HEADER, &packet[..]].concat()).collect()
}

/// The packets that `sink` has received.
fn forwarded_by_kernel() -> u64 {
    let devices = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap_or_default();
    let counters = devices.lines().find_map(|line| line.trim().strip_prefix("sink:"));
    counters.and_then(|it| it.split_whitespace().nth(1)?.parse().ok()).unwrap_or_default()
}

fn trunk_rate(frames: &[Vec<u8>], firewall: Firewall) -> Result<f64> {
    let settings = Settings {
        ports: vec!["lan0".into(), "wan0".into()],
        cores: vec![1],
        spin: true,
        firewall,
        ..Settings::default()
    };
    let dataplane = Dataplane::start(&settings)?;
    let trunk =
        Trunk::new(trunk::Settings { one_way: true, ..trunk::Settings::new("198.51.100.2".parse()?) });
    dataplane.apply(vec![LinkSpec::new("far", vec![Hosts::EXAMPLE.destination.into()], trunk)], &[])?;
    let rate = flood(frames, || dataplane.status().links[0].totals.tx.packets)?;
    let drops = &dataplane.status().links[0].totals.drops;
    ensure!(drops.is_empty(), "the trunk dropped packets: {drops:?}");
    Ok(rate)
}

/// Sends frames as fast as one core can, and returns how fast `count` grows.
fn flood(frames: &[Vec<u8>], count: impl Fn() -> u64) -> Result<f64> {
    pin_to(0)?;
    let (umem, mut free) = new_umem(1024)?;
    let (mut source, mut tape) = (Rings::bind(&umem, "source", false)?, frames.iter().cycle());
    let mut send_for = |span| -> Result<f64> {
        let (before, started) = (count(), Instant::now());
        while started.elapsed() < span {
            let mut batch = [FrameDesc::default(); BATCH];
            // SAFETY: each frame is on one ring or in `free`, and is written only while in `free`.
            unsafe {
                for (mut place, frame) in free.drain(free.len().saturating_sub(BATCH / 2)..).zip(&mut tape) {
                    let mut data = umem.data_mut(&mut place);
                    let mut cursor = data.cursor();
                    cursor.set_pos(0);
                    std::io::Write::write_all(&mut cursor, frame)?;
                    source.tx.produce_one(&place);
                }
                source.kick()?;
                let sent = source.completion.consume(&mut batch);
                free.extend_from_slice(&batch[..sent]);
            }
        }
        Ok((count() - before) as f64 / started.elapsed().as_secs_f64())
    };
    send_for(WINDOW / 4)?;
    let rate = send_for(WINDOW)?;
    ensure!(rate > 0.0, "nothing was forwarded");
    Ok(rate)
}
