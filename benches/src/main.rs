//! Measures slimwire beside its peers, and prints each figure beside its target.

mod captures;
#[cfg(feature = "control")]
mod control;
mod harness;
mod heap;
mod history;
mod ipcomp;
mod live;
mod lowpan;
mod namespace;
mod path;
mod rohc;
mod summary;
mod vj;
mod zlib;

use std::process::Command;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use harness::Bench;
use summary::Summary;

type Suite = fn(&mut Bench) -> Result<()>;

const SUITES: &[(&str, Suite)] = &[
    ("rohc", rohc::speed),
    ("rohc-scale", rohc::scale),
    ("rohc-loss", rohc::loss),
    ("rohc-tcp", rohc::tcp::speed),
    ("vj", vj::speed),
    ("ipcomp", ipcomp::speed),
    ("history", history::speed),
    ("lowpan", lowpan::speed),
    #[cfg(feature = "control")]
    ("control", control::hub),
    #[cfg(feature = "control")]
    ("contexts", control::listing),
    ("path", path::whole_path),
    ("path-keyed", path::with_a_key),
    ("path-history", path::with_a_history),
    ("path-scale", path::many_trunks),
    ("workers", path::workers),
    ("live", live::beside_peers),
    ("kernel-path", live::kernel_path),
    ("captures", captures::speed),
    // Each suite checks its output, and fails rather than time something wrong.
];

/// A run of all suites also counts the instructions of these.
const COUNTED_SUITES: [&str; 2] = ["path", "path-keyed"];

/// Measures slimwire beside its peers. A peer whose path is not given is left out.
#[derive(Parser)]
struct Arguments {
    /// The suites to run [default: all]
    suites: Vec<String>,
    /// Count instructions under valgrind, in place of timing
    #[arg(long)]
    instructions: bool,
    /// Be the hub that the `control` suite measures
    #[cfg(feature = "control")]
    #[arg(long, hide = true, value_name = "CONFIG")]
    serve: Option<std::path::PathBuf>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    #[cfg(feature = "control")]
    if let Some(config) = &arguments.serve {
        return control::serve(config);
    }
    let names: Vec<&str> = SUITES.iter().map(|&(name, _)| name).collect();
    if let Some(unknown) = arguments.suites.iter().find(|name| !names.contains(&name.as_str())) {
        bail!("there is no suite `{unknown}`: choose from {}", names.join(", "));
    }
    let mut bench = Bench::new();
    if arguments.instructions && !bench.counts_instructions() {
        return harness::rerun_under_callgrind();
    }
    if cfg!(debug_assertions) {
        println!("This is not a release build, so its figures mean little.");
    }
    if arguments.suites.is_empty() && !arguments.instructions {
        return run_all(bench);
    }
    for (name, suite) in SUITES {
        if arguments.suites.is_empty() || arguments.suites.iter().any(|chosen| chosen == name) {
            println!("\n{name}");
            suite(&mut bench)?;
        }
    }
    Ok(())
}

/// Goes on past a suite that fails, and ends with the table of all targets.
fn run_all(mut bench: Bench) -> Result<()> {
    let (rows, mut failed) = (tempfile::NamedTempFile::new()?, Vec::new());
    bench.summary = Summary::in_file(rows.path());
    let mut counting = Command::new(std::env::current_exe()?);
    if !counting
        .args(COUNTED_SUITES)
        .arg("--instructions")
        .env(summary::VARIABLE, rows.path())
        .status()?
        .success()
    {
        failed.push("counting instructions");
    }
    for (name, suite) in SUITES {
        println!("\n{name}");
        if let Err(error) = suite(&mut bench) {
            println!("  FAILED: {error:#}");
            failed.push(name);
        }
    }
    bench.summary.print()?;
    ensure!(failed.is_empty(), "these failed: {}", failed.join(", "));
    Ok(())
}
