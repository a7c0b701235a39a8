//! The capture commands as users run them, on 1,000 calls with talk spurts that come and go.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use slimwire_codecs::Time;
use slimwire_traffic::capture::{LinkType, Resolution, Writer, ethernet_header, ethertype};
use slimwire_traffic::synthetic::{Hosts, Traffic, Voice};
use tempfile::TempDir;

use crate::harness::Bench;

/// With their record headers, these come to 1 GB.
const TIMED_PACKETS: usize = 11_200_000;
const COUNTED_PACKETS: usize = 500_000;
const MOST_INSTRUCTIONS: f64 = 900.0;
const ROUNDS: usize = 3;

const COMPRESS: &str = "compress --codec rohc --large-cids plain small";
const DECOMPRESS: &str = "decompress --codec rohc --large-cids small restored";
const COMPRESS_TRUNK: &str = "compress --codec trunk plain trunk";
/// It fails unless every packet comes back.
const ANALYZE: &str = "analyze plain";

pub(crate) fn speed(bench: &mut Bench) -> Result<()> {
    let binary = std::env::current_exe()?.with_file_name("slimwire");
    if !binary.exists() {
        println!("  The commands are left out: build {} first", binary.display());
        return Ok(());
    }
    let commands = Commands { binary, folder: TempDir::new()? };
    let packets = if bench.counts_instructions() { COUNTED_PACKETS } else { TIMED_PACKETS };
    write_calls(&commands.path("plain"), packets, LinkType::ETHERNET, &ethernet_header(ethertype::IPV4))?;
    if bench.counts_instructions() { count(bench, &commands) } else { time(bench, &commands) }?;

    write_calls(&commands.path("plain"), packets, LinkType::RAW, &[])?;
    let same = Command::new("cmp").args(["plain", "restored"].map(|name| commands.path(name))).status()?;
    ensure!(same.success(), "`decompress` did not restore the packets");
    Ok(())
}

fn count(bench: &Bench, commands: &Commands) -> Result<()> {
    for (work, arguments) in [("compress --codec rohc", COMPRESS), ("decompress --codec rohc", DECOMPRESS)] {
        let each = commands.instructions(arguments)? / COUNTED_PACKETS as f64;
        let figure = format!("{each:.0} instructions a packet, start-up and files included");
        bench.judge(work, figure, format!("under {MOST_INSTRUCTIONS}"), each < MOST_INSTRUCTIONS);
    }
    Ok(())
}

fn time(bench: &Bench, commands: &Commands) -> Result<()> {
    let mut best = [f64::INFINITY; 4];
    for _ in 0..ROUNDS {
        for (best, arguments) in best.iter_mut().zip([COMPRESS, DECOMPRESS, COMPRESS_TRUNK, ANALYZE]) {
            *best = best.min(commands.seconds(arguments)?);
        }
    }
    let [compress, decompress, trunk, analyze] = best;
    bench.report("compress --codec rohc, 1 GB", format!("{compress:.2} s"));
    bench.report("decompress --codec rohc, the same", format!("{decompress:.2} s"));
    bench.report("compress --codec trunk, 1 GB", format!("{trunk:.2} s"));
    let figure =
        format!("{analyze:.2} s: {:.2}× trunk's time, {:.2}× rohc's", analyze / trunk, analyze / compress);
    bench.judge("analyze, 1 GB", figure, "under 2× trunk's", analyze < 2.0 * trunk);
    Ok(())
}

fn write_calls(path: &Path, packets: usize, link: LinkType, link_header: &[u8]) -> Result<()> {
    let voice = Voice { talk_spurts: true, mean_call: Some(Duration::from_secs(120)), ..Voice::default() };
    let mut traffic = Traffic::new(1);
    traffic.add(1000, Hosts::EXAMPLE, &voice);
    let mut writer = Writer::new(File::create(path)?, link, Resolution::Microseconds);
    for _ in 0..packets {
        let packet = traffic.next_by(Time::NEVER).context("the calls ended")?;
        writer.write(packet.time, &[link_header, packet.bytes].concat())?;
    }
    Ok(writer.flush()?)
}

struct Commands {
    binary: PathBuf,
    folder: TempDir,
}

impl Commands {
    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// By the wall clock, since `analyze` has two threads.
    fn seconds(&self, arguments: &str) -> Result<f64> {
        let start = Instant::now();
        self.run(&mut Command::new(&self.binary), arguments)?;
        Ok(start.elapsed().as_secs_f64())
    }

    /// All of the process's own; the kernel's are not counted.
    fn instructions(&self, arguments: &str) -> Result<f64> {
        let flags = ["--quiet", "--tool=callgrind", "--callgrind-out-file=counts"];
        self.run(Command::new("valgrind").args(flags).arg(&self.binary), arguments)?;
        crate::harness::callgrind_total(&fs::read_to_string(self.path("counts"))?)
    }

    fn run(&self, command: &mut Command, arguments: &str) -> Result<()> {
        let status =
            command.args(arguments.split(' ')).current_dir(&self.folder).stdout(Stdio::null()).status()?;
        ensure!(status.success(), "`slimwire {arguments}` failed");
        Ok(())
    }
}
