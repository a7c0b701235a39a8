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
use crate::refusal::{Error, Refusal};
use crate::server;
use crate::store;
use crate::store::etcd::EtcdStore;
use crate::token::Token;

/// A running control plane: the API, the metrics and the status page, on a thread of their own.
///
/// Dropping it stops them, after any change that is being saved.
pub struct Control {
    appliance: Arc<Appliance>,
    address: SocketAddr,
    threads: Vec<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Control {
    /// Puts the config's links into a dataplane, and serves the API.
    ///
    /// `dataplane` is called only once the API's address and files have proved usable.
    pub fn start(
        config: Config,
        dataplane: impl FnOnce(&Settings) -> Result<Arc<Dataplane>, slimwire_dataplane::Error>,
    ) -> Result<Self, Error> {
        Ok(Self::try_start(config, dataplane)?)
    }

    fn try_start(
        mut config: Config,
        dataplane: impl FnOnce(&Settings) -> Result<Arc<Dataplane>, slimwire_dataplane::Error>,
    ) -> Result<Self, Refusal> {
        let wanted = config.api.listen.0;
        let cannot_serve = |cause| Refusal::CannotListen(wanted, cause);
        Access::check(&config)?;
        let listener = TcpListener::bind(wanted).map_err(cannot_serve)?;
        let address = listener.local_addr().map_err(cannot_serve)?;
        if let Some(warning) = config.api.cleartext_warning() {
            tracing::warn!("{warning}");
        }
        let (store, watch) = match &config.etcd {
            Some(table) => {
                let mut etcd = EtcdStore::new(&config, table)?;
                config.catalog = etcd.first_catalog()?;
                let watch = etcd.watch();
                (Box::new(etcd) as _, Some(watch))
            }
            None => (store::local(&config.source)?, None),
        };
        let dataplane = dataplane(&config.dataplane.settings())?;
        let appliance = Arc::new(Appliance::start(config, store, dataplane)?);

        let mut control = Self { appliance: appliance.clone(), address, threads: Vec::new() };
        let runtime = server::runtime(listener, appliance.clone()).map_err(cannot_serve)?;
        control.spawn("api", move |stop| _ = runtime.block_on(stop)).map_err(cannot_serve)?;
        if let Some(watch) = watch {
            control
                .spawn("etcd", move |stop| watch.follow(stop, |update| appliance.catch_up(update)))
                .map_err(cannot_serve)?;
        }
        Ok(control)
    }

    /// Runs `work` on a thread, which must end when its receiver closes.
    fn spawn(
        &mut self,
        name: &str,
        work: impl FnOnce(oneshot::Receiver<()>) + Send + 'static,
    ) -> io::Result<()> {
        let (stop, stopped) = oneshot::channel();
        self.threads.push((stop, thread::Builder::new().name(name.into()).spawn(move || work(stopped))?));
        Ok(())
    }

    /// Lists what would prevent a config from working on this host, or from working well. It changes nothing.
    pub fn check_host(config: &Config) -> Vec<Finding> {
        let fatal = |error: ConfigError| Finding { fatal: true, message: error.to_string() };
        let mut findings = slimwire_dataplane::check_host(&config.dataplane.settings());
        findings.extend(Access::check(config).err().map(fatal));
        findings.extend(config.api.cleartext_warning().map(|message| Finding { fatal: false, message }));
        match config.etcd.as_ref().map(|table| EtcdStore::new(config, table).map(|mut etcd| etcd.probe())) {
            Some(Err(error)) => findings.push(fatal(error)),
            Some(Ok(Err(trouble))) => findings.push(Finding { fatal: false, message: trouble.to_string() }),
            _ => {}
        }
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

impl Drop for Control {
    fn drop(&mut self) {
        for (stop, thread) in self.threads.drain(..) {
            drop(stop);
            let _ = thread.join();
        }
    }
}
