//! Files that users wrote for the release, and files that it wrote.

use std::fs;
use std::net::TcpListener;

use serde_json::Value;

use super::{recorded, recorded_text};
use crate::api::daemon::Daemon;
use crate::support::{Scratch, assert_says};

/// Checks that the daemon shows every setting of every profile and link as the release did.
#[track_caller]
fn assert_has_the_recorded_tables(daemon: &Daemon) {
    let outputs: Value = serde_json::from_str(&recorded_text("outputs.json")).unwrap();
    for section in ["profiles", "links"] {
        for table in outputs[section][section].as_array().unwrap() {
            let name = table["name"].as_str().unwrap();
            let shown = daemon.ask(&format!("GET {section}/{name}")).expect(200);
            for (key, value) in table.as_object().unwrap().iter().filter(|(key, _)| *key != "status") {
                assert_eq!(&shown[key], value, "{section}.{name}.{key}");
            }
        }
    }
}

#[test]
fn its_configs_keep_their_meaning() {
    let daemon = Daemon::with(&recorded_text("links.toml"));
    assert_has_the_recorded_tables(&daemon);
    daemon.write("hub.toml", recorded_text("hub.toml"));
    daemon.scratch.run("check --no-host hub.toml");
}

#[test]
fn a_hub_starts_from_its_state_folder_while_etcd_is_away() {
    let silent_etcd = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent_etcd.local_addr().unwrap();
    let mut daemon = Daemon::prepare(&format!("[etcd]\nendpoints = [\"http://{address}\"]"));
    daemon.write("etcd-copy.json", recorded_text("etcd-copy.json"));
    // The recorded version follows the clock, so only one that is ahead of the clock shows that the file is read.
    let ahead = recorded_text("abro-version").replacen('1', "3", 1);
    daemon.write("abro-version", &ahead);
    daemon.start();

    assert_has_the_recorded_tables(&daemon);
    assert_says(&daemon.fetch("/metrics").text, "\nslimwire_etcd_up ");
    assert_says(&daemon.cli("etcd export --copy"), "[links.ipcomp-tunnel]");
    let version = |text: &str| text.trim().parse::<u32>().unwrap();
    assert!(version(&daemon.read("abro-version")) > version(&ahead));
}

#[test]
fn its_trunk_capture_is_restored_whole() {
    let scratch = Scratch::new();
    for name in ["plain.pcap", "framing-1.pcap"] {
        fs::copy(recorded(name), scratch.path(name)).unwrap();
    }
    assert_says(&scratch.run("decompress framing-1.pcap restored").stdout, "rejected  0");
    let packets = |name| scratch.ip_packets(name).into_iter().map(|(_, packet)| packet).collect::<Vec<_>>();
    assert_eq!(packets("restored"), packets("plain.pcap"));
}
