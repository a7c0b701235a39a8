//! A hub with 10,000 trunks that are up, on AF_XDP ports: its memory and CPU time, and how long its API takes.
//!
//! The hub is a process of its own, so that nothing of the benchmark or of the sites counts against it.

use std::fmt::Write as _;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;
use slimwire_control::{Client, Config, Control, Target};
use slimwire_dataplane::Dataplane;
use slimwire_links::trunk::DEFAULT_KEEPALIVE;

use super::sites::{self, Progress, SITES};
use crate::harness::Bench;
use crate::namespace::{Namespace, Process, wait_for};

/// The sites are behind a gateway, at the other end of `wan0`.
const NETWORK: &str = "ip link set lo up; echo 1 > /proc/sys/net/ipv4/ip_forward
    ip link add wan0 address 02:00:00:00:00:01 up type veth peer name sky; ip link set sky up
    ip link add lan0 up type veth peer name office; ip link set office up
    ip addr add 198.51.100.1/24 dev wan0; ip neigh add 198.51.100.2 lladdr 02:00:00:00:00:02 dev wan0
    ip route add 198.18.0.0/15 via 198.51.100.2";

/// Runs a hub as `slimwire run` does, until it is killed.
pub(crate) fn serve(config: &Path) -> Result<()> {
    let control = Control::start(Config::load(config)?, |settings| Dataplane::start(settings).map(Arc::new))?;
    loop {
        control.dataplane().health()?;
        thread::sleep(Duration::from_millis(250));
    }
}

pub(super) fn measure(bench: &Bench) -> Result<()> {
    if !nix::unistd::geteuid().is_root() {
        println!("  left out: it needs root, for a network namespace");
        return Ok(());
    }
    let (namespace, folder, progress) = (Namespace::new()?, tempfile::tempdir()?, Progress::default());
    let file = folder.path().join("slimwire.toml");
    fs::write(&file, config()?)?;
    namespace.sh(NETWORK)?;
    let (started, program) = (Instant::now(), env::current_exe()?);
    let hub =
        namespace.spawn(&format!("STATE_DIRECTORY={:?} {program:?} --serve {file:?}", folder.path()))?;
    namespace.enter(|| {
        wait_for("the hub", || get("/readyz").is_ok_and(|answer| answer.ends_with("ready\n")))?;
        judge_times(bench, "ready", vec![started.elapsed()], Duration::from_secs(5));
        thread::scope(|scope| {
            let sites = scope.spawn(|| sites::run(&progress));
            let outcome = measure_footprint(bench, &hub, &progress).and_then(|()| measure_api(bench, &file));
            progress.should_stop.store(true, Relaxed);
            sites.join().map_err(|_| anyhow!("the sites panicked"))?.and(outcome)
        })
    })?;
    bench.report("10,000 trunks: memory after those", format!("{:.0} MB", megabytes(&hub)?));
    Ok(())
}

fn config() -> Result<String> {
    let mut text = "[api]\ntoken_file = \"token\"\n\n[dataplane]\nports = [\"lan0\", \"wan0\"]\n".to_owned();
    for [high, low] in (0..SITES).map(sites::digits) {
        writeln!(
            text,
            "\n# A site\n[links.site-{high}-{low}]\ntype = \"trunk\"\npeer = \"198.18.{high}.{low}\""
        )?;
        writeln!(text, "prefixes = [\"10.{high}.{low}.0/24\"]")?;
    }
    Ok(text)
}

fn measure_footprint(bench: &Bench, hub: &Process, progress: &Progress) -> Result<()> {
    let judge_memory = |work: &str, target: f64| {
        let size = megabytes(hub)?;
        bench.judge(work, format!("{size:.0} MB"), format!("{target} MB"), size <= target);
        anyhow::Ok(())
    };
    wait_for("every trunk to come up", || progress.up.load(Relaxed) == SITES)?;
    // The probes of the paths' MTUs come first.
    thread::sleep(Duration::from_secs(2));
    let clock = nix::time::clock_getcpuclockid(hub.id())?;
    let before = Duration::from(clock.now()?);
    // Each trunk is polled once in this time.
    thread::sleep(DEFAULT_KEEPALIVE);
    let percent = 100.0 * (Duration::from(clock.now()?) - before).div_duration_f64(DEFAULT_KEEPALIVE);
    ensure!(progress.up.load(Relaxed) == SITES, "some trunks went down");
    bench.judge("10,000 trunks up: idle CPU", format!("{percent:.2}% of a core"), "2%", percent <= 2.0);
    judge_memory("10,000 trunks up: idle memory", 150.0)?;

    progress.should_call.store(true, Relaxed);
    wait_for("every call to arrive intact", || progress.called.load(Relaxed) == SITES)?;
    // Long enough for the hub to sample its counters, and to move its memory to huge pages.
    thread::sleep(Duration::from_secs(9));
    judge_memory("10,000 trunks: after calls on both lanes", 250.0)
}

fn measure_api(bench: &Bench, file: &Path) -> Result<()> {
    let client = Client::new(Target { config: Some(file.into()), ..Target::default() })?;
    let changes = timed(51, |round| {
        let patch = json!({ "prefixes": [format!("192.0.2.{round}/32")] });
        ensure!(
            client.send("PATCH", "links/site-20-7", Some(&patch))?["prefixes"] == patch["prefixes"],
            "no change"
        );
        Ok(())
    })?;
    judge_times(bench, "an API change", changes, Duration::from_millis(30));

    let link = json!({ "type": "trunk", "peer": "198.19.0.1", "prefixes": ["203.0.113.0/24"] });
    let requests = [("PUT", Some(&link)), ("DELETE", None)];
    let changes = timed(20, |round| {
        Ok(client.send(requests[round % 2].0, "links/new", requests[round % 2].1).map(drop)?)
    })?;
    judge_times(bench, "adding or deleting one", changes, Duration::from_millis(30));

    let scrapes = timed(5, |_| {
        let metrics = get("/metrics")?;
        let up = metrics
            .lines()
            .filter(|line| line.starts_with("slimwire_link_up{") && line.ends_with(" 1"))
            .count();
        ensure!(up == SITES, "the hub has only {up} links up");
        Ok(())
    })?;
    judge_times(bench, "a scrape", scrapes, Duration::from_secs(1));
    Ok(())
}

/// The process's resident memory.
fn megabytes(process: &Process) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    Ok(size.context("the hub has ended")?.trim().parse::<f64>()? * 1024.0 / 1e6)
}

fn judge_times(bench: &Bench, work: &str, mut times: Vec<Duration>, target: Duration) {
    times.sort();
    let (median, worst) = (times[times.len() / 2], times[times.len() - 1]);
    let figure = format!("{median:.1?}; the worst of {} {worst:.1?}", times.len());
    bench.judge(&format!("10,000 trunks: {work}"), figure, format!("{target:?}"), median <= target);
}

fn timed(rounds: usize, mut round: impl FnMut(usize) -> Result<()>) -> Result<Vec<Duration>> {
    let time = |number| {
        let started = Instant::now();
        round(number).map(|()| started.elapsed())
    };
    (0..rounds).map(time).collect()
}

fn get(path: &str) -> Result<String> {
    let mut stream = TcpStream::connect("127.0.0.1:9141").context("the API does not answer")?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    Ok(answer)
}
