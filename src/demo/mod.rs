//! `demo`: two appliances with a trunk between them, a radio gateway, and traffic that is checked on arrival.

mod in_memory;
mod in_namespaces;
mod namespace;
mod plan;
mod play;
mod savings;
mod site;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::plan::{BRANCH, HUB};
use self::play::Play;
use self::site::Site;
use crate::units::{self, counted};

const DURATIONS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(365 * 24 * 3600);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long to send traffic.
    #[arg(long, default_value = "10s", value_parser = |text: &str| units::parse_duration(text, DURATIONS))]
    duration: Duration,
    /// Run until Ctrl-C, to leave time for the status page.
    #[arg(long, conflicts_with = "duration")]
    forever: bool,
    /// How many calls are in progress.
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=2000))]
    calls: u16,
    /// Where to serve the status page and the API [default: a free port on loopback].
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:0", hide_default_value = true)]
    listen: SocketAddr,
    /// Use memory ports even as root.
    #[arg(long)]
    memory: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let (mode, [branch, hub]) = build(args.memory)?;
    let shown = branch.control(&plan::branch_config(args.listen))?;
    let _hub = hub.control(&plan::hub_config())?;

    let mut screen = io::stdout();
    writeln!(screen, "Two appliances, {} and {}, on {mode}.", BRANCH.name, HUB.name)?;
    writeln!(screen, "Status page: {}", shown.url())?;
    writeln!(screen, "API token:   {}", shown.token().reveal())?;
    let duration = (!args.forever).then_some(args.duration);
    let outcome = Play::new([branch, hub], args.calls.into(), &interrupted).run(duration)?;

    write!(screen, "\n{}\n", savings::table(shown.dataplane(), args.calls.into(), outcome.radio))?;
    let play::Outcome { sent, lost, wrong, repeated, .. } = outcome;
    ensure!(
        lost + wrong + repeated == 0,
        "of {}, {lost} were lost, {wrong} wrong and {repeated} repeated",
        counted(sent, "packet")
    );
    Ok(writeln!(
        screen,
        "All {} arrived exactly as they were sent, but for the TTL.",
        counted(sent, "packet")
    )?)
}

/// The two sites, and what they run on.
fn build(wants_memory: bool) -> Result<(&'static str, [Site; 2])> {
    if wants_memory {
        return Ok(("memory ports", in_memory::build()?));
    }
    if !nix::unistd::geteuid().is_root() {
        return Ok(("memory ports (as root, it uses the kernel's network)", in_memory::build()?));
    }
    match in_namespaces::build() {
        Ok(sites) => Ok(("network namespaces and AF_XDP", sites)),
        Err(error) => {
            eprintln!("warning: cannot use network namespaces and AF_XDP: {error:#}");
            build(true)
        }
    }
}
