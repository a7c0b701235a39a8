//! The profiles and links in force. A change applies atomically to the store, the dataplane and this registry.

mod map;
mod request_info;
mod writer;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slimwire_dataplane::{Dataplane, LinkSpec};

pub(crate) use map::Map;
pub(crate) use request_info::RequestInfo;
pub(crate) use writer::{Put, Writer};

use crate::config::{Catalog, Entry, Link, Name, Profile};
use crate::refusal::Refusal;
use crate::store::Store;

pub(crate) struct Registry {
    pub(crate) dataplane: Arc<Dataplane>,
    pub(crate) profiles: Map<Profile>,
    /// The links of every group. The dataplane runs only those of this hub's group.
    pub(crate) links: Map<Link>,
    group: Name,
    store: Mutex<Box<dyn Store>>,
}

impl Registry {
    /// An empty registry, which must then `apply_catalog` what its store holds.
    pub(crate) fn new(dataplane: Arc<Dataplane>, group: Name, store: Box<dyn Store>) -> Self {
        Self { dataplane, profiles: Map::new(), links: Map::new(), group, store: Mutex::new(store) }
    }

    /// Locks the store. Only the holder of this lock may change the registry.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Box<dyn Store>> {
        self.store.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Applies what other hubs have written to the store.
    pub(crate) fn catch_up(&self, store: &mut dyn Store) -> Result<(), Refusal> {
        store.catch_up(&mut |catalog| {
            self.apply_catalog(catalog)
                .map(|touched| tracing::info!("took a change from etcd; links changed: {touched}"))
        })
    }

    /// Applies a whole catalog, and returns how many links changed. The others keep running undisturbed.
    pub(crate) fn apply_catalog(&self, catalog: Catalog) -> Result<usize, Refusal> {
        let new_profiles: Vec<_> =
            catalog.profiles.iter().filter(|(name, it)| !self.profiles.contains_same(name, it)).collect();
        let is_new =
            |profile: &Name| new_profiles.binary_search_by(|(name, _)| Ord::cmp(*name, profile)).is_ok();
        let put: Vec<_> = (catalog.links.iter())
            .filter(|(_, link)| self.serves(&link.table))
            .filter(|(name, link)| {
                !self.links.contains_same(name, link) || link.table.profile().is_some_and(is_new)
            })
            .map(|(name, link)| link.table.spec(name, catalog.profile_of(&link.table)))
            .collect();
        let stays = |name: &Name| catalog.links.get(name).is_some_and(|link| self.serves(&link.table));
        let running = self.links.select(|link| self.serves(link));
        let remove: Vec<_> =
            running.iter().filter(|(name, _)| !stays(name)).map(|(name, _)| name.to_string()).collect();
        let touched = put.len() + remove.len();
        self.dataplane.apply(put, &remove)?;
        self.profiles.replace_all(catalog.profiles);
        self.links.replace_all(catalog.links);
        Ok(touched)
    }

    pub(crate) fn serves(&self, link: &Link) -> bool {
        *link.group(&self.group) == self.group
    }

    /// A link that runs on this hub.
    pub(crate) fn served(&self, name: &Name) -> Result<Arc<Entry<Link>>, Refusal> {
        let link = self.links.get(name)?;
        match self.serves(&link.table) {
            true => Ok(link),
            false => Err(Refusal::Elsewhere(name.clone(), link.table.group(&self.group).clone())),
        }
    }

    pub(crate) fn profile_of(&self, link: &Link) -> Option<Arc<Entry<Profile>>> {
        self.profiles.find(link.profile()?)
    }

    fn spec(&self, name: &Name, link: &Link) -> LinkSpec {
        link.spec(name, self.profile_of(link).as_ref().map(|profile| &profile.table))
    }
}
