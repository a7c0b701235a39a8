//! `gen`: a traffic generator, and the sink that checks what it sends.

mod args;
mod current;
mod dialogue;
mod judge;
mod load;
mod outcome;
mod parts;
mod search;
mod sender;
mod sink;
mod socket;
mod source;
mod stamp;
mod xdp;

use anyhow::{Result, ensure};

pub(crate) use self::args::Args;
use self::sender::Sender;
use self::source::Pace;

pub(crate) fn run(args: &Args) -> Result<()> {
    let Some(target) = args.to else { return sink::serve(args) };
    let mut sender = Sender::connect(args, target)?;
    if args.run.find_rate {
        let search = search::find_rate(args.run.rate, |pace| sender.trial(pace))?;
        outcome::print(&search, args.json)?;
        ensure!(search.highest.is_some(), "every trial lost packets; check the path at a low --rate");
        return Ok(());
    }
    let outcome = sender.trial(args.run.rate.unwrap_or(Pace::Natural))?;
    outcome::print(&outcome, args.json)
}
