//! Two sites, joined in turn by each thing that a user would weigh. `slimwire gen` sends calls, and checks them.
//!
//! ```text
//! host eth0 ── lan0 router wan0 ── wan0 router lan0 ── eth0 host
//! ```

use std::any::Any;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use super::can_run;
use super::rings::BareForwarder;
use crate::harness::Bench;
use crate::namespace::{Namespace, wait_for};

const ROUNDS: usize = 2;
const SECONDS: u64 = 2;
const HOSTS: [&str; 2] = ["192.0.2.2", "192.0.2.130"];
const LANS: [&str; 2] = ["192.0.2.1", "192.0.2.129"];
const WANS: [&str; 2] = ["198.51.100.1", "198.51.100.2"];
const SITES: [&str; 2] = ["192.0.2.0/25", "192.0.2.128/25"];
/// Every interface has it, so that the bare forwarder need not rewrite a frame.
const MAC: &str = "02:00:00:00:00:01";

/// Whatever must live for as long as the sites are joined.
type Running = Vec<Box<dyn Any>>;
type Join = fn(&Lab) -> Result<Running>;

pub(crate) fn beside_peers(bench: &mut Bench) -> Result<()> {
    let binary = std::env::current_exe()?.with_file_name("slimwire");
    if !binary.exists() {
        println!("  left out: build {} first", binary.display());
    }
    if !binary.exists() || !can_run(bench) {
        return Ok(());
    }
    let mut contestants: Vec<(&str, Join)> = vec![
        ("plain kernel forwarding", |_| Ok(Vec::new())),
        ("the bare AF_XDP forwarder", Lab::bare_forwarders),
        ("a trunk", |lab| lab.trunk(false)),
        ("a keyed trunk", |lab| lab.trunk(true)),
    ];
    match ["wireguard-go", "wg"].iter().all(|program| Command::new(program).arg("--version").output().is_ok())
    {
        true => contestants.push(("wireguard-go", Lab::wireguard)),
        false => println!("  wireguard-go is left out: install it and wireguard-tools"),
    }
    let mut best = vec![0f64; contestants.len()];
    for _ in 0..ROUNDS {
        for ((name, join), best) in contestants.iter().zip(&mut best) {
            let lab = Lab::new(binary.clone())?;
            let _running = join(&lab).context(*name)?;
            *best = best.max(lab.intact_rate().context(*name)?);
        }
    }
    for ((name, _), rate) in contestants.iter().zip(&best) {
        let (of_kernel, of_bare) = (rate / best[0], rate / best[1]);
        bench.report(
            name,
            format!(
                "{:.3} Mpps intact: {of_kernel:.2}× the kernel, {of_bare:.2}× the bare forwarder",
                rate / 1e6
            ),
        );
    }
    Ok(())
}

struct Lab {
    hosts: [Namespace; 2],
    routers: [Namespace; 2],
    binary: PathBuf,
    folder: TempDir,
}

impl Lab {
    fn new(binary: PathBuf) -> Result<Self> {
        let [hosts, routers] =
            [[Namespace::new()?, Namespace::new()?], [Namespace::new()?, Namespace::new()?]];
        cable(&routers[0], "wan0", &routers[1], "wan0")?;
        for (near, far) in [(0, 1), (1, 0)] {
            cable(&hosts[near], "eth0", &routers[near], "lan0")?;
            let ([host, lan, wan], far_wan, far_site) =
                ([HOSTS, LANS, WANS].map(|it| it[near]), WANS[far], SITES[far]);
            hosts[near].sh(&format!(
                "ip link set lo up; ip addr add {host}/25 dev eth0; ip neigh add {lan} lladdr {MAC} dev eth0
                 ip route add default via {lan}"
            ))?;
            routers[near].sh(&format!(
                "ip link set lo up; echo 1 > /proc/sys/net/ipv4/ip_forward
                 ip addr add {lan}/25 dev lan0; ip neigh add {host} lladdr {MAC} dev lan0
                 ip addr add {wan}/24 dev wan0; ip neigh add {far_wan} lladdr {MAC} dev wan0
                 ip route add {far_site} via {far_wan}"
            ))?;
        }
        Ok(Self { hosts, routers, binary, folder: TempDir::new()? })
    }

    fn bare_forwarders(&self) -> Result<Running> {
        let start = |side: usize| self.routers[side].enter(|| BareForwarder::start(core(Role::Router, side)));
        Ok(vec![Box::new(start(0)?), Box::new(start(1)?)])
    }

    fn trunk(&self, is_keyed: bool) -> Result<Running> {
        let (binary, mut running) = (&self.binary, Running::new());
        let folders = ["a", "b"].map(|name| self.folder.path().join(name));
        let files = folders.each_ref().map(|folder| folder.join("slimwire.toml"));
        folders.iter().try_for_each(fs::create_dir)?;
        let key = |side: usize| self.routers[side].sh(&format!("{binary:?} key --config {:?}", files[side]));
        let keys = [key(0)?, key(1)?];
        for (near, far) in [(0, 1), (1, 0)] {
            let key = if is_keyed { format!("public_key = {:?}", keys[far]) } else { String::new() };
            let (core, peer, prefix) = (core(Role::Router, near), WANS[far], SITES[far]);
            let config = format!(
                "[api]\ntoken_file = 'token'\n[dataplane]\nports = ['lan0', 'wan0']\ncores = [{core}]
                 [links.far]\ntype = 'trunk'\npeer = '{peer}'\nprefixes = ['{prefix}']\n{key}"
            );
            fs::write(&files[near], config)?;
            let command = format!(
                "STATE_DIRECTORY={:?} {binary:?} run --log error --config {:?}",
                folders[near], files[near]
            );
            running.push(Box::new(self.routers[near].spawn(&command)?));
        }
        for router in &self.routers {
            let is_up = "curl -sf 127.0.0.1:9141/metrics | grep -q '^slimwire_link_up.* 1$'";
            wait_for("the trunk", || router.sh(is_up).is_ok())?;
        }
        Ok(running)
    }

    fn wireguard(&self) -> Result<Running> {
        // Its control sockets are named after the devices, in a folder that all namespaces share.
        let devices = [0, 1].map(|side| format!("wg{}-{side}", std::process::id()));
        let (mut running, mut keys) = (Running::new(), Vec::new());
        for (router, device) in self.routers.iter().zip(&devices) {
            running.push(Box::new(
                router.spawn(&format!("wireguard-go --foreground {device} > /dev/null 2>&1"))?,
            ));
            wait_for("wireguard-go", || router.sh(&format!("wg show {device}")).is_ok())?;
            keys.push(router.sh(&format!(
                "wg genkey | wg set {device} listen-port 51820 private-key /dev/stdin
                 ip link set dev {device} up; wg show {device} public-key"
            ))?);
        }
        for (near, far) in [(0, 1), (1, 0)] {
            let (device, key, peer, site) = (&devices[near], &keys[far], WANS[far], SITES[far]);
            self.routers[near].sh(&format!(
                "wg set {device} peer {key} endpoint {peer}:51820 allowed-ips {site}; ip route replace {site} dev {device}"
            ))?;
        }
        Ok(running)
    }

    /// The packets a second that arrive intact, when 1,000 calls are sent as fast as they can be.
    fn intact_rate(&self) -> Result<f64> {
        let generator =
            |side| format!("{:?} gen --interface eth0 --core {} --json", self.binary, core(Role::Host, side));
        let _sink =
            self.hosts[1].spawn(&format!("{} --listen {} > /dev/null 2>&1", generator(1), HOSTS[1]))?;
        wait_for("the sink", || self.hosts[1].sh("ss -tln | grep -q :9142").is_ok())?;
        let load = format!("--calls 1000 --rate max --duration {SECONDS}s --wait 300ms");
        let report: Value = serde_json::from_str(&self.hosts[0].sh(&format!(
            "{} --to {} {load}",
            generator(0),
            HOSTS[1]
        ))?)?;
        ensure!(report["wrong"] == 0 && report["repeated"] == 0, "packets came out wrong: {report}");
        Ok(report["arrived"].as_f64().context("the sink has not reported")? / SECONDS as f64)
    }
}

#[derive(Clone, Copy)]
enum Role {
    Host,
    Router,
}

/// With fewer than four cores, the two hosts share one and the two routers another.
fn core(role: Role, side: usize) -> usize {
    let has_four = std::thread::available_parallelism().is_ok_and(|cores| cores.get() >= 4);
    role as usize + if has_four { 2 * side } else { 0 }
}

fn cable(one: &Namespace, here: &str, other: &Namespace, there: &str) -> Result<()> {
    one.sh(&format!(
        "ip link add name {here} address {MAC} type veth peer name {there} address {MAC} netns {}",
        other.path()
    ))?;
    for (namespace, end) in [(one, here), (other, there)] {
        // With checksum offload, veth would hand over packets whose checksums are unfinished.
        namespace.sh(&format!("ethtool -K {end} tx off rxvlan off; ip link set dev {end} up"))?;
    }
    // The kernel announces a carrier up to a second late, which must not happen during a run.
    for (namespace, end) in [(one, here), (other, there)] {
        wait_for("a carrier", || {
            namespace.sh(&format!("ip link show dev {end} | grep -q 'state UP'")).is_ok()
        })?;
    }
    Ok(())
}
