//! Trunks with keys of their own. Each test records the WAN.

mod hub_restart;
mod roaming;
mod rogue_wan;
mod wireguard;

use std::fs;
use std::net::{IpAddr, UdpSocket};
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use slimwire_codecs::packet::Ip;
use slimwire_links::{Datagram, Envelope};
use slimwire_traffic::synthetic::Voice;
use tempfile::TempDir;

use crate::lab::*;
use crate::trunk::{assert_all_arrive, calls, noise};

const SECRET: &[u8] = b"the words that must never be seen on the wire";

/// A host's private key, as `slimwire key` makes it.
pub(crate) struct Key {
    folder: TempDir,
    public: String,
}

impl Key {
    pub(crate) fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let printed = Command::new(CURRENT_BINARY)
            .args(["key", "--config"])
            .arg(folder.path().join("absent.toml"))
            .output();
        Self { folder, public: String::from_utf8(printed.unwrap().stdout).unwrap().trim().into() }
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("key")
    }

    /// A config with this key, and a trunk called `far` to the holder of another. `extra` follows the link's table.
    pub(crate) fn config(&self, far: &Self, prefixes: &[&str], extra: &str) -> String {
        format!(
            "{PORTS}\n[identity]\nprivate_key_file = {:?}\n\n{}",
            self.file(),
            far.link("far", prefixes, extra)
        )
    }

    fn link(&self, name: &str, prefixes: &[&str], extra: &str) -> String {
        format!(
            "[links.{name}]\ntype = \"trunk\"\npublic_key = {:?}\nprefixes = {prefixes:?}\n{extra}\n",
            self.public
        )
    }
}

/// Router A is a site, which calls `peer`. Router B is a hub, which waits to be called.
fn start(lab: &Lab, [site, hub]: &[Key; 2], peer: &str) -> (Appliance, Appliance) {
    let b = Appliance::start(&lab.router_b, &hub.config(site, &SITE_A, ""));
    let a = Appliance::start(&lab.router_a, &site.config(hub, &SITE_B, &format!("peer = {peer:?}")));
    a.wait_until_up("far");
    b.wait_until_up("far");
    (a, b)
}

/// All that the routers send into the WAN's bridge.
pub(crate) struct Wan(Vec<Tap>);

impl Wan {
    pub(crate) fn record(lab: &Lab, ports: &[&str]) -> Self {
        Self(ports.iter().map(|port| Tap::open(lab.sky(), port, "0:0:0:0:0:0")).collect())
    }

    /// Returns how many packets have passed.
    #[track_caller]
    pub(crate) fn assert_nothing_is_plain(&self) -> usize {
        let sites = [SITE_A, SITE_B].concat().into_iter().map(|it| it.parse::<ipnet::IpNet>().unwrap());
        let packets: Vec<_> = self.0.iter().flat_map(Tap::take).collect();
        for packet in &packets {
            let ip = Ip::new(packet).unwrap();
            assert!(!sites.clone().any(|site| site.contains(&ip.destination())), "{packet:?}");
            assert!(!packet.windows(8).any(|bytes| SECRET.starts_with(bytes)), "{packet:?}");
        }
        packets.len()
    }
}

/// Sends the secret towards site B, from site A and from its router, over IPv4 and IPv6.
fn tell_secret(lab: &Lab) {
    for (sender, version) in [&lab.host_a, &lab.router_a].into_iter().flat_map(|it| [(it, 0), (it, 1)]) {
        let socket = sender.enter(|| UdpSocket::bind((["0.0.0.0", "::"][version], 0)).unwrap());
        // The router's own packets are refused with an error.
        _ = socket.send_to(SECRET, (PHONE_B[version], 9));
    }
}

/// Sends plain packets from the WAN that claim to be from site B: to site A's host, to its router, and into its link.
fn spoof(lab: &Lab) {
    let (wan, lan) = (Tap::open(lab.sky(), "a", &lab.router_a.mac("wan0")), lab.taps().0);
    let listener = lab.router_a.enter(|| UdpSocket::bind("[::]:9").unwrap());
    let send = |source: &str, destination: &str, payload: &[u8]| {
        let [source, destination] = [source, destination].map(|it| (it.parse::<IpAddr>().unwrap(), 9).into());
        let envelope = Envelope { source, destination, traffic_class: 0, id: 0, checksum: true };
        wan.send(envelope.seal(&mut [&[0; Envelope::HEADROOM], payload].concat()));
    };
    for version in 0..2 {
        [PHONE_A, LAN_A, PHONE_B].iter().for_each(|to| send(HOST_B[version], to[version], b"spoofed"));
    }
    // Others still pass, and once these have, the packets before them would have too.
    send(WAN_B[0], LAN_A[0], b"honest!");
    send(WAN_B[0], PHONE_A[0], b"honest!");
    let (mut received, mut forwarded) = ([0; 7], Vec::new());
    listener.set_read_timeout(Some(PATIENCE)).unwrap();
    listener.recv(&mut received).unwrap();
    wait_for("the honest packet", || {
        forwarded.extend(lan.take());
        forwarded.iter().any(|packet| packet.ends_with(b"honest!"))
    });
    assert!(received == *b"honest!" && !forwarded.iter().any(|packet| packet.ends_with(b"spoofed")));
}

fn encryption(appliance: &Appliance, link: &str) -> Value {
    let (_, text) = appliance.request("GET", &format!("/api/v1/links/{link}"), "").unwrap();
    serde_json::from_str::<Value>(&text).unwrap()["status"]["encryption"].take()
}

fn wait_until_it_carries(lab: &Lab) {
    wait_for("a ping to cross", || lab.host_a.reaches(HOST_B[0]));
}

#[test]
fn nothing_leaves_in_the_clear_whatever_becomes_of_the_daemon() {
    let (lab, keys) = (Lab::bridged(), [Key::new(), Key::new()]);
    let wan = Wan::record(&lab, &["a", "b"]);
    // The far end is not there yet, and the routers have plain routes to each other's sites.
    let mut a = Appliance::start(
        &lab.router_a,
        &keys[0].config(&keys[1], &SITE_B, &format!("peer = {:?}", WAN_B[0])),
    );
    tell_secret(&lab);
    wait_for("the drops", || a.drops("link_down") == 4);
    let b = Appliance::start(&lab.router_b, &keys[1].config(&keys[0], &SITE_A, ""));
    b.wait_until_up("far");
    a.wait_until_up("far");

    let before = b.packets("rx");
    tell_secret(&lab);
    wait_for("the secret", || b.packets("rx") == before + 4);
    assert_all_arrive(&lab, &calls(20, Voice::default(), 500));
    lab.host_a.transfer(&lab.host_b, HOST_B[1], &[SECRET.repeat(2000), noise(100_000)].concat());
    assert!(lab.router_a.reaches(HOST_B[0]) && lab.host_a.reaches(LAN_B[0]));
    spoof(&lab);
    assert_eq!(
        (a.drops("unencrypted"), b.drops("foreign_source"), a.metric("firewall_bypassed", &[])),
        (2, 0, 0)
    );
    assert_eq!(a.metric("codec_packets_total", &[("codec", "ipcomp")]), 0);
    assert_eq!(encryption(&b, "far")["endpoint"], format!("{}:1701", WAN_A[0]));
    assert!(b.metric("link_last_handshake_seconds", &[]) > 0);
    assert_eq!(b.metric("link_endpoint_info", &[("endpoint", &format!("{}:1701", WAN_A[0]))]), 1);
    let shown =
        lab.router_b.sh(&format!("SLIMWIRE_CONFIG={:?} {CURRENT_BINARY:?} links show far", b.config_path()));
    assert_says(&shown, &format!("far end at {}:1701, last handshake", WAN_A[0]));
    assert!(b.metric("port_frames_total", &[("port", "wan0"), ("direction", "rx")]) > 20);

    // An operator reloads the firewall.
    lab.router_a.sh("nft flush ruleset");
    wait_for("the guard", || lab.router_a.try_sh("nft list table inet slimwire_guard").is_ok());
    // A stopped process lets other links fail open.
    a.process.signal(Signal::SIGSTOP);
    for _ in 0..3 {
        assert!(!lab.host_a.reaches(HOST_B[0]));
        tell_secret(&lab);
    }
    a.end(Signal::SIGKILL);
    tell_secret(&lab);
    spoof(&lab);
    // A boot loses the table, and slimwire-guard.service loads its copy.
    let copy = a.config_path().with_file_name("slimwire_guard.nft");
    lab.router_a.sh(&format!("nft flush ruleset; nft -f {copy:?}"));
    tell_secret(&lab);
    a.restart();
    wait_until_it_carries(&lab);
    a.end(Signal::SIGTERM);
    tell_secret(&lab);
    a.restart();
    wait_until_it_carries(&lab);
    assert!(wan.assert_nothing_is_plain() > 100);

    let private = fs::read_to_string(keys[0].file()).unwrap();
    assert!(!a.log().contains(private.trim()) && a.log().contains(&keys[0].public));
    for path in ["/api/v1/status", "/api/v1/links", "/metrics"] {
        let (status, text) = a.request("GET", path, "").unwrap();
        assert!(status == 200 && !text.contains(private.trim()), "{path}: {status}");
    }
    for end in [&a, &b] {
        assert_eq!(end.request("DELETE", "/api/v1/links/far", "").unwrap().0, 204);
    }
    wait_until_it_carries(&lab);
    assert!(!copy.exists() && !lab.router_a.sh("nft list tables").contains("slimwire"));
}

#[test]
fn keys_change_while_the_daemons_run() {
    let (lab, keys, new) = (Lab::bridged(), [Key::new(), Key::new()], Key::new());
    let (a, b) = start(&lab, &keys, WAN_B[1]);
    assert_eq!(encryption(&a, "far")["endpoint"], format!("[{}]:1701", WAN_B[1]));
    let wan = Wan::record(&lab, &["a", "b"]);
    lab.host_a.transfer(&lab.host_b, HOST_B[0], &noise(100_000));

    let patch = |end: &Appliance, change: Value| {
        end.request("PATCH", "/api/v1/links/far", &change.to_string()).unwrap()
    };
    let (status, refusal) = patch(&b, json!({ "public_key": keys[1].public }));
    assert!(status == 422 && refusal.contains("own key"), "{status} {refusal}");
    assert_eq!(patch(&a, json!({ "peer": WAN_B[0] })).0, 200);
    fs::copy(new.file(), keys[0].file()).unwrap();
    a.process.signal(Signal::SIGHUP);
    wait_for("the hub to refuse the new key", || b.drops("unknown_public_key") > 0);
    tell_secret(&lab);
    assert_eq!(patch(&b, json!({ "public_key": new.public })).0, 200);
    wait_until_it_carries(&lab);

    let preshared = Key::new();
    for end in [&a, &b] {
        assert_eq!(
            patch(end, json!({ "preshared_key_file": preshared.file(), "interface": "sw-far" })).0,
            200
        );
        tell_secret(&lab);
    }
    wait_until_it_carries(&lab);
    wan.assert_nothing_is_plain();
}

#[test]
fn a_flood_of_handshakes_and_forged_frames_does_not_disturb_a_call() {
    let (lab, keys) = (Lab::bridged(), [Key::new(), Key::new()]);
    let recorded = Tap::open(lab.sky(), "a", "0:0:0:0:0:0");
    let (_a, b) = start(&lab, &keys, WAN_B[0]);
    assert_all_arrive(&lab, &calls(1, Voice::default(), 100));
    let payload = |packet: &Vec<u8>| Some(Datagram::open(Ip::new(packet)?)?.payload.to_vec());
    let messages: Vec<_> = recorded.take().iter().filter_map(payload).collect();
    lab.sky().sh("ip addr add 198.51.100.66/24 dev sky");
    let stranger = lab.sky().enter(|| UdpSocket::bind("198.51.100.66:0").unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| assert_all_arrive(&lab, &calls(5, Voice::default(), 1500)));
        wait_for("cookies", || {
            let flood = messages.iter().chain([&messages[0]; 300]);
            flood.for_each(|message| _ = stranger.send_to(message, (WAN_B[0], 1701)).unwrap());
            b.drops("needs_cookie") > 0
        });
    });
    let mut reply = [0; 2000];
    stranger.set_read_timeout(Some(PATIENCE)).unwrap();
    assert!(stranger.recv(&mut reply).unwrap() < messages[0].len());
    assert!(b.drops("replayed") > 0 && b.metric("link_events_total", &[("event", "handshakes")]) == 1);
    assert_eq!(encryption(&b, "far")["endpoint"], format!("{}:1701", WAN_A[0]));
}

#[test]
#[ignore = "it takes over two minutes: make soak"]
fn rekeying_loses_no_packet_and_shows_none() {
    let (lab, keys) = (Lab::bridged(), [Key::new(), Key::new()]);
    let (a, b) = start(&lab, &keys, WAN_B[0]);
    let wan = Wan::record(&lab, &["a", "b"]);
    assert_all_arrive(&lab, &calls(1, Voice::default(), 125_000));
    assert_eq!([a, b].map(|end| end.metric("link_events_total", &[("event", "handshakes")])), [2, 2]);
    assert!(wan.assert_nothing_is_plain() > 5000);
}

#[test]
fn init_leads_through_the_exchange_of_keys() {
    let (lab, folders) = (Lab::bridged(), [(); 2].map(|()| TempDir::new().unwrap()));
    let (routers, files) =
        ([&lab.router_a, &lab.router_b], folders.each_ref().map(|it| it.path().join("slimwire.toml")));
    let mut command = format!("slimwire init --encrypt --peer {} --prefixes {}", WAN_B[0], SITE_B[0]);
    for end in [0, 1, 0] {
        assert!(!files[end].exists());
        let run = command.trim().replacen("slimwire", CURRENT_BINARY, 1);
        command = routers[end].sh(&format!("{run} --config {:?} 2> /dev/null", files[end]));
    }
    let wan = Wan::record(&lab, &["a", "b"]);
    let _ends = [0, 1].map(|end| {
        let (written, key) = (fs::read_to_string(&files[end]).unwrap(), folders[end].path().join("key"));
        let tables = &written[written.find("[dataplane]").unwrap()..];
        Appliance::start(routers[end], &format!("[identity]\nprivate_key_file = {key:?}\n{tables}"))
    });
    wait_until_it_carries(&lab);
    assert_all_arrive(&lab, &calls(3, Voice::default(), 200));
    assert!(wan.assert_nothing_is_plain() > 10);
}
