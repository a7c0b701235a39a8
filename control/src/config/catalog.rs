//! Profiles and links taken together: the rules that span more than one table.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;
use slimwire_dataplane::{Error, LinkSpec};

use super::invalid::{Invalid, suggest};
use super::reader::{Fields, fields};
use super::{Link, Name, Profile};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub(crate) enum Section {
    #[strum(to_string = "profile")]
    Profiles,
    #[strum(to_string = "link")]
    Links,
}

impl Section {
    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::Profiles => "profiles",
            Self::Links => "links",
        }
    }

    pub(crate) fn most(self) -> usize {
        match self {
            Self::Profiles => 1_000,
            Self::Links => 50_000,
        }
    }

    pub(crate) fn overfull(self) -> Invalid {
        Invalid::new(format!("an appliance holds at most {} {}", self.most(), self.key()), "remove some")
    }
}

/// A profile or a link.
pub(crate) trait Table: Serialize + Sized {
    const SECTION: Section;

    /// Reads and checks all that can be checked without the other tables.
    fn read(value: &Value) -> Result<Self, Invalid>;
}

/// A table, with the fields that the operator wrote for it.
#[derive(Debug)]
pub(crate) struct Entry<T> {
    pub(crate) table: T,
    pub(crate) fields: Fields,
}

impl<T: Table> Entry<T> {
    pub(crate) fn read(value: &Value) -> Result<Arc<Self>, Invalid> {
        let table = T::read(value)?;
        let mut fields = fields(value)?.clone();
        fields.retain(|_, value| !value.is_null());
        Ok(Arc::new(Self { table, fields }))
    }

    /// Every setting in its usual spelling, defaults included.
    pub(crate) fn settings(&self) -> Fields {
        let Ok(Value::Object(mut settings)) = serde_json::to_value(&self.table) else { return Fields::new() };
        settings.retain(|_, value| !value.is_null());
        settings
    }

    /// A quoted digest of the settings, which a restart does not change.
    pub(crate) fn etag(&self) -> String {
        let mut digest = DefaultHasher::new();
        self.settings().hash(&mut digest);
        format!("\"{:016x}\"", digest.finish())
    }

    pub(crate) fn means_the_same_as(&self, other: &Self) -> bool {
        self.fields == other.fields || self.settings() == other.settings()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Catalog {
    pub(crate) profiles: BTreeMap<Name, Arc<Entry<Profile>>>,
    pub(crate) links: BTreeMap<Name, Arc<Entry<Link>>>,
}

impl Catalog {
    pub(crate) fn read(profiles: Option<Value>, links: Option<Value>) -> Result<Self, Invalid> {
        let mut profiles = read_section(profiles)?;
        profiles.entry(Name::default_profile()).or_insert(Entry::read(&Fields::new().into())?);
        let links = read_section::<Link>(links)?;
        let mut holders = HashMap::new();
        for (name, link) in &links {
            let here = |fault: Invalid| fault.under(name.as_str()).under(Section::Links.key());
            if let Some(profile) = link.table.profile().filter(|profile| !profiles.contains_key(*profile)) {
                return Err(here(unknown_profile(profile, profiles.keys())));
            }
            if let Some(holder) = link.table.device().and_then(|device| holders.insert(device, name)) {
                return Err(here(device_taken(holder)));
            }
        }
        let catalog = Self { profiles, links };
        catalog.check_clashes()?;
        Ok(catalog)
    }

    pub(crate) fn spec(&self, name: &Name) -> Option<LinkSpec> {
        let link = &self.links.get(name)?.table;
        Some(link.spec(name, link.profile().and_then(|it| self.profiles.get(it)).map(|entry| &entry.table)))
    }

    fn check_clashes(&self) -> Result<(), Invalid> {
        let specs: Vec<_> = self.links.keys().filter_map(|name| self.spec(name)).collect();
        let Err(error) = slimwire_dataplane::check_links(&specs) else { return Ok(()) };
        let placed = self
            .links
            .iter()
            .rev()
            .find_map(|(name, link)| Some(clash(&error, name, &link.table)?.under(name.as_str())));
        Err(placed.unwrap_or_else(|| serde::de::Error::custom(error)).under(Section::Links.key()))
    }
}

fn read_section<T: Table>(section: Option<Value>) -> Result<BTreeMap<Name, Arc<Entry<T>>>, Invalid> {
    let Some(section) = section else { return Ok(BTreeMap::new()) };
    let key = T::SECTION.key();
    let headless = || Invalid::new("this is not a table with a name", format!("head each one [{key}.NAME]"));
    let tables = section.as_object().ok_or_else(|| headless().under(key))?;
    if tables.len() > T::SECTION.most() {
        return Err(T::SECTION.overfull().under(key));
    }
    let entry = |name: &str, value: &Value| match value {
        Value::Object(_) => Ok((name.parse().map_err(serde::de::Error::custom)?, Entry::read(value)?)),
        _ => Err(headless()),
    };
    tables
        .iter()
        .map(|(name, value)| entry(name, value).map_err(|it| it.under(name.as_str()).under(key)))
        .collect()
}

pub(crate) fn unknown_profile<'a>(name: &Name, known: impl IntoIterator<Item = &'a Name>) -> Invalid {
    let cure = suggest(name.as_str(), known.into_iter().map(Name::as_str));
    Invalid::at("profile", format!("there is no profile \"{name}\""), format!("create it first, or {cure}"))
}

pub(crate) fn device_taken(holder: &Name) -> Invalid {
    Invalid::at(
        "device",
        format!("link \"{holder}\" uses the same one"),
        "give each link a device of its own",
    )
}

/// The field of this link that makes it clash with another, if that is what `error` is about.
pub(crate) fn clash(error: &Error, name: &Name, link: &Link) -> Option<Invalid> {
    let fault = || <Invalid as serde::de::Error>::custom(error);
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
