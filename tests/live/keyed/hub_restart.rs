//! A benchmark: the daemon as a hub of 10,000 keyed sites, which run the same link code in this process.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use slimwire_codecs::Time;
use slimwire_links::Path;
use slimwire_links::offline::{Endpoint, Event, Sink};
use slimwire_links::trunk::Settings;
use slimwire_links::trunk::protection::{Identity, KeyedTrunk, Keys, Remote, SecretKey};

use super::*;

const SITES: usize = 10_000;
const FIRST_SITE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const TARGET: Duration = Duration::from_secs(10);
/// The lengths of an initiation and of a response.
const HANDSHAKE_LENS: [usize; 2] = [149, 85];
/// The sites share one thread, so it looks for arrivals again after running this many timers.
const TIMERS_A_TURN: usize = 16;

struct Sites {
    ends: Vec<Endpoint>,
    wan: Tap,
    started: Instant,
}

impl Sites {
    /// Returns them with the hub's tables for them.
    fn new(hub: &Key, wan: Tap) -> (Self, String) {
        let (hub_address, hub_key, mut config) =
            (WAN_B[0].parse().unwrap(), hub.public.parse().unwrap(), String::new());
        let open = |site: usize| {
            let (identity, [high, low]) =
                (Identity::offline(SecretKey::random()), (site as u16).to_be_bytes());
            config += &format!(
                "[links.site-{site}]\ntype = \"trunk\"\npublic_key = \"{}\"\nprefixes = [\"10.{high}.{low}.0/24\"]\n",
                identity.public_key()
            );
            let keys = Keys::new(identity, hub_key, Remote::Address(hub_address));
            let source = Ipv4Addr::from(FIRST_SITE.to_bits() + site as u32).into();
            Endpoint::new(
                KeyedTrunk::new(Settings::new(hub_address), keys),
                Path { source, mtu: 1500 },
                site as u64,
            )
        };
        let ends = (0..SITES).map(open).collect();
        (Self { ends, wan, started: Instant::now() }, config)
    }

    /// Runs them until `is_done`, and keeps in `settled` how many are up after a handshake since this call.
    fn run(&mut self, settled: &AtomicUsize, is_done: impl Fn() -> bool) {
        let Self { ends, wan, started } = self;
        let (mut has_new_keys, clock) = (vec![false; SITES], || Time::ZERO + started.elapsed());
        let mut timers: BTreeSet<_> = ends.iter().map(Endpoint::deadline).zip(0..SITES).collect();
        let mut count = 0;
        while !is_done() {
            let arrivals = wan.take();
            let for_sites = arrivals.iter().filter_map(|packet| {
                let datagram = Ip::new(packet).and_then(Datagram::open)?;
                let IpAddr::V4(to) = datagram.destination.ip() else { return None };
                let site = to.to_bits().wrapping_sub(FIRST_SITE.to_bits()) as usize;
                (site < SITES).then_some((site, Some((packet, datagram.payload.len()))))
            });
            let due = timers.range(..(clock(), 0)).take(TIMERS_A_TURN).map(|&(_, site)| (site, None));
            let work: Vec<_> = for_sites.chain(due).collect();
            if work.is_empty() {
                std::thread::sleep(Duration::from_millis(1));
            }
            for (site, arrival) in work {
                let (end, mut now) = (&mut ends[site], clock());
                timers.remove(&(end.deadline(), site));
                count -= usize::from(has_new_keys[site] && end.is_up());
                if let Some((packet, len)) = arrival {
                    has_new_keys[site] |= HANDSHAKE_LENS.contains(&len);
                    // A real site would have had this before a timer that fell due while others had the thread.
                    now = now.min(Time::from_nanos(end.deadline().as_nanos().saturating_sub(1)));
                    end.receive(now, packet, &mut transmit(wan));
                }
                end.wake(now, &mut transmit(wan));
                count += usize::from(has_new_keys[site] && end.is_up());
                timers.insert((end.deadline(), site));
            }
            settled.store(count, Relaxed);
        }
    }

    /// How long it takes from calling `start` until the hub is ready, and until every link is up at both ends.
    fn time(&mut self, start: impl FnOnce() -> (Instant, Appliance) + Send) -> (Appliance, [Duration; 2]) {
        let settled = AtomicUsize::new(0);
        std::thread::scope(|scope| {
            let hub = scope.spawn(|| {
                let (started, hub) = start();
                let ready = started.elapsed();
                wait_for("the sites", || settled.load(Relaxed) == SITES);
                wait_for("the hub", || hub.metric("link_up", &[]) == SITES as u64);
                let times = [ready, started.elapsed()];
                let file = hub.config_path().with_file_name("endpoints-slimwire0");
                wait_for("the endpoints", || {
                    fs::read_to_string(&file).is_ok_and(|it| it.lines().count() > SITES)
                });
                (hub, times)
            });
            self.run(&settled, || hub.is_finished());
            hub.join().unwrap()
        })
    }
}

fn transmit(wan: &Tap) -> impl Sink {
    |_, event: Event<'_>| {
        if let Event::Transmitted(packet) = event {
            wan.send(packet);
        }
    }
}

#[test]
#[ignore = "a benchmark: make bench-keyed"]
fn ten_thousand_sites_are_up_again_within_ten_seconds() {
    let (router, outside, key) = (Namespace::new(), Namespace::new(), Key::new());
    router.cable("wan0", &outside, "wan0", 1);
    router.sh(&format!(
        "ip addr add {}/24 dev wan0; ip neigh add {gateway} lladdr {} dev wan0; ip route add default via {gateway}",
        WAN_B[0],
        outside.mac("wan0"),
        gateway = WAN_A[0],
    ));
    let (mut sites, links) = Sites::new(&key, Tap::open(&outside, "wan0", &router.mac("wan0")));
    let config =
        format!("[dataplane]\nports = [\"wan0\"]\n[identity]\nprivate_key_file = {:?}\n{links}", key.file());
    let (mut hub, [ready, up]) = sites.time(|| (Instant::now(), Appliance::start(&router, &config)));
    println!("first start: ready after {ready:.1?}, and {SITES} links up after {up:.1?}");

    let mut slowest = Duration::ZERO;
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let times;
        (hub, times) = sites.time(|| {
            hub.end(signal);
            let started = Instant::now();
            hub.restart();
            (started, hub)
        });
        let ([ready, up], megabytes) = (times, hub.resident_bytes() >> 20);
        println!(
            "after {signal}: ready after {ready:.1?}, and {SITES} links up after {up:.1?}, in {megabytes} MB"
        );
        slowest = slowest.max(up);
    }
    assert!(cfg!(debug_assertions) || slowest < TARGET, "the target is {TARGET:?}");
}
