//! Changes many profiles and links at once: after a reload, or when other hubs have written to etcd.

use std::collections::BTreeSet;

use super::Registry;
use crate::config::{self, Catalog, Delta, Invalid, Link, Name, Section};
use crate::refusal::Refusal;
use crate::store::{Store, Update};

impl Registry {
    /// Applies what other hubs have written to the store.
    pub(crate) fn catch_up(&self, store: &mut dyn Store, update: Update) -> Result<(), Refusal> {
        store.catch_up(update, &mut |delta| {
            self.check_delta(&delta)?;
            let changed = self.apply_delta(delta)?;
            tracing::info!("applied a change from etcd; links changed: {changed}");
            Ok(())
        })
    }

    /// Applies a whole catalog, and returns how many links changed. The others keep running undisturbed.
    pub(crate) fn apply_catalog(&self, catalog: Catalog) -> Result<usize, Refusal> {
        let (profiles, links) =
            (self.profiles.changes_to(catalog.profiles), self.links.changes_to(catalog.links));
        self.apply_delta(Delta { profiles, links })
    }

    /// Checks the rules that span tables, for the profiles and groups that the delta touches.
    fn check_delta(&self, delta: &Delta) -> Result<(), Invalid> {
        self.profiles.check_limit(&delta.profiles)?;
        self.links.check_limit(&delta.links)?;
        let in_link =
            |(name, fault): (&Name, Invalid)| fault.under(name.as_str()).under(Section::Links.key());
        let is_missing = |profile: &Name| self.profiles.find_after(&delta.profiles, profile).is_none();
        let orphans = self.links.select_after(&delta.links, |link| link.profile().is_some_and(is_missing));
        if let Some((name, profile)) =
            orphans.iter().find_map(|(name, link)| Some((name, link.table.profile()?)))
        {
            let known = self.profiles.select_after(&delta.profiles, |_| true);
            return Err(in_link((
                name,
                config::unknown_profile(profile, known.iter().map(|(name, _)| name)),
            )));
        }
        let groups: BTreeSet<_> =
            delta.links.values().flatten().map(|link| link.table.group(&self.group)).collect();
        groups.into_iter().try_for_each(|group| {
            let members = self.links.select_after(&delta.links, |link| link.group(&self.group) == group);
            let members: Vec<_> = members.iter().map(|(name, link)| (name, &link.table)).collect();
            config::check_group(&members).map_err(in_link)
        })
    }

    fn apply_delta(&self, Delta { profiles, links }: Delta) -> Result<usize, Refusal> {
        let has_new_profile = |link: &Link| {
            let changed = link.profile().and_then(|name| Some((name, profiles.get(name)?.as_ref()?)));
            changed.is_some_and(|(name, profile)| !self.profiles.contains_same(name, profile))
        };
        let mut touched = links.clone();
        if !profiles.is_empty() {
            let users = self.links.select_after(&links, has_new_profile);
            touched.extend(users.into_iter().map(|(name, link)| (name, Some(link))));
        }
        let (mut put, mut remove) = (Vec::new(), Vec::new());
        for (name, link) in &touched {
            match link.as_ref().filter(|link| self.serves(&link.table)) {
                Some(link) if self.links.contains_same(name, link) && !has_new_profile(&link.table) => {}
                Some(link) => {
                    let profile = link.table.profile().and_then(|it| self.profiles.find_after(&profiles, it));
                    let spec =
                        self.spec_with(name, &link.table, profile.as_ref().map(|profile| &profile.table));
                    put.push(spec.map_err(|refusal| crate::keys::in_link(name, refusal))?);
                }
                None if self.served(name).is_ok() => remove.push(name.to_string()),
                None => {}
            }
        }
        let changed = put.len() + remove.len();
        if changed > 0 {
            self.apply(put, &remove)?;
        }
        self.profiles.apply(profiles);
        self.links.apply(links);
        Ok(changed)
    }
}
