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

/// `SLIMWIRE_SITES` may give a lower number, for a slow machine.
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
    fn new(count: usize, hub: &Key, wan: Tap) -> (Self, String) {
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
        let ends = (0..count).map(open).collect();
        (Self { ends, wan, started: Instant::now() }, config)
    }

    /// Runs them until `is_done`, and keeps in `settled` how many are up after a handshake since this call.
    fn run(&mut self, settled: &AtomicUsize, is_done: impl Fn() -> bool) {
        let Self { ends, wan, started } = self;
        let (mut has_new_keys, clock) = (vec![false; ends.len()], || Time::ZERO + started.elapsed());
        let mut timers: BTreeSet<_> = ends.iter().map(Endpoint::deadline).zip(0..).collect();
        let mut count = 0;
        while !is_done() {
            let arrivals = wan.take();
            let for_sites = arrivals.iter().filter_map(|packet| {
                let datagram = Ip::new(packet).and_then(Datagram::open)?;
                let IpAddr::V4(to) = datagram.destination.ip() else { return None };
                let site = to.to_bits().wrapping_sub(FIRST_SITE.to_bits()) as usize;
                (site < ends.len()).then_some((site, Some((packet, datagram.payload.len()))))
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
        let (settled, count) = (AtomicUsize::new(0), self.ends.len());
        std::thread::scope(|scope| {
            let hub = scope.spawn(|| {
                let (started, hub) = start();
                let ready = started.elapsed();
                // In steps, so that a busy machine gives a figure too.
                for tenths in 1..=10 {
                    wait_for("the sites", || settled.load(Relaxed) >= count * tenths / 10);
                }
                wait_for("the hub", || hub.metric("link_up", &[]) == count as u64);
                let times = [ready, started.elapsed()];
                let file = hub.config_path().with_file_name("endpoints-slimwire0");
                wait_for("the endpoints", || {
                    fs::read_to_string(&file).is_ok_and(|it| it.lines().count() > count)
                });
                (hub, times)
            });
            // Real sites have processors of their own, so a busy hub must not make ours late.
            set_niceness(-15);
            self.run(&settled, || hub.is_finished());
            set_niceness(0);
            hub.join().unwrap()
        })
    }
}

/// Of this thread, and of the threads and processes that it starts afterwards.
fn set_niceness(value: i32) {
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { nix::libc::setpriority(nix::libc::PRIO_PROCESS, 0, value) }, 0, "it needs root");
}

fn transmit(wan: &Tap) -> impl Sink {
    |_, event: Event<'_>| {
        if let Event::Transmitted(packet) = event {
            wan.send(packet);
        }
    }
}

/// The sites compete with the hub for the cores, so this says more about it than the clock does.
fn cpu_time(hub: &Appliance) -> Duration {
    let threads = fs::read_dir(format!("/proc/{}/task", hub.process.0.id())).unwrap().flatten();
    let statistics = threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    statistics.filter_map(|line| line.split(' ').next()?.parse().ok()).map(Duration::from_nanos).sum()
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
    let count = std::env::var("SLIMWIRE_SITES").map_or(SITES, |it| it.parse().unwrap());
    let (mut sites, links) = Sites::new(count, &key, Tap::open(&outside, "wan0", &router.mac("wan0")));
    let config =
        format!("[dataplane]\nports = [\"wan0\"]\n[identity]\nprivate_key_file = {:?}\n{links}", key.file());
    let hub = Appliance::start(&router, &config);
    let (mut hub, [_, up]) = sites.time(|| (Instant::now(), hub));
    println!("{count} sites that start together are up after {up:.1?}");

    let mut slowest = Duration::ZERO;
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let times;
        (hub, times) = sites.time(|| {
            hub.end(signal);
            let started = Instant::now();
            hub.restart();
            (started, hub)
        });
        let ([ready, up], cpu, megabytes) = (times, cpu_time(&hub), hub.resident_bytes() >> 20);
        println!("after {signal}: ready after {ready:.1?}, and {count} links up after {up:.1?}");
        println!("  the hub has used {cpu:.1?} of processor time, and {megabytes} MB");
        slowest = slowest.max(up);
    }
    assert!(cfg!(debug_assertions) || slowest < TARGET, "the target is {TARGET:?}");
}
