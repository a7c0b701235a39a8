//! Profiles and links taken together: the rules that span more than one table.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde_json::Value;
use slimwire_dataplane::Error;

use super::invalid::{Invalid, suggest};
use super::link::Link;
use super::profile::Profile;
use super::reader::Fields;
use super::table::{Entry, Section, Table};
use super::values::Name;

#[derive(Clone, Debug)]
pub(crate) struct Catalog {
    pub(crate) profiles: BTreeMap<Name, Arc<Entry<Profile>>>,
    pub(crate) links: BTreeMap<Name, Arc<Entry<Link>>>,
}

impl Catalog {
    /// `ours` is the group of the links that name none.
    pub(crate) fn read(profiles: Option<Value>, links: Option<Value>, ours: &Name) -> Result<Self, Invalid> {
        let mut profiles = read_section(profiles)?;
        profiles.entry(Name::default_profile()).or_insert(Entry::read(&Fields::new().into())?);
        let links = read_section::<Link>(links)?;
        let in_link =
            |(name, fault): (&Name, Invalid)| fault.under(name.as_str()).under(Section::Links.key());
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (name, link) in &links {
            if let Some(profile) = link.table.profile().filter(|profile| !profiles.contains_key(*profile)) {
                return Err(in_link((name, unknown_profile(profile, profiles.keys()))));
            }
            groups.entry(link.table.group(ours)).or_default().push((name, &link.table));
        }
        groups.values().try_for_each(|group| check_group(group)).map_err(in_link)?;
        Ok(Self { profiles, links })
    }

    pub(crate) fn profile_of(&self, link: &Link) -> Option<&Profile> {
        Some(&self.profiles.get(link.profile()?)?.table)
    }
}

fn read_section<T: Table>(section: Option<Value>) -> Result<BTreeMap<Name, Arc<Entry<T>>>, Invalid> {
    let Some(section) = section else { return Ok(BTreeMap::new()) };
    let key = T::SECTION.key();
    let unnamed = || Invalid::new("this is not a table with a name", format!("head each one [{key}.NAME]"));
    let tables = section.as_object().ok_or_else(|| unnamed().under(key))?;
    if tables.len() > T::SECTION.limit() {
        return Err(T::SECTION.too_many().under(key));
    }
    let entry = |name: &str, value: &Value| match value {
        Value::Object(_) => Ok((name.parse().map_err(Invalid::from_message)?, Entry::read(value)?)),
        _ => Err(unnamed()),
    };
    tables
        .iter()
        .map(|(name, value)| entry(name, value).map_err(|it| it.under(name.as_str()).under(key)))
        .collect()
}

pub(crate) fn unknown_profile<'a>(name: &Name, known: impl IntoIterator<Item = &'a Name>) -> Invalid {
    let fix = suggest(name.as_str(), known.into_iter().map(Name::as_str));
    Invalid::at("profile", format!("there is no profile \"{name}\""), format!("create it first, or {fix}"))
}

/// Checks that one hub can run all these links. If two conflict, the error names the later one.
pub(crate) fn check_group<'a>(links: &[(&'a Name, &Link)]) -> Result<(), (&'a Name, Invalid)> {
    let mut holders = HashMap::new();
    for &(name, link) in links {
        if let Some(holder) = link.device().and_then(|device| holders.insert(device, name)) {
            let cause = format!("link \"{holder}\" uses the same one");
            return Err((name, Invalid::at("device", cause, "give each link a device of its own")));
        }
    }
    let specs: Vec<_> = links.iter().map(|(name, link)| link.spec(name, None)).collect();
    let Some((error, &(last, _))) = slimwire_dataplane::check_links(&specs).err().zip(links.last()) else {
        return Ok(());
    };
    let placed = links.iter().rev().find_map(|&(name, link)| Some((name, conflict(&error, name, link)?)));
    Err(placed.unwrap_or_else(|| (last, Invalid::from_message(error))))
}

/// The field of this link that makes it conflict with another, if that is what `error` is about.
pub(crate) fn conflict(error: &Error, name: &Name, link: &Link) -> Option<Invalid> {
    let fault = || Invalid::from_message(error);
    let involved = |first: &str, second: &str| [first, second].contains(&name.as_str());
    match error {
        Error::PrefixClash { first, second, prefix } if involved(first, second) => {
            let place = link.prefixes().iter().position(|own| own.0 == *prefix)?;
            Some(fault().under(place).under("prefixes"))
        }
        Error::PeerClash { first, second, .. } if involved(first, second) => {
            Some(fault().under(link.far_end().0))
        }
        _ => None,
    }
}
