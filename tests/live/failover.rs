//! Two hubs behind one address, with the keepalived config of `deploy/`.
//!
//! They stand where the lab's `router_a` does, and have no plain route to the site: only a trunk carries calls.

use std::fs;
use std::thread;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::keyed::{Key, Wan};
use crate::lab::*;

const CALLS: u64 = 100;
const PACKETS_A_SECOND: u64 = 50 * CALLS;
const SLIMWIRE: &str = env!("CARGO_BIN_EXE_slimwire");

struct Hub {
    appliance: Appliance,
    _keepalived: Process,
    namespace: Namespace,
    folder: TempDir,
}

impl Hub {
    fn start(namespace: &Namespace, number: u8, config: &str) -> Self {
        namespace.sh(&format!(
            "ip addr add 192.0.2.1{number}/25 dev lan0; ip addr add 198.51.100.1{number}/24 dev wan0
             echo 1 > /proc/sys/net/ipv4/ip_forward"
        ));
        let (appliance, folder) = (Appliance::start(namespace, config), TempDir::new().unwrap());
        let file = |name| folder.path().join(name);
        fs::write(file("conf"), include_str!("../../deploy/keepalived/keepalived.conf")).unwrap();
        // In a PID namespace, so that its children end with it.
        let keepalived = namespace.spawn(&format!(
            "unshare --pid --kill-child keepalived --dont-fork --no-syslog --log-console --vrrp \
             -f {:?} -p {:?} -r {:?} > {:?} 2>&1",
            file("conf"),
            file("pid"),
            file("vrrp.pid"),
            file("log"),
        ));
        Self { appliance, _keepalived: keepalived, namespace: namespace.clone(), folder }
    }

    #[track_caller]
    fn wait_for_state(&self, state: &str) {
        let log = || fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        wait_for(state, || log().contains(&format!("Entering {state} STATE")));
    }

    fn has_the_address(&self) -> bool {
        self.namespace.sh("ip addr show dev wan0").contains(&format!("{}/", WAN_A[0]))
    }
}

/// Joins a second router to the LAN and the WAN of `router_a`, and frees the addresses that the two will share.
fn add_second_router(lab: &Lab) -> Namespace {
    let second = Namespace::new();
    lab.host_a.cable("eth1", &second, "lan0", 1);
    lab.sky().cable("c", &second, "wan0", 1);
    lab.sky().sh("ip link set dev c master sky");
    lab.host_a.sh(&format!(
        "ip -4 addr flush dev eth0; ip link add lan up type bridge mcast_snooping 0; ethtool -K lan tx off
         ip link set dev eth0 master lan; ip link set dev eth1 master lan
         ip addr add {}/25 dev lan; ip route add default via {}",
        HOST_A[0], LAN_A[0],
    ));
    lab.router_a.sh("ip -4 addr flush dev lan0; ip -4 addr flush dev wan0");
    lab.router_b.sh(&format!("ip route del {}", SITE_A[0]));
    second
}

/// Holds calls from one host to another, and gives the sink's findings.
fn hold_calls(from: &Namespace, to: &Namespace, address: &str) -> Value {
    let _sink = to.spawn(&format!("{SLIMWIRE:?} gen --listen {address} > /dev/null"));
    wait_for("the sink", || to.sh("ss -tln").contains(":9142"));
    let printed = from.sh(&format!("{SLIMWIRE:?} gen --to {address} --calls {CALLS} --duration 8s --json"));
    serde_json::from_str(&printed).unwrap_or_else(|_| panic!("{printed}"))
}

/// Lets `disaster` strike the active hub during calls in both directions.
fn take_over(is_keyed: bool, disaster: impl FnOnce(&mut Hub)) {
    let lab = Lab::bridged();
    let second = add_second_router(&lab);
    let (local, keys) = (format!("local = {:?}", WAN_A[0]), is_keyed.then(|| [Key::new(), Key::new()]));
    let (hub_config, site_config) = match &keys {
        Some([hub, site]) => (
            hub.config(site, &SITE_B[..1], &local),
            site.config(hub, &SITE_A[..1], &format!("peer = {:?}", WAN_A[0])),
        ),
        None => (trunk_config(WAN_B[0], &SITE_B[..1], &local), trunk_config(WAN_A[0], &SITE_A[..1], "")),
    };
    let wan = is_keyed.then(|| Wan::record(&lab, &["a", "b", "c"]));
    let site = Appliance::start(&lab.router_b, &site_config);
    // It has the higher address, so a tie after a late advertisement goes its way.
    let mut active = Hub::start(&lab.router_a, 2, &hub_config);
    active.wait_for_state("MASTER");
    let standby = Hub::start(&second, 1, &hub_config);
    standby.wait_for_state("BACKUP");
    active.appliance.wait_until_up("far");
    site.wait_until_up("far");
    assert!(!standby.appliance.is_up("far"));

    let findings = thread::scope(|scope| {
        let directions = [(&lab.host_a, &lab.host_b, HOST_B[0]), (&lab.host_b, &lab.host_a, HOST_A[0])];
        let calls = directions.map(|(from, to, address)| scope.spawn(move || hold_calls(from, to, address)));
        wait_for("calls", || ["tx", "rx"].iter().all(|way| active.appliance.packets(way) > 10 * CALLS));
        disaster(&mut active);
        calls.map(|calls| calls.join().unwrap())
    });
    for found in findings {
        let count = |name: &str| found[name].as_u64().unwrap();
        println!("the takeover cost {:.2} s", count("lost") as f64 / PACKETS_A_SECOND as f64);
        assert!((1..(5 + u64::from(is_keyed)) * PACKETS_A_SECOND).contains(&count("lost")), "{found}");
        assert_eq!([count("wrong"), count("repeated")], [0, 0], "{found}");
    }
    assert!(standby.appliance.packets("tx").min(standby.appliance.packets("rx")) > PACKETS_A_SECOND);
    assert!(standby.appliance.metric("contexts", &[("codec", "rohc")]) >= 2 * CALLS);
    assert!(standby.has_the_address() && !active.has_the_address());
    wan.inspect(|wan| assert!(wan.assert_nothing_is_plain() > 1000));
}

#[test]
fn the_standby_takes_over_from_a_killed_daemon() {
    take_over(false, |hub| _ = hub.appliance.end(Signal::SIGKILL));
}

#[test]
fn the_standby_takes_over_from_a_machine_that_falls_silent() {
    take_over(false, |hub| _ = hub.namespace.sh("ip link set lan0 down; ip link set wan0 down"));
}

#[test]
fn the_standby_takes_over_a_keyed_link_and_nothing_crosses_in_the_clear() {
    take_over(true, |hub| _ = hub.appliance.end(Signal::SIGKILL));
}
