//! The mirror beside a real kernel, in a network namespace of the test's own. It needs root.

use std::process::Command;

use fastrand::Rng;
use nix::sched::{CloneFlags, unshare};

use super::mirror::{self, Change, Events};
use super::netlink::Netlink;
use super::own_routes::OwnRoutes;

fn sh(script: &str) -> bool {
    Command::new("sh").args(["-ec", script]).output().unwrap().status.success()
}

/// One to three commands, which the kernel may refuse. `is_simple` keeps each prefix to one route.
fn random_commands(random: &mut Rng, is_simple: bool) -> String {
    let families = [("203.0.113.", 32, "198.51.100."), ("2001:db8:9::", 128, "2001:db8:f::")];
    let (network, len, gateways) = random.choice(families).unwrap();
    let prefix = format!("{network}{}/{len}", random.u8(1..3));
    let count = if is_simple { 1 } else { random.u8(1..=3) };
    let command = |_| {
        let via = format!("via {gateways}{}", random.u8(2..4));
        let verb = random.choice(["add", "replace", "del"]).unwrap();
        match random.u8(..if is_simple { 1 } else { 9 }) {
            0..3 => format!("route {verb} {prefix} {via}\n"),
            3 => format!("route {verb} {prefix} {via} metric 5\n"),
            4 => format!("route append {prefix} {via} proto {}\n", random.choice(["boot", "bird"]).unwrap()),
            5 => format!("route {verb} {prefix} nexthop via {gateways}2 nexthop via {gateways}3\n"),
            6 => format!("route {verb} blackhole {prefix}\n"),
            _ => format!("route del {prefix}\n"),
        }
    };
    (0..count).map(command).collect()
}

#[test]
fn edited_routes_equal_a_fresh_listing() {
    unshare(CloneFlags::CLONE_NEWNET)
        .expect("this test cannot run: it needs root, which `make test` sees to");
    assert!(sh("echo 1 > /proc/sys/net/ipv6/conf/default/addr_gen_mode
                ip link add wan0 type veth peer name far0; ip link set wan0 up; ip link set far0 up
                ip addr add 198.51.100.1/24 dev wan0; ip addr add 2001:db8:f::1/64 dev wan0 nodad"));
    let (mut netlink, events) = (Netlink::open().unwrap(), Events::subscribe().unwrap());
    let mut own = OwnRoutes::new(&mut netlink, nix::net::if_::if_nametoindex("far0").unwrap()).unwrap();
    let (mut host, mut sole) = mirror::read_host(&mut netlink, &mut own).unwrap();
    let (mut random, mut edits) = (Rng::with_seed(1), [0, 0]);
    for is_simple in [true, false] {
        for _ in 0..if is_simple { 100 } else { 400 } {
            let commands = random_commands(&mut random, is_simple);
            sh(&format!("printf '{commands}' | ip -force -batch -"));
            let (listed, listed_sole) = mirror::read_host(&mut netlink, &mut own).unwrap();
            let listed_routes = listed.routes.clone();
            // As if the events had come during a listing.
            if random.u8(..4) == 0 {
                (host, sole) = (listed, listed_sole);
            }
            let news = events.drain();
            match sole.edit(&mut host.routes, &own, &news.routes).filter(|_| news.change < Change::Everything)
            {
                Some(has_changed) => {
                    assert!(host.routes.iter().eq(listed_routes.iter()), "after:\n{commands}");
                    edits[usize::from(is_simple)] += usize::from(has_changed);
                }
                None => (host, sole) = mirror::read_host(&mut netlink, &mut own).unwrap(),
            }
        }
    }
    assert!(edits.iter().all(|&count| count > 30), "{edits:?}");
}
