//! Whether this host can run a dataplane. Nothing here changes it.

use std::fs;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};

use super::netlink::Netlink;
use super::{Interface, mirror, sysctl};
use crate::port::xdp::MAX_PORTS;
use crate::port::{ethtool, tun, xsk};
use crate::{Finding, Settings};

const NET_ADMIN: u32 = 12;
const NET_RAW: u32 = 13;
const IPC_LOCK: u32 = 14;
const SYS_ADMIN: u32 = 21;
const PERFMON: u32 = 38;
const BPF: u32 = 39;

/// Everything that stands in the way of running with `settings`.
pub fn check_host(settings: &Settings) -> Vec<Finding> {
    let mut findings = Findings(check_cores(&settings.cores));
    match Netlink::open().and_then(|mut netlink| mirror::read_interfaces(&mut netlink)) {
        Ok(interfaces) => findings.interfaces(settings, &interfaces.into_values().collect::<Vec<_>>()),
        Err(error) => findings.fatal(format!("cannot list the interfaces: {error}; allow netlink sockets")),
    }
    if Netlink::open().and_then(|mut netlink| mirror::has_policy_rules(&mut netlink)).unwrap_or(false) {
        findings.warn(
            "the host has `ip rule`s, which slimwire does not follow; give each peer and site its right route in the main table".into(),
        );
    }
    findings.privileges(settings);
    findings.forwarding();
    findings.0
}

pub(crate) fn usable_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

pub(crate) fn check_cores(cores: &[usize]) -> Vec<Finding> {
    let usable = usable_cores();
    let missing = cores.iter().filter(|core| !usable.contains(core));
    let message = |core| format!("there is no core {core} for this process; choose `cores` from {usable:?}");
    missing.map(|core| Finding { fatal: true, message: message(core) }).collect()
}

struct Findings(Vec<Finding>);

impl Findings {
    fn fatal(&mut self, message: String) {
        self.0.push(Finding { fatal: true, message });
    }

    fn warn(&mut self, message: String) {
        self.0.push(Finding { fatal: false, message });
    }

    fn interfaces(&mut self, settings: &Settings, interfaces: &[Interface]) {
        if settings.ports.len() > MAX_PORTS {
            self.fatal(format!("there are more than {MAX_PORTS} ports; leave some to the kernel"));
        }
        let named = |name: &str| interfaces.iter().find(|interface| interface.name == name);
        for port in &settings.ports {
            match named(port) {
                Some(interface) if interface.mac.is_some() => self.port(interface),
                Some(_) => self.fatal(format!(
                    "{port} is not Ethernet; take it out of `ports`, and the kernel serves it"
                )),
                None => {
                    let mut names: Vec<_> =
                        interfaces.iter().filter(|it| it.mac.is_some()).map(|it| &it.name).collect();
                    names.sort();
                    self.fatal(format!("there is no interface {port:?}; choose `ports` from {names:?}"));
                }
            }
        }
        if named(&settings.tun).is_some() {
            self.warn(format!(
                "{} exists, so slimwire may be running already; stop it before you start another",
                settings.tun
            ));
        }
        if !Path::new(tun::DEVICE).exists() {
            self.fatal(format!(
                "there is no {}; run `modprobe tun`, or pass the device to the container",
                tun::DEVICE
            ));
        }
    }

    fn port(&mut self, Interface { name, has_xdp, has_strict_rp_filter, .. }: &Interface) {
        if *has_xdp {
            self.warn(format!(
                "{name} has an XDP program; stop its owner, or run `ip link set {name} xdp off`"
            ));
        }
        if *has_strict_rp_filter {
            self.warn(format!(
                "rp_filter is strict on {name}, which drops what a far site sends plain while its link is up; \
                 run `sysctl net.ipv4.conf.{name}.rp_filter=2`"
            ));
        }
        for offload in ethtool::harmful_offloads(name) {
            let harm = if offload == "rxvlan" { "strips VLAN tags" } else { "may merge packets" };
            self.warn(format!(
                "{name} {harm} before slimwire sees them; run `ethtool -K {name} {offload} off`"
            ));
        }
    }

    fn privileges(&mut self, settings: &Settings) {
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let effective = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
        let Some(effective) = effective else { return };
        let has = |capability: u32| effective >> capability & 1 == 1;
        let needs = [
            ("CAP_NET_ADMIN", has(NET_ADMIN)),
            ("CAP_NET_RAW", has(NET_RAW)),
            ("CAP_BPF", has(BPF) || has(SYS_ADMIN)),
            ("CAP_PERFMON", has(PERFMON) || has(SYS_ADMIN)),
        ];
        let missing: Vec<_> = needs.iter().filter(|(_, held)| !held).map(|(name, _)| *name).collect();
        if !missing.is_empty() {
            self.fatal(format!("this process lacks {}; run as root, or grant that", missing.join(", ")));
        }
        let queues: u64 = settings.ports.iter().map(|port| u64::from(ethtool::receive_queues(port))).sum();
        let needed = queues * xsk::UMEM_LEN;
        if !has(IPC_LOCK) && getrlimit(Resource::RLIMIT_MEMLOCK).is_ok_and(|(limit, _)| limit < needed) {
            let kibibytes = needed / 1024;
            self.fatal(format!(
                "the ports need more locked memory; grant CAP_IPC_LOCK, or run `ulimit -l {kibibytes}`"
            ));
        }
    }

    fn forwarding(&mut self) {
        for (version, path) in [("IPv4", "ipv4/ip_forward"), ("IPv6", "ipv6/conf/all/forwarding")] {
            if sysctl(path) == Some(0) {
                let key = path.replace('/', ".");
                self.warn(format!(
                    "{version} forwarding is off, so the slow path drops {version}; run `sysctl net.{key}=1`"
                ));
            }
        }
    }
}
