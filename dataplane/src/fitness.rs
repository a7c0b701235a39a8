//! Whether this host can run a dataplane. Nothing here changes it.

use std::fs;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};

use crate::host::netlink::Netlink;
use crate::host::{Host, Interface, firewall, mirror, sysctl};
use crate::port::bpf::xdp::{self, MAX_PORTS};
use crate::port::{ethtool, tun, xsk};
use crate::reconciler::device_for;
use crate::{Error, Finding, Firewall, RouterStatus, Settings, XdpMode};

/// The drivers that are known to reset the NIC when an XDP program is attached or removed.
const RESETTING_DRIVERS: [&str; 3] = ["igb", "i40e", "ena"];

const NET_ADMIN: u32 = 12;
const NET_RAW: u32 = 13;
const IPC_LOCK: u32 = 14;
const SYS_ADMIN: u32 = 21;
const PERFMON: u32 = 38;
const BPF: u32 = 39;

/// Everything that stands in the way of running with `settings`, and with links that have these `interfaces`.
pub fn check_host(settings: &Settings, interfaces: &[&str]) -> Vec<Finding> {
    let mut findings = Findings(check_start(settings, interfaces));
    findings.firewall(settings);
    findings.0
}

/// The same, without the firewall, of which a running dataplane warns whenever rules appear.
pub(crate) fn check_start(settings: &Settings, interfaces: &[&str]) -> Vec<Finding> {
    let mut findings = Findings(check_cores(&settings.cores));
    match Netlink::open().and_then(|mut netlink| mirror::read_interfaces(&mut netlink)) {
        Ok(found) => {
            let host = Host { interfaces: found.into(), ..Host::default() };
            findings.ports(settings, &host);
            findings.devices(settings, interfaces, &host);
        }
        Err(error) => findings.fatal(format!("cannot list the interfaces: {error}; allow netlink sockets")),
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

    fn ports(&mut self, settings: &Settings, host: &Host) {
        if settings.ports.len() > MAX_PORTS {
            self.fatal(format!(
                "there are more than {MAX_PORTS} ports; name a NIC in place of its VLANs, or leave some out"
            ));
        }
        let is_running = host.interface_named(&settings.tun).is_some();
        for port in &settings.ports {
            match (host.interface_named(port), device_for(host, port)) {
                (Some((_, it)), _) if it.mac.is_none() => self.fatal(format!(
                    "{port} is not Ethernet; take it out of `ports`, and the kernel serves it"
                )),
                (Some((_, it)), Some(Ok(device))) => {
                    self.rp_filter(settings, it);
                    host.interface(device)
                        .into_iter()
                        .for_each(|device| self.nic(settings, device, is_running));
                }
                (_, Some(Err(reason))) => self.warn(format!("{port} takes the kernel path, since {reason}")),
                _ => {
                    let mut names: Vec<_> =
                        host.interfaces.values().filter(|it| it.mac.is_some()).map(|it| &it.name).collect();
                    names.sort();
                    self.fatal(format!("there is no interface {port:?}; choose `ports` from {names:?}"));
                }
            }
        }
    }

    fn devices(&mut self, settings: &Settings, interfaces: &[&str], host: &Host) {
        if host.interface_named(&settings.tun).is_some() {
            let tun = &settings.tun;
            self.warn(format!(
                "{tun} exists, so slimwire may be running already; stop it before you start another"
            ));
        } else {
            let taken = interfaces.iter().filter(|name| host.interface_named(name).is_some());
            taken.for_each(|&name| self.fatal(Error::InterfaceTaken(name.into()).to_string()));
        }
        if !Path::new(tun::DEVICE).exists() {
            self.fatal(format!(
                "there is no {}; run `modprobe tun`, or pass the device to the container",
                tun::DEVICE
            ));
        }
    }

    fn rp_filter(&mut self, settings: &Settings, Interface { name, has_strict_rp_filter, .. }: &Interface) {
        if *has_strict_rp_filter && settings.firewall == Firewall::Bypass {
            self.warn(format!(
                "rp_filter is strict on {name}, which drops what a far site sends plain while its link is up; \
                 run `sysctl net.ipv4.conf.{name}.rp_filter=2`"
            ));
        }
    }

    fn nic(
        &mut self,
        settings: &Settings,
        Interface { name, xdp_program, .. }: &Interface,
        is_running: bool,
    ) {
        if xdp_program.is_some_and(|id| !xdp::is_ours(id).unwrap_or(is_running)) {
            self.warn(format!(
                "{name} has an XDP program; stop its owner, or run `ip link set {name} xdp off`"
            ));
        }
        if let Some(driver) =
            ethtool::driver(name).filter(|driver| RESETTING_DRIVERS.contains(&driver.as_str()))
            && settings.xdp != XdpMode::Generic
        {
            self.warn(format!(
                "{name} loses its carrier briefly when slimwire starts or stops, since the {driver} driver resets it; \
                 if VRRP or a routing protocol minds that, set xdp = \"generic\""
            ));
        }
        if settings.cores.len() > 1 && ethtool::receive_queues(name) > 1 && ethtool::ignores_udp_ports(name) {
            self.warn(format!(
                "{name} puts all lanes of a trunk on one queue; run `ethtool -N {name} rx-flow-hash udp4 sdfn`"
            ));
        }
    }

    fn firewall(&mut self, settings: &Settings) {
        if settings.firewall == Firewall::Bypass
            && !settings.ports.is_empty()
            && let Some(chain) = firewall::nftables_chain().ok().flatten().or_else(firewall::legacy_chain)
        {
            self.warn(RouterStatus::bypass_warning(&chain));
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
        let locked = |port: &String| u64::from(ethtool::receive_queues(port)) * xsk::locked_bytes(port);
        let needed: u64 = settings.ports.iter().map(locked).sum();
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
                    "{version} forwarding is off, so links carry no {version} for other hosts; run `sysctl net.{key}=1`"
                ));
            }
        }
    }
}
