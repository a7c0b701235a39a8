//! `gen`: a traffic generator, and the sink that checks what it sends.

mod dialogue;
mod judge;
mod load;
mod outcome;
mod search;
mod sender;
mod sink;
mod socket;
mod source;
mod stamp;
mod xdp;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, ensure};

use self::load::Load;
use self::sender::Sender;
use self::source::Pace;

const DEFAULT_PORT: u16 = 9142;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("role").required(true).args(["to", "listen"]))]
pub(crate) struct Args {
    /// Send to the sink at this address [default port: 9142].
    #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = parse_target)]
    to: Option<SocketAddr>,
    /// Be the sink, at this address.
    #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// Use AF_XDP on this interface, in place of ordinary sockets. Needs root.
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// The core for AF_XDP's thread [default: the last].
    #[arg(long, requires = "interface")]
    core: Option<usize>,
    /// Print JSON in place of a table.
    #[arg(long)]
    json: bool,
    /// As the sink, exit when the first sender has finished.
    #[arg(long, conflicts_with = "to")]
    once: bool,
    #[command(flatten)]
    run: RunArgs,
    #[command(flatten)]
    load: Load,
}

#[derive(clap::Args)]
#[group(conflicts_with = "listen")]
#[command(next_help_heading = "How to send")]
struct RunArgs {
    /// Such as 2Mbit (of IP packets), 50kpps or max [default: the traffic's own pace].
    #[arg(long)]
    rate: Option<Pace>,
    /// For how long; with --find-rate, each trial.
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// How long late packets have to arrive.
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    wait: Duration,
    /// Search for the highest rate without loss, up to --rate (RFC 2544).
    #[arg(long)]
    find_rate: bool,
    /// Send though no sink listens. Nothing is then checked.
    #[arg(long, conflicts_with = "find_rate")]
    no_sink: bool,
}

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

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let with_default_port = |address: IpAddr| SocketAddr::new(address, DEFAULT_PORT);
    let address = text.parse().or_else(|_| text.parse().map(with_default_port));
    address
        .map_err(|_| "write it as 192.0.2.1, 192.0.2.1:9142 or [2001:db8::1]:9142; names are not looked up")
}

fn parse_target(text: &str) -> Result<SocketAddr, &'static str> {
    let target = parse_address(text)?;
    let address = target.ip().to_canonical();
    let is_one_host =
        !(address.is_unspecified() || address.is_multicast() || address == IpAddr::from([0xff; 4]));
    if is_one_host {
        Ok(SocketAddr::new(address, target.port()))
    } else {
        Err("name one host, by a unicast address")
    }
}

fn parse_duration(text: &str) -> Result<Duration, String> {
    crate::units::parse_duration(text, Duration::from_millis(1)..=dialogue::LONGEST_RUN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_one_host() {
        assert_eq!(parse_target("2001:db8::1"), Ok("[2001:db8::1]:9142".parse().unwrap()));
        for text in ["0.0.0.0", "224.0.0.1:5000", "255.255.255.255", "ff02::1", "::ffff:224.0.0.1", "example"]
        {
            assert!(parse_target(text).is_err(), "{text}");
        }
    }
}
