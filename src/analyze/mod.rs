//! `analyze`: what each codec, and a whole trunk, would save on the traffic of a capture.
//!
//! One thread reads the capture and runs the bare codecs, a second runs the trunk, and a third accounts for its
//! bytes. Their measurements make a [`Report`], which is printed as JSON, or laid out once for both the
//! terminal and HTML.

mod advice;
mod batch;
mod codecs;
mod direction;
mod flows;
mod holds;
mod html;
mod kind;
mod layout;
mod reckoning;
mod report;
mod terminal;
mod trunk;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::ScopedJoinHandle;
use std::time::Duration;
use std::{mem, panic, thread};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use slimwire_control::Rate;

use self::batch::{Batch, Intake};
use self::codecs::Codecs;
use self::flows::Flows;
use self::holds::Holds;
use self::reckoning::Measurements;
use self::report::Report;
use self::trunk::{Carried, Trunk};
use crate::capture_input::CaptureInput;
use crate::output_file::OutputFile;
use crate::units::{self, counted};

/// Batches that may wait for each thread.
const BACKLOG: usize = 4;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The traffic: pcap or pcapng, gzipped or not; `-` for standard input.
    capture: PathBuf,
    /// Say what the saving means on a link of this rate, such as 2Mbit.
    #[arg(long)]
    rate: Option<Rate>,
    /// The trunk's hold.
    #[arg(long, default_value = "2ms", value_parser = units::parse_hold)]
    hold: Duration,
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

pub(crate) fn run(args: &Args) -> Result<()> {
    let input = CaptureInput::open(&args.capture)?;
    input.require_ip_link()?;
    let page = args.html.as_ref().map(|path| OutputFile::create(path, &input.metadata)).transpose()?;
    let report = Report::new(measure(input, args)?, args.rate.map(|rate| rate.0));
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

fn measure(input: CaptureInput, args: &Args) -> Result<Measurements> {
    let name = input.name.clone();
    let (mut intake, mut codecs) = (Intake::new(&args.local), Codecs::new());
    let (frames, trunk, (flows, holds)) = thread::scope(|scope| {
        let ((to_trunk, batches), (to_accounts, carried)) =
            (mpsc::sync_channel(BACKLOG), mpsc::sync_channel(BACKLOG));
        let trunk = scope.spawn(|| run_trunk(batches, to_accounts, args));
        let accounts = scope.spawn(|| keep_accounts(carried, args));
        let mut batch = Batch::new();
        let mut pass_on = |batch: Batch| {
            batch.packets().for_each(|packet| codecs.carry(&packet));
            // A thread is gone only if it panicked, which joining it reports.
            let _ = to_trunk.send(batch);
        };
        let frames = input.for_each(|frame| {
            intake.take(frame, &mut batch);
            if batch.is_full() {
                pass_on(mem::replace(&mut batch, Batch::new()));
            }
            Ok(())
        });
        pass_on(batch);
        drop(to_trunk);
        (frames, join(trunk), join(accounts))
    });

    let capture = intake.finish(name, frames?);
    match (capture.frames, capture.packets) {
        (0, _) => bail!("{} is empty: it has no frames", capture.name),
        (frames, 0) => bail!(
            "{} has no IP packet to analyze among {} ({})",
            capture.name,
            counted(frames, "frame"),
            units::by_reason(&capture.skipped)
        ),
        _ => Ok(Measurements { capture, codecs: codecs.finish(), trunk, flows, holds }),
    }
}

fn run_trunk(
    batches: Receiver<Batch>,
    to_accounts: SyncSender<(Batch, Vec<Carried>)>,
    args: &Args,
) -> trunk::Totals {
    let mut trunk = Trunk::new(args.hold);
    for batch in batches {
        let carried = batch.packets().map(|packet| trunk.carry(&packet)).collect();
        let _ = to_accounts.send((batch, carried));
    }
    trunk.finish()
}

fn keep_accounts(batches: Receiver<(Batch, Vec<Carried>)>, args: &Args) -> (flows::Totals, Holds) {
    let (mut flows, mut holds) = (Flows::new(args.top.into()), Holds::new(args.hold));
    for (batch, carried) in batches {
        for (packet, carried) in batch.packets().zip(carried) {
            flows.add(&packet, carried);
            holds.add(&packet, carried);
        }
    }
    holds.finish();
    (flows.finish(), holds)
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
}
