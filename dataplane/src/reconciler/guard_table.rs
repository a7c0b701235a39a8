//! The nftables table that makes keyed links fail closed. Unlike all else that we give the kernel, it outlives the process.
//!
//! A copy in the state folder lets `slimwire-guard.service` load it at boot, before any interface is up. The copy
//! also holds the [`Uplinks`], for the next run.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{fs, iter};

use ipnet::IpNet;

use crate::host::firewall::{GUARD_TABLE, count_chains_with_rules};
use crate::routing::guard::{Guard, Uplinks};
use crate::{Error, Settings};

const CHAINS: usize = 3;
/// A service's `PATH` may lack it.
const NFT_PATHS: [&str; 2] = ["/usr/sbin/nft", "/sbin/nft"];

pub(super) struct GuardTable {
    name: String,
    tun: String,
    file: Option<PathBuf>,
    /// The script in force, which is empty if there is no table. `None` until the links are known, so that the table of
    /// an earlier run stays.
    installed: Option<String>,
    /// `None` while the host has no keyed link, in this run or from an earlier one.
    pub(super) uplinks: Option<Uplinks>,
    /// The routes that have been warned of.
    ignored_routes: BTreeSet<IpNet>,
}

impl GuardTable {
    pub(super) fn new(settings: &Settings) -> Self {
        let mut name = GUARD_TABLE.to_owned();
        if settings.tun != Settings::default().tun {
            name.extend(
                iter::once('_')
                    .chain(settings.tun.chars())
                    .map(|it| if it.is_ascii_alphanumeric() { it } else { '_' }),
            );
        }
        let file = settings.state_folder.as_ref().map(|folder| folder.join(format!("{name}.nft")));
        let uplinks = file.as_ref().and_then(|it| fs::read_to_string(it).ok()).map(|it| Uplinks::read(&it));
        let ignored_routes = BTreeSet::new();
        Self { name, tun: settings.tun.clone(), file, installed: None, uplinks, ignored_routes }
    }

    /// Replaces or removes the table, in one step.
    pub(super) fn enforce(&mut self, guard: &Guard) -> Result<(), Error> {
        let script = if guard.is_empty() { String::new() } else { self.script(guard) };
        if self.installed.as_ref() != Some(&script) {
            if script.is_empty() { self.remove() } else { self.install(&script) }.map_err(Error::NoGuard)?;
            self.installed = Some(script);
        }
        self.uplinks = (!guard.is_empty()).then(|| guard.uplinks.clone());
        if let Some(prefix) = guard.ignored_routes.difference(&self.ignored_routes).next() {
            tracing::warn!(
                "the route to {prefix} lies within a keyed link's prefixes and may have come from a WAN, so no \
                 traffic may take it; if that network is yours, add a route to it with `proto static`"
            );
        }
        self.ignored_routes.clone_from(&guard.ignored_routes);
        Ok(())
    }

    /// Puts the table back if something has removed it, as `nft flush ruleset` does.
    pub(super) fn repair(&self) -> Result<(), Error> {
        let Some(script) = self.installed.as_ref().filter(|script| !script.is_empty()) else { return Ok(()) };
        if count_chains_with_rules(&self.name).map_err(Error::NoGuard)? < CHAINS {
            run_nft(script).map_err(Error::NoGuard)?;
            tracing::warn!("something removed the nftables table {}, so it has been put back", self.name);
        }
        Ok(())
    }

    fn install(&self, script: &str) -> io::Result<()> {
        let Some(file) = &self.file else { return run_nft(script) };
        let staged = file.with_extension("new");
        let stage = || {
            file.parent().map(fs::create_dir_all).transpose()?;
            fs::write(&staged, script)?;
            fs::File::open(&staged)?.sync_all()
        };
        stage().map_err(|cause| io::Error::other(format!("cannot write {}: {cause}", staged.display())))?;
        run_nft(script)?;
        fs::rename(&staged, file)
    }

    fn remove(&self) -> io::Result<()> {
        if count_chains_with_rules(&self.name).is_ok_and(|count| count > 0) {
            run_nft(&self.deletion())?;
        }
        self.file.iter().filter(|file| file.exists()).try_for_each(fs::remove_file)
    }

    /// The table is first made, since deleting one that is not there is an error.
    fn deletion(&self) -> String {
        format!("table inet {0}\ndelete table inet {0}\n", self.name)
    }

    fn script(&self, guard: &Guard) -> String {
        let (deletion, name, record) = (self.deletion(), &self.name, &guard.uplinks);
        let gateways: Vec<_> = guard.gateways.iter().map(|&address| IpNet::from(address)).collect();
        let sets = [
            address_sets("remote", &guard.remote.disjoint_prefixes()),
            address_sets("lans", &guard.lans.disjoint_prefixes()),
            address_sets("gateways", &gateways),
            set("uplinks", "type ifname;", &quoted(guard.uplinks.names())),
        ]
        .concat();
        let ours = ["lo", &self.tun].into_iter().chain(guard.interfaces.iter().map(String::as_str));
        let ours = list(&quoted(ours));
        let ports = list(&guard.ports.iter().map(u16::to_string).collect::<Vec<_>>());
        // Wherever a WAN's subnet lies, the router needs DHCP and neighbour discovery there, and may ping its gateway
        // and ask it for names.
        format!(
            "# Written by slimwire, format 1. It drops the traffic of keyed links that is not in those links.
{record}{deletion}table inet {name} {{
{sets}	chain input {{
		type filter hook input priority -10;
		udp dport {ports} accept
		udp sport 67 udp dport 68 accept
		icmpv6 type {{ nd-neighbor-solicit, nd-neighbor-advert }} accept
		ip saddr @gateways4 icmp type {{ echo-request, echo-reply }} accept
		ip6 saddr @gateways6 icmpv6 type {{ echo-request, echo-reply }} accept
		ip saddr @gateways4 udp sport 53 udp dport >= 1024 accept
		ip6 saddr @gateways6 udp sport 53 udp dport >= 1024 accept
		ip saddr @remote4 iifname != {ours} counter drop
		ip6 saddr @remote6 iifname != {ours} counter drop
	}}
	chain forward {{
		type filter hook forward priority -10;
		ip saddr @remote4 iifname != {ours} counter drop
		ip6 saddr @remote6 iifname != {ours} counter drop
		ip daddr @remote4 oifname != {ours} counter drop
		ip6 daddr @remote6 oifname != {ours} counter drop
		ip daddr @lans4 oifname @uplinks counter drop
		ip6 daddr @lans6 oifname @uplinks counter drop
	}}
	chain postrouting {{
		type filter hook postrouting priority -10;
		udp sport {ports} accept
		udp sport 68 udp dport 67 accept
		icmpv6 type {{ nd-neighbor-solicit, nd-neighbor-advert }} accept
		ip daddr @gateways4 icmp type {{ echo-request, echo-reply }} accept
		ip6 daddr @gateways6 icmpv6 type {{ echo-request, echo-reply }} accept
		ip daddr @gateways4 udp dport 53 accept
		ip6 daddr @gateways6 udp dport 53 accept
		ip daddr @remote4 oifname != {ours} counter drop
		ip6 daddr @remote6 oifname != {ours} counter drop
		ip daddr @lans4 oifname @uplinks counter drop
		ip6 daddr @lans6 oifname @uplinks counter drop
	}}
}}
"
        )
    }
}

fn list(items: &[String]) -> String {
    format!("{{ {} }}", items.join(", "))
}

fn set(name: &str, kind: &str, members: &[String]) -> String {
    let elements = if members.is_empty() { String::new() } else { format!(" elements = {};", list(members)) };
    format!("\tset {name} {{ {kind}{elements} }}\n")
}

/// A set for each IP version, which ends its name.
fn address_sets(name: &str, prefixes: &[IpNet]) -> String {
    let of_version = |version| {
        let members = prefixes.iter().filter(|it| it.addr().is_ipv4() == (version == 4));
        let members: Vec<_> = members.map(ToString::to_string).collect();
        set(&format!("{name}{version}"), &format!("type ipv{version}_addr; flags interval;"), &members)
    };
    [4, 6].map(of_version).concat()
}

/// Leaves out the interfaces into whose names nft would read more than a name.
fn quoted<'a>(interfaces: impl Iterator<Item = &'a str>) -> Vec<String> {
    interfaces.filter(|name| !name.contains(['"', '\\', '*'])).map(|name| format!("\"{name}\"")).collect()
}

fn run_nft(script: &str) -> io::Result<()> {
    let program = NFT_PATHS.into_iter().find(|path| fs::exists(path).unwrap_or(false)).unwrap_or("nft");
    let mut command = Command::new(program);
    command.args(["-f", "-"]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut child = command.spawn().map_err(|cause| io::Error::other(format!("cannot run nft: {cause}")))?;
    // nft reads all its input before it writes anything.
    let written = child.stdin.take().map_or(Ok(()), |mut input| input.write_all(script.as_bytes()));
    let output = child.wait_with_output()?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(format!("nft says {:?}", complaint.lines().next().unwrap_or_default())));
    }
    written
}
