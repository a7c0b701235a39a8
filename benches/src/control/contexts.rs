//! Lists a million contexts through the API, while packets cross the worker that holds them.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use slimwire_control::{Client, Config, Control, Target};
use slimwire_dataplane::{Dataplane, LinkState, MemoryInterface, MemoryPort};
use slimwire_traffic::synthetic::{Headers, Hosts};

use crate::harness::Bench;

const FLOWS: usize = 1_000_000;
const BURST: usize = 250;
const PATIENCE: Duration = Duration::from_secs(10);

/// One of two routers that a trunk joins, and the host's end of its LAN.
fn router(side: usize, wan: MemoryPort) -> Result<(Control, MemoryPort)> {
    let (lans, wans) = (["192.0.2.0/25", "192.0.2.128/25"], ["198.51.100.1", "198.51.100.2"]);
    let (lan, host) = MemoryPort::pair();
    let interface = |name: &str, address: &str, port| {
        let (name, addresses) = (name.into(), vec![address.parse()?]);
        anyhow::Ok(MemoryInterface { name, addresses, routes: Vec::new(), mtu: 1500, queues: vec![port] })
    };
    let interfaces =
        vec![interface("lan", lans[side], lan)?, interface("wan", &format!("{}/24", wans[side]), wan)?];
    let config = Config::parse(&format!(
        "api.listen = '127.0.0.1:0'\ndataplane.ports = ['lan', 'wan']\nprofiles.default.hold = '0s'
         links.far = {{ type = 'trunk', peer = '{}', prefixes = ['{}'], lanes = 64 }}",
        wans[1 - side],
        lans[1 - side]
    ))?;
    Ok((
        Control::start(config, |settings| Dataplane::start_in_memory(settings, interfaces).map(Arc::new))?,
        host,
    ))
}

pub(super) fn measure(bench: &Bench) -> Result<()> {
    let (wan_a, wan_b) = MemoryPort::pair();
    let ((a, mut sender), (_b, mut receiver)) = (router(0, wan_a)?, router(1, wan_b)?);
    let started = Instant::now();
    while a.dataplane().link_status("far").context("no link")?.state != LinkState::Up {
        ensure!(started.elapsed() < PATIENCE, "the trunk stays down");
        thread::sleep(Duration::from_millis(10));
    }
    // Sends two packets of each flow, since the second makes the context, and gives how long they all took.
    let mut cross = |flows: std::ops::Range<usize>| {
        let (started, mut packet, mut missing) = (Instant::now(), Vec::new(), 2 * flows.len());
        for flow in flows {
            let mut headers = Headers::new(Hosts::EXAMPLE, flow, 0);
            // Half the lanes are for voice.
            headers.traffic_class =
                if flow % 2 == 0 { 0 } else { slimwire_links::Class::Priority.traffic_class() };
            for _ in 0..2 {
                headers.begin(&mut packet, 28);
                headers.finish_udp(&mut packet, 5000);
                ensure!(sender.send(&packet), "the port is full");
            }
        }
        while missing > 0 {
            ensure!(started.elapsed() < PATIENCE, "{missing} packets were lost");
            receiver.wait(Duration::from_millis(100));
            missing -= receiver.receive(|_| {});
        }
        Ok(started.elapsed())
    };
    (0..FLOWS).step_by(BURST).try_for_each(|first| cross(first..first + BURST).map(drop))?;

    let client = Client::new(Target { url: Some(a.url()), token: Some(a.token()), ..Target::default() })?;
    let mut probe = || {
        thread::sleep(Duration::from_millis(1));
        cross(0..1)
    };
    let quiet = (0..1000).map(|_| probe()).collect::<Result<_>>()?;
    let (started, mut busy) = (Instant::now(), Vec::new());
    let listed = thread::scope(|scope| {
        let listing = scope.spawn(|| count_all(&client));
        while !listing.is_finished() {
            busy.push(probe()?);
        }
        listing.join().map_err(|_| anyhow!("the listing panicked"))?
    })?;
    // On a busy machine, some expire before their turn comes.
    let figure = format!("{listed} in {:.1?}", started.elapsed());
    bench.judge("listing contexts", figure, "all 1,000,000", listed >= FLOWS);
    bench.report("a packet's crossing, before", delays(quiet));
    bench.report("a packet's crossing, meanwhile", delays(busy));
    Ok(())
}

fn count_all(client: &Client) -> Result<usize> {
    let (mut count, mut from) = (0, Some(String::new()));
    while let Some(start) = from {
        let page = client.send("GET", &format!("links/far/contexts?limit=10000{start}"), None)?;
        count += page["contexts"].as_array().map_or(0, Vec::len);
        from = page["next"].as_str().map(|next| format!("&from={next}"));
    }
    Ok(count)
}

fn delays(mut all: Vec<Duration>) -> String {
    all.sort();
    let [median, high, worst] = [50, 99, 100].map(|percent| all[(all.len() - 1) * percent / 100]);
    format!("median {median:.0?}; 99% within {high:.1?}; the worst {worst:.1?}")
}
