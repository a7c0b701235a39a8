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
}

/// The tables of one section that have changed. `None` is a deleted table.
pub(crate) type Changes<T> = BTreeMap<Name, Option<Arc<Entry<T>>>>;

/// A change to a catalog. Each table is valid by itself, but has not been checked against the others.
#[derive(Default)]
pub(crate) struct Delta {
    pub(crate) profiles: Changes<Profile>,
    pub(crate) links: Changes<Link>,
}

impl Delta {
    /// Adds a new or changed table or, without one, a deletion.
    pub(crate) fn add(&mut self, section: Section, name: &str, table: Option<&Value>) -> Result<(), Invalid> {
        // A deleted `default` profile returns to its defaults.
        let defaults = (name == Name::default_profile().as_str()).then(|| Fields::new().into());
        match section {
            Section::Profiles => add_change(&mut self.profiles, name, table.or(defaults.as_ref())),
            Section::Links => add_change(&mut self.links, name, table),
        }
    }
}

fn add_change<T: Table>(changes: &mut Changes<T>, name: &str, table: Option<&Value>) -> Result<(), Invalid> {
    match table {
        Some(table) => changes.extend([read_table(name, table).map(|(name, entry)| (name, Some(entry)))?]),
        // A table with an invalid name was never applied, so there is nothing to delete.
        None => changes.extend(name.parse().map(|name| (name, None))),
    }
    Ok(())
}

fn read_section<T: Table>(section: Option<Value>) -> Result<BTreeMap<Name, Arc<Entry<T>>>, Invalid> {
    let Some(section) = section else { return Ok(BTreeMap::new()) };
    let key = T::SECTION.key();
    let tables = section.as_object().ok_or_else(|| not_a_table(key).under(key))?;
    if tables.len() > T::SECTION.limit() {
        return Err(T::SECTION.too_many().under(key));
    }
    tables.iter().map(|(name, value)| read_table(name, value)).collect()
}

fn read_table<T: Table>(name: &str, value: &Value) -> Result<(Name, Arc<Entry<T>>), Invalid> {
    let key = T::SECTION.key();
    let read = || match value {
        Value::Object(_) => Ok((name.parse().map_err(Invalid::from_message)?, Entry::read(value)?)),
        _ => Err(not_a_table(key)),
    };
    read().map_err(|fault| fault.under(name).under(key))
}

fn not_a_table(section: &str) -> Invalid {
    Invalid::new("this is not a table with a name", format!("head each one [{section}.NAME]"))
}

pub(crate) fn unknown_profile<'a>(name: &Name, known: impl IntoIterator<Item = &'a Name>) -> Invalid {
    let fix = suggest(name.as_str(), known.into_iter().map(Name::as_str));
    Invalid::at("profile", format!("there is no profile \"{name}\""), format!("create it first, or {fix}"))
}

/// Checks that one hub can run all these links. If two conflict, the error names the later one. Disabled
/// links conflict with nothing.
pub(crate) fn check_group<'a>(links: &[(&'a Name, &Link)]) -> Result<(), (&'a Name, Invalid)> {
    let links: Vec<_> = links.iter().copied().filter(|(_, link)| link.is_enabled()).collect();
    let mut holders = HashMap::new();
    for &(name, link) in &links {
        if let Some(holder) = link.devices().into_iter().find_map(|device| holders.insert(device, name)) {
            let cause = format!("link \"{holder}\" uses the same one");
            return Err((name, Invalid::at(link.far_end().0, cause, "give each link a device of its own")));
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
        Error::InterfaceClash { first, second, .. } if involved(first, second) => {
            Some(fault().under("interface"))
        }
        Error::InterfaceTaken(taken) if link.interface() == Some(taken) => Some(fault().under("interface")),
        Error::PeerClash { first, second, .. } if involved(first, second) => {
            Some(fault().under(link.far_end().0))
        }
        Error::KeyClash { first, second } if involved(first, second) => Some(fault().under("public_key")),
        _ => None,
    }
}
