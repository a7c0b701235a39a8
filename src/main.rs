//! The `slimwire` command: one module for each subcommand.

/// Replaces the standard macro in every command, since that one panics if standard error is closed or its disk full.
macro_rules! eprintln {
    ($($text:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), $($text)*);
    }};
}

mod analyze;
mod capture_input;
mod check;
mod client;
mod completions;
mod demo;
mod etcd;
mod generate;
mod init;
mod key;
mod output_file;
mod run;
mod table;
mod transcode;
mod trunk_flags;
mod udp;
mod units;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Makes a thin link carry more, by compressing packets in the routers at its ends.
#[derive(Parser)]
#[command(version, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a first config from this host's interfaces, and print the far end's.
    Init(init::Args),
    /// Print this host's public key, for the far end of a keyed trunk. The private key is made if need be.
    Key(key::Args),
    /// Run the appliance.
    Run(run::Args),
    /// Validate a config, and this host's fitness for it.
    Check(check::Args),
    /// Run two appliances and a radio gateway with traffic, and show the savings.
    Demo(demo::Args),
    /// Show the running daemon's savings, ports and workers.
    Status(client::status::Args),
    /// List or change the running daemon's links.
    Links(client::TableArgs),
    /// List or change the running daemon's profiles.
    Profiles(client::TableArgs),
    /// List or forget what the running daemon remembers of each flow.
    Contexts(client::contexts::Args),
    /// Capture a running link's packets as pcapng.
    Capture(client::capture::Args),
    /// Show a radio link's radios, repair its DODAG, or forget a node.
    Radio(client::radio::Args),
    /// Show each link's packets and bytes by month or day, for billing.
    Usage(client::usage::Args),
    /// Have the running daemon load its config file again.
    Reload(client::Daemon),
    /// Generate traffic, or be the sink that checks it.
    Gen(generate::Args),
    /// Forecast what a trunk would save on the traffic of a capture, and find its best settings.
    Analyze(analyze::Args),
    /// Move profiles and links between a config file and etcd.
    Etcd(etcd::Args),
    /// Compress the IP packets of a capture, as a link would.
    Compress(transcode::CompressArgs),
    /// Restore the IP packets of a compressed capture.
    Decompress(transcode::DecompressArgs),
    /// Print the script that completes these commands in a shell.
    Completions { shell: clap_complete::Shell },
    /// Write the man pages, for a package.
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Init(args) => init::init(&args),
            Self::Key(args) => key::print(&args),
            Self::Run(args) => run::run(&args),
            Self::Check(args) => check::check(&args),
            Self::Demo(args) => demo::run(&args),
            Self::Status(args) => client::status::status(&args),
            Self::Links(args) => client::links(&args),
            Self::Profiles(args) => client::profiles(&args),
            Self::Contexts(args) => client::contexts::contexts(&args),
            Self::Capture(args) => client::capture::capture(&args),
            Self::Radio(args) => client::radio::radio(&args),
            Self::Usage(args) => client::usage::usage(&args),
            Self::Reload(daemon) => client::reload(&daemon),
            Self::Etcd(args) => etcd::etcd(&args),
            Self::Gen(args) => generate::run(&args),
            Self::Analyze(args) => analyze::run(&args),
            Self::Compress(args) => transcode::compress(&args),
            Self::Decompress(args) => transcode::decompress(&args),
            Self::Completions { shell } => completions::print(shell, Cli::command()),
            Self::ManPages { folder } => completions::write_man_pages(&folder, Cli::command()),
        }
    }
}

fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Whether a command such as `head` has read all of our output that it wants.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
