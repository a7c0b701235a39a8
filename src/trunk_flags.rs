//! The flags with which `analyze` and `compress` set up a trunk.

use anyhow::{Context, Result};
use slimwire_control::{Setting, TrunkSettings};

use crate::units;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct TrunkFlags {
    /// Any key of a trunk's or a profile's table in the config, such as hold=10ms or ipcomp=false; repeats.
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<Setting>,
    /// The longest that a packet waits for others to share its bundle; short for --set hold=TIME [default: 2ms].
    #[arg(long, value_name = "TIME", value_parser = parse_hold)]
    hold: Option<Setting>,
}

impl TrunkFlags {
    pub(crate) fn settings(&self) -> Result<TrunkSettings> {
        TrunkSettings::new(self.hold.iter().chain(&self.settings).cloned()).context("--set")
    }
}

fn parse_hold(text: &str) -> Result<Setting, String> {
    let value = match text {
        "auto" => text.to_owned(),
        _ => format!("{}us", units::parse_hold(text)?.as_micros()),
    };
    Ok(Setting { key: "hold".to_owned(), value: value.into() })
}
