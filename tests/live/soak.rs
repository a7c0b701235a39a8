//! A long run, with flows that come and go and an operator who never rests.

use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;
use slimwire_codecs::Time;
use slimwire_traffic::check::{Ledger, Report};
use slimwire_traffic::synthetic::{Imix, Logs, Tcp, TcpRole, Traffic, Voice};

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, phones};

const MINUTES: u64 = 20;
const TICK: Duration = Duration::from_millis(5);
/// Every flow but the calls is replaced this often.
const EPISODE: Duration = Duration::from_secs(20);
const SPARE_LINKS: u32 = 20;
/// How much higher memory may peak in the last quarter of the run than in the second.
const SLACK: u64 = 512 << 10;

#[test]
#[ignore = "takes 20 minutes: `make soak`"]
fn soak_keeps_memory_flat_and_accounts_for_every_packet() {
    let minutes = std::env::var("SLIMWIRE_SOAK_MINUTES").map_or(MINUTES, |text| text.parse().unwrap());
    let length = Duration::from_secs(60 * minutes);
    let lab = Lab::new();
    let (a, b) = lab.trunk("");
    let (mut resident, mut requests) = (Vec::new(), 0);
    let report = thread::scope(|scope| {
        let player = scope.spawn(|| play_changing_flows(&lab, length));
        for round in (0..).take_while(|_| !player.is_finished()) {
            requests += meddle(&a, round) + meddle(&b, round + 7);
            resident.push([&a, &b].map(Appliance::resident_bytes));
            thread::sleep(Duration::from_secs(1));
        }
        player.join().unwrap()
    });

    let peaks = |side: usize| -> Vec<u64> {
        let quarters = resident.chunks(resident.len().div_ceil(4));
        quarters.flat_map(|quarter| quarter.iter().map(|sample| sample[side]).max()).collect()
    };
    println!("{requests} requests; peak resident bytes by quarter: {:?} and {:?}", peaks(0), peaks(1));
    println!("{report:?}\ndrops: {} and {}", a.all_drops(), b.all_drops());
    assert_eq!((report.wrong, report.repeated), (0, 0));
    assert!(peaks(0)[3] <= peaks(0)[1] + SLACK && peaks(1)[3] <= peaks(1)[1] + SLACK);
    assert_eq!(report.sent, report.arrived + a.all_drops() + b.all_drops());
    assert!(report.lost < report.sent / 100 && a.packets("tx") > report.sent * 99 / 100);
    assert_all_arrive(&lab, &calls(5, Voice::default(), 200));
}

fn play_changing_flows(lab: &Lab, length: Duration) -> Report {
    let ((from, to), mut ledger, started) = (lab.taps(), Ledger::new(2), Instant::now());
    let now = || Time::ZERO + started.elapsed();
    let voice = Voice { talk_spurts: true, mean_call: Some(Duration::from_secs(15)), ..Voice::default() };
    let mut calls = Traffic::new(0);
    calls.add(30, phones(0), &Voice { expedited: true, ..voice }).add(10, phones(1), &voice);
    for episode in (1..).take_while(|_| started.elapsed() < length) {
        let (mut others, began) = (other_flows(episode), Instant::now());
        while began.elapsed() < EPISODE {
            for (traffic, since) in [(&mut calls, started), (&mut others, began)] {
                while let Some(packet) = traffic.next_by(Time::ZERO + since.elapsed()) {
                    ledger.sent(now(), packet.bytes);
                    from.send(packet.bytes);
                }
            }
            thread::sleep(TICK);
            to.take().iter().for_each(|packet| ledger.arrived(now(), packet));
        }
        ledger.forget_before(Time::ZERO + began.duration_since(started));
    }
    thread::sleep(Duration::from_secs(2));
    to.take().iter().for_each(|packet| ledger.arrived(now(), packet));
    ledger.report()
}

/// Flows to a port that no earlier episode had.
fn other_flows(episode: u16) -> Traffic {
    let mut traffic = Traffic::new(episode.into());
    let interval = Duration::from_millis(100);
    for mut hosts in [phones(0), phones(1)] {
        hosts.port = Some(episode);
        traffic.add(3, hosts, &Logs { interval }).add(200, hosts, &Imix { interval: EPISODE / 2 });
        for (role, timestamps) in
            [(TcpRole::Encrypted, true), (TcpRole::Acks, true), (TcpRole::Polling, false)]
        {
            traffic.add(4, hosts, &Tcp { role, timestamps, interval });
        }
    }
    traffic
}

/// Reads, and makes changes. Returns the number of requests.
fn meddle(appliance: &Appliance, round: u32) -> usize {
    let spare = |round| format!("/api/v1/links/spare-{round}");
    let number = round % 100;
    let link = json!({
        "type": "trunk", "peer": format!("198.51.100.{}", 100 + number), "prefixes": [format!("203.0.113.{number}/32")],
    });
    let profile = json!({ "hold": format!("{}ms", 1 + round % 4), "ipcomp": round % 20 < 10 });
    let mut requests = vec![
        ("GET", "/metrics".into(), String::new()),
        ("GET", "/api/v1/links/far/contexts?limit=1000".into(), String::new()),
        ("PUT", spare(round), link.to_string()),
        ("DELETE", spare(round.wrapping_sub(SPARE_LINKS)), String::new()),
    ];
    match round % 60 {
        15 => requests.push(("DELETE", "/api/v1/links/far/contexts".into(), String::new())),
        30 => requests.push(("POST", "/api/v1/reload".into(), String::new())),
        turn if turn % 5 == 1 => {
            requests.push(("PUT", "/api/v1/profiles/default".into(), profile.to_string()))
        }
        _ => {}
    }
    for (method, path, body) in &requests {
        let (status, answer) = appliance.request(method, path, body).unwrap();
        let is_too_early = status == 404 && path.contains("spare") && round < 2 * SPARE_LINKS;
        assert!(status < 300 || is_too_early, "{method} {path}: {answer}");
    }
    requests.len()
}
