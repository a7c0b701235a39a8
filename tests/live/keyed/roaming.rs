//! Ends that move, or that sit behind a NAT.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use slimwire_traffic::synthetic::{Hosts, Traffic};

use super::*;

/// Gives `wan0` another IPv4 address, with no moment in which it has none.
fn renumber(namespace: &Namespace, old: &str, new: &str) {
    namespace.sh(&format!(
        "echo 1 > /proc/sys/net/ipv4/conf/wan0/promote_secondaries
         ip addr add {new}/24 dev wan0; ip addr del {old}/24 dev wan0"
    ));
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
        renumber(&nat, "198.51.100.7", "198.51.100.8");
        report.join().unwrap()
    });
    println!("{report:?}");
    assert!(report.wrong == 0 && report.lost <= 10, "{report:?}");
    assert!(endpoint("far").starts_with("198.51.100.8:") && lab.host_b.reaches(HOST_A[0]));
    assert_eq!(a.metric("link_events_total", &[("event", "handshakes")]), 1);
    wan.assert_nothing_is_plain();
}

#[test]
fn both_directions_of_a_call_lose_under_200_milliseconds_when_the_site_is_renumbered() {
    let (lab, keys) = (Lab::bridged(), [Key::new(), Key::new()]);
    let (a, b) = start(&lab, &keys, WAN_B[0]);
    let (wan, (at_a, at_b)) = (Wan::record(&lab, &["a", "b"]), lab.taps());
    let hosts = Hosts::new(PHONE_B[0].parse().unwrap(), PHONE_A[0].parse().unwrap());
    let back = Traffic::new(2).add(1, hosts, &Voice::default()).collect(Duration::from_secs(2));
    let reports = std::thread::scope(|scope| {
        let calls = [
            scope.spawn(|| play(&at_a, &at_b, &calls(1, Voice::default(), 2000))),
            scope.spawn(|| play(&at_b, &at_a, &back)),
        ];
        wait_for("the call", || b.packets("rx") > 10);
        renumber(&lab.router_a, WAN_A[0], "198.51.100.9");
        calls.map(|call| call.join().unwrap())
    });
    println!("{reports:?}");
    assert!(reports.iter().all(|report| report.wrong == 0 && report.lost <= 10), "{reports:?}");
    assert!(lab.host_a.reaches(HOST_B[0]) && encryption(&b, "far")["endpoint"] == "198.51.100.9:1701");
    assert_eq!(a.metric("link_events_total", &[("event", "handshakes")]), 1);
    wan.assert_nothing_is_plain();
}

#[test]
fn a_site_finds_its_hub_by_name_after_it_has_moved() {
    let (lab, keys) = (Lab::bridged(), [Key::new(), Key::new()]);
    // Only the site's namespace sees this file, which stays mounted there after its folder has gone.
    let folder = PathBuf::from(format!("/etc/netns/{}", lab.router_a.name()));
    fs::create_dir_all(&folder).unwrap();
    let hosts = fs::File::create(folder.join("hosts")).unwrap();
    let name = |address| hosts.write_all_at(format!("{address} hub.test\n").as_bytes(), 0).unwrap();
    name(WAN_B[0]);
    let (a, mut b) = start(&lab, &keys, "hub.test");
    fs::remove_dir_all(&folder).unwrap();
    assert_eq!(encryption(&a, "far")["endpoint"], format!("{}:1701", WAN_B[0]));

    b.end(Signal::SIGTERM);
    renumber(&lab.router_b, WAN_B[0], "198.51.100.9");
    name("198.51.100.9");
    // A new daemon, which cannot know where the site is.
    let _b = Appliance::start(&lab.router_b, &keys[1].config(&keys[0], &SITE_A, ""));
    wait_until_it_carries(&lab);
    assert_eq!(encryption(&a, "far")["endpoint"], "198.51.100.9:1701");
}

#[test]
fn a_hub_that_has_crashed_calls_an_idle_site() {
    let (lab, [site, hub]) = (Lab::bridged(), [Key::new(), Key::new()]);
    let mut b = Appliance::start(&lab.router_b, &hub.config(&site, &SITE_A, "keepalive = \"1h\""));
    let extra = format!("peer = {:?}\nkeepalive = \"1h\"", WAN_B[0]);
    let _a = Appliance::start(&lab.router_a, &site.config(&hub, &SITE_B, &extra));
    wait_for("the hub's record", || b.config_path().with_file_name("endpoints-slimwire0").exists());
    b.end(Signal::SIGKILL);
    b.restart();
    wait_for("a ping to the site", || lab.host_b.reaches(HOST_A[0]));
}
