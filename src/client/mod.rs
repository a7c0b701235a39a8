//! The commands that talk to a running daemon.

pub(crate) mod contexts;
mod links;
mod profiles;
pub(crate) mod status;
mod tables;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use serde_json::Value;
use slimwire_control::view::Traffic;
use slimwire_control::{Client, ClientError, Target};

pub(crate) use links::links;
pub(crate) use profiles::profiles;
pub(crate) use tables::Args as TableArgs;

use crate::run::USUAL_CONFIG;
use crate::units;

const TOKEN_VARIABLE: &str = "SLIMWIRE_TOKEN";
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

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
    fn client(&self) -> anyhow::Result<Client> {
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

/// How an answer is printed.
#[derive(clap::Args)]
struct Output {
    /// Print the API's JSON instead of a table.
    #[arg(long, global = true)]
    json: bool,
    /// Print it again at this interval, until Ctrl-C.
    #[arg(short, long, global = true, value_name = "INTERVAL", num_args = 0..=1, require_equals = true,
        default_missing_value = "1s", value_parser = humantime::parse_duration)]
    watch: Option<Duration>,
}

impl Output {
    /// Prints what `fetch` brings, once or at every interval.
    fn show<T: DeserializeOwned>(
        &self,
        fetch: impl Fn() -> Result<Value, ClientError>,
        mut render: impl FnMut(T) -> String,
    ) -> anyhow::Result<()> {
        let mut text = |body: Value| match (self.json, self.watch) {
            (true, None) => Ok(format!("{body:#}\n")),
            (true, Some(_)) => Ok(format!("{body}\n")),
            (false, _) => parse(body).map(&mut render),
        };
        let mut latest = text(fetch()?)?;
        let Some(interval) = self.watch else { return Ok(io::stdout().write_all(latest.as_bytes())?) };
        let (before, after) = match (self.json, io::stdout().is_terminal()) {
            (true, _) => ("", ""),
            (false, true) => (CLEAR_SCREEN, ""),
            (false, false) => ("", "\n"),
        };
        loop {
            write!(io::stdout(), "{before}{latest}{after}")?;
            std::thread::sleep(interval.max(Duration::from_millis(100)));
            // A watch outlasts a restart of the daemon.
            latest = match fetch() {
                Ok(body) => text(body)?,
                Err(cause) if self.json => format!("{}\n", serde_json::json!({ "error": cause.to_string() })),
                Err(cause) => format!("{cause}\n"),
            };
        }
    }

    /// Confirms a change.
    fn done(&self, body: &Value, words: &str) -> anyhow::Result<()> {
        match (self.json, body) {
            (false, _) => writeln!(io::stdout(), "{words}")?,
            (true, Value::Null) => {}
            (true, _) => writeln!(io::stdout(), "{body:#}")?,
        }
        Ok(())
    }
}

fn parse<T: DeserializeOwned>(body: Value) -> anyhow::Result<T> {
    serde_json::from_value(body)
        .context("the daemon's answer is of another release; use --json, or its own binary")
}

/// `slimwire reload`
pub(crate) fn reload(daemon: &Daemon) -> anyhow::Result<()> {
    daemon.client()?.send("POST", "reload", None)?;
    Ok(writeln!(io::stdout(), "reloaded")?)
}

fn saving(traffic: Traffic) -> String {
    traffic.saving.map_or_else(|| "-".to_owned(), |share| format!("{:.1}%", 100.0 * share))
}

fn traffic_table(tx: Traffic, rx: Traffic) -> String {
    let mut table = crate::table::Table::new(["", ">packets", ">plain", ">on the wire", ">saved"]);
    for (direction, it) in [("sent", tx), ("received", rx)] {
        let [plain, wire] = [it.plain_bytes, it.wire_bytes].map(units::bytes);
        table.row([direction.to_owned(), units::count(it.packets), plain, wire, saving(it)]);
    }
    table.to_string()
}

/// A table of named counts after a blank line, or nothing if there are none.
fn counts_table<'a>(
    heading: &'static str,
    counts: impl IntoIterator<Item = (&'a String, &'a u64)>,
) -> String {
    let mut counts = counts.into_iter().peekable();
    if counts.peek().is_none() {
        return String::new();
    }
    let mut table = crate::table::Table::new([heading, ">count"]);
    for (name, &count) in counts {
        table.row([name.clone(), units::count(count)]);
    }
    format!("\n{table}")
}

/// The two largest units of a time: `3m 20s`, `2days 4h`.
fn age(seconds: f64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds as u64)).to_string();
    whole.split(' ').take(2).collect::<Vec<_>>().join(" ")
}
