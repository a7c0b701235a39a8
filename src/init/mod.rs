//! `slimwire init`: the configs of a first trunk, for this router and for the far one.

mod host;

use std::fs;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;
use serde_json::json;
use slimwire_control::Config;
use slimwire_links::trunk::protection::PublicKey;

use crate::run::USUAL_CONFIG;
use crate::udp;

/// The commented config that the package installs.
const TEMPLATE: &str = include_str!("../../deploy/slimwire.toml");
const TEMPLATE_HISTORY: &str = "# history = \"64kB\"";
const TEMPLATE_PORTS: &str = r#"["lan0", "wan0"]"#;
/// From here on the template only shows what a link looks like.
const TEMPLATE_LINK: &str = "# Each far end";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The address of the router at the far end.
    #[arg(long, value_name = "ADDRESS")]
    peer: IpAddr,
    /// The networks behind it, such as 192.0.2.128/25,2001:db8:2::/64
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', required = true, value_parser = network)]
    prefixes: Vec<IpNet>,
    /// What to call the link.
    #[arg(long, default_value = "far")]
    name: String,
    /// The interfaces to use [default: those that are Ethernet, up, and have an address]
    #[arg(long, value_name = "INTERFACE", value_delimiter = ',')]
    ports: Vec<String>,
    /// Our address on the trunk [default: the one that the kernel's routes choose]
    #[arg(long, value_name = "ADDRESS")]
    local: Option<IpAddr>,
    /// The networks behind this router [default: those of the ports that do not lead to the peer]
    #[arg(long, value_name = "PREFIX", value_delimiter = ',', value_parser = network)]
    own_prefixes: Vec<IpNet>,
    /// Encrypt the trunk. This makes our key, and prints the command to run at the far end.
    #[arg(long)]
    encrypt: bool,
    /// The far end's public key, once it is known. It implies --encrypt.
    #[arg(long, value_name = "KEY")]
    peer_key: Option<PublicKey>,
    /// The config file to write.
    #[arg(short, long, value_name = "FILE", env = "SLIMWIRE_CONFIG", default_value = USUAL_CONFIG)]
    config: PathBuf,
    /// Replace it, though it holds settings of your own.
    #[arg(long)]
    force: bool,
}

fn network(text: &str) -> Result<IpNet, String> {
    let prefix: IpNet = text.trim().parse().map_err(|_| "write it as 192.0.2.0/24 or 2001:db8::/48")?;
    match prefix.trunc() {
        network if network == prefix => Ok(prefix),
        network => Err(format!("it has host bits set; write {network}")),
    }
}

/// One end's settings.
struct End<'a> {
    ports: &'a [String],
    name: &'a str,
    peer: IpAddr,
    local: Option<IpAddr>,
    prefixes: &'a [IpNet],
    peer_key: Option<PublicKey>,
    /// Whether packets that would grow take the plain route. A link with a key never does that.
    bypass: bool,
}

pub(crate) fn init(args: &Args) -> Result<()> {
    let Args { peer, prefixes, name, local, config, .. } = args;
    let own = OwnSide::find(args)?;
    if args.encrypt || args.peer_key.is_some() {
        return exchange_keys(args, &own);
    }
    let bypass =
        prefixes.iter().all(|prefix| udp::source_for(prefix.hosts().next().unwrap_or(prefix.addr())).is_ok());
    let near = End { ports: &own.ports, name, peer: *peer, local: *local, peer_key: None, prefixes, bypass };
    let far = End { name: "far", peer: own.address, local: Some(*peer), prefixes: &own.prefixes, ..near };
    let (near_text, far_text) = (near.config()?, far.config()?);
    save(config, &near_text, args.force)?;

    eprintln!("Wrote {}, with the ports {}.", config.display(), own.ports.join(", "));
    eprintln!("The far end's config follows. Correct its ports or, to have them found, run this there:\n");
    eprintln!(
        "    slimwire init --peer {} --local {peer} --prefixes {}\n",
        own.address,
        commas(&own.prefixes)
    );
    let bare = far_text.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n");
    Ok(writeln!(io::stdout(), "{bare}")?)
}

/// One step in setting up an encrypted trunk. No config is written until the far end's key is known.
fn exchange_keys(args: &Args, own: &OwnSide) -> Result<()> {
    let Args { peer, prefixes, name, local, config, peer_key, .. } = args;
    let our_key = crate::key::public_key(config)?;
    if peer_key.is_some() {
        ensure!(
            *peer_key != Some(our_key),
            "--peer-key is this host's own key; run this command at the far end"
        );
        let near = End {
            ports: &own.ports,
            name,
            peer: *peer,
            local: *local,
            peer_key: *peer_key,
            prefixes,
            bypass: false,
        };
        save(config, &near.config()?, args.force)?;
        eprintln!("Wrote {}, with the ports {}.", config.display(), own.ports.join(", "));
        eprintln!("Unless the far end has its config already, run this there:\n");
    } else {
        eprintln!("This host's public key is {our_key}.");
        eprintln!("Run this at the far end. It will print the command that completes this end:\n");
    }
    let (address, ours) = (own.address, commas(&own.prefixes));
    let command =
        format!("slimwire init --peer {address} --local {peer} --prefixes {ours} --peer-key {our_key}");
    Ok(writeln!(io::stdout(), "{command}")?)
}

/// This router: what the flags say of it, and else what its interfaces do.
struct OwnSide {
    ports: Vec<String>,
    address: IpAddr,
    prefixes: Vec<IpNet>,
}

impl OwnSide {
    fn find(args: &Args) -> Result<Self> {
        let peer = args.peer;
        let interfaces = host::interfaces().context("cannot list the interfaces")?;
        let owned = || interfaces.values().flat_map(|interface| &interface.addresses);
        ensure!(owned().all(|own| own.addr() != peer), "{peer} is this host; give the far router as --peer");
        if let Some(own) = owned().map(IpNet::trunc).find(|own| args.prefixes.contains(own)) {
            anyhow::bail!("{own} is a network of this host; give those behind the far router as --prefixes");
        }
        let no_route = |cause| anyhow!("cannot reach {peer}: {cause}; add a route to it, or give --local");
        let address = args.local.map_or_else(|| udp::source_for(peer).map_err(no_route), Ok)?;

        let mut ports = args.ports.clone();
        if ports.is_empty() {
            let usable = interfaces.iter().filter(|(_, it)| it.is_ethernet && !it.addresses.is_empty());
            ports.extend(usable.map(|(name, _)| name.clone()));
        }
        ensure!(!ports.is_empty(), "no Ethernet interface is up and has an address; give --ports");

        let mut prefixes = args.own_prefixes.clone();
        if prefixes.is_empty() {
            let wan_address = udp::source_for(peer).unwrap_or(address);
            let on_ports = ports.iter().filter_map(|port| interfaces.get(port)).map(|it| &it.addresses);
            let on_lans = on_ports.filter(|own| !own.iter().any(|own| own.contains(&wan_address)));
            prefixes = IpNet::aggregate(&on_lans.flatten().copied().collect());
        }
        ensure!(
            !prefixes.is_empty(),
            "every port with an address leads to the peer; give the networks behind this router as --own-prefixes"
        );
        Ok(Self { ports, address, prefixes })
    }
}

impl End<'_> {
    fn config(&self) -> Result<String> {
        let Self { ports, name, peer, local, peer_key, prefixes, bypass } = self;
        let head =
            TEMPLATE.split(TEMPLATE_LINK).next().unwrap_or(TEMPLATE).replace(TEMPLATE_PORTS, &list(ports));
        // Without a key the frames can be read anyway, so their lengths give nothing more away.
        let head =
            if peer_key.is_none() { head.replace(TEMPLATE_HISTORY, &TEMPLATE_HISTORY[2..]) } else { head };
        let is_bare_key = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        let name = if is_bare_key && !name.is_empty() { name.to_string() } else { json!(name).to_string() };
        let local = local.map(|local| format!("local = \"{local}\"\n")).unwrap_or_default();
        let prefixes = list(prefixes);
        let key = peer_key.map(|key| format!("public_key = \"{key}\"\n")).unwrap_or_default();
        let bypass = if *bypass { "bypass = true\n" } else { "" };
        let text = format!(
            "{head}[links.{name}]\ntype = \"trunk\"\npeer = \"{peer}\"\n{key}{local}prefixes = {prefixes}\n{bypass}"
        );
        Config::parse(&text).context("these flags make no valid config")?;
        Ok(text)
    }
}

/// A TOML list of text. JSON's escapes are TOML's too.
fn list(items: &[impl ToString]) -> String {
    let quoted: Vec<_> = items.iter().map(|item| json!(item.to_string()).to_string()).collect();
    format!("[{}]", quoted.join(", "))
}

fn commas(prefixes: &[IpNet]) -> String {
    prefixes.iter().map(IpNet::to_string).collect::<Vec<_>>().join(",")
}

fn save(file: &Path, text: &str, force: bool) -> Result<()> {
    let is_edited = fs::metadata(file).is_ok_and(|it| it.len() > 0)
        && fs::read(file).is_ok_and(|present| present != TEMPLATE.as_bytes());
    ensure!(
        force || !is_edited,
        "{} holds settings already; add a link with `slimwire links add`, or replace it with --force",
        file.display()
    );
    // In place, so that the file stays the daemon's.
    let written = file.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(file, text));
    written.map_err(|cause| {
        anyhow!("cannot write {}: {cause}; run as root, or give another --config", file.display())
    })
}
