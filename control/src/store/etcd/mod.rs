//! Keeps profiles and links in etcd, for several hubs to share.

mod connection;
mod keys;
mod layout;
pub(crate) mod transfer;
mod watch;

use std::io;
use std::path::PathBuf;

use keys::Keys;
use layout::Snapshot;
pub(crate) use watch::Watch;

use super::{Apply, Edit, Store};
use crate::atomic_file;
use crate::config::{Catalog, Config, ConfigError, EtcdTable, Invalid, MAX_FILE_BYTES, Name};
use crate::refusal::Refusal;
use crate::text;

pub(crate) struct EtcdStore {
    keys: Keys,
    group: Name,
    copy_file: PathBuf,
    /// What the hub runs.
    known: Snapshot,
}

impl EtcdStore {
    pub(crate) fn new(config: &Config, table: &EtcdTable) -> Result<Self, ConfigError> {
        let (group, copy_file) = (config.dataplane.group.clone(), table.copy_file.clone());
        Ok(Self { keys: Keys::new(config, table)?, group, copy_file, known: Snapshot::default() })
    }

    pub(crate) fn watch(&self) -> Watch {
        Watch::new(self.keys.clone())
    }

    /// Whether etcd answers, with a valid config. It changes nothing.
    pub(crate) fn probe(&mut self) -> Result<(), Refusal> {
        self.keys.stamp().and_then(|_| self.fetch()).map(drop)
    }

    /// What to start with: the config in etcd, or else the last good copy of it.
    pub(crate) fn first_catalog(&mut self) -> Result<Catalog, Refusal> {
        let copy = self.read_copy().map(|(snapshot, catalog)| {
            self.known = snapshot;
            catalog
        });
        let fetched = self.keys.stamp().and_then(|_| self.fetch());
        let file = self.copy_file.display();
        match (fetched, copy) {
            (Ok((snapshot, catalog)), _) => {
                self.known = snapshot;
                self.keep_copy();
                Ok(catalog)
            }
            (Err(cause), Ok(catalog)) => {
                tracing::warn!("starting from the last good copy, {file}: {cause}");
                Ok(catalog)
            }
            (Err(cause), Err(why)) => {
                tracing::warn!("there is no copy to start from in {file}: {why}");
                Err(cause)
            }
        }
    }

    fn fetch(&mut self) -> Result<(Snapshot, Catalog), Refusal> {
        let snapshot = self.keys.fetch()?;
        // A cluster that was rebuilt without its data must not take every link of every hub down.
        if snapshot.values.is_empty() && !self.known.values.is_empty() {
            let fix = format!(
                "import what `slimwire etcd export --copy` prints, or delete {} and restart",
                self.copy_file.display()
            );
            return Err(self.keys.invalid(Invalid::new("it has vanished", fix)));
        }
        let catalog = snapshot.catalog(&self.group).map_err(|fault| self.keys.invalid(fault))?;
        Ok((snapshot, catalog))
    }

    fn read_copy(&self) -> io::Result<(Snapshot, Catalog)> {
        let snapshot: Snapshot = serde_json::from_slice(&text::read(&self.copy_file, 4 * MAX_FILE_BYTES)?)?;
        let catalog = snapshot.catalog(&self.group).map_err(io::Error::other)?;
        Ok((snapshot, catalog))
    }

    fn keep_copy(&self) {
        let write = || atomic_file::replace(&self.copy_file, &serde_json::to_vec(&self.known)?);
        if let Err(cause) = write() {
            let file = self.copy_file.display();
            tracing::warn!("cannot write {file}, so a restart without etcd would miss changes: {cause}");
        }
    }
}

impl Store for EtcdStore {
    fn save(&mut self, edit: &Edit<'_>, apply: Apply<'_>) -> Result<(), Refusal> {
        let json = edit.fields.map(|fields| serde_json::Value::from(fields.clone()).to_string());
        apply()?;
        self.keys.write(&mut self.known, vec![(layout::key(edit.section, edit.name.as_str()), json)])?;
        self.keep_copy();
        Ok(())
    }

    fn catch_up(
        &mut self,
        apply_catalog: &mut dyn FnMut(Catalog) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        if Some(self.keys.stamp()?) != self.known.stamp {
            let (snapshot, catalog) = self.fetch()?;
            apply_catalog(catalog)?;
            self.known = snapshot;
            self.keep_copy();
        }
        Ok(())
    }

    fn is_shared(&self) -> bool {
        true
    }
}
