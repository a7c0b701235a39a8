//! `slimwire check`: whether a config is valid, and this host fit for it.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::ensure;
use slimwire_control::{Config, Control};

use crate::run::USUAL_CONFIG;
use crate::units::counted;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The config file.
    #[arg(env = "SLIMWIRE_CONFIG", default_value = USUAL_CONFIG)]
    file: PathBuf,
    /// Check only the file, as for a config that is meant for another host.
    #[arg(long)]
    no_host: bool,
}

pub(crate) fn check(args: &Args) -> anyhow::Result<()> {
    let config = Config::load(&args.file)?;
    let links = counted(config.link_count() as u64, "link");
    writeln!(io::stdout(), "{} is valid, with {links}", args.file.display())?;
    if args.no_host {
        return Ok(());
    }
    let findings = Control::check_host(&config);
    for finding in &findings {
        eprintln!("{}: {}", if finding.fatal { "error" } else { "warning" }, finding.message);
    }
    let fatal = findings.iter().filter(|finding| finding.fatal).count() as u64;
    ensure!(fatal == 0, "this host cannot run it: {}", counted(fatal, "problem"));
    Ok(writeln!(io::stdout(), "this host can run it")?)
}
