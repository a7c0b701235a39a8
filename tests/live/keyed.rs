//! Trunks with keys of their own. Each test records the WAN.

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

use crate::encrypted::{WIREGUARD_PORT, WireGuard};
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
    for end in [&a, &b] {
        assert_eq!(end.request("DELETE", "/api/v1/links/far", "").unwrap().0, 204);
    }
    wait_until_it_carries(&lab);
    assert!(!copy.exists() && !lab.router_a.sh("nft list tables").contains("slimwire"));
}

#[test]
fn keys_change_while_the_daemons_run() {
    let (lab, keys, new) = (Lab::bridged(), [Key::new(), Key::new()], Key::new());
    // Over IPv6, with the hub's name in a file that only the site's namespace sees.
    let folder = PathBuf::from(format!("/etc/netns/{}", lab.router_a.name()));
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("hosts"), format!("{} hub.test\n", WAN_B[1])).unwrap();
    let (a, b) = start(&lab, &keys, "hub.test");
    fs::remove_dir_all(&folder).unwrap();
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
fn two_sites_share_one_nat_address_and_a_call_follows_it_when_it_changes() {
    const OTHER_SITE: &str = "203.0.113.128/25";
    let (lab, [site, other, hub]) = (Lab::bridged(), std::array::from_fn(|_| Key::new()));
    let (nat, second) = (Namespace::new(), Namespace::new());
    // Both sites reach the WAN only through the NAT, which gives them random ports.
    lab.sky().cable("nat", &nat, "wan0", 1);
    lab.sky().cable("inside", &nat, "in0", 1);
    nat.cable("in1", &second, "wan0", 1);
    second.sh(
        "ip link add lan0 up type veth peer lan1; ip link set lan1 up; ip addr add 203.0.113.129/25 dev lan0
               ip addr add 10.0.1.2/24 dev wan0; ip route add default via 10.0.1.1",
    );
    lab.sky().sh("ip link set dev nat master sky; ip link add home up type bridge mcast_snooping 0
                  ip link set dev a master home; ip link set dev inside master home");
    lab.router_a
        .sh("ip -4 addr flush dev wan0; ip addr add 10.0.0.2/24 dev wan0; ip route add default via 10.0.0.1");
    nat.sh("ip addr add 10.0.0.1/24 dev in0; ip addr add 10.0.1.1/24 dev in1; ip addr add 198.51.100.7/24 dev wan0
            echo 1 > /proc/sys/net/ipv4/ip_forward
            nft 'table ip nat { chain out { type nat hook postrouting priority 100; oifname wan0 masquerade random; }; }'");
    let (wan, peer) = (Wan::record(&lab, &["a", "nat", "b"]), format!("peer = {:?}", WAN_B[0]));
    let b =
        Appliance::start(&lab.router_b, &hub.config(&site, &SITE_A, &other.link("other", &[OTHER_SITE], "")));
    let a = Appliance::start(&lab.router_a, &site.config(&hub, &SITE_B, &peer));
    // This one sends everything through the hub, so the hub's own address lies within its link's prefix.
    let _second = Appliance::start(&second, &other.config(&hub, &["0.0.0.0/0"], &peer));
    wait_until_it_carries(&lab);
    wait_for("the other site", || lab.host_b.reaches("203.0.113.129"));
    let endpoint = |link| encryption(&b, link)["endpoint"].as_str().unwrap().to_owned();
    let endpoints = ["far", "other"].map(endpoint);
    assert!(endpoints[0] != endpoints[1] && endpoints.iter().all(|it| it.starts_with("198.51.100.7:")));
    assert_eq!(a.metric("link_nat", &[]), 1);

    let (call, before) = (calls(1, Voice::default(), 3000), b.packets("rx"));
    let report = std::thread::scope(|scope| {
        let report = scope.spawn(|| lab.play(&call));
        wait_for("the call", || b.packets("rx") > before + 25);
        nat.sh("echo 1 > /proc/sys/net/ipv4/conf/wan0/promote_secondaries
                ip addr add 198.51.100.8/24 dev wan0; ip addr del 198.51.100.7/24 dev wan0");
        report.join().unwrap()
    });
    println!("{report:?}");
    assert!(report.wrong == 0 && report.lost <= 10, "{report:?}");
    assert!(endpoint("far").starts_with("198.51.100.8:") && lab.host_b.reaches(HOST_A[0]));
    assert_eq!(a.metric("link_events_total", &[("event", "handshakes")]), 1);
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

/// The packets a second that arrive when 100 calls are sent as fast as they can be, and the WAN's IP bytes for each
/// packet at their own pace.
fn measure(lab: &Lab) -> (u64, f64) {
    let _sink = lab.host_b.spawn(&format!("{CURRENT_BINARY:?} gen --listen {} > /dev/null", HOST_B[0]));
    wait_for("the sink", || lab.host_b.sh("ss -tln").contains(":9142"));
    let arrived = |flags: &str| {
        let command =
            format!("{CURRENT_BINARY:?} gen --to {} --calls 100 --duration 3s --json {flags}", HOST_B[0]);
        serde_json::from_str::<Value>(&lab.host_a.sh(&command)).unwrap()["arrived"].as_u64().unwrap()
    };
    let before = lab.wan_ip_bytes();
    let paced = arrived("");
    let bytes = (lab.wan_ip_bytes() - before) as f64 / paced as f64;
    (arrived("--rate max") / 3, bytes)
}

#[test]
#[ignore = "a benchmark: make bench-keyed"]
fn beside_wireguard_go() {
    let (lab, keys) = (Lab::bridged(), [Key::new(), Key::new()]);
    let ends = start(&lab, &keys, WAN_B[0]);
    let ours = measure(&lab);
    drop((ends, lab));

    let lab = Lab::bridged();
    let routers = [&lab.router_a, &lab.router_b];
    let tunnels = [0, 1].map(|side| WireGuard::start(routers[side], side));
    for (near, far, wan, site) in [(0, 1, WAN_B[0], SITE_B[0]), (1, 0, WAN_A[0], SITE_A[0])] {
        let (device, key) = (&tunnels[near].device, &tunnels[far].public_key);
        routers[near].sh(&format!(
            "wg set {device} peer {key} endpoint {wan}:{WIREGUARD_PORT} allowed-ips {site}
             ip route replace {site} dev {device}"
        ));
    }
    wait_until_it_carries(&lab);
    let theirs = measure(&lab);
    for (name, (rate, bytes)) in [("slimwire", ours), ("wireguard-go", theirs)] {
        println!("{name}: {rate} packets a second, {bytes:.1} bytes a packet");
    }
    println!("slimwire carries {:.2} times as many packets", ours.0 as f64 / theirs.0 as f64);
    assert!(ours.1 < theirs.1 / 2.0);
}
