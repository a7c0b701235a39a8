//! The keys in etcd, below the configured prefix.
//!
//! `version` holds the layout's version. `profiles/NAME` and `links/NAME` each hold one table, as JSON.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::config::{Catalog, Delta, Fields, Invalid, Name, Section};
use crate::text::excerpt;

pub(super) const VERSION_KEY: &str = "version";
pub(super) const VERSION: &str = "1";

/// A key below the prefix, and its new value or none.
pub(super) type Write = (String, Option<String>);

/// All the keys below the prefix. In JSON, it is the format of the copy file.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Snapshot {
    pub(super) values: BTreeMap<String, String>,
}

pub(super) fn key(section: Section, name: &str) -> String {
    format!("{}/{name}", section.key())
}

impl Snapshot {
    pub(super) fn check_version(&self) -> Result<(), Invalid> {
        let Some(found) = self.values.get(VERSION_KEY).filter(|found| *found != VERSION) else {
            return Ok(());
        };
        let cause = format!("this release reads layout {VERSION}, not {}", excerpt(found));
        Err(Invalid::at(VERSION_KEY, cause, "upgrade slimwire"))
    }

    /// The names and the JSON of a section's tables.
    pub(super) fn tables(&self, section: Section) -> impl Iterator<Item = (&str, &str)> {
        let folder = key(section, "");
        self.values.iter().filter_map(move |(key, json)| Some((key.strip_prefix(&folder)?, json.as_str())))
    }

    pub(super) fn catalog(&self, group: &Name) -> Result<Catalog, Invalid> {
        self.check_version()?;
        let read = |section: Section| {
            let tables =
                self.tables(section).map(|(name, json)| Ok((name.to_owned(), parse(section, name, json)?)));
            tables.collect::<Result<Fields, Invalid>>().map(Value::from)
        };
        Catalog::read(Some(read(Section::Profiles)?), Some(read(Section::Links)?), group)
    }

    /// Parses only the tables with these keys. A key that has no value is a deleted table.
    pub(super) fn delta(&self, keys: &BTreeSet<String>) -> Result<Delta, Invalid> {
        self.check_version()?;
        let mut delta = Delta::default();
        for section in [Section::Profiles, Section::Links] {
            let folder = key(section, "");
            for (key, name) in keys.iter().filter_map(|key| Some((key, key.strip_prefix(&folder)?))) {
                let table = self.values.get(key).map(|json| parse(section, name, json)).transpose()?;
                delta.add(section, name, table.as_ref())?;
            }
        }
        Ok(delta)
    }

    pub(super) fn set(&mut self, (key, value): Write) {
        match value {
            Some(value) => self.values.insert(key, value),
            None => self.values.remove(&key),
        };
    }
}

fn parse(section: Section, name: &str, json: &str) -> Result<Value, Invalid> {
    let not_json = |cause| Invalid::at(name, format!("this is not JSON ({cause})"), "write an object");
    serde_json::from_str(json).map_err(|cause| not_json(cause).under(section.key()))
}
