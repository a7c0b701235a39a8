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
mod vj;
mod zlib;

use anyhow::{Result, bail};
use clap::Parser;
use harness::Bench;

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
    ("path-scale", path::many_trunks),
    ("workers", path::workers),
    ("live", live::beside_peers),
    ("kernel-path", live::kernel_path),
    ("captures", captures::speed),
    // Each suite checks its output, and fails rather than time something wrong.
];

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
    for (name, suite) in SUITES {
        if arguments.suites.is_empty() || arguments.suites.iter().any(|chosen| chosen == name) {
            println!("\n{name}");
            suite(&mut bench)?;
        }
    }
    Ok(())
}
