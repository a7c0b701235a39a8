//! `[links.NAME]`. Each type of link has a file here, and a line in `link_types!`.

mod ipcomp;
mod link_type;
mod radio;
mod rohc;
mod serial;
mod trunk;

use std::ops::Deref;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use slimwire_dataplane::LinkSpec;
use utoipa::ToSchema;

use self::link_type::LinkType;
use super::invalid::Invalid;
use super::profile::Profile;
use super::reader::{fields, read};
use super::rules::{distinct, sized};
use super::table::{Section, Table};
use super::values::Name;

/// The key that every type of link has besides `type`.
pub(crate) const GROUP_KEY: &str = "group";
const MAX_PREFIXES: usize = 4096;

macro_rules! link_types {
    ($($variant:ident($table:ty)),* $(,)?) => {
        /// One far end, the prefixes behind it, and how packets are carried there.
        #[derive(Debug, Serialize, ToSchema)]
        #[serde(tag = "type", rename_all = "lowercase")]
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
    group: Option<Name>,
}

impl Link {
    /// The group of hubs that serves it.
    pub(crate) fn group<'a>(&'a self, ours: &'a Name) -> &'a Name {
        self.group.as_ref().unwrap_or(ours)
    }

    pub(crate) fn spec(&self, name: &Name, profile: Option<&Profile>) -> LinkSpec {
        let (local, rate) = self.local_and_rate();
        LinkSpec {
            name: name.to_string(),
            prefixes: self.networks(),
            local: local.map(|address| address.0),
            rate: rate.map(|rate| rate.0),
            link: self.build(profile.map(Profile::policy).unwrap_or_default()),
        }
    }
}

impl Table for Link {
    const SECTION: Section = Section::Links;

    fn read(value: &Value) -> Result<Self, Invalid> {
        let mut rest = fields(value)?.clone();
        let untyped = || Invalid::at("type", "this key is required", "add it, as in type = \"trunk\"");
        let kind = read(&rest.remove("type").ok_or_else(untyped)?).map_err(|fault| fault.under("type"))?;
        let group =
            read(&rest.remove(GROUP_KEY).unwrap_or_default()).map_err(|fault| fault.under(GROUP_KEY))?;
        let link = Self { typed: TypedLink::of_kind(kind, &rest.into())?, group };
        sized("prefixes", link.prefixes(), MAX_PREFIXES, "networks that lie behind the far end")?;
        distinct("prefixes", link.prefixes())?;
        link.check()?;
        Ok(link)
    }
}
