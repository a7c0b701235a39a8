//! `[identity]`: this host's private key, for keyed trunks.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::invalid::Invalid;
use super::plain::plain;
use super::reader::read;
use super::source::{ConfigError, Source};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct IdentityTable {
    pub(crate) private_key_file: PathBuf,
    /// Where relative paths start. It is `None` for a config that has no file.
    #[serde(skip)]
    pub(crate) folder: Option<PathBuf>,
}

impl Default for IdentityTable {
    fn default() -> Self {
        Self { private_key_file: "key".into(), folder: None }
    }
}

impl IdentityTable {
    /// Reads `[identity]` alone. If the config does not exist yet, the key belongs beside it.
    pub(crate) fn load(file: &Path) -> Result<Self, ConfigError> {
        let mut table = None;
        if file.exists() {
            let source = Source::read(file)?;
            let found =
                source.document()?.get("identity").map(|table| read::<Self>(&plain(table))).transpose();
            table = found.map_err(|fault| source.locate(fault.under("identity")))?;
        }
        Ok(table.unwrap_or_default().resolved(Some(file)))
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        check_key_path("private_key_file", &self.private_key_file)
    }

    pub(super) fn resolved(self, config: Option<&Path>) -> Self {
        let folder = config.map(|file| file.parent().unwrap_or(Path::new("")).to_owned());
        Self { private_key_file: folder.clone().unwrap_or_default().join(self.private_key_file), folder }
    }
}

/// Refuses a path that is empty, or is a key that was pasted in its place. The error does not quote it.
pub(super) fn check_key_path(key: &str, path: &Path) -> Result<(), Invalid> {
    if path == "" {
        return Err(Invalid::at(key, "the path is empty", "name a file, or leave the key out"));
    }
    if path.to_string_lossy().parse::<slimwire_links::trunk::protection::SecretKey>().is_ok() {
        return Err(Invalid::at(
            key,
            "this is a key, not a path",
            "put it in a file of mode 0600, and name that",
        ));
    }
    Ok(())
}
