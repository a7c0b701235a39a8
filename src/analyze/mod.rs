//! `analyze`: what a trunk, and each codec alone, would save on the traffic of a capture.
//!
//! The start of the capture is kept as a sample, on which the real link code tries other settings. The whole capture
//! then streams through the codecs, a trunk with the given settings, and one with the best. Their measurements make
//! a [`Report`], which is printed as JSON, or laid out once for both the terminal and HTML.

mod batch;
mod capacity;
mod codecs;
mod direction;
mod flows;
mod html;
mod intake;
mod kind;
mod layout;
mod measure;
mod notes;
mod report;
mod search;
mod shaping;
mod simulation;
mod terminal;
mod verdict;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use slimwire_control::Rate;

use crate::capture_input::CaptureInput;
use crate::output_file::OutputFile;
use crate::trunk_flags::TrunkFlags;
use crate::units::{self, counted};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The traffic: pcap or pcapng, gzipped or not; `-` for standard input.
    capture: PathBuf,
    /// Say what fits on a link of this rate, such as 2Mbit.
    #[arg(long)]
    rate: Option<Rate>,
    /// The link's round-trip time, which delays feedback and decides what hold=auto does.
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = parse_round_trip)]
    rtt: Duration,
    #[command(flatten)]
    trunk: TrunkFlags,
    /// Forecast for a trunk with a key, which deflates only with --set ipcomp=true.
    #[arg(long)]
    encrypted: bool,
    /// Addresses on this side of the link; repeats [default: guessed from the first packet].
    #[arg(long, value_name = "PREFIX")]
    local: Vec<IpNet>,
    /// How many flows to list.
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(..=1000))]
    top: u16,
    /// Print JSON in place of tables.
    #[arg(long)]
    json: bool,
    /// Also write the report as one self-contained page.
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

fn parse_round_trip(text: &str) -> Result<Duration, String> {
    units::parse_duration(text, Duration::ZERO..=Duration::from_secs(2))
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let settings = args.trunk.settings()?;
    let settings = if args.encrypted { settings.encrypted().context("--encrypted")? } else { settings };
    let input = CaptureInput::open(&args.capture)?;
    input.require_ip_link()?;
    let page = args.html.as_ref().map(|path| OutputFile::create(path, &input.metadata)).transpose()?;
    let report = measure::report(input, &settings, args)?;
    let layout = layout::of(&report);

    let page_is_stdout = page.as_ref().is_some_and(OutputFile::is_stdout);
    if let Some(page) = page {
        let written = page.handle()?.write_all(html::Page(&layout).to_string().as_bytes());
        written.with_context(|| format!("cannot write {}", page.name()))?;
        page.keep()?;
    }
    match (page_is_stdout, args.json) {
        (true, _) => {}
        (false, true) => writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?,
        (false, false) => write!(io::stdout(), "{}", terminal::Screen(&layout))?,
    }
    let faults = report.not_restored();
    ensure!(faults == 0, "{} did not come back as sent; please report this fault", counted(faults, "packet"));
    Ok(())
}
