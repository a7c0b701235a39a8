//! Starts and stops the control plane.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use slimwire_dataplane::{Dataplane, Finding, LinkStatus, Settings};
use tokio::sync::oneshot;

use crate::access::Access;
use crate::appliance::Appliance;
use crate::config::{Config, ConfigError};
use crate::meter::Meter;
use crate::refusal::{Error, Refusal};
use crate::store::etcd::EtcdStore;
use crate::token::Token;
use crate::usage::Usage;
use crate::{server, state, store};

/// How long the start waits for the usage database to open, so that the first requests find it. A large one takes
/// longer to verify.
const USAGE_OPEN_WAIT: Duration = Duration::from_secs(2);

/// A running control plane: the API, the metrics and the status page, on a thread of their own.
///
/// Dropping it stops them, after any change that is being saved.
pub struct Control {
    appliance: Arc<Appliance>,
    address: SocketAddr,
    /// Each thread stops when the first half of its pair is dropped.
    threads: Vec<(Box<dyn Send + Sync>, JoinHandle<()>)>,
    /// Declared after `appliance`, so that it is dropped after the dataplane has sent its last bytes.
    last_count: LastCount,
}

/// Counts and saves the links' final usage when it is dropped.
struct LastCount {
    meter: Arc<Meter>,
    readers: Vec<Box<dyn FnOnce() -> LinkStatus + Send + Sync>>,
}

impl Control {
    /// Puts the config's links into a dataplane, and serves the API.
    ///
    /// `dataplane` is called only once the API's address and files have proved usable.
    pub fn start(
        config: Config,
        dataplane: impl FnOnce(&Settings) -> Result<Arc<Dataplane>, slimwire_dataplane::Error>,
    ) -> Result<Self, Error> {
        Ok(Self::try_start(config, dataplane).inspect(|_| slimwire_dataplane::release_free_memory())?)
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
        let mut store_trouble = None;
        let (store, watch) = match &config.etcd {
            Some(table) => {
                let mut etcd = EtcdStore::new(&config, table)?;
                (config.catalog, store_trouble) = etcd.first_catalog()?;
                let watch = etcd.watch();
                (Box::new(etcd) as _, Some(watch))
            }
            None => (store::local(&config.source)?, None),
        };
        let state_folder = config.source.file.is_some().then(state::folder);
        let dataplane =
            dataplane(&Settings { state_folder: state_folder.clone(), ..config.dataplane.settings() })?;
        let meter = Arc::new(Meter::new(Usage::new(state_folder)));
        let appliance = Arc::new(Appliance::start(config, store, dataplane.clone(), meter.clone())?);

        appliance.set_store_trouble(store_trouble);
        let last_count = LastCount { meter: meter.clone(), readers: Vec::new() };
        let mut control = Self { appliance: appliance.clone(), address, threads: Vec::new(), last_count };
        control.start_metering(meter, dataplane).map_err(cannot_serve)?;
        let runtime = server::runtime(listener, appliance.clone()).map_err(cannot_serve)?;
        let (stop, stopped) = oneshot::channel::<()>();
        control.spawn("api", stop, move || _ = runtime.block_on(stopped)).map_err(cannot_serve)?;
        if let Some(watch) = watch {
            let (stop, stopped) = oneshot::channel();
            let follow = move || watch.follow(stopped, |update| appliance.catch_up(update));
            control.spawn("etcd", stop, follow).map_err(cannot_serve)?;
        }
        Ok(control)
    }

    /// Sampling and saving have a thread each, so that a slow disk does not delay the samples.
    fn start_metering(&mut self, meter: Arc<Meter>, dataplane: Arc<Dataplane>) -> io::Result<()> {
        let (saver, (opening, opened)) = (meter.clone(), mpsc::channel::<()>());
        let mut opening = Some(opening);
        self.repeat("usage", move || {
            let pause = saver.usage.save();
            drop(opening.take());
            pause
        })?;
        let _ = opened.recv_timeout(USAGE_OPEN_WAIT);
        meter.sample(&dataplane);
        self.repeat("meter", move || meter.sample(&dataplane))
    }

    /// Calls `step` on a thread until the stop, and pauses after each call for the time that it returns.
    fn repeat(&mut self, name: &str, mut step: impl FnMut() -> Duration + Send + 'static) -> io::Result<()> {
        let (stop, stopped) = mpsc::channel::<()>();
        self.spawn(
            name,
            stop,
            move || while stopped.recv_timeout(step()) == Err(RecvTimeoutError::Timeout) {},
        )
    }

    /// Runs `work` on a thread, which must end when `stop` is dropped.
    fn spawn(
        &mut self,
        name: &str,
        stop: impl Send + Sync + 'static,
        work: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        self.threads.push((Box::new(stop), thread::Builder::new().name(name.into()).spawn(work)?));
        Ok(())
    }

    /// Lists what would prevent a config from working on this host, or from working well. It changes nothing.
    pub fn check_host(config: &Config) -> Vec<Finding> {
        let fatal = |error: ConfigError| Finding { fatal: true, message: error.to_string() };
        let links = config.catalog.links.values().map(|entry| &entry.table);
        let ours = links.filter(|link| {
            link.is_enabled() && *link.group(&config.dataplane.group) == config.dataplane.group
        });
        let interfaces: Vec<_> = ours.filter_map(|link| link.interface()).collect();
        let mut findings = slimwire_dataplane::check_host(&config.dataplane.settings(), &interfaces);
        let ours = config
            .catalog
            .links
            .iter()
            .filter(|(_, it)| *it.table.group(&config.dataplane.group) == config.dataplane.group);
        findings.extend(crate::keys::check(
            config,
            ours.filter_map(|(name, it)| Some((name, it.table.keyed()?))),
        ));
        findings.extend(Access::check(config).err().map(fatal));
        let key_files = config.catalog.links.values().filter_map(|link| link.table.radio_key_file());
        let key_errors =
            key_files.filter_map(|file| crate::read_radio_keys(&config.source.resolve(file)).err());
        findings.extend(key_errors.map(|message| Finding { fatal: true, message }));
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
        let (stops, threads): (Vec<_>, Vec<_>) = self.threads.drain(..).unzip();
        drop(stops);
        threads.into_iter().for_each(|thread| drop(thread.join()));
        // Saved here too, since a dataplane with a stalled worker may never finish stopping.
        let (meter, dataplane) = (&self.last_count.meter, &self.appliance.registry.dataplane);
        meter.sample(dataplane);
        meter.usage.save();
        let readers =
            meter.readings().links.keys().filter_map(|name| dataplane.link_reader(name)).collect::<Vec<_>>();
        self.last_count.readers = readers.into_iter().map(|read| Box::new(read) as _).collect();
    }
}

impl Drop for LastCount {
    fn drop(&mut self) {
        self.meter.retire(self.readers.drain(..).map(|read| read()));
        self.meter.usage.close();
    }
}
