//! What every suite shares: measuring, taking turns with a peer, and the rows of the table.

use std::fmt::Display;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use nix::time::ClockId;

use crate::summary::Summary;

/// Tells a run under callgrind where its counts are dumped.
const DUMPS_VARIABLE: &str = "SLIMWIRE_CALLGRIND_DUMPS";

pub(crate) const TIMED_ROUNDS: usize = 9;

/// Runs the work once from a fresh start, checks its output, and gives the cost of each of its `N` parts.
pub(crate) type Contestant<'a, const N: usize> = &'a mut dyn FnMut(&mut Bench) -> Result<[f64; N]>;

pub(crate) struct Bench {
    /// Under callgrind, the name that its numbered dumps start with.
    dumps: Option<String>,
    measurements: usize,
    pub(crate) summary: Summary,
}

impl Bench {
    pub(crate) fn new() -> Self {
        Self { dumps: env::var(DUMPS_VARIABLE).ok(), measurements: 0, summary: Summary::inherited() }
    }

    pub(crate) fn counts_instructions(&self) -> bool {
        self.dumps.is_some()
    }

    /// For a suite that can only be timed. It says so if the suite must be left out.
    pub(crate) fn is_timed(&self) -> bool {
        if self.counts_instructions() {
            println!("  left out: it is timed, not counted");
        }
        !self.counts_instructions()
    }

    /// What costs are counted in.
    pub(crate) fn unit(&self) -> &'static str {
        if self.counts_instructions() { "instructions" } else { "ns" }
    }

    /// The cost of `work` for each of its `items`: this thread's CPU time, or its instructions.
    pub(crate) fn measure(&mut self, items: usize, mut work: impl FnMut()) -> Result<f64> {
        let cpu_time = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
        let start = cpu_time()?;
        slimwire_measured(&mut work);
        let mut cost = (cpu_time()? - start).as_nanos() as f64;
        self.measurements += 1;
        if let Some(dumps) = &self.dumps {
            cost = callgrind_total(&fs::read_to_string(format!("{dumps}.{}", self.measurements))?)?;
        }
        Ok(cost / items as f64)
    }

    /// Lets the contestants take turns for some rounds, and gives each one's least costs.
    pub(crate) fn take_turns<const N: usize>(
        &mut self,
        contestants: &mut [Contestant<'_, N>],
    ) -> Result<Vec<[f64; N]>> {
        let mut best = vec![[f64::INFINITY; N]; contestants.len()];
        for _ in 0..if self.counts_instructions() { 1 } else { TIMED_ROUNDS } {
            for (contestant, best) in contestants.iter_mut().zip(&mut best) {
                let costs = contestant(self)?;
                *best = std::array::from_fn(|part| best[part].min(costs[part]));
            }
        }
        Ok(best)
    }

    /// Prints our cost, and if the peer ran, its cost and whether we are `times` as fast.
    pub(crate) fn compare(&self, work: &str, ours: f64, peer: &str, theirs: Option<f64>, times: f64) {
        let ours_in_words = format!("{ours:.1} {}", self.unit());
        match theirs {
            Some(theirs) => {
                let figure = format!("{ours_in_words}; {peer} {theirs:.1}: {:.2}×", theirs / ours);
                self.judge(work, figure, format!("{times}×"), theirs / ours >= times);
            }
            None => self.report(work, ours_in_words),
        }
    }

    /// Prints a figure beside its target.
    pub(crate) fn judge(&self, work: &str, figure: impl Display, target: impl Display, is_met: bool) {
        let verdict = if is_met { "met" } else { "MISSED" };
        let (figure, target) = (figure.to_string(), target.to_string());
        self.report(work, format!("{figure:<58} target {target}: {verdict}"));
        self.summary.add([work, &figure, &target, verdict]);
    }

    /// Prints a figure that has no target.
    pub(crate) fn report(&self, work: &str, figure: impl Display) {
        println!("  {work:<44} {figure}");
    }
}

/// The path of an installed peer, from an environment variable. Without one, says that the peer is left out.
pub(crate) fn peer_path(variable: &str, peer: &str) -> Option<PathBuf> {
    let path = env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from);
    if path.is_none() {
        println!("  {peer} is left out: set {variable} to its path");
    }
    path
}

/// The instructions that one of callgrind's dumps counts.
pub(crate) fn callgrind_total(dump: &str) -> Result<f64> {
    let total = dump.lines().find_map(|line| line.strip_prefix("totals: "));
    Ok(total.context("callgrind's dump has no total")?.parse()?)
}

/// Callgrind counts inside this function, by its name.
#[inline(never)]
#[unsafe(no_mangle)]
fn slimwire_measured(work: &mut dyn FnMut()) {
    work();
    // A tail call would leave the function before the work is done.
    std::hint::black_box(());
}

/// Runs this same command under callgrind, which dumps a count after each measurement.
pub(crate) fn rerun_under_callgrind() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let dumps = folder.path().join("callgrind");
    let status = Command::new("valgrind")
        .args([
            "--quiet",
            "--tool=callgrind",
            "--toggle-collect=slimwire_measured",
            "--dump-after=slimwire_measured",
        ])
        .arg(format!("--callgrind-out-file={}", dumps.display()))
        .arg(env::current_exe()?)
        .args(env::args_os().skip(1))
        .env(DUMPS_VARIABLE, &dumps)
        .status()
        .context("cannot run valgrind: install it to count instructions")?;
    ensure!(status.success(), "the run under valgrind failed");
    Ok(())
}
