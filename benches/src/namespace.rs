//! Network namespaces, and the processes in them.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// It has no name, so it goes when nothing uses it any more.
pub(crate) struct Namespace(File);

impl Namespace {
    pub(crate) fn new() -> Result<Self> {
        on_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })
    }

    /// What `ip` can call it.
    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Does `work` inside. The sockets, threads and processes that it makes stay there.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Runs a shell script that must succeed, and returns what it printed.
    pub(crate) fn sh(&self, script: &str) -> Result<String> {
        let output = self.enter(|| Ok(Command::new("sh").args(["-ec", script]).output()?))?;
        ensure!(output.status.success(), "`{script}` failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?.trim().to_owned())
    }

    /// Starts one shell command in the background.
    pub(crate) fn spawn(&self, command: &str) -> Result<Process> {
        self.enter(|| Ok(Process(Command::new("sh").args(["-c", &format!("exec env {command}")]).spawn()?)))
    }
}

/// Does `work` in a new network namespace, which the script `set_up` furnishes.
pub(crate) fn run<T: Send>(set_up: &str, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let namespace = Namespace::new()?;
    namespace.sh(set_up)?;
    namespace.enter(work)
}

fn on_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("the benchmark panicked"))?
}

/// It is stopped when dropped.
pub(crate) struct Process(Child);

impl Process {
    pub(crate) fn id(&self) -> Pid {
        Pid::from_raw(self.0.id().cast_signed())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = kill(self.id(), Signal::SIGTERM);
        let _ = self.0.wait();
    }
}

/// Polls until `condition` holds.
pub(crate) fn wait_for(what: &str, mut condition: impl FnMut() -> bool) -> Result<()> {
    let started = Instant::now();
    while !condition() {
        ensure!(started.elapsed() < Duration::from_secs(90), "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
