//! The profiles and links in force. A change reaches the store, the dataplane and here wholly or not at all.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dashmap::DashMap;
use serde_json::Value;
use slimwire_dataplane::{Dataplane, LinkSpec};

use crate::config::{self, Catalog, Entry, Fields, Link, Name, Profile, Section, Table};
use crate::refusal::Refusal;
use crate::store::{Edit, NoStore, Store};

/// Who asks for a change, and the entity tags on which they make it depend.
#[derive(Default)]
pub(crate) struct Intent {
    pub(crate) caller: String,
    pub(crate) if_match: Option<Vec<String>>,
    pub(crate) if_none_match: Option<Vec<String>>,
}

impl Intent {
    // RFC 9110 §13.1.1 and §13.1.2
    pub(crate) fn check<T: Table>(&self, name: &Name, present: Option<&Entry<T>>) -> Result<(), Refusal> {
        let matches = |tags: &Vec<String>| {
            present.map(Entry::etag).is_some_and(|own| tags.iter().any(|tag| tag == "*" || *tag == own))
        };
        if !self.if_match.as_ref().is_none_or(matches) {
            return Err(Refusal::Stale(T::SECTION, name.clone()));
        }
        if self.if_none_match.as_ref().is_some_and(matches) {
            return Err(Refusal::Exists(T::SECTION, name.clone()));
        }
        Ok(())
    }
}

/// The tables of one section. Reading them never waits for a change, which may be waiting for a disk.
pub(crate) struct Shelf<T>(DashMap<Name, Arc<Entry<T>>>);

impl<T: Table> Shelf<T> {
    pub(crate) fn find(&self, name: &(impl AsRef<str> + ?Sized)) -> Option<Arc<Entry<T>>> {
        self.0.get(name.as_ref()).map(|entry| entry.clone())
    }

    pub(crate) fn get(&self, name: &Name) -> Result<Arc<Entry<T>>, Refusal> {
        self.find(name).ok_or_else(|| Refusal::NotFound(T::SECTION, name.clone()))
    }

    /// The entries that pass a test, in the order of their names.
    pub(crate) fn select(&self, wanted: impl Fn(&T) -> bool) -> Vec<(Name, Arc<Entry<T>>)> {
        let chosen = self.0.iter().filter(|item| wanted(&item.table));
        let mut chosen: Vec<_> = chosen.map(|item| (item.key().clone(), item.value().clone())).collect();
        chosen.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        chosen
    }

    /// What a put would replace, if its conditions hold and there is room.
    fn admit(&self, name: &Name, intent: &Intent) -> Result<Option<Arc<Entry<T>>>, Refusal> {
        let present = self.find(name);
        intent.check(name, present.as_deref())?;
        if present.is_none() && self.0.len() >= T::SECTION.most() {
            return Err(Refusal::Clash(T::SECTION.overfull()));
        }
        Ok(present)
    }

    fn set(&self, name: &Name, entry: Option<Arc<Entry<T>>>, intent: &Intent) {
        let (who, what) = (&intent.caller, format!("{} {:?}", T::SECTION, name.as_str()));
        let Some(entry) = entry else {
            self.0.remove(name);
            return tracing::info!("{who} deleted {what}");
        };
        let fields = Value::from(entry.fields.clone());
        let verb = if self.0.insert(name.clone(), entry).is_some() { "replaced" } else { "created" };
        tracing::info!("{who} {verb} {what}: {fields}");
    }

    fn holds(&self, name: &Name, entry: &Entry<T>) -> bool {
        self.find(name).is_some_and(|present| present.means_the_same_as(entry))
    }
}

pub(crate) struct Registry {
    pub(crate) dataplane: Arc<Dataplane>,
    pub(crate) profiles: Shelf<Profile>,
    pub(crate) links: Shelf<Link>,
    store: Mutex<Box<dyn Store>>,
}

/// The right to change the registry, which one thread has at a time.
pub(crate) struct Writer<'a> {
    registry: &'a Registry,
    store: MutexGuard<'a, Box<dyn Store>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Put {
    Created,
    Replaced,
}

impl Registry {
    pub(crate) fn new(dataplane: Arc<Dataplane>) -> Self {
        let store = Mutex::new(Box::new(NoStore) as _);
        Self { dataplane, profiles: Shelf(DashMap::new()), links: Shelf(DashMap::new()), store }
    }

    pub(crate) fn writer(&self) -> Writer<'_> {
        Writer { registry: self, store: self.store.lock().unwrap_or_else(PoisonError::into_inner) }
    }

    pub(crate) fn profile_of(&self, link: &Link) -> Option<Arc<Entry<Profile>>> {
        self.profiles.find(link.profile()?)
    }

    fn spec(&self, name: &Name, link: &Link) -> LinkSpec {
        link.spec(name, self.profile_of(link).as_ref().map(|profile| &profile.table))
    }

    /// Has the dataplane run these links as the registry holds them.
    fn restore(&self, names: Vec<Name>) {
        let (kept, gone): (Vec<_>, Vec<_>) =
            names.into_iter().partition(|name| self.links.0.contains_key(name));
        let put = kept.iter().filter_map(|name| Some(self.spec(name, &self.links.find(name)?.table)));
        let remove: Vec<_> = gone.iter().map(Name::to_string).collect();
        if let Err(cause) = self.dataplane.apply(put.collect(), &remove) {
            tracing::error!("cannot undo a change that was not saved: {cause}");
        }
    }
}

impl Writer<'_> {
    pub(crate) fn put_link(&mut self, name: &Name, value: &Value, intent: &Intent) -> Result<Put, Refusal> {
        let registry = self.registry;
        let entry = Entry::<Link>::read(value)?;
        let link = &entry.table;
        let present = registry.links.admit(name, intent)?;
        if let Some(profile) = link.profile().filter(|_| registry.profile_of(link).is_none()) {
            let known = registry.profiles.select(|_| true);
            return Err(config::unknown_profile(profile, known.iter().map(|(name, _)| name)).into());
        }
        if let Some(device) = link.device() {
            let sharers = registry.links.select(|other| other.device().as_ref() == Some(&device));
            if let Some((holder, _)) = sharers.iter().find(|(holder, _)| holder != name) {
                return Err(Refusal::Clash(config::device_taken(holder)));
            }
        }
        let put =
            if registry.links.holds(name, &entry) { Vec::new() } else { vec![registry.spec(name, link)] };
        self.commit(Section::Links, name, Some(&entry.fields), put, &[]).map_err(
            |refusal| match refusal {
                Refusal::Dataplane(error) => {
                    config::clash(&error, name, link).map_or(error.into(), Refusal::Clash)
                }
                other => other,
            },
        )?;
        registry.links.set(name, Some(entry), intent);
        Ok(present.map_or(Put::Created, |_| Put::Replaced))
    }

    pub(crate) fn delete_link(&mut self, name: &Name, intent: &Intent) -> Result<(), Refusal> {
        intent.check(name, Some(&*self.registry.links.get(name)?))?;
        self.commit(Section::Links, name, None, Vec::new(), &[name.to_string()])?;
        self.registry.links.set(name, None, intent);
        Ok(())
    }

    pub(crate) fn put_profile(
        &mut self,
        name: &Name,
        value: &Value,
        intent: &Intent,
    ) -> Result<Put, Refusal> {
        let Registry { profiles, links, .. } = self.registry;
        let entry = Entry::<Profile>::read(value)?;
        let present = profiles.admit(name, intent)?;
        let changed = !profiles.holds(name, &entry);
        let users = links.select(|link| changed && link.profile() == Some(name));
        let put = users.iter().map(|(name, link)| link.table.spec(name, Some(&entry.table))).collect();
        self.commit(Section::Profiles, name, Some(&entry.fields), put, &[])?;
        profiles.set(name, Some(entry), intent);
        Ok(present.map_or(Put::Created, |_| Put::Replaced))
    }

    pub(crate) fn delete_profile(&mut self, name: &Name, intent: &Intent) -> Result<(), Refusal> {
        let Registry { profiles, links, .. } = self.registry;
        intent.check(name, Some(&*profiles.get(name)?))?;
        let users = links.select(|link| link.profile() == Some(name));
        if !users.is_empty() {
            return Err(Refusal::InUse(name.clone(), users.into_iter().map(|(name, _)| name).collect()));
        }
        if *name == Name::default_profile() {
            return Err(Refusal::DefaultProfile);
        }
        self.commit(Section::Profiles, name, None, Vec::new(), &[])?;
        profiles.set(name, None, intent);
        Ok(())
    }

    /// Puts a whole catalog in force, and gives how many links that touched. The others run on undisturbed.
    pub(crate) fn adopt(&mut self, catalog: Catalog, store: Box<dyn Store>) -> Result<usize, Refusal> {
        let Registry { dataplane, profiles, links, .. } = self.registry;
        let new_profile =
            |name: &Name| catalog.profiles.get(name).is_some_and(|it| !profiles.holds(name, it));
        let touched = catalog
            .links
            .iter()
            .filter(|(name, link)| !links.holds(name, link) || link.table.profile().is_some_and(new_profile));
        let put: Vec<_> = touched.filter_map(|(name, _)| catalog.spec(name)).collect();
        let gone = links.0.iter().filter(|link| !catalog.links.contains_key(link.key()));
        let remove: Vec<_> = gone.map(|link| link.key().to_string()).collect();
        let count = put.len() + remove.len();
        dataplane.apply(put, &remove)?;

        profiles.0.retain(|name, _| catalog.profiles.contains_key(name));
        links.0.retain(|name, _| catalog.links.contains_key(name));
        catalog.profiles.into_iter().for_each(|(name, entry)| drop(profiles.0.insert(name, entry)));
        catalog.links.into_iter().for_each(|(name, entry)| drop(links.0.insert(name, entry)));
        *self.store = store;
        Ok(count)
    }

    fn commit(
        &mut self,
        section: Section,
        name: &Name,
        fields: Option<&Fields>,
        mut put: Vec<LinkSpec>,
        remove: &[String],
    ) -> Result<(), Refusal> {
        let touched = put.iter().map(|spec| &spec.name).chain(remove).filter_map(|name| name.parse().ok());
        let touched: Vec<Name> = touched.collect();
        let mut applied = false;
        let saved = self.store.save(&Edit { section, name, fields }, &mut || {
            if !touched.is_empty() {
                self.registry.dataplane.apply(std::mem::take(&mut put), remove)?;
                applied = true;
            }
            Ok(())
        });
        if saved.is_err() && applied {
            self.registry.restore(touched);
        }
        saved
    }
}
