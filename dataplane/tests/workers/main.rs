//! Whole routers on memory ports.

mod keyed;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use slimwire_codecs::Time;
use slimwire_codecs::packet::ipv4;
use slimwire_dataplane::{
    Dataplane, Error, LinkSpec, LinkState, MemoryInterface, MemoryPort, Settings, Stepped,
};
use slimwire_links::scheduler::{Shaped, Shaping};
use slimwire_links::trunk::{self, Trunk};
use slimwire_traffic::check::Ledger;
use slimwire_traffic::synthetic::{Hosts, Imix, Logs, Tcp, TcpRole, Traffic, Voice};

const MILLISECOND: Duration = Duration::from_millis(1);

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static BYTES_HELD: Cell<isize> = const { Cell::new(0) };
}

/// Counts for each thread, so that tests can run side by side.
struct Counting;

// SAFETY: it passes every call on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        BYTES_HELD.set(BYTES_HELD.get() + layout.size() as isize);
        // SAFETY: our caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BYTES_HELD.set(BYTES_HELD.get() - layout.size() as isize);
        // SAFETY: our caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const SITES: [[&str; 2]; 2] = [["192.0.2.1/25", "2001:db8:1::1/64"], ["192.0.2.129/25", "2001:db8:2::1/64"]];
const WAN: [&str; 2] = ["198.51.100.1", "198.51.100.2"];

fn interface(name: &str, addresses: &[&str], queue: MemoryPort) -> MemoryInterface {
    let addresses = addresses.iter().map(|address| address.parse().unwrap()).collect();
    MemoryInterface { name: name.into(), addresses, routes: Vec::new(), mtu: 1500, queues: vec![queue] }
}

/// One of two routers with a trunk between them, and the far end of its LAN.
fn router(
    side: usize,
    wan: MemoryPort,
    workers: usize,
    change: impl Fn(&mut trunk::Settings) -> Option<u64>,
) -> (Stepped, MemoryPort) {
    let (lan, host) = MemoryPort::pair();
    let mut settings = trunk::Settings::new(WAN[1 - side].parse().unwrap());
    let rate = change(&mut settings);
    let prefixes = SITES[1 - side].iter().map(|prefix| prefix.parse().unwrap()).collect();
    let shaped =
        Shaped::new(std::sync::Arc::new(Trunk::new(settings)), Shaping { rate, ..Shaping::default() });
    let link = LinkSpec::new("far", prefixes, shaped);
    let interfaces =
        vec![interface("lan0", &SITES[side], lan), interface("wan0", &[&format!("{}/24", WAN[side])], wan)];
    (Stepped::new(workers, interfaces, vec![link]).unwrap(), host)
}

struct Pair {
    routers: [Stepped; 2],
    hosts: [MemoryPort; 2],
    /// Each router's end of the cable between them.
    wans: [MemoryPort; 2],
    now: Time,
}

impl Pair {
    fn new(workers: usize, change: impl Fn(&mut trunk::Settings) -> Option<u64>) -> Self {
        let (one, other) = MemoryPort::pair();
        let wans = [one.clone(), other.clone()];
        let ((a, host_a), (b, host_b)) =
            (router(0, one, workers, &change), router(1, other, workers, &change));
        let mut pair = Self { routers: [a, b], hosts: [host_a, host_b], wans, now: Time::ZERO };
        (0..100).for_each(|_| pair.tick());
        assert!(pair.routers.iter().all(|router| router.status().links[0].state == LinkState::Up));
        pair
    }

    fn tick(&mut self) {
        self.now = self.now + MILLISECOND;
        self.routers.iter_mut().for_each(|router| router.run(self.now));
    }

    /// Carries traffic until `end`, and returns the number of allocations that the routers made.
    fn carry(&mut self, traffic: &mut Traffic, end: Duration, ledger: &mut Ledger) -> u64 {
        let mut allocations = 0;
        while self.now < Time::ZERO + end {
            while let Some(packet) = traffic.next_by(self.now) {
                ledger.sent(self.now, packet.bytes);
                assert!(self.hosts[0].send(packet.bytes));
            }
            let before = ALLOCATIONS.get();
            self.tick();
            allocations += ALLOCATIONS.get() - before;
            while self.hosts[1].receive(|packet| ledger.arrived(self.now, packet)) > 0 {}
        }
        allocations
    }
}

/// A router's own drops and its link's, by reason.
fn drops(router: &Stepped) -> BTreeMap<&'static str, u64> {
    let status = router.status();
    let mut drops = status.drops;
    status.links[0]
        .totals
        .drops
        .iter()
        .for_each(|(reason, count)| *drops.entry(reason).or_default() += count);
    drops
}

fn mixed_traffic() -> Traffic {
    let (mut traffic, interval) = (Traffic::new(1), 10 * MILLISECOND);
    for hosts in [Hosts::EXAMPLE, Hosts::EXAMPLE_V6] {
        traffic.add(20, hosts, &Voice::default()).add(
            20,
            hosts,
            &Voice { expedited: true, ..Voice::default() },
        );
        traffic.add(2, hosts, &Imix { interval }).add(2, hosts, &Logs { interval });
        for role in [TcpRole::Text, TcpRole::Encrypted, TcpRole::Acks, TcpRole::Polling] {
            traffic.add(1, hosts, &Tcp { role, timestamps: hosts == Hosts::EXAMPLE_V6, interval });
        }
    }
    traffic
}

#[test]
fn the_packet_path_allocates_nothing() {
    for (workers, rate, rohc) in [(1, None, None), (2, Some(100_000_000), None), (3, None, Some("rtp,udp"))] {
        let mut pair = Pair::new(workers, |settings| {
            settings.profile.rohc = rohc.map_or(settings.profile.rohc, |names| names.parse().unwrap());
            rate
        });
        let (mut traffic, mut ledger) = (mixed_traffic(), Ledger::new(2));
        assert!(pair.carry(&mut traffic, 3000 * MILLISECOND, &mut ledger) > 0, "new contexts are counted");
        assert_eq!(pair.carry(&mut traffic, 10_000 * MILLISECOND, &mut ledger), 0);
        pair.carry(&mut Traffic::new(0), 10_010 * MILLISECOND, &mut ledger);
        let report = ledger.report();
        assert!(report.sent > 50_000 && report.is_flawless(), "{report:?}");
    }
}

#[test]
fn a_full_queue_and_a_full_port_drop_and_count() {
    let mut pair = Pair::new(2, |_| None);
    let packets = Traffic::new(1)
        .add(100, Hosts::EXAMPLE, &Voice { expedited: true, ..Voice::default() })
        .collect(1000 * MILLISECOND);
    // The voice lane's worker gets no turn, and then nobody reads the far LAN.
    for (_, packet) in &packets {
        assert!(pair.hosts[0].send(packet));
        pair.now = pair.now + MILLISECOND / 100;
        pair.routers[0].step(0, pair.now);
    }
    for batch in packets.chunks(100) {
        (0..10).for_each(|_| pair.tick());
        pair.hosts[0].send_batch(batch.iter().map(|(_, packet)| &packet[..]));
    }
    (0..10).for_each(|_| pair.tick());

    let mut arrived = 0;
    while pair.hosts[1].receive(|_| arrived += 1) > 0 {}
    let [a, b] = [0, 1].map(|side| drops(&pair.routers[side]));
    assert_eq!(a["queue_full"], 5000 - 2048);
    assert!((2048..2100).contains(&arrived) && b["port_full"] > 4000, "{arrived} {b:?}");
    assert_eq!(arrived + a.values().chain(b.values()).sum::<u64>(), 10_000);
}

#[test]
fn a_burst_waits_in_the_port_while_the_other_worker_is_briefly_held_up() {
    let mut pair = Pair::new(2, |_| None);
    let voice = Voice { expedited: true, ..Voice::default() };
    for (_, packet) in &Traffic::new(1).add(50, Hosts::EXAMPLE, &voice).collect(1000 * MILLISECOND) {
        assert!(pair.hosts[0].send(packet));
        pair.routers[0].step(0, pair.now);
    }
    pair.tick();
    assert_eq!(
        (drops(&pair.routers[0]), pair.routers[0].status().links[0].totals.tx.packets),
        ([].into(), 2500)
    );
}

#[test]
fn each_packet_of_a_dropped_bundle_is_counted() {
    for rate in [None, Some(1_000_000_000)] {
        let mut pair = Pair::new(1, |_| rate);
        let mut traffic = Traffic::new(1);
        traffic.add(2000, Hosts::EXAMPLE, &Voice::default());
        // The far router takes nothing, so the WAN fills with bundles.
        let (mut sent, end) = (0, pair.now + 2000 * MILLISECOND);
        while pair.now < end + 10 * MILLISECOND {
            pair.now = pair.now + MILLISECOND;
            while let Some(packet) = traffic.next_by(pair.now.min(end)) {
                sent += u64::from(pair.hosts[0].send(packet.bytes));
                pair.routers[0].step(0, pair.now);
            }
            pair.routers[0].run(pair.now);
        }
        // One bundle at a time, so that the far router is never overloaded.
        let (mut arrived, mut bundles) = (0, Vec::new());
        while pair.wans[1].receive(|bundle| bundles.push(bundle.to_vec())) > 0 {}
        for bundle in bundles {
            pair.wans[0].send(&bundle);
            pair.routers[1].run(pair.now);
            while pair.hosts[1].receive(|_| arrived += 1) > 0 {}
        }
        let dropped = drops(&pair.routers[0])["port_full"];
        // A few keepalives were dropped too.
        assert!(
            dropped > 50_000 && (sent..sent + 10).contains(&(arrived + dropped)),
            "{sent} {arrived} {dropped}"
        );
    }
}

#[test]
fn thousands_of_calls_arrive_unchanged() {
    for workers in [1, 2] {
        let (mut pair, mut traffic, mut ledger) =
            (Pair::new(workers, |_| None), Traffic::new(1), Ledger::new(2));
        traffic.add(5000, Hosts::EXAMPLE, &Voice { expedited: true, ..Voice::default() });
        for _ in 0..300 {
            // A little at a time, so that it fits the ports.
            let end = pair.now.since(Time::ZERO) + MILLISECOND;
            let start = Time::ZERO + 100 * MILLISECOND;
            while let Some(packet) = traffic.next_by(Time::ZERO + pair.now.since(start)) {
                ledger.sent(pair.now, packet.bytes);
                assert!(pair.hosts[0].send(packet.bytes));
            }
            pair.carry(&mut Traffic::new(0), end, &mut ledger);
        }
        pair.carry(&mut Traffic::new(0), 410 * MILLISECOND, &mut ledger);
        let report = ledger.report();
        assert!(report.sent > 70_000 && report.is_flawless(), "{report:?}");
    }
}

#[test]
fn what_no_router_may_forward_is_counted() {
    let mut pair = Pair::new(1, |_| None);
    let (_, good) =
        Traffic::new(1).add(1, Hosts::EXAMPLE, &Voice::default()).collect(20 * MILLISECOND).remove(0);
    let mut damaged = good.clone();
    damaged[ipv4::TOS] ^= 1;
    let padded = [&good[..], &[0; 6]].concat();
    pair.hosts[0].send_batch([&damaged[..], &good[..59], &[], &padded]);
    (0..10).for_each(|_| pair.tick());
    assert_eq!(pair.routers[0].status().drops, [("bad_ip_checksum", 1), ("malformed_ip", 2)].into());
    assert_eq!(pair.hosts[1].receive(|packet| assert_eq!(packet[20..], good[20..])), 1);
}

#[test]
fn a_train_of_packets_does_not_carry_a_stranger_along() {
    let mut pair = Pair::new(1, |_| None);
    let (_, good) =
        Traffic::new(1).add(1, Hosts::EXAMPLE, &Voice::default()).collect(20 * MILLISECOND).remove(0);
    let with = |field: usize, value: u8| {
        let mut packet = good.clone();
        packet[field] = value;
        ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
        packet
    };
    let (expiring, foreign, unroutable) =
        (with(ipv4::TTL, 1), with(ipv4::SOURCE.start, 10), with(ipv4::DESTINATION.start, 10));
    pair.hosts[0]
        .send_batch([&good, &expiring, &good, &foreign, &good, &unroutable, &good].map(Vec::as_slice));
    (0..10).for_each(|_| pair.tick());
    // A memory router has no kernel to take the two packets that it cannot forward.
    assert_eq!(drops(&pair.routers[0]), [("no_route", 2)].into());
    assert_eq!(drops(&pair.routers[1]), [("foreign_source", 1)].into());
    assert_eq!(pair.hosts[1].receive(|packet| assert_eq!(packet[12..], good[12..])), 4);
}

#[test]
fn a_batch_fares_exactly_as_its_packets_do_one_by_one() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut packets = Traffic::new(1).add(40, Hosts::EXAMPLE, &Voice::default()).collect(1000 * MILLISECOND);
    for (_, packet) in &mut packets {
        match random.u8(..40) {
            0 => packet[ipv4::TTL] = random.u8(..4),
            1 => packet[ipv4::SOURCE.start] = [0, 10, 127, 224][random.usize(..4)],
            2 => packet[ipv4::DESTINATION.start] = 10,
            3..8 => packet[ipv4::DESTINATION.end - 1] = random.u8(120..140),
            8 => packet[ipv4::TOTAL_LEN.end - 1] = random.u8(..70),
            _ => {}
        }
        ipv4::fill_checksum(&mut packet[..ipv4::HEADER_LEN]);
        packet[ipv4::TOS] ^= u8::from(random.u8(..40) == 0);
    }
    // Without ROHC, no restored packet takes the fast path; and a batch's first packet never does.
    let [fast, general] = [(50, "rtp,udp"), (1, "tcp")].map(|(batch_len, rohc)| {
        let mut pair = Pair::new(1, |settings| {
            settings.profile.rohc = rohc.parse().unwrap();
            None
        });
        let mut arrived = [Vec::new(), Vec::new()];
        for batch in packets.chunks(batch_len) {
            pair.hosts[0].send_batch(batch.iter().map(|(_, packet)| &packet[..]));
            (0..4).for_each(|_| pair.tick());
            for (host, arrived) in pair.hosts.iter_mut().zip(&mut arrived) {
                while host.receive(|packet| arrived.push(packet.to_vec())) > 0 {}
            }
        }
        (pair.routers.each_ref().map(drops), arrived)
    });
    assert_eq!(fast.0, general.0);
    assert!(fast.1 == general.1 && fast.1[1].len() > 1500);
}

#[test]
fn an_idle_link_takes_under_16_kilobytes() {
    let held_with = |links: u32| {
        let link = |number: u32| {
            let address = |network: u32| IpAddr::from((network + number).to_be_bytes());
            let trunk = Trunk::new(trunk::Settings::new(address(0xc612_0002)));
            LinkSpec::new(format!("site-{number}"), vec![address(0x0a00_0000).into()], trunk)
        };
        let before = BYTES_HELD.get();
        let wan = interface("wan0", &["198.18.0.1/15"], MemoryPort::endless([].into()));
        let router = Stepped::new(1, vec![wan], (0..links).map(link).collect()).unwrap();
        let held = BYTES_HELD.get() - before;
        assert!(
            router.status().links.iter().all(|link| link.totals.tx.wire_bytes > 0),
            "each has sent a keepalive"
        );
        held
    };
    let each = (held_with(1001) - held_with(1)) / 1000;
    println!("an idle link takes {each} bytes");
    assert!(each < 16_000);
}

#[test]
fn a_clean_stop_says_goodbye() {
    /// The flags of a keepalive, after the IP, UDP, L2TP and subframe headers and the version.
    const FLAGS: usize = 20 + 8 + 11 + 2 + 1;
    let (wan, mut sky) = MemoryPort::pair();
    let interfaces = vec![interface("wan0", &["198.51.100.1/24"], wan)];
    let dataplane = Dataplane::start_in_memory(&Settings::default(), interfaces).unwrap();
    let trunk = Trunk::new(trunk::Settings::new(WAN[1].parse().unwrap()));
    dataplane.apply(vec![LinkSpec::new("far", Vec::new(), trunk)], &[]).unwrap();
    drop(dataplane);
    let mut last_flags = None;
    while sky.receive(|keepalive| last_flags = Some(keepalive[FLAGS])) > 0 {}
    assert_eq!(last_flags, Some(2));
}

#[test]
fn a_worker_that_panics_or_stalls_fails_the_dataplane() {
    for stalls in [false, true] {
        let dataplane =
            std::sync::Arc::new(Dataplane::start_in_memory(&Settings::default(), Vec::new()).unwrap());
        let trunk = Trunk::new(trunk::Settings::new(WAN[1].parse().unwrap()));
        dataplane.apply(vec![LinkSpec::new("far", Vec::new(), trunk)], &[]).unwrap();
        assert!(dataplane.health().is_ok());
        let (_release, stall) = std::sync::mpsc::channel::<()>();
        let asker = dataplane.clone();
        std::thread::spawn(move || {
            asker.with_lane("far", 0, move |_, _| assert!(stalls && stall.recv().is_err()))
        });

        let started = Instant::now();
        while dataplane.health().is_ok() && started.elapsed() < Duration::from_secs(60) {
            std::thread::sleep(20 * MILLISECOND);
        }
        assert!(matches!(dataplane.health(), Err(Error::WorkerFailed(0))));
    }
}
