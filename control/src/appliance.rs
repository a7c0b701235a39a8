//! All that a request can reach: the registry, the tokens, and the config that they came from.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Instant;

use slimwire_dataplane::Dataplane;

use crate::access::Access;
use crate::config::{ApiTable, Config, ConfigError, DataplaneTable, Source};
use crate::refusal::Refusal;
use crate::registry::Registry;
use crate::store::{FileStore, NoStore, Store};

pub(crate) struct Appliance {
    pub(crate) registry: Registry,
    pub(crate) started: Instant,
    /// Whether the last reload was refused, so that the file differs from what runs.
    pub(crate) reload_failed: AtomicBool,
    access: RwLock<Arc<Access>>,
    file: Option<PathBuf>,
    /// The tables as they were at the start. Most of what they say only a restart can change.
    first: (ApiTable, DataplaneTable),
}

impl Appliance {
    pub(crate) fn start(config: Config, dataplane: Arc<Dataplane>) -> Result<Self, Refusal> {
        let appliance = Self {
            registry: Registry::new(dataplane),
            started: Instant::now(),
            reload_failed: AtomicBool::new(false),
            access: RwLock::new(Arc::new(Access::open(&config)?)),
            file: config.source.file.clone(),
            first: (config.api, config.dataplane),
        };
        appliance.registry.writer().adopt(config.catalog, store(config.source)?)?;
        Ok(appliance)
    }

    pub(crate) fn access(&self) -> Arc<Access> {
        self.access.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Loads the config file, the tokens and the certificate again, or logs why not and changes nothing.
    pub(crate) fn reload(&self) -> Result<(), Refusal> {
        let outcome = self.try_reload();
        self.reload_failed.store(outcome.is_err(), Ordering::Relaxed);
        outcome.inspect_err(|cause| tracing::error!("the running config stays as it was: {cause}"))
    }

    fn try_reload(&self) -> Result<(), Refusal> {
        let Some(file) = &self.file else { return Ok(()) };
        // Taken first, so that no change is saved between reading the file and adopting it.
        let mut writer = self.registry.writer();
        let config = Config::load(file)?;
        let access = Access::open(&config)?;
        let touched = writer.adopt(config.catalog, store(config.source)?)?;
        *self.access.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(access);
        tracing::info!("reloaded {}; links changed: {touched}", file.display());

        let (api, dataplane) = &self.first;
        if config.api.listen != api.listen || config.dataplane != *dataplane {
            tracing::warn!("a change to `listen` or to [dataplane] waits for a restart");
        } else if let Some(warning) = config.api.exposure() {
            tracing::warn!("{warning}");
        }
        Ok(())
    }
}

fn store(source: Source) -> Result<Box<dyn Store>, ConfigError> {
    Ok(match source.file.clone() {
        Some(path) => Box::new(FileStore::new(path, source)?),
        None => Box::new(NoStore),
    })
}
