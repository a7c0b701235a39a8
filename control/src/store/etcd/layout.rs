//! The keys in etcd, below the configured prefix.
//!
//! `version` holds the layout's version. `profiles/NAME` and `links/NAME` each hold one table, as JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::config::{Catalog, Fields, Invalid, Name, Section};
use crate::text::excerpt;

pub(super) const VERSION_KEY: &str = "version";
pub(super) const VERSION: &str = "1";

/// A key below the prefix, and its new value or none.
pub(super) type Write = (String, Option<String>);

/// Differs after any change below the prefix, even one by `etcdctl`: a put raises the first, and a delete
/// lowers the second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) last_put: i64,
    pub(super) keys: i64,
}

/// All the keys below the prefix, at one moment.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Snapshot {
    pub(super) values: BTreeMap<String, String>,
    /// `None` in a copy from the disk.
    #[serde(skip)]
    pub(super) stamp: Option<Stamp>,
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
            let tables = self.tables(section).map(|(name, json)| match serde_json::from_str(json) {
                Ok(table) => Ok((name.to_owned(), table)),
                Err(cause) => {
                    Err(Invalid::at(name, format!("this is not JSON ({cause})"), "write an object"))
                }
            });
            tables.collect::<Result<Fields, _>>().map(Value::from).map_err(|fault| fault.under(section.key()))
        };
        Catalog::read(Some(read(Section::Profiles)?), Some(read(Section::Links)?), group)
    }

    pub(super) fn note(&mut self, (key, value): Write) {
        match value {
            Some(value) => self.values.insert(key, value),
            None => self.values.remove(&key),
        };
    }
}
