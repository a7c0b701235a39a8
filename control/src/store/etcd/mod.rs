//! Keeps profiles and links in etcd, for several hubs to share.

mod connection;
mod keys;
mod layout;
mod mirror;
pub(crate) mod transfer;
mod watch;

use std::cmp::Ordering;
use std::io;
use std::path::PathBuf;

use keys::Keys;
use layout::{Snapshot, VERSION_KEY};
use mirror::Mirror;
pub(crate) use watch::Watch;

use super::{Apply, ApplyDelta, Edit, Store, Update};
use crate::atomic_file;
use crate::config::{Catalog, Config, ConfigError, EtcdTable, Invalid, MAX_FILE_BYTES, Name};
use crate::refusal::Refusal;
use crate::text;

pub(crate) struct EtcdStore {
    keys: Keys,
    group: Name,
    copy_file: PathBuf,
    mirror: Mirror,
    /// Whether the config that the hub runs has any keys.
    has_config: bool,
    /// Whether the last write failed its comparison.
    lost_race: bool,
}

impl EtcdStore {
    pub(crate) fn new(config: &Config, table: &EtcdTable) -> Result<Self, ConfigError> {
        let (group, copy_file) = (config.dataplane.group.clone(), table.copy_file.clone());
        let (keys, mirror) = (Keys::new(config, table)?, Mirror::default());
        Ok(Self { keys, group, copy_file, mirror, has_config: false, lost_race: false })
    }

    pub(crate) fn watch(&self) -> Watch {
        Watch::new(self.keys.clone())
    }

    /// Whether etcd answers, with a valid config. It changes nothing.
    pub(crate) fn probe(&mut self) -> Result<(), Refusal> {
        self.fetch_catalog().map(drop)
    }

    /// What to start with: the config in etcd, or else the last good copy and the reason for using it.
    pub(crate) fn first_catalog(&mut self) -> Result<(Catalog, Option<Refusal>), Refusal> {
        let copy = self.read_copy().map(|(snapshot, catalog)| {
            self.has_config = !snapshot.values.is_empty();
            self.mirror.snapshot = snapshot;
            catalog
        });
        let fetched = self.fetch_catalog();
        let file = self.copy_file.display();
        match (fetched, copy) {
            (Ok(catalog), _) => {
                self.mark_applied();
                Ok((catalog, None))
            }
            (Err(cause), Ok(catalog)) => {
                tracing::warn!("starting from the last good copy, {file}: {cause}");
                Ok((catalog, Some(cause)))
            }
            (Err(cause), Err(why)) => {
                tracing::warn!("there is no copy to start from in {file}: {why}");
                Err(cause)
            }
        }
    }

    fn fetch_catalog(&mut self) -> Result<Catalog, Refusal> {
        self.fetch()?;
        self.check_not_wiped()?;
        self.mirror.snapshot.catalog(&self.group).map_err(|fault| self.keys.invalid(fault))
    }

    fn fetch(&mut self) -> Result<(), Refusal> {
        self.mirror.revision = None;
        // The small request finds a member that answers, with a shorter timeout than the large one has.
        self.keys.last_write()?;
        self.keys.fetch(&mut self.mirror)
    }

    /// Brings the mirror up to the last write of any hub, and reads all the keys only if it must.
    fn poll(&mut self) -> Result<(), Refusal> {
        let (last_write, known) = (self.keys.last_write()?, self.mirror.mod_revision(VERSION_KEY));
        let lost_race = std::mem::take(&mut self.lost_race);
        let is_current = match last_write.cmp(&known) {
            // If a write failed although no hub has written, another tool has changed the key.
            Ordering::Equal => !lost_race,
            Ordering::Greater => self.keys.replay(&mut self.mirror, last_write).is_ok(),
            // The cluster has been wiped, or restored from a backup.
            Ordering::Less => false,
        };
        if is_current { Ok(()) } else { self.fetch() }
    }

    /// A cluster that was rebuilt without its data must not take every link of every hub down.
    fn check_not_wiped(&self) -> Result<(), Refusal> {
        if self.has_config && self.mirror.snapshot.values.is_empty() {
            let fix = format!(
                "import what `slimwire etcd export --copy` prints, or delete {} and restart",
                self.copy_file.display()
            );
            return Err(self.keys.invalid(Invalid::new("it has vanished", fix)));
        }
        Ok(())
    }

    fn read_copy(&self) -> io::Result<(Snapshot, Catalog)> {
        let snapshot: Snapshot = serde_json::from_slice(&text::read(&self.copy_file, 4 * MAX_FILE_BYTES)?)?;
        let catalog = snapshot.catalog(&self.group).map_err(io::Error::other)?;
        Ok((snapshot, catalog))
    }

    /// Records that the hub runs what the mirror holds, and saves that as the last good copy.
    fn mark_applied(&mut self) {
        self.mirror.pending.clear();
        self.has_config = !self.mirror.snapshot.values.is_empty();
        let write = || atomic_file::replace(&self.copy_file, &serde_json::to_vec(&self.mirror.snapshot)?);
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
        let written =
            self.keys.write(&mut self.mirror, vec![(layout::key(edit.section, edit.name.as_str()), json)]);
        self.lost_race = matches!(written, Err(Refusal::LostRace));
        written.map(|()| self.mark_applied())
    }

    fn catch_up(&mut self, update: Update, apply: ApplyDelta<'_>) -> Result<(), Refusal> {
        match (update, self.mirror.revision) {
            (Update::Fetch, _) | (_, None) => self.fetch()?,
            (Update::Poll, _) => self.poll()?,
            (Update::Events(events), _) => self.mirror.follow(events),
        }
        if self.mirror.pending.is_empty() {
            return Ok(());
        }
        self.check_not_wiped()?;
        let delta = self.mirror.snapshot.delta(&self.mirror.pending).map_err(Refusal::Invalid);
        match delta.and_then(apply) {
            Err(Refusal::Invalid(fault)) => Err(self.keys.invalid(fault)),
            applied => applied.map(|()| self.mark_applied()),
        }
    }

    fn is_shared(&self) -> bool {
        true
    }
}
