//! `slimwire key`: this host's public key, for the far ends of its keyed trunks.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use slimwire_links::trunk::protection::PublicKey;

use crate::run::USUAL_CONFIG;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The config file. The private key is the file `key` beside it, unless [identity] names another.
    #[arg(short, long, value_name = "FILE", env = "SLIMWIRE_CONFIG", default_value = USUAL_CONFIG)]
    config: PathBuf,
}

pub(crate) fn print(args: &Args) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", public_key(&args.config)?)?)
}

pub(crate) fn public_key(config: &Path) -> Result<PublicKey> {
    Ok(slimwire_control::public_key(config, |warning| eprintln!("warning: {warning}"))?)
}
