//! `make queues`: a plain FIFO, CAKE and slimwire on the same satellite line. It judges delay, so it needs a quiet machine.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use super::load::{Load, Pattern, Stream};
use super::modem::Modem;
use super::{CALL, OTHER_HOST, lab_with_modem};
use crate::guest::{Guest, TAP};
use crate::lab::*;

const SECOND: Duration = Duration::from_secs(1);
const ROUND_TRIP: Duration = Duration::from_millis(600);
const WARM_UP: Duration = Duration::from_secs(12);
const MEASURE: Duration = Duration::from_secs(25);
const EF: i32 = 46;
const MARKED_CALL: Pattern = Pattern { dscp: EF, ..CALL };
/// The sizes of a ping and of a DNS answer.
const PING: Pattern =
    Pattern { payload_len: 56, interval: Duration::from_millis(199), is_rtp: false, ..CALL };
const DNS: Pattern = Pattern { payload_len: 150, interval: Duration::from_millis(331), ..PING };
const EF_FLOOD: Pattern =
    Pattern { payload_len: 1372, interval: Duration::from_millis(16), dscp: EF, ..PING };
/// 54 kbit/s of text and 22 kbit/s of short polls.
const OFFICE: [Pattern; 2] = [
    Pattern { payload_len: 650, interval: Duration::from_millis(100), is_text: true, ..PING },
    Pattern { payload_len: 40, interval: Duration::from_millis(25), ..PING },
];

#[derive(Clone, Copy, Debug)]
enum Queueing {
    /// Plain routing, which leaves the queue to the modem.
    Fifo,
    /// Plain routing, with EF first.
    Htb,
    Cake,
    /// With these settings after the link's table.
    Slimwire(&'static str),
}

const SLIMWIRE: Queueing = Queueing::Slimwire("rate = \"500kbit\"");
const ALL: [Queueing; 3] = [Queueing::Fifo, Queueing::Cake, SLIMWIRE];

/// Debian's kernel runs CAKE, since the host's may lack it. Router A passes what is for site B through the guest.
fn start_cake(lab: &Lab) -> Guest {
    let mut guest = Guest::boot(lab.router_a.name(), "sch_cake", &[]);
    lab.router_a.sh(&format!(
        "ip addr add 203.0.113.1/30 dev {TAP}; ip link set {TAP} up
         for each in all {TAP}; do echo 0 > /proc/sys/net/ipv4/conf/$each/rp_filter; done
         ip route add {} via 203.0.113.2 table 7; ip rule add iif lan0 table 7",
        SITE_B[0]
    ));
    guest.run("for each in all eth0; do echo 0 > /proc/sys/net/ipv4/conf/$each/send_redirects; done");
    guest.run(
        "ip addr add 203.0.113.2/30 dev eth0 && ip link set eth0 up && ip route add default via 203.0.113.1",
    );
    guest.run("echo 1 > /proc/sys/net/ipv4/ip_forward");
    guest.run("/usr/bin/tc qdisc add dev eth0 root cake bandwidth 500kbit rtt 600ms diffserv3 dual-dsthost");
    guest
}

/// Runs one case on a line of its own for each way of queueing, all at once.
fn compare<T: Send, const N: usize>(
    bits_per_second: u64,
    contenders: [Queueing; N],
    case: impl Fn(&Load<'_>, &Modem) -> T + Sync,
) -> [T; N] {
    let run = |queueing| {
        let (lab, modem) = lab_with_modem(bits_per_second, ROUND_TRIP);
        let (mut _guest, mut _appliances) = (None, None);
        match queueing {
            Queueing::Fifo => {}
            Queueing::Htb => drop(lab.router_a.sh(
                "tc qdisc add dev wan0 root handle 1: htb default 20
                 tc class add dev wan0 parent 1: classid 1:1 htb rate 500kbit
                 tc class add dev wan0 parent 1:1 classid 1:10 htb rate 350kbit ceil 500kbit prio 0
                 tc class add dev wan0 parent 1:1 classid 1:20 htb rate 150kbit ceil 500kbit prio 1
                 tc qdisc add dev wan0 parent 1:20 bfifo limit 32000
                 nft 'table ip qos { chain mark_ef { type filter hook forward priority 0; ip dscp ef meta priority set \"1:10\"; }; }'",
            )),
            Queueing::Cake => _guest = Some(start_cake(&lab)),
            Queueing::Slimwire(settings) => _appliances = Some(lab.trunk(settings)),
        }
        wait_for("site B to answer", || lab.host_a.reaches(HOST_B[0]));
        case(&Load::new(&lab), &modem)
    };
    thread::scope(|scope| contenders.map(|it| scope.spawn(move || run(it))).map(|it| it.join().unwrap()))
}

/// The kilobytes a second that each group of downloads gets, once it has warmed up.
fn throughput<const N: usize>(arrived: [&AtomicU64; N]) -> [f64; N] {
    sleep(WARM_UP);
    let before = arrived.map(|bytes| bytes.load(Relaxed));
    sleep(2 * MEASURE);
    std::array::from_fn(|it| (arrived[it].load(Relaxed) - before[it]) as f64 / 2e3 / MEASURE.as_secs_f64())
}

/// The percentage of packets lost, and the median and 99th percentile of the others' delay in milliseconds.
#[derive(Clone, Copy)]
struct Quality {
    loss: f64,
    median: f64,
    high: f64,
}

impl Quality {
    fn of(streams: &[Stream], from: Instant, span: Duration) -> Self {
        let all: Vec<_> = streams.iter().flat_map(|stream| stream.delays(from, from + span)).collect();
        let mut delays: Vec<_> = all.iter().flatten().collect();
        delays.sort();
        let at = |percent: usize| {
            delays.get(delays.len() * percent / 100).map_or(f64::NAN, |it| it.as_secs_f64() * 1e3)
        };
        Self { loss: 100.0 * (1.0 - delays.len() as f64 / all.len() as f64), median: at(50), high: at(99) }
    }

    /// The delays beyond the median on the idle line.
    fn beyond(self, idle: Self) -> Self {
        Self { loss: self.loss, median: self.median - idle.median, high: self.high - idle.median }
    }
}

impl std::fmt::Debug for Quality {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{:.1}% lost, delay {:+.0} ms (median) and {:+.0} ms (99%)",
            self.loss, self.median, self.high
        )
    }
}

/// Starts streams on the idle line, and gives them with their quality there.
fn start_idle(load: &Load<'_>, patterns: &[Pattern]) -> (Vec<Stream>, Quality) {
    let (streams, started): (Vec<_>, _) =
        (patterns.iter().map(|&it| load.stream(it)).collect(), Instant::now());
    sleep(6 * SECOND);
    let idle = Quality::of(&streams, started + 2 * SECOND, 3 * SECOND);
    (streams, idle)
}

fn assert_unharmed(name: &str, patterns: &[Pattern], limit_millis: f64, disturb: impl Fn(&Load<'_>) + Sync) {
    let qualities = compare(512_000, ALL, |load, _| {
        let (streams, idle) = start_idle(load, patterns);
        disturb(load);
        let from = Instant::now() + WARM_UP;
        sleep(WARM_UP + MEASURE + 3 * SECOND);
        Quality::of(&streams, from, MEASURE).beyond(idle)
    });
    let [fifo, cake, ours] = qualities;
    println!("{name}\n  FIFO: {fifo:?}\n  CAKE: {cake:?}\n  slimwire: {ours:?}");
    assert!(ours.loss == 0.0 && ours.high < limit_millis);
}

#[test]
#[ignore = "a benchmark: make queues"]
fn one_download() {
    let [[fifo], [cake], [ours]] =
        compare(512_000, ALL, |load, _| throughput([&load.downloads(1, HOST_B[0])]));
    println!("One download, kB/s: FIFO {fifo:.1}, CAKE {cake:.1}, slimwire {ours:.1}");
    assert!(ours >= 0.95 * fifo);
}

#[test]
#[ignore = "a benchmark: make queues"]
fn a_download_beside_calls_and_office_traffic() {
    let slimwire = Queueing::Slimwire("rate = \"500kbit\"\n[profiles.default]\nhold = \"auto\"");
    let [[fifo], [htb], [cake], [ours]] =
        compare(512_000, [Queueing::Fifo, Queueing::Htb, Queueing::Cake, slimwire], |load, _| {
            [MARKED_CALL; 3].into_iter().chain(OFFICE).for_each(|pattern| drop(load.stream(pattern)));
            throughput([&load.downloads(1, HOST_B[0])])
        });
    println!(
        "A download beside calls and office traffic, kB/s: FIFO {fifo:.1}, HTB {htb:.1}, CAKE {cake:.1}, slimwire {ours:.1}"
    );
    assert!(ours >= 1.15 * htb);
}

#[test]
#[ignore = "a benchmark: make queues"]
fn marked_calls_beside_downloads() {
    assert_unharmed("Three EF calls beside 20 downloads", &[MARKED_CALL; 3], 30.0, |load| {
        drop(load.downloads(20, HOST_B[0]))
    });
}

#[test]
#[ignore = "a benchmark: make queues"]
fn unmarked_calls_beside_downloads() {
    assert_unharmed("Three unmarked calls beside 20 downloads", &[CALL; 3], 30.0, |load| {
        drop(load.downloads(20, HOST_B[0]))
    });
}

#[test]
#[ignore = "a benchmark: make queues"]
fn probes_beside_downloads() {
    assert_unharmed("Ping and DNS beside 100 downloads", &[PING, DNS], 60.0, |load| {
        drop(load.downloads(100, HOST_B[0]))
    });
}

#[test]
#[ignore = "a benchmark: make queues"]
fn probes_beside_a_flood_of_ef() {
    assert_unharmed("Ping and DNS beside 700 kbit/s of EF", &[PING, DNS], 60.0, |load| {
        drop(load.stream(EF_FLOOD))
    });
}

#[test]
#[ignore = "a benchmark: make queues"]
fn two_hosts() {
    let [fifo, cake, ours] = compare(512_000, ALL, |load, _| {
        let [many, one] = throughput([&load.downloads(20, HOST_B[0]), &load.downloads(1, OTHER_HOST)]);
        100.0 * one / (many + one)
    });
    println!(
        "The share of a host with one download beside one with 20: FIFO {fifo:.0}%, CAKE {cake:.0}%, slimwire {ours:.0}%"
    );
    assert!((40.0..=60.0).contains(&ours));
}

#[test]
#[ignore = "a benchmark: make queues"]
fn a_fade() {
    let contenders = ["rate = \"2Mbit\"", "rate = \"2Mbit\"\nrate_min = \"256kbit\""].map(Queueing::Slimwire);
    let [fixed, following] = compare(2_048_000, contenders, |load, modem| {
        let (calls, idle) = start_idle(load, &[MARKED_CALL]);
        load.downloads(4, HOST_B[0]);
        sleep(WARM_UP);
        modem.set_rate(512_000);
        let faded = Instant::now();
        sleep(MEASURE);
        modem.set_rate(2_048_000);
        sleep(19 * SECOND);
        let before = modem.bytes_from_a();
        sleep(2 * SECOND);
        let percent_in_use = (modem.bytes_from_a() - before) * 400 / 2_048_000;
        let [soon, later] = [SECOND, MEASURE - 5 * SECOND]
            .map(|span| Quality::of(&calls, faded + 5 * SECOND, span).beyond(idle));
        (soon, later, percent_in_use)
    });
    for (name, (soon, later, percent)) in [("a fixed rate", fixed), ("rate_min", following)] {
        println!(
            "A fade with {name}\n  a call 5 s into it: {soon:?}\n  from then on: {later:?}\n  20 s after it: {percent}% in use"
        );
    }
    assert!(following.0.loss == 0.0 && following.0.median < 30.0 && following.2 >= 85);
}
