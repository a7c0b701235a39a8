//! The mirror beside a real kernel, in a network namespace of the test's own. It needs root.

use std::collections::BTreeMap;
use std::process::Command;

use fastrand::Rng;
use ipnet::IpNet;
use nix::sched::{CloneFlags, unshare};

use super::events::{Batch, Event, Events};
use super::mirror::Mirror;
use super::{Host, Route, firewall};

pub(crate) fn sh(script: &str) -> bool {
    Command::new("sh").args(["-ec", script]).output().unwrap().status.success()
}

/// Moves this thread into a new namespace, and runs `script` there.
pub(crate) fn enter_namespace(script: &str) {
    unshare(CloneFlags::CLONE_NEWNET)
        .expect("this test cannot run: it needs root, which `make test` sees to");
    assert!(sh(script), "{script}");
}

const BRING_UP: &str =
    "link set wan0 up\naddr add 198.51.100.1/24 dev wan0\naddr add 2001:db8:f::1/64 dev wan0 nodad\n";

/// One to three commands, which the kernel may refuse.
fn random_commands(random: &mut Rng) -> String {
    let families = [("203.0.113.", 32, "198.51.100.", 10), ("2001:db8:9::", 128, "2001:db8:f::", 20)];
    let (network, len, gateways, ids) = random.choice(families).unwrap();
    let prefix = format!("{network}{}/{len}", random.u8(1..3));
    let count = random.u8(1..=3);
    let command = |_| {
        let (via, id) = (format!("via {gateways}{}", random.u8(2..4)), ids + random.u8(..2));
        let verb = random.choice(["add", "replace", "del"]).unwrap();
        match random.u8(..32) {
            0..6 => format!("route {verb} {prefix} {via}\n"),
            6..8 => format!("route {verb} {prefix} {via} metric 5\n"),
            8..10 => {
                format!("route append {prefix} {via} proto {}\n", random.choice(["boot", "bird"]).unwrap())
            }
            10 => format!("route prepend {prefix} {via}\n"),
            11..14 => format!("route {verb} {prefix} nexthop via {gateways}2 nexthop via {gateways}3\n"),
            14..16 => format!("route {verb} blackhole {prefix}\n"),
            16..20 => format!("nexthop replace id {id} {via} dev wan0\n"),
            20 => format!("nexthop del id {id}\n"),
            21 => format!("nexthop replace id {} group {ids}/{},3\n", ids + 2, ids + 1),
            22..26 => format!("route {verb} {prefix} nhid {} metric 20\n", ids + random.u8(..3)),
            26 => format!("link set wan0 down\n{BRING_UP}"),
            27 => format!("addr del 198.51.100.1/24 dev wan0\n{BRING_UP}"),
            _ => format!("route del {prefix}\n"),
        }
    };
    (0..count).map(command).collect()
}

fn dump(mirror: &mut Mirror, host: &mut Host) {
    mirror.update(host, Batch { events: vec![Event::Overflow], is_partial: false }).unwrap();
}

fn main_table(host: &Host) -> BTreeMap<IpNet, Vec<Route>> {
    host.main.iter().map(|(prefix, routes)| (prefix, routes.to_vec())).collect()
}

#[test]
fn deltas_give_the_same_routes_as_a_dump() {
    for compat_mode in [0, 1] {
        enter_namespace(&format!(
            "echo 1 > /proc/sys/net/ipv6/conf/default/addr_gen_mode
             echo {compat_mode} > /proc/sys/net/ipv4/nexthop_compat_mode
             ip link set lo up; ip link add wan0 type veth peer name far0; ip link set far0 up
             printf '{BRING_UP}' | ip -batch -"
        ));
        let (events, mut random) = (Events::subscribe().unwrap(), Rng::with_seed(compat_mode));
        let [mut mirror, mut reference] = [(); 2].map(|()| Mirror::new(0).unwrap());
        let (mut host, mut dumped, mut deltas) = (Host::default(), Host::default(), 0);
        dump(&mut mirror, &mut host);
        for _ in 0..400 {
            let (commands, before) = (random_commands(&mut random), main_table(&host));
            sh(&format!("printf '{commands}' | ip -force -batch -"));
            dump(&mut reference, &mut dumped);
            // As if the events had come during a dump.
            if random.u8(..6) == 0 {
                dump(&mut mirror, &mut host);
            }
            let changes = mirror.update(&mut host, events.drain()).unwrap();
            assert_eq!(main_table(&host), main_table(&dumped), "from {before:?} after:\n{commands}");
            assert_eq!(host.next_hop_objects, dumped.next_hop_objects, "after:\n{commands}");
            deltas += usize::from(!changes.general && !changes.routes.is_empty());
        }
        assert!(deltas > 80, "{deltas}");
    }
}

#[test]
fn an_unrelated_event_changes_nothing() {
    enter_namespace("ip link set lo up; ip link add wan0 type veth peer name far0");
    let (events, mut mirror, mut host) =
        (Events::subscribe().unwrap(), Mirror::new(0).unwrap(), Host::default());
    dump(&mut mirror, &mut host);
    assert!(sh("ip link set wan0 promisc on; ip route add blackhole 192.0.2.0/24 table 7"));
    let changes = mirror.update(&mut host, events.drain()).unwrap();
    assert_eq!(changes.touched.len(), 1);
    assert!(!changes.general && changes.routes.is_empty() && changes.neighbours.is_empty(), "{changes:?}");
}

#[test]
fn only_rules_that_forwarded_packets_meet_count_as_a_firewall() {
    let chain = |hook: &str, rest: &str| {
        format!("nft 'table inet t {{ chain c {{ type filter hook {hook} priority 0; {rest}\n}}\n}}'")
    };
    for (script, expected) in [
        (chain("forward", ""), None),
        (chain("input", "policy drop; tcp dport 22 accept"), None),
        (chain("forward", "policy drop;"), Some("nftables chain inet t c")),
        (chain("prerouting", "udp dport 5060 drop"), Some("nftables chain inet t c")),
        (
            "iptables-nft -t nat -A POSTROUTING -j MASQUERADE".into(),
            Some("nftables chain ip nat POSTROUTING"),
        ),
        ("iptables-legacy -A INPUT -j DROP".into(), None),
        ("iptables-legacy -P FORWARD DROP".into(), Some("iptables-legacy chain filter FORWARD")),
        (
            "iptables-legacy -t nat -A POSTROUTING -j MASQUERADE".into(),
            Some("iptables-legacy chain nat POSTROUTING"),
        ),
    ] {
        enter_namespace(&script);
        let found = firewall::nftables_chain().unwrap().or_else(firewall::legacy_chain);
        assert_eq!(found.as_deref(), expected, "{script}");
    }
}
