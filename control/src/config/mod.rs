//! The config file. A config that parsed is a config that is valid.

mod api;
mod catalog;
mod class_rule;
mod dataplane;
mod etcd;
mod identity;
mod invalid;
mod link;
mod plain;
mod profile;
mod reader;
mod rules;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod values;

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

pub(crate) use api::ApiTable;
pub(crate) use catalog::{Catalog, Changes, Delta, check_group, conflict, unknown_profile};
pub(crate) use dataplane::DataplaneTable;
pub(crate) use etcd::EtcdTable;
pub(crate) use identity::IdentityTable;
pub(crate) use invalid::Invalid;
pub(crate) use link::{DESCRIPTION_KEY, GROUP_KEY, Link, MAX_DESCRIPTION_CHARACTERS, TypedLink};
pub(crate) use link::{KeyedFields, Secrets};
pub use link::{SettingError, TrunkSettings};
pub(crate) use plain::plain;
pub(crate) use profile::Profile;
pub(crate) use reader::{Fields, read};
pub(crate) use rules::within;
pub use source::ConfigError;
pub(crate) use source::{MAX_FILE_BYTES, Source};
pub(crate) use table::{Entry, Section, Table};
pub use values::Rate;
pub(crate) use values::{Address, Interval, Name, Prefix};

use crate::text::excerpt;

const VERSION: u32 = 1;

/// A whole, valid config.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) source: Source,
    pub(crate) api: ApiTable,
    pub(crate) dataplane: DataplaneTable,
    pub(crate) etcd: Option<EtcdTable>,
    pub(crate) identity: IdentityTable,
    pub(crate) catalog: Catalog,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TopLevel {
    #[serde(default, rename = "version")]
    _version: u32,
    #[serde(default)]
    api: ApiTable,
    dataplane: Option<DataplaneTable>,
    etcd: Option<EtcdTable>,
    #[serde(default)]
    identity: IdentityTable,
    // The catalog reads these two. They are here so that a misspelling of them is recognised.
    #[serde(default, rename = "profiles")]
    _profiles: (),
    #[serde(default, rename = "links")]
    _links: (),
}

impl Config {
    /// Reads a config file. Changes made through the API will be written back to it.
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        let config = Self::from_source(Source::read(file)?)?;
        let has_profiles = config.catalog.profiles.len() > 1
            || config.catalog.profiles.values().any(|it| !it.fields.is_empty());
        if config.etcd.is_some() && (has_profiles || config.link_count() > 0) {
            let fix = "copy them there with `slimwire etcd import`, then delete them from this file";
            return Err(config.source.locate(Invalid::at(
                "etcd",
                "with it, profiles and links live in etcd alone",
                fix,
            )));
        }
        Ok(config)
    }

    /// Reads a config that has no file. Its token is random, and changes last only as long as the process.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        Self::from_source(Source::in_memory(text))
    }

    /// Unlike `load`, it lets a file have both `[etcd]` and the tables that are to be imported there.
    pub(crate) fn from_source(source: Source) -> Result<Self, ConfigError> {
        let root = plain(source.document()?.as_item());
        Self::read(root, &source).map_err(|fault| source.locate(fault))
    }

    fn read(mut root: Value, source: &Source) -> Result<Self, Invalid> {
        // First, since a config of another version may differ in every other way.
        if let Some(version) = root.get("version").filter(|version| version.as_u64() != Some(VERSION.into()))
        {
            let cause = format!("this release does not read version {}", excerpt(&version.to_string()));
            return Err(Invalid::at(
                "version",
                cause,
                format!("write version = {VERSION}, or upgrade slimwire"),
            ));
        }
        let [profiles, links] =
            [Section::Profiles, Section::Links].map(|it| root.get_mut(it.key()).map(Value::take));
        let TopLevel { api, dataplane, etcd, identity, .. } = read(&root)?;
        let fix = "add [dataplane] with the interfaces to use, as in ports = [\"lan0\", \"wan0\"]";
        let dataplane = dataplane.ok_or_else(|| Invalid::at("dataplane", "this table is required", fix))?;
        api.check().map_err(|fault| fault.under("api"))?;
        dataplane.check().map_err(|fault| fault.under("dataplane"))?;
        etcd.iter().try_for_each(EtcdTable::check).map_err(|fault| fault.under("etcd"))?;
        identity.check().map_err(|fault| fault.under("identity"))?;
        Ok(Self {
            identity: identity.resolved(source.file.as_deref()),
            catalog: Catalog::read(profiles, links, &dataplane.group)?,
            api: api.resolved(source),
            dataplane,
            etcd: etcd.map(|table| table.resolved(source)),
            source: source.clone(),
        })
    }

    /// How many links it has.
    pub fn link_count(&self) -> usize {
        self.catalog.links.len()
    }
}
