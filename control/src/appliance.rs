//! The state that requests share: the registry, the tokens, and the config that they came from.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Instant;

use slimwire_dataplane::Dataplane;

use crate::access::Access;
use crate::config::{ApiTable, Config, DataplaneTable, EtcdTable};
use crate::keys::Keyring;
use crate::meter::Meter;
use crate::refusal::Refusal;
use crate::registry::{Registry, Writer};
use crate::store::{self, Store, Update};

pub(crate) struct Appliance {
    pub(crate) registry: Registry,
    pub(crate) change_lock: Arc<tokio::sync::Mutex<()>>,
    pub(crate) started: Instant,
    /// Whether the last reload was refused, so that the file differs from what runs.
    pub(crate) reload_failed: AtomicBool,
    store_trouble: RwLock<Option<Refusal>>,
    access: RwLock<Arc<Access>>,
    file: Option<PathBuf>,
    // These tables are as they were at the start, since most of their settings change only with a restart.
    api: ApiTable,
    dataplane: DataplaneTable,
    etcd: Option<EtcdTable>,
}

impl Appliance {
    pub(crate) fn start(
        config: Config,
        store: Box<dyn Store>,
        dataplane: Arc<Dataplane>,
        meter: Arc<Meter>,
    ) -> Result<Self, Refusal> {
        let access = Access::open(&config)?;
        let registry = Registry::new(
            dataplane,
            meter,
            config.dataplane.group.clone(),
            Keyring::new(config.identity),
            store,
        );
        if registry.apply_catalog(config.catalog)? == 0 {
            // The dataplane keeps an earlier run's guard until it is told that there are no links.
            registry.dataplane.apply(Vec::new(), &[])?;
        }
        Ok(Self {
            registry,
            change_lock: Arc::default(),
            started: Instant::now(),
            reload_failed: AtomicBool::new(false),
            store_trouble: RwLock::default(),
            access: RwLock::new(Arc::new(access)),
            file: config.source.file,
            api: config.api,
            dataplane: config.dataplane,
            etcd: config.etcd,
        })
    }

    pub(crate) fn access(&self) -> Arc<Access> {
        self.access.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn uses_etcd(&self) -> bool {
        self.etcd.is_some()
    }

    pub(crate) fn store_trouble(&self) -> Option<String> {
        self.store_trouble.read().unwrap_or_else(PoisonError::into_inner).as_ref().map(Refusal::to_string)
    }

    /// Makes a change. While etcd is known to be unavailable it refuses at once, rather than time out on every member.
    pub(crate) fn change<T>(
        &self,
        work: impl Fn(&mut Writer<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        if let Some(Refusal::StoreUnavailable(cause)) =
            &*self.store_trouble.read().unwrap_or_else(PoisonError::into_inner)
        {
            return Err(Refusal::StoreUnavailable(cause.clone()));
        }
        let outcome = self.registry.change(work);
        if let Err(Refusal::StoreUnavailable(cause)) = &outcome {
            self.set_store_trouble(Some(Refusal::StoreUnavailable(cause.clone())));
        }
        outcome
    }

    /// Applies the changes that other hubs have made.
    pub(crate) fn catch_up(&self, update: Update) {
        self.set_store_trouble(self.registry.catch_up(self.registry.lock().as_mut(), update).err());
    }

    pub(crate) fn set_store_trouble(&self, trouble: Option<Refusal>) {
        let mut noted = self.store_trouble.write().unwrap_or_else(PoisonError::into_inner);
        match (&*noted, &trouble) {
            (None, Some(cause)) => tracing::warn!("continuing with the last good config: {cause}"),
            (Some(_), None) => tracing::info!("following etcd again"),
            _ => {}
        }
        *noted = trouble;
    }

    /// Loads the config file, the tokens and the certificate again, or logs why not and changes nothing.
    pub(crate) fn reload(&self) -> Result<(), Refusal> {
        let outcome = self.try_reload();
        slimwire_dataplane::release_free_memory();
        self.reload_failed.store(outcome.is_err(), Ordering::Relaxed);
        outcome.inspect_err(|cause| tracing::error!("the running config stays as it was: {cause}"))
    }

    fn try_reload(&self) -> Result<(), Refusal> {
        let Some(file) = &self.file else { return Ok(()) };
        // Locked before the file is read, so that no change is saved in between. A reload does not affect etcd.
        let store = (!self.uses_etcd()).then(|| self.registry.lock());
        let config = Config::load(file)?;
        let access = Access::open(&config)?;
        let mut touched = 0;
        if let Some(mut store) = store.filter(|_| config.etcd.is_none()) {
            let reread = store::local(&config.source)?;
            self.registry.with_new_keys(config.identity, || {
                touched = self.registry.apply_catalog(config.catalog)?;
                *store = reread;
                Ok(())
            })?;
        } else if self.registry.has_identity() {
            let _store = self.registry.lock();
            self.registry.with_new_keys(config.identity, || Ok(()))?;
        }
        *self.access.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(access);
        tracing::info!("reloaded {}; links changed: {touched}", file.display());

        if config.api.listen != self.api.listen
            || config.dataplane != self.dataplane
            || config.etcd != self.etcd
        {
            tracing::warn!("a change to `listen`, [dataplane] or [etcd] waits for a restart");
        }
        if let Some(warning) = (ApiTable { listen: self.api.listen, ..config.api }).cleartext_warning() {
            tracing::warn!("{warning}");
        }
        Ok(())
    }
}
