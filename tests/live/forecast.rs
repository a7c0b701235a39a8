//! `analyze` against what a live trunk saves on the same packets.

use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, thread};

use slimwire_codecs::packet::{Ip, Ipv4, ipv4};
use slimwire_traffic::capture::{self, LinkType, Timed};
use slimwire_traffic::synthetic::{Hosts, Logs, Tcp, TcpRole, Traffic, Voice, fill_transport_checksum};
use tempfile::NamedTempFile;

use crate::lab::{Lab, PHONE_A, PHONE_B, play};

const MOST_POINTS_APART: f64 = 3.0;

/// What crossed a trunk, in both directions.
struct Crossed {
    plain_bytes: f64,
    wire_bytes: f64,
    bundles: f64,
}

impl Crossed {
    fn saved_percent(&self) -> f64 {
        100.0 * (1.0 - self.wire_bytes / self.plain_bytes)
    }
}

fn outbound() -> Hosts {
    Hosts::new(PHONE_A[0].parse().unwrap(), PHONE_B[0].parse().unwrap())
}

/// The forecast, and what one more bundle costs in it.
fn forecast(packets: &[Timed]) -> (Crossed, f64) {
    let file = NamedTempFile::new().unwrap();
    capture::save(&file, LinkType::RAW, packets).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_slimwire"))
        .args(["analyze", "--json", "--rtt", "1ms"])
        .arg(file.path())
        .output();
    let report: serde_json::Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    let [plain_bytes, wire_bytes, bundles] =
        ["bytes_before", "bytes_after", "bundles"].map(|field| report["trunk"][field].as_f64().unwrap());
    let with_hold = |millis: f64, field: &str| {
        report["holds"].as_array().unwrap().iter().find(|row| row["hold_ms"] == millis).unwrap()[field]
            .as_f64()
            .unwrap()
    };
    let more_without_hold = |field| with_hold(0.0, field) - with_hold(20.0, field);
    (
        Crossed { plain_bytes, wire_bytes, bundles },
        more_without_hold("bytes_after") / more_without_hold("bundles").max(1.0),
    )
}

fn live(packets: &[Timed]) -> Crossed {
    let lab = Lab::new();
    let (near, _far) = lab.trunk("");
    let is_outbound = |(_, packet): &Timed| Ip::new(packet).unwrap().source() == outbound().source;
    let (there, back): (Vec<_>, Vec<_>) = packets.iter().cloned().partition(is_outbound);
    let bundles = |event| near.metric("link_events_total", &[("event", event)]);
    let counters = || {
        let bytes = |name| near.metric(name, &[]);
        [
            bytes("link_plain_bytes_total"),
            bytes("link_wire_bytes_total"),
            bundles("bundles_sent") + bundles("bundles_received"),
        ]
    };
    let ((a, b), before) = (lab.taps(), counters());
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(play(&a, &b, &there).lost, 0));
        assert_eq!(play(&b, &a, &back).lost, 0);
    });
    let after = counters();
    let [plain_bytes, wire_bytes, bundles] =
        std::array::from_fn(|index| (after[index] - before[index]) as f64);
    Crossed { plain_bytes, wire_bytes, bundles }
}

/// A busy machine sends in bursts, which need fewer bundles than the capture's pace would. So the framing of
/// those that it spared is added back. More bundles than were forecast have no such excuse.
fn assert_forecast_holds(name: &str, packets: &[Timed]) {
    let ((forecast, bundle_framing), live) = (forecast(packets), live(packets));
    println!("{name}: {:.1}% forecast, {:.1}% live", forecast.saved_percent(), live.saved_percent());
    let spared = (forecast.bundles - live.bundles).max(0.0);
    let at_pace = Crossed { wire_bytes: live.wire_bytes + spared * bundle_framing, ..live };
    let apart = at_pace.saved_percent() - forecast.saved_percent();
    assert!(
        apart.abs() <= MOST_POINTS_APART,
        "{name}: {apart:.1} points apart, with {spared} bundles spared"
    );
}

#[test]
fn the_forecast_for_an_office_holds() {
    let (hosts, interval) = (outbound(), Duration::from_millis(10));
    let (voice, tcp) =
        (Voice { expedited: true, ..Voice::default() }, |role| Tcp { role, timestamps: true, interval });
    let mut office = Traffic::new(1);
    office.add(100, hosts, &voice).add(100, hosts.reversed(), &voice).add(1, hosts, &Logs { interval });
    office.add(1, hosts, &tcp(TcpRole::Acks)).add(2, hosts.reversed(), &tcp(TcpRole::Encrypted));
    assert_forecast_holds("office", &office.collect(Duration::from_secs(2)));
}

#[test]
#[ignore = "needs the shared captures: set SLIMWIRE_SHARED"]
fn shared_captures_are_forecast_well() {
    let traffic = Path::new(&env::var_os("SLIMWIRE_SHARED").expect("SLIMWIRE_SHARED")).join("traffic");
    for name in ["sip-rtp-g711.pcap", "modbus-big.pcap", "http.pcap"] {
        let packets = capture::ip_packets(traffic.join(name)).unwrap();
        let start = packets[0].0;
        let first_seconds =
            packets.into_iter().take_while(|(time, _)| time.since(start) < Duration::from_secs(5));
        let moved: Vec<_> = first_seconds.map(|(time, packet)| (time, between_the_phones(packet))).collect();
        assert_forecast_holds(name, &moved);
    }
}

fn between_the_phones(mut packet: Vec<u8>) -> Vec<u8> {
    let ip = Ipv4::new(&packet).unwrap();
    let (header_len, is_outbound) = (ip.header_len(), ip.source() < ip.destination());
    let [source, destination] = if is_outbound { [PHONE_A[0], PHONE_B[0]] } else { [PHONE_B[0], PHONE_A[0]] };
    for (field, address) in [(ipv4::SOURCE, source), (ipv4::DESTINATION, destination)] {
        packet[field].copy_from_slice(&address.parse::<std::net::Ipv4Addr>().unwrap().octets());
    }
    ipv4::fill_checksum(&mut packet[..header_len]);
    fill_transport_checksum(&mut packet);
    packet
}
