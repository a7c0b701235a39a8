//! `slimwire capture`

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, bail};
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{Block, PcapNgReader, PcapNgWriter};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use slimwire_control::Client;

use super::cells::one_line;
use super::daemon::Daemon;
use crate::units::counted;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The link to capture, in both directions.
    link: String,
    /// The pcapng file to write, or - for standard output.
    #[arg(short, long, value_name = "FILE")]
    write: PathBuf,
    /// The packets before compression and after decompression, or those that cross the WAN.
    #[arg(long, value_parser = ["plain", "wire"], default_value = "plain")]
    side: String,
    /// Stop after this many packets.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after this time, such as 30s.
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Keep only this many bytes of each packet.
    #[arg(short, long, alias = "snaplen", value_name = "BYTES")]
    snap_length: Option<u32>,
    /// Only packets from or to this address or prefix.
    #[arg(long)]
    address: Option<String>,
    /// Only packets from or to this TCP or UDP port.
    #[arg(long)]
    port: Option<u16>,
    #[command(flatten)]
    daemon: Daemon,
}

#[derive(Default)]
struct Summary {
    packets: u64,
    missed: u64,
}

impl Summary {
    fn print(&self) {
        let missed =
            format!("; missed {}, since they were not read fast enough", counted(self.missed, "packet"));
        eprintln!(
            "captured {}{}",
            counted(self.packets, "packet"),
            if self.missed > 0 { &missed } else { "" }
        );
    }
}

pub(crate) fn capture(args: &Args) -> anyhow::Result<()> {
    let to_stdout = args.write == Path::new("-");
    if to_stdout && io::stdout().is_terminal() {
        bail!("pcapng is not text; pipe it into a program, or give -w a file");
    }
    let query = Client::query([
        ("side", Some(args.side.clone())),
        ("count", args.count.map(|it| it.to_string())),
        ("duration", args.duration.map(|it| format!("{}us", it.as_micros()))),
        ("snap_length", args.snap_length.map(|it| it.to_string())),
        ("address", args.address.clone()),
        ("port", args.port.map(|it| it.to_string())),
    ]);
    let stream =
        args.daemon.client()?.stream(&format!("links/{}/capture?{query}", Client::escape(&args.link)))?;
    let output = match to_stdout {
        true => io::stdout().as_fd().try_clone_to_owned().map(File::from),
        // It holds users' traffic, so only its owner may read it.
        false => File::options().write(true).create(true).truncate(true).mode(0o600).open(&args.write),
    };
    let output = output.with_context(|| format!("cannot write {}", args.write.display()))?;
    let summary = Arc::default();
    exit_on_signal(&summary)?;
    eprintln!("capturing the {} side of link {}", args.side, args.link);
    let outcome = copy(stream, output, &summary);
    summary.lock().unwrap_or_else(PoisonError::into_inner).print();
    outcome
}

/// Copies whole blocks, each under the summary's lock, so that the file is valid whenever the command ends.
fn copy(stream: impl Read, mut output: File, summary: &Mutex<Summary>) -> anyhow::Result<()> {
    const BROKEN: &str = "the daemon's stream broke off";
    let mut reader = PcapNgReader::new(stream).context(BROKEN)?;
    let mut writer = PcapNgWriter::new(Vec::new())?;
    while let Some(next) = reader.next_block() {
        // Only the text of the cause is kept, since a broken pipe on this side is no reason to exit quietly.
        let (block, _) =
            next.map_err(|cause| anyhow::anyhow!("{BROKEN}: {:#}", anyhow::Error::from(cause)))?;
        writer.write_block(&block)?;
        let mut summary = summary.lock().unwrap_or_else(PoisonError::into_inner);
        output.write_all(&std::mem::take(writer.get_mut())).context("cannot write the capture")?;
        match block {
            Block::EnhancedPacket(_) => summary.packets += 1,
            Block::InterfaceStatistics(statistics) => {
                for option in statistics.options {
                    match option {
                        InterfaceStatisticsOption::IsbIfDrop(missed) => summary.missed = missed,
                        InterfaceStatisticsOption::Common(CommonOption::Comment(text)) => {
                            eprintln!("{}", one_line(&text))
                        }
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }
    Ok(())
}

/// Makes Ctrl-C end the capture between two blocks. If the output is blocked for a second, it ends regardless.
fn exit_on_signal(summary: &Arc<Mutex<Summary>>) -> io::Result<()> {
    let (mut signals, summary) = (Signals::new([SIGINT, SIGTERM])?, summary.clone());
    let wait = move || {
        signals.forever().next();
        std::thread::spawn(|| {
            std::thread::sleep(Duration::from_secs(1));
            std::process::exit(1);
        });
        let summary = summary.lock().unwrap_or_else(PoisonError::into_inner);
        summary.print();
        std::process::exit(0);
    };
    std::thread::Builder::new().spawn(wait).map(drop)
}
