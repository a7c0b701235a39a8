//! `[links.NAME]`. Each type of link has a file here, and a line in `link_types!`.

mod attachment;
mod ipcomp;
mod keyed;
mod link_type;
mod radio;
mod rohc;
mod routing;
mod serial;
mod shaping;
mod trunk;
mod trunk_settings;

use std::ops::Deref;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use slimwire_dataplane::LinkSpec;
use slimwire_links::scheduler::Shaped;
use utoipa::ToSchema;

pub(crate) use self::keyed::{KeyedFields, Secrets};
use self::link_type::LinkType;
use self::routing::Routing;
pub use self::trunk_settings::{SettingError, TrunkSettings};
use super::invalid::Invalid;
use super::profile::Profile;
use super::reader::{Fields, fields, read};
use super::table::{Section, Table};
use super::values::Name;

/// Keys that every type of link has.
pub(crate) const GROUP_KEY: &str = "group";
pub(crate) const DESCRIPTION_KEY: &str = "description";
pub(crate) const MAX_DESCRIPTION_CHARACTERS: usize = 1000;

macro_rules! link_types {
    ($($variant:ident($table:ty)),* $(,)?) => {
        /// One far end, the prefixes behind it, and how packets are carried there.
        #[derive(Debug, Serialize, ToSchema, strum::IntoStaticStr)]
        #[serde(tag = "type", rename_all = "lowercase")]
        #[strum(serialize_all = "lowercase")]
        #[schema(as = Link)]
        pub(crate) enum TypedLink {
            $($variant($table)),*
        }

        #[derive(Deserialize)]
        #[serde(rename_all = "lowercase")]
        enum Kind {
            $($variant),*
        }

        impl TypedLink {
            fn of_kind(kind: Kind, rest: &Value) -> Result<Self, Invalid> {
                match kind {
                    $(Kind::$variant => read(rest).map(Self::$variant)),*
                }
            }
        }

        impl Deref for Link {
            type Target = dyn LinkType;

            fn deref(&self) -> &Self::Target {
                match &self.typed {
                    $(TypedLink::$variant(table) => table),*
                }
            }
        }
    };
}

link_types! {
    Trunk(trunk::Trunk),
    Rohc(rohc::Rohc),
    Radio(radio::Radio),
    Ipcomp(ipcomp::Ipcomp),
    Serial(serial::Serial),
}

#[derive(Debug, Serialize)]
pub(crate) struct Link {
    #[serde(flatten)]
    typed: TypedLink,
    #[serde(flatten)]
    routing: Routing,
    group: Option<Name>,
    enabled: Option<bool>,
    pub(crate) description: Option<String>,
}

impl Link {
    /// The group of hubs that serves it.
    pub(crate) fn group<'a>(&'a self, ours: &'a Name) -> &'a Name {
        self.group.as_ref().unwrap_or(ours)
    }

    /// Its `type`.
    pub(crate) fn kind(&self) -> &'static str {
        (&self.typed).into()
    }

    pub(crate) fn interface(&self) -> Option<&str> {
        self.routing.interface.as_deref()
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled.unwrap_or(true)
    }

    /// A spec to check against others. If the link has a key, it cannot come up.
    pub(crate) fn spec(&self, name: &Name, profile: Option<&Profile>) -> LinkSpec {
        self.spec_with(name, profile, None)
    }

    pub(crate) fn spec_with(
        &self,
        name: &Name,
        profile: Option<&Profile>,
        secrets: Option<Secrets>,
    ) -> LinkSpec {
        let policy = profile.map(Profile::policy).unwrap_or_default();
        let classes = policy.classes.clone();
        let mut link = match self.keyed() {
            Some(keyed) => keyed.build(profile.unwrap_or(&Profile::default()).keyed_policy(), secrets),
            None => self.build(policy),
        };
        if let Some(keys) = self.shaping() {
            let shared = self.profile().zip(profile.and_then(|profile| profile.shared_rate));
            link = Arc::new(Shaped::new(link, keys.shaping(classes, shared)));
        }
        LinkSpec {
            name: name.to_string(),
            prefixes: self.networks(),
            follows_routes: self.prefixes().is_empty(),
            interface: self.routing.interface.clone(),
            local: self.local().map(|address| address.0),
            link,
        }
    }
}

impl Table for Link {
    const SECTION: Section = Section::Links;

    fn read(value: &Value) -> Result<Self, Invalid> {
        let mut rest = fields(value)?.clone();
        let untyped = || Invalid::at("type", "this key is required", "add it, as in type = \"trunk\"");
        let kind = read(&rest.remove("type").ok_or_else(untyped)?).map_err(|fault| fault.under("type"))?;
        let group = take(&mut rest, GROUP_KEY)?;
        let enabled = take(&mut rest, "enabled")?;
        let description: Option<String> = take(&mut rest, DESCRIPTION_KEY)?;
        if description.as_ref().is_some_and(|text| text.chars().count() > MAX_DESCRIPTION_CHARACTERS) {
            let fix = format!("use at most {MAX_DESCRIPTION_CHARACTERS} characters");
            return Err(Invalid::at(DESCRIPTION_KEY, "it is too long", fix));
        }
        let routing = Routing::take(&mut rest)?;
        let link =
            Self { typed: TypedLink::of_kind(kind, &rest.into())?, routing, group, enabled, description };
        link.routing.check(&*link)?;
        link.check()?;
        link.check_fails_closed()?;
        link.shaping().unwrap_or_default().check()?;
        Ok(link)
    }
}

/// Removes and reads one of the optional keys that every type of link has.
fn take<T: DeserializeOwned>(fields: &mut Fields, key: &str) -> Result<Option<T>, Invalid> {
    read(&fields.remove(key).unwrap_or_default()).map_err(|fault| fault.under(key))
}
