use std::collections::BTreeMap;
use std::sync::Arc;

use dashmap::DashMap;
use serde_json::Value;

use super::request_info::RequestInfo;
use crate::config::{Entry, Name, Table};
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

    pub(super) fn replace_all(&self, entries: BTreeMap<Name, Arc<Entry<T>>>) {
        self.0.retain(|name, _| entries.contains_key(name));
        entries.into_iter().for_each(|(name, entry)| drop(self.0.insert(name, entry)));
    }
}
