//! Starts and stops the control plane.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use slimwire_dataplane::{Dataplane, Finding, Settings};
use tokio::sync::oneshot;

use crate::access::Access;
use crate::appliance::Appliance;
use crate::config::{Config, ConfigError};
use crate::refusal::Refusal;
use crate::server;
use crate::token::Token;

/// Each request that asks the dataplane or the disk takes one while it does. More wait their turn.
const MOST_BLOCKING_THREADS: usize = 16;

/// Why the control plane could not start or reload. The message names the cure.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(#[from] Refusal);

/// A running control plane: the API, the metrics and the status page, on a thread of their own.
///
/// Dropping it stops them, after any change that is being saved.
pub struct Control {
    appliance: Arc<Appliance>,
    address: SocketAddr,
    server: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Control {
    /// Puts the config's links into a dataplane, and serves the API.
    ///
    /// `dataplane` is called only once the API's address and files have proved usable.
    pub fn start(
        config: Config,
        dataplane: impl FnOnce(&Settings) -> Result<Arc<Dataplane>, slimwire_dataplane::Error>,
    ) -> Result<Self, Error> {
        let wanted = config.api.listen.0;
        let cannot_serve = |cause| Refusal::CannotListen(wanted, cause);
        Access::check(&config).map_err(Refusal::from)?;
        let listener = TcpListener::bind(wanted).map_err(cannot_serve)?;
        let address = listener.local_addr().map_err(cannot_serve)?;
        if let Some(warning) = config.api.exposure() {
            tracing::warn!("{warning}");
        }
        let dataplane = dataplane(&config.dataplane.settings()).map_err(Refusal::from)?;
        let appliance = Arc::new(Appliance::start(config, dataplane)?);
        let server = spawn_server(listener, appliance.clone()).map_err(cannot_serve)?;
        Ok(Self { appliance, address, server: Some(server) })
    }

    /// What keeps a config from working on this host, or from working well. It changes nothing.
    pub fn check_host(config: &Config) -> Vec<Finding> {
        let fatal = |error: ConfigError| Finding { fatal: true, message: error.to_string() };
        let mut findings = slimwire_dataplane::check_host(&config.dataplane.settings());
        findings.extend(Access::check(config).err().map(fatal));
        findings.extend(config.api.exposure().map(|message| Finding { fatal: false, message }));
        findings
    }

    /// The address of the status page.
    pub fn url(&self) -> String {
        format!(
            "{}://{}/",
            if self.appliance.access().tls.is_some() { "https" } else { "http" },
            self.address
        )
    }

    /// The token that allows changes.
    pub fn token(&self) -> Token {
        self.appliance.access().token.clone()
    }

    /// The dataplane that it controls.
    pub fn dataplane(&self) -> &Dataplane {
        &self.appliance.registry.dataplane
    }

    /// Loads the config file again, and logs the outcome. A bad one changes nothing.
    pub fn reload(&self) -> Result<(), Error> {
        Ok(self.appliance.reload()?)
    }
}

fn spawn_server(
    listener: TcpListener,
    appliance: Arc<Appliance>,
) -> io::Result<(oneshot::Sender<()>, JoinHandle<()>)> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime =
        runtime.enable_all().max_blocking_threads(MOST_BLOCKING_THREADS).thread_name("api").build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    runtime.spawn(server::serve(listener, appliance));
    let (stop, stopped) = oneshot::channel();
    Ok((stop, thread::Builder::new().name("api".into()).spawn(move || _ = runtime.block_on(stopped))?))
}

impl Drop for Control {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.server.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
