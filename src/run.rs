//! `slimwire run`: the appliance.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, anyhow};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use slimwire_control::{Config, Control, Log, RadioFiles};
use slimwire_dataplane::Dataplane;
use tracing::level_filters::LevelFilter;

use crate::units::counted;

/// The config that every command looks for, unless it is given another.
pub(crate) const USUAL_CONFIG: &str = "/etc/slimwire/slimwire.toml";
/// How often the dataplane's health is checked, and systemd's watchdog fed.
const HEARTBEAT: Duration = Duration::from_millis(250);
/// How long an orderly shutdown may take after a signal, and after a failure.
const STOP_TIMEOUT: Duration = Duration::from_secs(25);
const FAILURE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the last lines of the log may wait for standard error.
const LOG_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The config file. Changes made through the API are saved in it.
    #[arg(short, long, value_name = "FILE", env = "SLIMWIRE_CONFIG", default_value = USUAL_CONFIG)]
    config: PathBuf,
    /// Serve the API without touching any interface or route. It needs no privileges, and carries no traffic.
    #[arg(long)]
    no_ports: bool,
    /// How much to log: error, warn, info or debug.
    #[arg(long, value_name = "LEVEL", env = "SLIMWIRE_LOG", default_value = "info")]
    log: LevelFilter,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let log = start_logging(args.log).context("cannot start the log's thread")?;
    exit(log, serve(args, log))
}

fn serve(args: &Args, log: Log) -> anyhow::Result<()> {
    // Caught from the start, so that a signal during start-up still ends in a clean stop.
    let signals = catch_signals().context("cannot catch signals")?;
    let config = Config::load(&args.config)?;
    let radio_files = RadioFiles::open(&config).context("cannot start the thread for radio links' files")?;
    let control = Control::start(config, |settings| match args.no_ports {
        true => Dataplane::start_in_memory(settings, Vec::new()).map(Arc::new),
        false => Dataplane::start(settings).map(Arc::new),
    })?;
    let links = counted(control.dataplane().status().links.len() as u64, "link");
    tracing::info!("ready with {links}; the status page is at {}", control.url());
    notify_systemd(&[NotifyState::Ready]);

    thread::scope(|scope| {
        // A reload may wait for a disk or a lock, which must not delay the health checks or a stop.
        let (reloads, requests) = mpsc::sync_channel(1);
        scope.spawn(|| requests.into_iter().for_each(|()| reload(&control)));
        let outcome = supervise(&control, &signals, &reloads);
        limit_shutdown(log, &outcome);
        outcome
    })?;
    notify_systemd(&[NotifyState::Stopping]);
    drop(control);
    drop(radio_files);
    tracing::info!("stopped; traffic takes the plain routes, unless its link has a key");
    Ok(())
}

/// Feeds systemd's watchdog until a signal asks for a stop, or a thread of the dataplane fails.
fn supervise(control: &Control, signals: &Receiver<i32>, reloads: &SyncSender<()>) -> anyhow::Result<()> {
    loop {
        match signals.recv_timeout(HEARTBEAT) {
            // If the channel is full, a reload that has yet to read the file is already queued.
            Ok(SIGHUP) => _ = reloads.try_send(()),
            Ok(SIGTERM | SIGINT) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
            Ok(_) | Err(RecvTimeoutError::Timeout) => {}
        }
        control.dataplane().health()?;
        notify_systemd(&[NotifyState::Watchdog]);
    }
}

/// Ends the process if an orderly shutdown hangs on a stalled thread. The kernel then removes our routes and programs.
fn limit_shutdown(log: Log, outcome: &anyhow::Result<()>) {
    let (limit, error) = match outcome {
        Ok(()) => (STOP_TIMEOUT, anyhow!("a thread did not stop within {STOP_TIMEOUT:?}")),
        Err(failure) => (FAILURE_TIMEOUT, anyhow!("{failure:#}")),
    };
    let _ = thread::Builder::new().name("shutdown".into()).spawn(move || {
        thread::sleep(limit);
        exit(log, Err(error));
    });
}

/// Reports an error through the log, since a direct write to standard error could block for ever.
fn exit(mut log: Log, outcome: anyhow::Result<()>) -> ! {
    if let Err(error) = &outcome {
        let _ = log.write_all(format!("error: {error:#}\n").as_bytes());
    }
    log.drain(LOG_TIMEOUT);
    std::process::exit(outcome.is_err().into())
}

fn start_logging(level: LevelFilter) -> io::Result<Log> {
    let log = Log::start()?;
    let format = tracing_subscriber::fmt().with_writer(move || log).log_internal_errors(false);
    let format = format.with_max_level(level).with_target(false);
    // The journal adds the time itself.
    if std::env::var_os("JOURNAL_STREAM").is_some() {
        format.without_time().init()
    } else {
        format.init()
    }
    // The default hook writes to standard error directly. This one avoids `tracing`, which reads the clock.
    std::panic::set_hook(Box::new(move |panic| {
        let (thread, backtrace) = (thread::current(), Backtrace::capture());
        let mut text = format!("thread '{}' {panic}\n", thread.name().unwrap_or_default());
        if backtrace.status() == BacktraceStatus::Captured {
            text += &backtrace.to_string();
        }
        let _ = { log }.write_all(text.as_bytes());
    }));
    Ok(log)
}

fn catch_signals() -> io::Result<Receiver<i32>> {
    // With SIGXFSZ caught, a limit on file size fails one save instead of ending the process.
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGXFSZ])?;
    let (sender, receiver) = mpsc::sync_channel(0);
    let forward = move || signals.forever().try_for_each(|signal| sender.send(signal));
    thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(receiver)
}

fn reload(control: &Control) {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify_systemd(&[NotifyState::Reloading, now]);
    }
    let trouble = control.reload().err().map(|cause| format!("reload refused: {cause}"));
    notify_systemd(&[NotifyState::Ready, NotifyState::Status(&trouble.unwrap_or_default())]);
}

/// Does nothing unless systemd started us.
fn notify_systemd(states: &[NotifyState<'_>]) {
    if let Err(cause) = sd_notify::notify(false, states) {
        tracing::debug!("cannot notify systemd: {cause}");
    }
}
