//! The flags of `gen`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::dialogue;
use super::load::Load;
use super::source::Pace;

const DEFAULT_PORT: u16 = 9142;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("role").required(true).args(["to", "listen"]))]
pub(crate) struct Args {
    /// Send to the sink at this address [default port: 9142].
    #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = parse_target)]
    pub(super) to: Option<SocketAddr>,
    /// Be the sink, at this address.
    #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = parse_address)]
    pub(super) listen: Option<SocketAddr>,
    /// Use AF_XDP on this interface, in place of ordinary sockets. Needs root.
    #[arg(long, value_name = "NAME")]
    pub(super) interface: Option<String>,
    /// The core for AF_XDP's thread [default: the last].
    #[arg(long, requires = "interface")]
    pub(super) core: Option<usize>,
    /// Print JSON in place of a table.
    #[arg(long)]
    pub(super) json: bool,
    /// As the sink, exit when the first sender has finished.
    #[arg(long, conflicts_with = "to")]
    pub(super) once: bool,
    #[command(flatten)]
    pub(super) run: RunArgs,
    #[command(flatten)]
    pub(super) load: Load,
}

#[derive(clap::Args)]
#[group(conflicts_with = "listen")]
#[command(next_help_heading = "How to send")]
pub(super) struct RunArgs {
    /// Such as 2Mbit (of IP packets), 50kpps or max [default: the traffic's own pace].
    #[arg(long)]
    pub(super) rate: Option<Pace>,
    /// For how long; with --find-rate, each trial.
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    pub(super) duration: Duration,
    /// How long late packets have to arrive.
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    pub(super) wait: Duration,
    /// Search for the highest rate without loss, up to --rate (RFC 2544).
    #[arg(long)]
    pub(super) find_rate: bool,
    /// Send though no sink listens. Nothing is then checked.
    #[arg(long, conflicts_with = "find_rate")]
    pub(super) no_sink: bool,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let with_default_port = |address: IpAddr| SocketAddr::new(address, DEFAULT_PORT);
    let address = text.parse().or_else(|_| text.parse().map(with_default_port));
    address
        .map_err(|_| "write it as 192.0.2.1, 192.0.2.1:9142 or [2001:db8::1]:9142; names are not looked up")
}

fn parse_target(text: &str) -> Result<SocketAddr, &'static str> {
    let mut target = parse_address(text)?;
    let address = target.ip().to_canonical();
    target.set_ip(address);
    let is_one_host =
        !(address.is_unspecified() || address.is_multicast() || address == IpAddr::from([0xff; 4]));
    if is_one_host { Ok(target) } else { Err("name one host, by a unicast address") }
}

fn parse_duration(text: &str) -> Result<Duration, String> {
    crate::units::parse_duration(text, Duration::from_millis(1)..=dialogue::LONGEST_RUN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_one_host() {
        assert_eq!(parse_target("[fe80::1%2]:9").unwrap().to_string(), "[fe80::1%2]:9");
        assert_eq!(parse_target("2001:db8::1"), Ok("[2001:db8::1]:9142".parse().unwrap()));
        for text in ["0.0.0.0", "224.0.0.1:5000", "255.255.255.255", "ff02::1", "::ffff:224.0.0.1", "example"]
        {
            assert!(parse_target(text).is_err(), "{text}");
        }
    }
}
