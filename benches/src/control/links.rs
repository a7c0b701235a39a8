//! Starts, changes and scrapes a hub with 10,000 links, on an AF_XDP port.

use std::fmt::Write as _;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use slimwire_control::{Client, Config, Control, Target};
use slimwire_dataplane::Dataplane;

use crate::harness::Bench;
use crate::namespace;

const LINKS: u16 = 10_000;
/// The peers are behind a neighbour on a cable whose other end is in the same namespace, and never answer.
const NETWORK: &str = "ip link set lo up
    ip link add wan0 type veth peer name sky; ip link set wan0 up; ip link set sky up
    ip addr add 198.51.100.1/24 dev wan0; ip neigh add 198.51.100.2 lladdr 02:00:00:00:00:02 dev wan0
    ip route add 198.18.0.0/15 via 198.51.100.2";

pub(super) fn measure(bench: &Bench) -> Result<()> {
    if !nix::unistd::geteuid().is_root() {
        println!("  left out: it needs root, for a network namespace");
        return Ok(());
    }
    // Trunks send keepalives. IPComp links need no answer to be up, so each gets its route.
    namespace::run(NETWORK, || ["trunk", "ipcomp"].into_iter().try_for_each(|kind| measure_type(bench, kind)))
}

fn measure_type(bench: &Bench, kind: &str) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("slimwire.toml");
    let mut text = "[api]\ntoken_file = \"token\"\n\n[dataplane]\nports = [\"wan0\"]\n".to_owned();
    for [high, low] in (0..LINKS).map(u16::to_be_bytes) {
        writeln!(
            text,
            "\n# A site\n[links.site-{high}-{low}]\ntype = \"{kind}\"\npeer = \"198.18.{high}.{low}\""
        )?;
        writeln!(text, "prefixes = [\"10.{high}.{low}.0/24\"]")?;
    }
    fs::write(&file, text)?;
    let judge = |work: &str, mut times: Vec<Duration>, target: Duration| {
        times.sort();
        let (median, worst) = (times[times.len() / 2], times[times.len() - 1]);
        let figure = format!("{median:.1?}; the worst of {} {worst:.1?}", times.len());
        bench.judge(&format!("10,000 {kind} links: {work}"), figure, format!("{target:?}"), median < target);
    };

    let mut control = None;
    let starts = timed(3, |_| {
        drop(control.take());
        let started = Instant::now();
        control =
            Some(Control::start(Config::load(&file)?, |settings| Dataplane::start(settings).map(Arc::new))?);
        ensure!(get("/readyz")?.ends_with("ready\n"), "it is not ready");
        Ok(started)
    })?;
    judge("ready", starts, Duration::from_secs(5));

    let client = Client::new(Target { config: Some(file), ..Target::default() })?;
    let changes = timed(51, |round| {
        let (started, patch) = (Instant::now(), json!({ "prefixes": [format!("192.0.2.{round}/32")] }));
        ensure!(
            client.send("PATCH", "links/site-20-7", Some(&patch))?["prefixes"] == patch["prefixes"],
            "no change"
        );
        Ok(started)
    })?;
    judge("a change", changes, Duration::from_millis(100));

    let scrapes = timed(9, |_| {
        let started = Instant::now();
        ensure!(
            get("/metrics")?.matches("\nslimwire_link_up{").count() == usize::from(LINKS),
            "links are missing"
        );
        Ok(started)
    })?;
    judge("a scrape", scrapes, Duration::from_secs(1));
    Ok(())
}

/// How long each round took, from the moment that it gives.
fn timed(rounds: usize, mut round: impl FnMut(usize) -> Result<Instant>) -> Result<Vec<Duration>> {
    (0..rounds).map(|number| Ok(round(number)?.elapsed())).collect()
}

fn get(path: &str) -> Result<String> {
    let mut stream = TcpStream::connect("127.0.0.1:9141").context("the API does not answer")?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    Ok(answer)
}
