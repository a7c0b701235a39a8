//! The commands that talk to a running daemon.

pub(crate) mod capture;
mod cells;
pub(crate) mod contexts;
mod daemon;
mod links;
mod output;
mod profiles;
pub(crate) mod radio;
pub(crate) mod status;
mod tables;
pub(crate) mod usage;

use std::io::{self, Write};

pub(crate) use daemon::Daemon;
pub(crate) use links::links;
pub(crate) use profiles::profiles;
pub(crate) use tables::Args as TableArgs;

/// `slimwire reload`
pub(crate) fn reload(daemon: &Daemon) -> anyhow::Result<()> {
    daemon.client()?.send("POST", "reload", None)?;
    Ok(writeln!(io::stdout(), "reloaded")?)
}
