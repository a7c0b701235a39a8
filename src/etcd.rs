//! `slimwire etcd`: moves profiles and links between a config file and etcd.

use std::io::{self, Write};
use std::path::PathBuf;

use crate::run::USUAL_CONFIG;
use crate::units::counted;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    verb: Verb,
    /// A config whose [etcd] table says where etcd is.
    #[arg(short, long, global = true, value_name = "FILE", env = "SLIMWIRE_CONFIG", default_value = USUAL_CONFIG)]
    config: PathBuf,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Write the profiles and links of a config file to etcd, over any of the same names.
    Import {
        /// The config file to take them from. By default, the one of --config.
        file: Option<PathBuf>,
        /// Delete all other profiles and links, of every group.
        #[arg(long)]
        replace: bool,
    },
    /// Print the config with etcd's profiles and links in place of its [etcd] table.
    Export {
        /// Take them from this hub's last good copy, for when etcd is lost.
        #[arg(long)]
        copy: bool,
    },
}

pub(crate) fn etcd(Args { verb, config }: &Args) -> anyhow::Result<()> {
    let text = match verb {
        Verb::Import { file, replace } => {
            let changed =
                slimwire_control::import_to_etcd(config, file.as_ref().unwrap_or(config), *replace)?;
            format!("changed {} in etcd\n", counted(changed as u64, "table"))
        }
        Verb::Export { copy } => slimwire_control::export_from_etcd(config, *copy)?,
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
