use std::collections::BTreeMap;
use std::sync::Arc;

use dashmap::DashMap;
use serde_json::Value;

use super::request_info::RequestInfo;
use crate::config::{Changes, Entry, Invalid, Name, Table};
use crate::refusal::Refusal;

/// The tables of one section. Reading them never waits for a change, which may be waiting for a disk.
pub(crate) struct Map<T>(DashMap<Name, Arc<Entry<T>>>);

impl<T: Table> Map<T> {
    pub(super) fn new() -> Self {
        Self(DashMap::new())
    }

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

    /// Checks a put's preconditions and the limit on tables, and returns the entry that it would replace.
    pub(super) fn check_put(
        &self,
        name: &Name,
        request: &RequestInfo,
    ) -> Result<Option<Arc<Entry<T>>>, Refusal> {
        let present = self.find(name);
        request.check(name, present.as_deref())?;
        if present.is_none() && self.0.len() >= T::SECTION.limit() {
            return Err(Refusal::Conflict(T::SECTION.too_many()));
        }
        Ok(present)
    }

    pub(super) fn set(&self, name: &Name, entry: Option<Arc<Entry<T>>>, request: &RequestInfo) {
        let (who, what) = (&request.caller, format!("{} {:?}", T::SECTION, name.as_str()));
        let Some(entry) = entry else {
            self.0.remove(name);
            return tracing::info!("{who} deleted {what}");
        };
        let fields = Value::from(entry.fields.clone());
        let verb = if self.0.insert(name.clone(), entry).is_some() { "replaced" } else { "created" };
        tracing::info!("{who} {verb} {what}: {fields}");
    }

    pub(super) fn contains_same(&self, name: &Name, entry: &Entry<T>) -> bool {
        self.find(name).is_some_and(|present| present.means_the_same_as(entry))
    }

    /// The changes that would turn this map into `entries`.
    pub(super) fn changes_to(&self, entries: BTreeMap<Name, Arc<Entry<T>>>) -> Changes<T> {
        let mut changes: Changes<T> = self.0.iter().map(|item| (item.key().clone(), None)).collect();
        changes.extend(entries.into_iter().map(|(name, entry)| (name, Some(entry))));
        changes
    }

    /// What `find` would return after the changes.
    pub(super) fn find_after(&self, changes: &Changes<T>, name: &Name) -> Option<Arc<Entry<T>>> {
        changes.get(name).cloned().unwrap_or_else(|| self.find(name))
    }

    /// What `select` would return after the changes, with the changed entries last.
    pub(super) fn select_after(
        &self,
        changes: &Changes<T>,
        wanted: impl Fn(&T) -> bool,
    ) -> Vec<(Name, Arc<Entry<T>>)> {
        let unchanged = self.select(&wanted).into_iter().filter(|(name, _)| !changes.contains_key(name));
        let changed = changes.iter().filter_map(|(name, entry)| Some((name.clone(), entry.clone()?)));
        unchanged.chain(changed.filter(|(_, entry)| wanted(&entry.table))).collect()
    }

    pub(super) fn check_limit(&self, changes: &Changes<T>) -> Result<(), Invalid> {
        let replaced = changes.keys().filter(|name| self.0.contains_key(*name)).count();
        match self.0.len() - replaced + changes.values().flatten().count() {
            count if count > T::SECTION.limit() => Err(T::SECTION.too_many().under(T::SECTION.key())),
            _ => Ok(()),
        }
    }

    pub(super) fn apply(&self, changes: Changes<T>) {
        for (name, entry) in changes {
            match entry {
                Some(entry) => drop(self.0.insert(name, entry)),
                None => drop(self.0.remove(&name)),
            }
        }
    }
}
