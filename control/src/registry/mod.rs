//! The profiles and links in force. A change applies atomically to the store, the dataplane and this registry.

mod delta;
mod map;
mod request_info;
mod writer;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slimwire_dataplane::{Dataplane, LinkSpec};

pub(crate) use map::Map;
pub(crate) use request_info::RequestInfo;
pub(crate) use writer::{Put, Writer};

use crate::config::{Entry, IdentityTable, Link, Name, Profile};
use crate::keys::{self, Keyring};
use crate::meter::Meter;
use crate::refusal::Refusal;
use crate::store::Store;

pub(crate) struct Registry {
    pub(crate) dataplane: Arc<Dataplane>,
    pub(crate) profiles: Map<Profile>,
    /// The links of every group. The dataplane runs only those of this hub's group.
    pub(crate) links: Map<Link>,
    pub(crate) meter: Arc<Meter>,
    group: Name,
    keyring: Mutex<Keyring>,
    store: Mutex<Box<dyn Store>>,
}

impl Registry {
    /// An empty registry, which must then `apply_catalog` what its store holds.
    pub(crate) fn new(
        dataplane: Arc<Dataplane>,
        meter: Arc<Meter>,
        group: Name,
        keyring: Keyring,
        store: Box<dyn Store>,
    ) -> Self {
        Self {
            dataplane,
            profiles: Map::new(),
            links: Map::new(),
            meter,
            group,
            keyring: Mutex::new(keyring),
            store: Mutex::new(store),
        }
    }

    /// Locks the store. Only the holder of this lock may change the registry.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Box<dyn Store>> {
        self.store.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn is_in_our_group(&self, link: &Link) -> bool {
        *link.group(&self.group) == self.group
    }

    /// Whether this hub's dataplane runs the link.
    pub(crate) fn serves(&self, link: &Link) -> bool {
        link.is_enabled() && self.is_in_our_group(link)
    }

    /// A link that runs on this hub.
    pub(crate) fn served(&self, name: &Name) -> Result<Arc<Entry<Link>>, Refusal> {
        let link = self.links.get(name)?;
        if !self.is_in_our_group(&link.table) {
            return Err(Refusal::Elsewhere(name.clone(), link.table.group(&self.group).clone()));
        }
        if link.table.is_enabled() { Ok(link) } else { Err(Refusal::Disabled(name.clone())) }
    }

    /// Changes the links in the dataplane, and keeps the final counts of those that it removes.
    fn apply(&self, put: Vec<LinkSpec>, remove: &[String]) -> Result<(), Refusal> {
        Ok(self.meter.while_removing(&self.dataplane, remove, || self.dataplane.apply(put, remove))?)
    }

    pub(crate) fn profile_of(&self, link: &Link) -> Option<Arc<Entry<Profile>>> {
        self.profiles.find(link.profile()?)
    }

    fn spec(&self, name: &Name, link: &Link) -> Result<LinkSpec, Refusal> {
        self.spec_with(name, link, self.profile_of(link).as_ref().map(|profile| &profile.table))
    }

    /// It reads the link's key files, if it has any.
    fn spec_with(&self, name: &Name, link: &Link, profile: Option<&Profile>) -> Result<LinkSpec, Refusal> {
        let secrets = link.keyed().map(|keyed| self.keyring().secrets_for(&keyed, &self.dataplane));
        Ok(link.spec_with(name, profile, secrets.transpose()?))
    }

    fn keyring(&self) -> MutexGuard<'_, Keyring> {
        self.keyring.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether any link has needed the private key.
    pub(crate) fn has_identity(&self) -> bool {
        self.keyring().has_identity()
    }

    /// Reads the key files again, and then does `work`. Only the links whose keys have changed start afresh.
    pub(crate) fn with_new_keys<T>(
        &self,
        table: IdentityTable,
        work: impl FnOnce() -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let new = self.keyring().reloaded(table, &self.dataplane)?;
        let old = std::mem::replace(&mut *self.keyring(), new);
        let outcome = work().and_then(|result| self.refresh_keyed_links().map(|()| result));
        if outcome.is_err() {
            *self.keyring() = old;
            // The links that `work` did change must not keep an identity that the others lack.
            let _ = self.refresh_keyed_links();
        }
        outcome
    }

    fn refresh_keyed_links(&self) -> Result<(), Refusal> {
        let keyed = self.links.select(|link| link.keyed().is_some() && self.serves(link));
        let specs = keyed
            .iter()
            .map(|(name, link)| self.spec(name, &link.table).map_err(|it| keys::in_link(name, it)));
        if keyed.is_empty() { Ok(()) } else { self.apply(specs.collect::<Result<_, _>>()?, &[]) }
    }
}
