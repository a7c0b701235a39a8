//! Prints the daemon's answers: as a table or JSON, once or repeatedly.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::Context;
use serde::de::DeserializeOwned;
use serde_json::Value;
use slimwire_control::ClientError;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// How an answer is printed.
#[derive(clap::Args)]
pub(super) struct Output {
    /// Print the API's JSON instead of a table.
    #[arg(long, global = true)]
    json: bool,
    /// Print it again at this interval, until Ctrl-C.
    #[arg(short, long, global = true, value_name = "INTERVAL", num_args = 0..=1, require_equals = true,
        default_missing_value = "1s", value_parser = humantime::parse_duration)]
    watch: Option<Duration>,
}

impl Output {
    /// Prints what `fetch` returns, once or at every interval.
    pub(super) fn show<T: DeserializeOwned>(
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
            // A watch survives a restart of the daemon.
            latest = match fetch() {
                Ok(body) => text(body)?,
                Err(cause) if self.json => format!("{}\n", serde_json::json!({ "error": cause.to_string() })),
                Err(cause) => format!("{cause}\n"),
            };
        }
    }

    /// Confirms a change.
    pub(super) fn done(&self, body: &Value, words: &str) -> anyhow::Result<()> {
        match (self.json, body) {
            (false, _) => writeln!(io::stdout(), "{words}")?,
            (true, Value::Null) => {}
            (true, _) => writeln!(io::stdout(), "{body:#}")?,
        }
        Ok(())
    }
}

pub(super) fn parse<T: DeserializeOwned>(body: Value) -> anyhow::Result<T> {
    serde_json::from_value(body)
        .context("the daemon's answer is from another release; use --json, or its own binary")
}
