//! Changes one profile or link.

use std::time::Duration;

use serde_json::Value;
use slimwire_dataplane::LinkSpec;

use super::{Registry, RequestInfo};
use crate::config::{self, Entry, GROUP_KEY, Link, Name, Profile, Section};
use crate::refusal::Refusal;
use crate::store::{Edit, Store, Update};

/// How often a change is retried because another hub wrote first.
const MAX_RETRIES: u32 = 20;

/// Exclusive access for changing the registry.
pub(crate) struct Writer<'a> {
    pub(crate) registry: &'a Registry,
    store: &'a mut dyn Store,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Put {
    Created,
    Replaced,
}

impl Put {
    pub(crate) fn over<T>(present: Option<T>) -> Self {
        present.map_or(Self::Created, |_| Self::Replaced)
    }
}

impl Registry {
    /// Makes a change to the latest config.
    pub(crate) fn change<T>(
        &self,
        work: impl Fn(&mut Writer<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let mut store = self.lock();
        for retry in 0..MAX_RETRIES {
            self.catch_up(store.as_mut(), Update::Poll)?;
            match work(&mut Writer { registry: self, store: store.as_mut() }) {
                Err(Refusal::LostRace) => {
                    std::thread::sleep(Duration::from_millis(fastrand::u32(0..=retry).into()))
                }
                outcome => return outcome,
            }
        }
        Err(Refusal::LostRace)
    }
}

impl Writer<'_> {
    pub(crate) fn put_link(
        &mut self,
        name: &Name,
        mut value: Value,
        request: &RequestInfo,
    ) -> Result<Put, Refusal> {
        let registry = self.registry;
        if self.store.is_shared() && value.is_object() && value[GROUP_KEY].is_null() {
            let present = registry.links.find(name);
            let group = present.as_ref().map_or(&registry.group, |link| link.table.group(&registry.group));
            value[GROUP_KEY] = group.as_str().into();
        }
        let entry = Entry::<Link>::read(&value)?;
        let link = &entry.table;
        let present = registry.links.check_put(name, request)?;
        self.check_conflicts(name, link)?;

        let (put, remove) = match registry.serves(link) {
            true if registry.links.contains_same(name, &entry) => (None, None),
            true => (Some(registry.spec(name, link)?), None),
            false => (None, registry.served(name).is_ok().then_some(name)),
        };
        let edit = Edit { section: Section::Links, name, fields: Some(&entry.fields) };
        self.commit(&edit, Vec::from_iter(put), remove).map_err(|refusal| match refusal {
            Refusal::Dataplane(error) => {
                config::conflict(&error, name, link).map_or(error.into(), Refusal::Conflict)
            }
            other => other,
        })?;
        registry.links.set(name, Some(entry), request);
        Ok(Put::over(present))
    }

    fn check_conflicts(&self, name: &Name, link: &Link) -> Result<(), Refusal> {
        let Registry { profiles, links, group: ours, .. } = self.registry;
        if let Some(profile) = link.profile().filter(|profile| profiles.find(profile).is_none()) {
            let known = profiles.select(|_| true);
            return Err(config::unknown_profile(profile, known.iter().map(|(name, _)| name)).into());
        }
        // Among the links that it runs, the dataplane finds every conflict except a shared device, and does so far faster.
        let served = self.registry.serves(link);
        if served && link.devices().is_empty() {
            return Ok(());
        }
        let others = links.select(|other| {
            other.group(ours) == link.group(ours) && (!served || !other.devices().is_empty())
        });
        let others =
            others.iter().map(|(name, other)| (name, &other.table)).filter(|(other, _)| *other != name);
        let group: Vec<_> = others.chain([(name, link)]).collect();
        config::check_group(&group).map_err(|(_, fault)| Refusal::Conflict(fault))
    }

    pub(crate) fn delete_link(&mut self, name: &Name, request: &RequestInfo) -> Result<(), Refusal> {
        let link = self.registry.links.get(name)?;
        request.check(name, Some(&link))?;
        let remove = self.registry.serves(&link.table).then_some(name);
        self.commit(&Edit { section: Section::Links, name, fields: None }, Vec::new(), remove)?;
        self.registry.links.set(name, None, request);
        Ok(())
    }

    pub(crate) fn put_profile(
        &mut self,
        name: &Name,
        value: Value,
        request: &RequestInfo,
    ) -> Result<Put, Refusal> {
        let Registry { profiles, links, .. } = self.registry;
        let entry = Entry::<Profile>::read(&value)?;
        let present = profiles.check_put(name, request)?;
        let changed = !profiles.contains_same(name, &entry);
        let users =
            links.select(|link| changed && link.profile() == Some(name) && self.registry.serves(link));
        let put =
            users.iter().map(|(name, link)| self.registry.spec_with(name, &link.table, Some(&entry.table)));
        let put = put.collect::<Result<_, _>>()?;
        self.commit(&Edit { section: Section::Profiles, name, fields: Some(&entry.fields) }, put, None)?;
        profiles.set(name, Some(entry), request);
        Ok(Put::over(present))
    }

    pub(crate) fn delete_profile(&mut self, name: &Name, request: &RequestInfo) -> Result<(), Refusal> {
        let Registry { profiles, links, .. } = self.registry;
        request.check(name, Some(&*profiles.get(name)?))?;
        let users = links.select(|link| link.profile() == Some(name));
        if !users.is_empty() {
            return Err(Refusal::InUse(name.clone(), users.into_iter().map(|(name, _)| name).collect()));
        }
        if *name == Name::default_profile() {
            return Err(Refusal::DefaultProfile);
        }
        self.commit(&Edit { section: Section::Profiles, name, fields: None }, Vec::new(), None)?;
        profiles.set(name, None, request);
        Ok(())
    }

    fn commit(
        &mut self,
        edit: &Edit<'_>,
        mut put: Vec<LinkSpec>,
        remove: Option<&Name>,
    ) -> Result<(), Refusal> {
        let remove = Vec::from_iter(remove.map(Name::to_string));
        let touched: Vec<_> = put.iter().map(|spec| &spec.name).chain(&remove).cloned().collect();
        let mut applied = false;
        let saved = self.store.save(edit, &mut || {
            if !touched.is_empty() {
                self.registry.apply(std::mem::take(&mut put), &remove)?;
                applied = true;
            }
            Ok(())
        });
        if saved.is_err() && applied {
            self.restore(touched);
        }
        saved
    }

    /// Rolls these links back in the dataplane to what the registry holds.
    fn restore(&self, names: Vec<String>) {
        let (mut put, mut remove) = (Vec::new(), Vec::new());
        for text in names {
            match text.parse().ok().and_then(|name| Some((self.registry.served(&name).ok()?, name))) {
                Some((link, name)) => {
                    // If its key file has gone, it stays down, and its traffic stays guarded.
                    put.push(
                        self.registry
                            .spec(&name, &link.table)
                            .unwrap_or_else(|_| link.table.spec(&name, None)),
                    )
                }
                None => remove.push(text),
            }
        }
        if let Err(cause) = self.registry.apply(put, &remove) {
            tracing::error!("cannot undo a change that was not saved: {cause}");
        }
    }
}
