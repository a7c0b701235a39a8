//! Network namespaces without names. The kernel removes each, with all that is in it, when the last
//! descriptor, socket or thread in it is gone, so not even `kill -9` leaves one behind.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::{env, panic, process, thread};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};

pub(super) struct Namespace(File);

impl Namespace {
    pub(super) fn new() -> Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot create a namespace")?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })
    }

    /// How `ip` can refer to it.
    pub(super) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }

    /// Moves the calling thread inside, for good.
    pub(super) fn join(&self) -> Result<()> {
        setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a namespace")
    }

    /// Does `work` inside. Sockets and threads that it makes stay there.
    pub(super) fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            self.join()?;
            work()
        })
    }

    /// Runs lines of `ip` commands inside.
    pub(super) fn ip(&self, commands: &str) -> Result<()> {
        // `su` leaves the administrator's folders out.
        let path = env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
        self.enter(|| {
            let mut ip = Command::new("ip");
            ip.args(["-batch", "-"]).env("PATH", path).stdin(Stdio::piped()).stderr(Stdio::piped());
            let mut child = ip.spawn().context("cannot run `ip`; install iproute2")?;
            child.stdin.take().context("`ip` has no input")?.write_all(commands.as_bytes())?;
            let output = child.wait_with_output()?;
            ensure!(
                output.status.success(),
                "`ip` failed: {}",
                String::from_utf8_lossy(&output.stderr).trim()
            );
            Ok(())
        })
    }
}

pub(super) fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}
