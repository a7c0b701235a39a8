//! What profiles and links have in common: each is a named table in a section.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;

use super::invalid::Invalid;
use super::reader::{Fields, fields};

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

    pub(crate) fn limit(self) -> usize {
        match self {
            Self::Profiles => 1_000,
            Self::Links => 50_000,
        }
    }

    pub(crate) fn too_many(self) -> Invalid {
        Invalid::new(format!("an appliance holds at most {} {}", self.limit(), self.key()), "remove some")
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

    /// Every setting in its canonical spelling, defaults included.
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

    /// Whether the two have the same effect on traffic, however they are spelt and described.
    pub(crate) fn means_the_same_as(&self, other: &Self) -> bool {
        let effective = |entry: &Self| {
            let mut settings = entry.settings();
            settings.retain(|key, _| key != super::DESCRIPTION_KEY && key != "enabled");
            // A keyed trunk deflates only if the profile says so itself.
            let written = [("enabled", false), ("ipcomp", true)];
            (settings, written.map(|(key, value)| entry.fields.get(key) == Some(&Value::Bool(value))))
        };
        self.fields == other.fields || effective(self) == effective(other)
    }
}
