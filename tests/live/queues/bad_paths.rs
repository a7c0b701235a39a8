//! `make queues`: one TCP download over a trunk and over plain routing, on paths with jitter, loss or a narrow hop.

use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::Duration;

use super::lab_with_modem;
use super::load::Load;
use super::modem::Impairments;
use crate::lab::*;

const BITS_PER_SECOND: u64 = 10_000_000;
const ROUND_TRIP: Duration = Duration::from_millis(30);
/// Long enough for the trunk to find the path's MTU.
const WARM_UP: Duration = Duration::from_secs(10);
const MEASURE: Duration = Duration::from_secs(30);

fn megabits_per_second(impairments: Impairments, has_trunk: bool) -> f64 {
    let (lab, modem) = lab_with_modem(BITS_PER_SECOND, ROUND_TRIP);
    modem.impair(impairments);
    let _appliances = has_trunk.then(|| lab.trunk(""));
    // Plain routing is told of a narrow hop, as if by ICMP. The trunk has to find it.
    if let Some(mtu) = impairments.mtu.filter(|_| !has_trunk) {
        lab.router_a.sh(&format!("ip link set wan0 mtu {mtu}"));
    }
    wait_for("site B to answer", || lab.host_a.reaches(HOST_B[0]));
    let load = Load::new(&lab);
    let arrived = load.downloads(1, HOST_B[0]);
    sleep(WARM_UP);
    let before = arrived.load(Relaxed);
    sleep(MEASURE);
    8.0 * (arrived.load(Relaxed) - before) as f64 / 1e6 / MEASURE.as_secs_f64()
}

#[test]
#[ignore = "is a benchmark: run `make queues`"]
fn a_download_keeps_nine_tenths_of_plain_routings_speed() {
    let (clean, millis) = (Impairments::default(), Duration::from_millis);
    let cases = [
        Impairments { jitter: millis(1), ..clean },
        Impairments { jitter: millis(10), ..clean },
        Impairments { loss: 0.01, ..clean },
        Impairments { mtu: Some(1400), ..clean },
    ];
    let speeds = thread::scope(|scope| {
        let runs = cases.map(|case| {
            [false, true].map(|has_trunk| scope.spawn(move || megabits_per_second(case, has_trunk)))
        });
        runs.map(|pair| pair.map(|run| run.join().unwrap()))
    });
    for (case, [plain, trunk]) in cases.iter().zip(speeds) {
        println!(
            "{case:?}: {trunk:.2} Mbit/s, against {plain:.2} by plain routing: {:.0}%",
            100.0 * trunk / plain
        );
    }
    assert!(speeds.iter().all(|[plain, trunk]| *trunk >= 0.9 * plain));
}
