//! The settings of one trunk and its profile, for the commands that run a trunk without a config.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};
use slimwire_links::scheduler::Shaping;
use slimwire_links::{RateLimit, trunk};

use super::shaping::ShapingKeys;
use super::{Link, TypedLink};
use crate::Setting;
use crate::config::invalid::{Invalid, suggest};
use crate::config::profile::Profile;
use crate::config::reader::Fields;
use crate::config::table::Table;
use crate::config::values::Rate;

/// Addresses that are reserved for documentation: ours and the peer's, for each IP version.
const ADDRESSES: [[&str; 2]; 2] = [["198.51.100.1", "198.51.100.2"], ["2001:db8:f::1", "2001:db8:f::2"]];
/// The keys of a link that mean something only within a config.
const CONFIG_ONLY: [&str; 5] = ["type", "prefixes", "profile", "public_key", "preshared_key_file"];

/// Any keys of a trunk's table and of a profile's, checked as a config's are.
#[derive(Clone, Debug)]
pub struct TrunkSettings {
    given: Vec<Setting>,
    settings: trunk::Settings,
    local: IpAddr,
    shaping: ShapingKeys,
    shared_rate: Option<Rate>,
    is_encrypted: bool,
    /// Every key of both tables, with its value or default.
    link_fields: Fields,
    profile_fields: Fields,
}

impl TrunkSettings {
    /// The defaults, changed by these settings in turn.
    pub fn new(settings: impl IntoIterator<Item = Setting>) -> Result<Self, SettingError> {
        let mut given: Vec<Setting> = Vec::new();
        for setting in settings {
            given.retain(|earlier| earlier.key != setting.key);
            given.extend(Some(setting).filter(|setting| !setting.value.is_null()));
        }
        Self::read(given).map_err(SettingError)
    }

    /// The same for a trunk with a key, which compresses payloads only if told to, and cannot have every setting.
    pub fn encrypted(mut self) -> Result<Self, SettingError> {
        super::keyed::check_settings(&self.settings).map_err(SettingError)?;
        self.settings.profile.ipcomp &= self.is_given("ipcomp");
        if !self.settings.profile.ipcomp {
            self.settings.profile.history = 0;
        }
        Ok(Self { is_encrypted: true, ..self })
    }

    pub fn is_encrypted(&self) -> bool {
        self.is_encrypted
    }

    fn read(given: Vec<Setting>) -> Result<Self, Invalid> {
        let is_v6 = |setting: &Setting| {
            ["peer", "local"].contains(&setting.key.as_str())
                && setting.value.as_str().is_some_and(|it| it.contains(':'))
        };
        let [local, peer] = ADDRESSES[usize::from(given.iter().any(is_v6))];
        let mut link =
            json!({ "type": "trunk", "peer": peer, "local": local, "prefixes": ["192.0.2.128/25"] });
        let mut profile = json!({});
        let (link_keys, profile_keys) = (fields_of(&Link::read(&link)?), fields_of(&Profile::default()));
        let known = || {
            link_keys
                .keys()
                .chain(profile_keys.keys())
                .map(String::as_str)
                .filter(|key| !CONFIG_ONLY.contains(key))
        };
        for Setting { key, value } in &given {
            if !known().any(|known| known == key) {
                return Err(Invalid::at(
                    key,
                    "this is not a setting of a trunk or a profile",
                    suggest(key, known()),
                ));
            }
            let table = if profile_keys.contains_key(key) { &mut profile } else { &mut link };
            table[key] = value.clone();
        }

        let (link, profile) = (Link::read(&link)?, Profile::read(&profile)?);
        let (TypedLink::Trunk(table), Some(local)) = (&link.typed, link.local()) else {
            return Err(Invalid::new("this is not a trunk with a local address", "please report this fault"));
        };
        let (shaping, shared_rate) = (link.shaping().unwrap_or_default(), profile.shared_rate);
        let settings = trunk::Settings { profile: profile.policy(), ..table.settings() };
        let (link_fields, profile_fields) = (fields_of(&link), fields_of(&profile));
        Ok(Self {
            given,
            settings,
            local: local.0,
            shaping,
            shared_rate,
            is_encrypted: false,
            link_fields,
            profile_fields,
        })
    }

    /// The same with one more setting, written `KEY=VALUE`. `None` if it is invalid, or conflicts with the others.
    pub fn with(&self, setting: &str) -> Option<Self> {
        let changed = Self::new(self.given.iter().cloned().chain([setting.parse().ok()?])).ok()?;
        if self.is_encrypted { changed.encrypted().ok() } else { Some(changed) }
    }

    /// The settings that were given, in their canonical spelling.
    pub fn given(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.given.iter().map(|Setting { key, value }| {
            let canonical = self.profile_fields.get(key).or(self.link_fields.get(key));
            (key.as_str(), canonical.filter(|it| !it.is_null()).unwrap_or(value))
        })
    }

    /// Whether `key` was given, rather than left at its default.
    pub fn is_given(&self, key: &str) -> bool {
        self.given.iter().any(|setting| setting.key == key)
    }

    /// Whether `key` belongs in the profile's table, rather than the link's.
    pub fn is_profile_key(&self, key: &str) -> bool {
        self.profile_fields.contains_key(key)
    }

    /// The link's own settings. They do not include shaping to a rate.
    pub fn trunk(&self) -> &trunk::Settings {
        &self.settings
    }

    /// Our address on the trunk.
    pub fn local(&self) -> IpAddr {
        self.local
    }

    /// The link's `rate`.
    pub fn rate(&self) -> Option<Rate> {
        self.shaping.rate
    }

    /// How one end is shaped. It has the whole of any `shared_rate` to itself.
    pub fn shaping(&self) -> Shaping {
        let group = self.shared_rate.map(|rate| Arc::new(RateLimit::new(Some(rate.0))));
        Shaping { group, ..self.shaping.shaping(self.settings.profile.classes.clone(), None) }
    }

    /// The lower of `rate` and `shared_rate`, if either is set.
    pub fn shaped_to(&self) -> Option<Rate> {
        self.rate().into_iter().chain(self.shared_rate).min_by_key(|rate| rate.0)
    }
}

/// The settings that were given, as on a command line.
impl Display for TrunkSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |(key, value): (&str, &Value)| {
            format!("{key}={}", value.to_string().replace(['"', '[', ']'], ""))
        };
        f.write_str(&self.given().map(text).collect::<Vec<_>>().join(" "))
    }
}

fn fields_of(table: &impl Serialize) -> Fields {
    match serde_json::to_value(table) {
        Ok(Value::Object(fields)) => fields,
        _ => Fields::new(),
    }
}

/// A setting that is unknown or has a wrong value. The message names the fix.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct SettingError(Invalid);
