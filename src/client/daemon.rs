//! The flags that give the daemon's address and credentials.

use std::path::PathBuf;

use anyhow::anyhow;
use slimwire_control::{Client, Target};

use crate::run::USUAL_CONFIG;

const TOKEN_VARIABLE: &str = "SLIMWIRE_TOKEN";

/// Where the daemon is.
#[derive(clap::Args)]
#[command(next_help_heading = "Finding the daemon")]
pub(crate) struct Daemon {
    /// The daemon's config, for its address and token [default: /etc/slimwire/slimwire.toml]
    #[arg(short, long, global = true, value_name = "FILE", env = "SLIMWIRE_CONFIG")]
    config: Option<PathBuf>,
    /// Its address, such as https://hub.example:9141
    #[arg(long, global = true, env = "SLIMWIRE_URL")]
    url: Option<String>,
    /// A file with its token. SLIMWIRE_TOKEN may hold the token itself.
    #[arg(long, global = true, value_name = "FILE", env = "SLIMWIRE_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// Its certificate, or the authority that signed it.
    #[arg(long, global = true, value_name = "FILE", env = "SLIMWIRE_CA_FILE")]
    ca_file: Option<PathBuf>,
}

impl Daemon {
    pub(super) fn client(&self) -> anyhow::Result<Client> {
        let usual = || Some(PathBuf::from(USUAL_CONFIG)).filter(|file| self.url.is_none() && file.exists());
        let token =
            std::env::var(TOKEN_VARIABLE).ok().filter(|text| !text.is_empty()).map(|text| text.parse());
        Ok(Client::new(Target {
            config: self.config.clone().or_else(usual),
            url: self.url.clone(),
            token: token.transpose().map_err(|cause| anyhow!("cannot use {TOKEN_VARIABLE}: {cause}"))?,
            token_file: self.token_file.clone(),
            ca_file: self.ca_file.clone(),
        })?)
    }
}
