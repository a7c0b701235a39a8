//! `slimwire run`: the appliance.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{io, thread};

use anyhow::Context;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use slimwire_control::{Config, Control};
use slimwire_dataplane::Dataplane;
use tracing::level_filters::LevelFilter;

use crate::units::counted;

/// The config that every command looks for, unless it is told another.
pub(crate) const USUAL_CONFIG: &str = "/etc/slimwire/slimwire.toml";
/// How often the workers' health is checked, and systemd's watchdog fed.
const HEARTBEAT: Duration = Duration::from_millis(250);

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
    start_logging(args.log);
    // Caught from the start, so that a signal during start-up still ends in a clean stop.
    let signals = catch_signals().context("cannot catch signals")?;
    let config = Config::load(&args.config)?;
    slimwire_control::keep_radio_versions();
    let control = Control::start(config, |settings| match args.no_ports {
        true => Dataplane::start_in_memory(settings, Vec::new()).map(Arc::new),
        false => Dataplane::start(settings).map(Arc::new),
    })?;
    let links = counted(control.dataplane().status().links.len() as u64, "link");
    tracing::info!("ready with {links}; the status page is at {}", control.url());
    notify_systemd(&[NotifyState::Ready]);

    loop {
        match signals.recv_timeout(HEARTBEAT) {
            Ok(SIGHUP) => reload(&control),
            Ok(SIGTERM | SIGINT) | Err(RecvTimeoutError::Disconnected) => break,
            Ok(_) | Err(RecvTimeoutError::Timeout) => {}
        }
        control.dataplane().health()?;
        notify_systemd(&[NotifyState::Watchdog]);
    }
    notify_systemd(&[NotifyState::Stopping]);
    drop(control);
    tracing::info!("stopped; traffic takes the plain routes");
    Ok(())
}

fn start_logging(level: LevelFilter) {
    // A log that nobody reads any more must not end the appliance, so errors in writing it are ignored.
    let log = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
    let log = log.with_max_level(level).with_target(false);
    // The journal adds the time itself.
    if std::env::var_os("JOURNAL_STREAM").is_some() { log.without_time().init() } else { log.init() }
}

fn catch_signals() -> io::Result<mpsc::Receiver<i32>> {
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
