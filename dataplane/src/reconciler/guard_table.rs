//! The nftables table that makes keyed links fail closed. Unlike all else that we give the kernel, it outlives the process.
//!
//! A copy in the state folder lets `slimwire-guard.service` load it at boot, before any interface is up.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{fs, iter};

use crate::host::firewall::{GUARD_TABLE, count_chains_with_rules};
use crate::routing::guard::Guard;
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
        Self { name, tun: settings.tun.clone(), file, installed: None }
    }

    /// Replaces or removes the table, in one step.
    pub(super) fn enforce(&mut self, guard: &Guard) -> Result<(), Error> {
        let script = if guard.is_empty() { String::new() } else { self.script(guard) };
        if self.installed.as_ref() != Some(&script) {
            if script.is_empty() { self.remove() } else { self.install(&script) }.map_err(Error::NoGuard)?;
            self.installed = Some(script);
        }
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
        let list = |items: Vec<String>| format!("{{ {} }}", items.join(", "));
        let prefixes = guard.disjoint_prefixes();
        let set = |name, kind, is_ipv4| {
            let members = prefixes.iter().filter(|it| it.addr().is_ipv4() == is_ipv4);
            let members: Vec<_> = members.map(ToString::to_string).collect();
            let elements =
                if members.is_empty() { String::new() } else { format!(" elements = {};", list(members)) };
            format!("set {name} {{ type {kind}; flags interval;{elements} }}")
        };
        // nft would read more than a name into these characters. To leave such an interface out only blocks more.
        let ours = ["lo", &self.tun].into_iter().chain(guard.interfaces.iter().map(String::as_str));
        let ours = list(
            ours.filter(|name| !name.contains(['"', '\\', '*'])).map(|name| format!("\"{name}\"")).collect(),
        );
        let ports = list(guard.ports.iter().map(u16::to_string).collect());
        let (deletion, name) = (self.deletion(), &self.name);
        let (ipv4, ipv6) = (set("ipv4", "ipv4_addr", true), set("ipv6", "ipv6_addr", false));
        format!(
            "# Written by slimwire, format 1. It drops the traffic of keyed links that is not in those links.
{deletion}table inet {name} {{
	{ipv4}
	{ipv6}
	chain input {{
		type filter hook input priority -10;
		udp dport {ports} accept
		ip saddr @ipv4 iifname != {ours} counter drop
		ip6 saddr @ipv6 iifname != {ours} counter drop
	}}
	chain forward {{
		type filter hook forward priority -10;
		ip saddr @ipv4 iifname != {ours} counter drop
		ip6 saddr @ipv6 iifname != {ours} counter drop
		ip daddr @ipv4 oifname != {ours} counter drop
		ip6 daddr @ipv6 oifname != {ours} counter drop
	}}
	chain postrouting {{
		type filter hook postrouting priority -10;
		udp sport {ports} accept
		ip daddr @ipv4 oifname != {ours} counter drop
		ip6 daddr @ipv6 oifname != {ours} counter drop
	}}
}}
"
        )
    }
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
