//! A trunk on veth, beside a forwarder that only moves frames from one AF_XDP socket to another, and beside the
//! kernel.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use slimwire_dataplane::{Dataplane, Firewall, LinkSpec, Settings};
use slimwire_links::trunk::{self, Trunk};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};
use xsk_rs::config::{BindFlags, LibxdpFlags, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use crate::harness::{Bench, TIMED_ROUNDS};
use crate::namespace;

const WINDOW: Duration = Duration::from_millis(400);
const BATCH: usize = 64;
const FRAMES: u32 = 2048;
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

pub(crate) fn beside_bare_forwarder(bench: &mut Bench) -> Result<()> {
    if bench.counts_instructions() || !nix::unistd::geteuid().is_root() {
        bench.report("live on veth", "left out: it is timed, and needs root");
        return Ok(());
    }
    let frames = calls();
    let (mut ours, mut bare) = (0f64, 0f64);
    for _ in 0..TIMED_ROUNDS {
        ours = ours.max(namespace::run(CABLES, || trunk_rate(&frames, Firewall::Bypass))?);
        bare = bare.max(namespace::run(CABLES, || bare_rate(&frames))?);
    }
    let figure =
        format!("{:.2} Mpps; bare forwarder {:.2}: {:.0}%", ours / 1e6, bare / 1e6, 100.0 * ours / bare);
    bench.judge("live on veth", figure, "80%", ours >= 0.8 * bare);
    Ok(())
}

/// The kernel path, beside plain forwarding by the kernel and beside the fast path.
pub(crate) fn kernel_path(bench: &mut Bench) -> Result<()> {
    if bench.counts_instructions() || !nix::unistd::geteuid().is_root() {
        bench.report("kernel path on veth", "left out: it is timed, and needs root");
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

fn bare_rate(frames: &[Vec<u8>]) -> Result<f64> {
    // One UMEM serves both sockets, so a frame is forwarded without being read or copied.
    let (umem, free) = new_umem()?;
    let (mut lan, mut wan) = (Rings::bind(&umem, "lan0", true)?, Rings::bind(&umem, "wan0", false)?);
    let (forwarded, stop) = (AtomicU64::new(0), AtomicBool::new(false));
    let forward = || -> Result<()> {
        pin_to(1)?;
        let mut batch = [FrameDesc::default(); BATCH];
        // SAFETY: each frame is on one ring at a time, and goes round: fill, rx, tx, completion.
        unsafe {
            lan.fill.produce(&free);
            while !stop.load(Relaxed) {
                let received = lan.rx.consume(&mut batch);
                wan.tx.produce(&batch[..received]);
                wan.kick()?;
                let sent = wan.completion.consume(&mut batch);
                lan.fill.produce(&batch[..sent]);
                forwarded.fetch_add(sent as u64, Relaxed);
            }
        }
        Ok(())
    };
    thread::scope(|scope| {
        let forwarder = scope.spawn(forward);
        let rate = flood(frames, || forwarded.load(Relaxed));
        stop.store(true, Relaxed);
        forwarder.join().map_err(|_| anyhow!("the forwarder panicked"))?.and(rate)
    })
}

/// Sends frames as fast as one core can, and returns how fast `count` grows.
fn flood(frames: &[Vec<u8>], count: impl Fn() -> u64) -> Result<f64> {
    pin_to(0)?;
    let (umem, mut free) = new_umem()?;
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

fn pin_to(core: usize) -> Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core)?;
    sched_setaffinity(Pid::from_raw(0), &cores).context("this benchmark needs cores 0 and 1")
}

fn new_umem() -> Result<(Umem, Vec<FrameDesc>)> {
    Ok(Umem::new(UmemConfig::default(), const { NonZeroU32::new(FRAMES / 2).unwrap() }, false)?)
}

struct Rings {
    rx: RxQueue,
    tx: TxQueue,
    fill: FillQueue,
    completion: CompQueue,
}

impl Rings {
    /// A socket that `receives` gets libxdp's own program, which redirects everything.
    fn bind(umem: &Umem, interface: &str, receives: bool) -> Result<Self> {
        let flags =
            if receives { LibxdpFlags::empty() } else { LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD };
        let config =
            SocketConfig::builder().libxdp_flags(flags).bind_flags(BindFlags::XDP_USE_NEED_WAKEUP).build();
        // SAFETY: no two sockets of one UMEM share an interface.
        let (tx, rx, rings) = unsafe { Socket::new(config, umem, &interface.parse()?, 0) }?;
        let (fill, completion) = rings.context("a new socket has no rings")?;
        Ok(Self { rx, tx, fill, completion })
    }

    fn kick(&mut self) -> Result<()> {
        if self.tx.nb_free_exact() < FRAMES && self.tx.needs_wakeup() {
            self.tx.wakeup()?;
        }
        Ok(())
    }
}
