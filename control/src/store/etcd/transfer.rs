//! Moves profiles and links between a config file and etcd.

use std::path::Path;

use serde_json::Value;

use super::EtcdStore;
use super::layout::{self, Write};
use crate::config::{Config, ConfigError, Fields, GROUP_KEY, Invalid, Section, Source};
use crate::refusal::{Error, Refusal};
use crate::store::{Edit, edit};

fn connect(config_file: &Path) -> Result<(Config, EtcdStore), ConfigError> {
    let config = Config::from_source(Source::read(config_file)?)?;
    let fix = "add [etcd] with its endpoints, or give the --config of a hub that has it";
    let no_etcd = || config.source.locate(Invalid::new("there is no [etcd] table", fix));
    let store = EtcdStore::new(&config, config.etcd.as_ref().ok_or_else(no_etcd)?)?;
    Ok((config, store))
}

/// Writes the tables of `file` to the etcd that `config_file` names, and returns how many keys that changed.
pub fn import_to_etcd(config_file: &Path, file: &Path, replace: bool) -> Result<usize, Error> {
    Ok(import(config_file, file, replace)?)
}

/// The text of `config_file` with the profiles and links of its etcd, or of the last good copy, in place of `[etcd]`.
pub fn export_from_etcd(config_file: &Path, from_copy: bool) -> Result<String, Error> {
    Ok(export(config_file, from_copy)?)
}

fn import(config_file: &Path, file: &Path, replace: bool) -> Result<usize, Refusal> {
    let (_, EtcdStore { mut keys, mut mirror, .. }) = connect(config_file)?;
    let Config { catalog, dataplane, source, .. } = Config::from_source(Source::read(file)?)?;
    keys.fetch(&mut mirror)?;
    let present = &mirror.snapshot;
    present.check_version().map_err(|fault| keys.invalid(fault))?;

    let put = |section, name: &str, fields: Fields| {
        (layout::key(section, name), Some(Value::from(fields).to_string()))
    };
    // A `default` that the file leaves out says nothing about the one in etcd.
    let profiles =
        catalog.profiles.iter().filter(|(name, it)| name.as_str() != "default" || !it.fields.is_empty());
    let profiles = profiles.map(|(name, it)| put(Section::Profiles, name.as_str(), it.fields.clone()));
    let links = catalog.links.iter().map(|(name, link)| {
        let mut fields = link.fields.clone();
        fields.entry(GROUP_KEY).or_insert(dataplane.group.as_str().into());
        put(Section::Links, name.as_str(), fields)
    });
    let (profiles, links): (Vec<Write>, Vec<Write>) = (profiles.collect(), links.collect());
    let others = |section, kept: &[Write]| -> Vec<Write> {
        let keys = present.tables(section).map(|(name, _)| layout::key(section, name));
        let is_kept = |key: &String| kept.binary_search_by(|write| write.0.cmp(key)).is_ok();
        keys.filter(|key| replace && !is_kept(key)).map(|key| (key, None)).collect()
    };
    // In this order, since a large import takes several transactions and hubs see each.
    let (old_links, old_profiles) = (others(Section::Links, &links), others(Section::Profiles, &profiles));
    let mut writes = [profiles, old_links, links, old_profiles].concat();
    writes.retain(|(key, value)| present.values.get(key) != value.as_ref());

    let mut outcome = present.clone();
    writes.iter().cloned().for_each(|write| outcome.set(write));
    outcome.catalog(&dataplane.group).map_err(|fault| source.locate(fault))?;
    let count = writes.len();
    keys.write(&mut mirror, writes).map(|()| count)
}

fn export(config_file: &Path, from_copy: bool) -> Result<String, Refusal> {
    let (config, mut store) = connect(config_file)?;
    let catalog = match from_copy {
        true => {
            store.read_copy().map_err(|cause| Invalid::unusable("copy_file", &store.copy_file, &cause))?.1
        }
        false => store.fetch_catalog()?,
    };
    let mut document = config.source.editable()?;
    for key in ["etcd", Section::Profiles.key(), Section::Links.key()] {
        document.remove(key);
    }
    let profiles = catalog.profiles.iter().map(|(name, it)| (Section::Profiles, name, &it.fields));
    for (section, name, fields) in
        profiles.chain(catalog.links.iter().map(|(name, it)| (Section::Links, name, &it.fields)))
    {
        edit::apply(&mut document, &Edit { section, name, fields: Some(fields) });
    }
    Ok(document.to_string())
}
