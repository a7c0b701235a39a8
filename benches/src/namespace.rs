use std::process::Command;
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, unshare};

/// Does `work` in a new network namespace, which the script `set_up` furnishes. It goes with its thread.
pub(crate) fn run<T: Send>(set_up: &str, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let inside = || {
        unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
        ensure!(Command::new("sh").args(["-ec", set_up]).status()?.success(), "cannot make the veth pairs");
        work()
    };
    thread::scope(|scope| scope.spawn(inside).join()).map_err(|_| anyhow!("the benchmark panicked"))?
}
