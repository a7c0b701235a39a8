//! `[links.NAME]`. Each type of link has a file here, and a line in `link_types!`.

mod ipcomp;
mod radio;
mod rohc;
mod serial;
mod trunk;

use std::ops::Deref;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use slimwire_dataplane::{LinkSpec, link};
use utoipa::ToSchema;

use super::invalid::{Invalid, distinct};
use super::reader::fields;
use super::values::Address;
use super::{Name, Prefix, Profile, Section, Table, read};

/// The key that every type of link has besides `type`.
pub(crate) const GROUP_KEY: &str = "group";
const MOST_PREFIXES: usize = 4096;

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

/// What the table of every type of link can tell.
pub(crate) trait LinkType {
    fn prefixes(&self) -> &[Prefix];

    /// The key that names the far end, and the far end as `slimwire links` shows it.
    fn far_end(&self) -> (&'static str, String);

    /// The profile that it follows, for the types that follow one.
    fn profile(&self) -> Option<&Name> {
        None
    }

    /// Its `device`, which no other link may share. The dataplane finds clashes of prefixes and peers.
    fn device(&self) -> Option<String> {
        None
    }

    /// Checks what the types of its fields do not.
    fn check(&self) -> Result<(), Invalid>;

    /// Makes the link, with no effect until a dataplane is given it.
    fn build(&self, name: &Name, profile: link::Profile) -> LinkSpec;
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
        self.build(name, profile.map(Profile::policy).unwrap_or_default())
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
        let count = link.prefixes().len();
        if !(1..=MOST_PREFIXES).contains(&count) {
            let cure = format!("list 1 to {MOST_PREFIXES} networks that lie behind the far end");
            return Err(Invalid::at("prefixes", format!("the list has {count} items"), cure));
        }
        distinct("prefixes", link.prefixes())?;
        link.check()?;
        Ok(link)
    }
}

/// A spec with a table's prefixes, and neither `local` nor `rate`.
fn spec(name: &Name, table: &dyn LinkType, link: impl link::Link) -> LinkSpec {
    LinkSpec::new(name.as_str(), table.prefixes().iter().map(|prefix| prefix.0).collect(), link)
}

/// Refuses a `local` address that cannot talk to the peer.
fn check_local(local: Option<Address>, Address(peer): Address) -> Result<(), Invalid> {
    let cause = match local {
        Some(Address(local)) if local == peer => "it is the peer's address",
        Some(Address(local)) if local.is_ipv4() != peer.is_ipv4() => "it is not of the peer's IP version",
        _ => return Ok(()),
    };
    Err(Invalid::at(
        "local",
        cause,
        format!("give an address of this host that reaches {peer}, or leave it out"),
    ))
}
