//! Keyed trunks. With `--nocapture`, these print the figures of `docs/performance.md`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::atomic::AtomicCell;
use slimwire_codecs::Time;
use slimwire_codecs::packet::Ip;
use slimwire_traffic::synthetic::{Imix, Traffic, Voice};

use super::nat::Nat;
use super::simulator::{ADDRESSES, Impairments, Simulator};
use super::{SATELLITE, SECOND, traffic};
use crate::offline::{Endpoint, Event};
use crate::trunk::protection::{Cipher, Identity, KeyedTrunk, Keys, Remote, Runtime, SecretKey};
use crate::trunk::{DEFAULT_PORT, Settings};
use crate::{Counters, Datagram, DropReason, Envelope, Hold, Path, Totals};

const NEARBY: Duration = Duration::from_millis(20);

/// The keys of a site, and of a hub that does not know the site's address.
fn site_and_hub() -> [Keys; 2] {
    let [site, hub] = Keys::offline_pair(ADDRESSES);
    [site, Keys { remote: Remote::Anywhere, ..hub }]
}

fn link(seed: u64, delay: Duration, nat: Option<Nat>, keys: [Keys; 2]) -> Simulator {
    Simulator::unconnected(seed, delay, nat, |_, settings| settings.profile.ipcomp = false).with_keys(keys)
}

fn behind_nat(delay: Duration) -> Simulator {
    let simulator = link(1, delay, Some(Nat::new(true, 30 * SECOND)), site_and_hub());
    assert!(simulator.is_up());
    simulator
}

fn drops(end: &Endpoint, reason: &str) -> u64 {
    end.totals().drops.get(reason).copied().unwrap_or(0)
}

fn payload(packet: &[u8]) -> &[u8] {
    Datagram::open(Ip::new(packet).unwrap()).unwrap().payload
}

fn datagram(source: SocketAddr, destination: IpAddr, payload: &[u8]) -> Vec<u8> {
    let destination = (destination, DEFAULT_PORT).into();
    let envelope = Envelope { source, destination, traffic_class: 0, id: 0, checksum: false };
    envelope.seal(&mut [&[0; Envelope::HEADROOM], payload].concat()).to_vec()
}

#[test]
fn calls_take_less_than_their_targets() {
    for (calls, hold, target) in [(1, Hold::Fixed(SECOND / 500), 125.0), (100, Hold::Auto, 42.0)] {
        for (name, keys) in
            [("fixed ends", Keys::offline_pair(ADDRESSES)), ("a roaming site", site_and_hub())]
        {
            let mut simulator =
                Simulator::unconnected(1, SATELLITE, None, |_, it| it.profile.hold = hold).with_keys(keys);
            simulator.start_traffic_now();
            let span = if calls == 1 { 300 * SECOND } else { 10 * SECOND };
            let outcome = simulator.run(&mut traffic(calls, &Voice::default()), span);
            let share = outcome.percent_of_plain(0);
            println!("{calls} calls, {name}: {share:.1}% of plain");
            assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent));
            assert!(share < target);
        }
    }
}

#[test]
fn an_idle_site_behind_a_nat_never_rekeys_and_costs_under_12_megabytes_a_month() {
    for seed in 1..=4 {
        let mut simulator = link(seed, SATELLITE, Some(Nat::new(true, 30 * SECOND)), site_and_hub());
        let megabytes =
            simulator.run(&mut Traffic::new(1), 6 * 3600 * SECOND).wire_bytes as f64 * 120.0 / 1e6;
        println!("idle: {megabytes:.2} MB in 30 days");
        assert!(megabytes < 12.0 && simulator.is_up());
        assert_eq!(simulator.event(0, "handshakes"), 1);
    }
}

#[test]
fn no_plaintext_is_sent_and_every_size_of_packet_fits_the_path() {
    for cipher in [Cipher::fastest(), Cipher::ChaCha20Poly1305] {
        let [site, hub] = site_and_hub();
        let mut simulator = link(1, NEARBY, None, [site, Keys { cipher, ..hub }]);
        simulator.impairments[0].mtu = Some(1500);
        simulator.start_traffic_now();
        simulator.record();
        let outcome = simulator.run(&mut traffic(2, &Imix { interval: SECOND / 100 }), SECOND / 2);
        assert!(outcome.sent > 20);
        assert_eq!((outcome.wrong, outcome.delivered), (0, outcome.sent));
        let frames = simulator.recorded();
        let wire: std::collections::HashSet<_> =
            frames.iter().flat_map(|it| payload(it).windows(8)).collect();
        for (_, packet) in traffic(2, &Imix { interval: SECOND / 100 }).collect(SECOND / 2) {
            assert!(!packet.windows(8).any(|bytes| wire.contains(bytes)));
        }
    }
}

#[test]
fn rekeying_loses_no_packet_even_when_frames_are_reordered() {
    for (seed, source) in [(1, 0), (2, 1)] {
        let mut simulator = link(seed, SATELLITE, None, site_and_hub());
        let impairments =
            Impairments { delay: SATELLITE, jitter: SECOND / 25, repeated: 0.05, ..Default::default() };
        (simulator.impairments, simulator.source) = ([impairments; 2], source);
        simulator.start_traffic_now();
        let mut call = traffic(1, &Voice::default());
        // The trunk first learns how late frames can be.
        let before = simulator.run(&mut call, 20 * SECOND);
        let outcome = simulator.run(&mut call, 260 * SECOND);
        assert_eq!(simulator.event(source, "handshakes"), 3);
        assert_eq!((outcome.wrong, outcome.repeated), (0, 0));
        assert_eq!(outcome.sent - outcome.delivered, before.sent - before.delivered);
        assert!(drops(&simulator.ends[1 - source], "replayed") > 100);
        assert_eq!(drops(&simulator.ends[1 - source], "bad_tag"), 0);
    }
}

#[test]
fn a_lossy_link_rekeys_and_delivers_no_wrong_packet() {
    for seed in 1..=2 {
        let mut simulator = link(seed, NEARBY, None, Keys::offline_pair(ADDRESSES));
        let impairments =
            Impairments { delay: NEARBY, loss: 0.2, burst: 3.0, late: 0.05, ..Default::default() };
        simulator.impairments = [impairments; 2];
        simulator.start_traffic_now();
        let before = simulator.event(0, "handshakes");
        let outcome = simulator.run(&mut traffic(1, &Voice::default()), 290 * SECOND);
        assert!(simulator.event(0, "handshakes") >= before + 2);
        assert_eq!((outcome.wrong, outcome.repeated), (0, 0));
        assert!(outcome.delivered > outcome.sent * 72 / 100, "{outcome:?}");
    }
}

#[test]
fn a_call_follows_a_site_to_a_new_address() {
    let mut simulator = behind_nat(SATELLITE);
    simulator.start_traffic_now();
    let mut call = traffic(1, &Voice::default());
    simulator.run_exactly(&mut call, 2 * SECOND + SECOND / 30);
    simulator.nat().entries.clear();
    simulator.nat().outside = [203, 0, 113, 9].into();
    let outcome = simulator.run(&mut call, 10 * SECOND);
    assert_eq!((outcome.wrong, simulator.event(1, "endpoint_changes")), (0, 1));
    let lost = (outcome.sent - outcome.delivered) as u32 * SECOND / 50;
    println!("a change of address: {lost:?} of the call lost");
    assert!(lost <= SECOND / 5);
    // The hub could answer only at the new port, or the site would have begun a second handshake.
    assert!(simulator.is_up() && simulator.event(0, "handshakes") == 1);
}

#[test]
fn a_link_recovers_from_a_restart_of_either_end_and_from_an_outage() {
    let mut simulator = behind_nat(NEARBY);
    simulator.start_traffic_now();
    let mut calls = traffic(2, &Voice::default());
    for (restarted, outage) in [(Some(0), 0), (Some(1), 0), (None, 10), (None, 100)] {
        restarted.inspect(|&end| simulator.restart(end));
        simulator.impairments.iter_mut().for_each(|it| it.loss = 1.0);
        simulator.run_exactly(&mut calls, outage * SECOND);
        simulator.impairments.iter_mut().for_each(|it| it.loss = 0.0);
        let before = simulator.run(&mut calls, if outage > 90 { 30 * SECOND } else { 7 * SECOND });
        let after = simulator.run(&mut calls, SECOND);
        assert_eq!((after.wrong, after.repeated), (0, 0));
        assert_eq!(after.delivered - before.delivered, after.sent - before.sent, "{restarted:?} {outage}");
    }
}

#[test]
fn a_wrong_key_keeps_the_link_down_and_its_packets_off_the_wire() {
    let stranger = SecretKey::random();
    type Fault<'a> = &'a dyn Fn(&mut [Keys; 2]);
    let faults: [(Fault<'_>, usize, &str); 3] = [
        (&|keys| keys[0].peer = stranger.public_key(), 1, "bad_handshake"),
        (&|keys| keys[1].peer = stranger.public_key(), 1, "unknown_public_key"),
        (&|keys| keys[1].preshared = stranger.clone(), 0, "bad_handshake"),
    ];
    for (fault, end, reason) in faults {
        let mut keys = site_and_hub();
        fault(&mut keys);
        let mut simulator = link(1, NEARBY, None, keys);
        simulator.start_traffic_now();
        simulator.record();
        let outcome = simulator.run(&mut traffic(1, &Voice::default()), 10 * SECOND);
        assert!(drops(&simulator.ends[end], reason) > 0 && !simulator.ends.iter().any(Endpoint::is_up));
        assert_eq!((outcome.delivered, drops(&simulator.ends[0], "link_down")), (0, outcome.sent));
        assert!(simulator.recorded().iter().all(|frame| payload(frame).len() == 149));
        // A stranger gets silence.
        assert_eq!(simulator.event(1, "upkeep_bytes") == 0, end == 1);
    }
    let keys = site_and_hub().map(|keys| Keys { preshared: stranger.clone(), ..keys });
    assert!(link(1, NEARBY, None, keys).is_up());
}

#[test]
fn replayed_altered_truncated_and_reflected_messages_are_counted_drops() {
    let mut simulator = link(1, NEARBY, None, site_and_hub());
    simulator.record();
    simulator.restart(0);
    simulator.run(&mut Traffic::new(1), SECOND);
    simulator.start_traffic_now();
    let before = simulator.run(&mut traffic(1, &Voice::default()), SECOND / 5);
    let (frames, stranger) = (simulator.recorded(), SocketAddr::from(([203, 0, 113, 9], 7)));
    assert!(before.delivered > 0 && payload(&frames[0]).len() == 149);

    let total =
        |simulator: &Simulator| simulator.ends.iter().flat_map(|end| end.totals().drops).map(|it| it.1).sum();
    let (mut expected, now): (u64, _) = (total(&simulator), simulator.now);
    for message in frames.iter().map(|frame| payload(frame)) {
        let places = || (0..message.len()).filter(|at| *at < 40 || at + 20 > message.len());
        let altered = places()
            .map(|at| [&message[..at], &[message[at] ^ (1 << (at % 8))], &message[at + 1..]].concat());
        let for_hub = altered.chain(places().map(|len| message[..len].to_vec())).chain([message.to_vec()]);
        for (end, message) in for_hub.map(|it| (1, it)).chain([(0, message.to_vec())]) {
            let mut silence = |_, event: Event<'_>| panic!("{event:?} after {message:?}");
            simulator.ends[end].receive(now, &datagram(stranger, ADDRESSES[end], &message), &mut silence);
            expected += 1;
        }
    }
    assert_eq!((total(&simulator), simulator.event(1, "endpoint_changes")), (expected, 0));
    simulator.start_traffic_now();
    let after = simulator.run(&mut traffic(1, &Voice::default()), SECOND);
    assert_eq!((after.wrong, after.delivered), (0, after.sent));
}

/// A handshake thread and a clock that run only when the test says, and a resolver that knows one name.
#[derive(Clone, Default)]
struct Manual(Arc<AtomicCell<Duration>>);

impl Runtime for Manual {
    fn notify(&self) {}

    fn resolve(&self, name: &str, done: Box<dyn FnOnce(Vec<IpAddr>) + Send>) {
        done(Vec::from_iter((name == "hub.example").then_some(ADDRESSES[1])));
    }

    fn unix_time(&self) -> Duration {
        self.0.load()
    }
}

#[test]
fn a_busy_hub_spends_no_work_on_an_initiation_that_its_sender_has_given_up() {
    let (clock, [site, hub]) = (Manual::default(), site_and_hub());
    let identity = Identity::new(SecretKey::random(), Box::new(clock.clone()));
    let mut simulator = link(1, NEARBY, None, [Keys { peer: identity.public_key(), ..site }, hub]);
    simulator.record();
    simulator.run(&mut Traffic::new(1), 10 * SECOND);
    let initiation = simulator.recorded().remove(0);
    for (wait, reason) in [(SECOND / 10, "unknown_public_key"), (SECOND, "too_many_handshakes")] {
        assert_eq!(identity.admit(|| Time::ZERO, Ip::new(&initiation).unwrap(), &mut |_| {}), Ok(None));
        clock.0.store(clock.0.load() + wait);
        let (counters, mut totals) = (Counters::default(), Totals::default());
        assert!(identity.work(&counters));
        counters.add_to(&mut totals);
        assert_eq!(totals.drops, [(reason, 1)].into());
    }
}

#[test]
fn a_hub_calls_where_a_site_was_three_times_only() {
    let link = KeyedTrunk::new(Settings::new(ADDRESSES[0]), site_and_hub()[1].clone());
    link.set_previous_endpoint((ADDRESSES[0], 7).into());
    let (mut hub, mut calls) = (Endpoint::new(link, Path { source: ADDRESSES[1], mtu: 1500 }, 1), 0);
    for seconds in [1, 1000] {
        hub.advance(Time::ZERO + seconds * SECOND, &mut |_, _: Event<'_>| calls += 1);
    }
    assert_eq!(calls, 3);
}

#[test]
fn under_a_flood_a_site_gets_in_with_a_cookie() {
    let identities = [(); 2].map(|()| Identity::new(SecretKey::random(), Box::new(Manual::default())));
    let [site, hub] = identities.each_ref().map(Arc::clone);
    let mut ends = [(0, Remote::Name("hub.example".into())), (1, Remote::Anywhere)].map(|(end, remote)| {
        let keys = Keys::new(identities[end].clone(), identities[1 - end].public_key(), remote);
        let path = Path { source: ADDRESSES[end], mtu: 1500 };
        Endpoint::new(KeyedTrunk::new(Settings::new(ADDRESSES[1 - end]), keys), path, end as u64)
    });
    let (counters, mut now, mut flying) = (Counters::default(), Time::ZERO, Vec::new());
    let mut step = |ends: &mut [Endpoint; 2], flying: &mut Vec<(usize, Vec<u8>)>| {
        now = now + SECOND / 50;
        let arrived = std::mem::take(flying);
        for (end, endpoint) in ends.iter_mut().enumerate() {
            let mut sink = |_, event: Event<'_>| {
                if let Event::Transmitted(packet) = event {
                    flying.push((1 - end, packet.to_vec()));
                }
            };
            arrived
                .iter()
                .filter(|it| it.0 == end)
                .for_each(|(_, packet)| endpoint.receive(now, packet, &mut sink));
            while identities[end].work(&counters) {}
            endpoint.wake(now, &mut sink);
        }
        now
    };
    let start = (0..10).map(|_| (step(&mut ends, &mut flying), flying.len())).find(|it| it.1 > 0).unwrap().0;
    let initiation = payload(&flying[0].1).to_vec();

    // The flood has a valid MAC1, but cannot receive at the addresses that it claims.
    let outcomes: Vec<_> = (0..5000u16)
        .map(|port| {
            let packet = datagram(([203, 0, 113, 9], port).into(), ADDRESSES[1], &initiation);
            hub.admit(|| start, Ip::new(&packet).unwrap(), &mut |reply| assert!(reply.len() <= packet.len()))
        })
        .collect();
    assert!(outcomes[..64].iter().all(|it| *it == Ok(None)));
    assert!(outcomes[64..].iter().all(|it| *it == Err(DropReason::NeedsCookie)));
    // The site's own copy is now a replay, so it needs a second attempt, which also meets a loaded hub.
    for _ in 0..100 {
        let now = step(&mut ends, &mut flying);
        for port in 0..65 * u16::from(flying.iter().any(|it| payload(&it.1).len() == 149)) {
            let packet = datagram(([203, 0, 113, 9], port).into(), ADDRESSES[1], &initiation);
            _ = hub.admit(|| now, Ip::new(&packet).unwrap(), &mut |_| {});
        }
    }
    assert!(ends.iter().all(Endpoint::is_up) && drops(&ends[1], "needs_cookie") >= 1);
    assert!(!site.work(&counters));
}
