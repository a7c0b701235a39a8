//! The `slimwire` command.

use clap::Parser;

/// Makes a thin link carry more, by compressing packets in the routers at its ends.
#[derive(Parser)]
#[command(version, arg_required_else_help = true)]
struct Cli {}

fn main() {
    Cli::parse();
}
