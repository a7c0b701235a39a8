//! Why a start, a change or a query was refused. Nothing has changed, except possibly after `Unconfirmed`.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::config::{ConfigError, Invalid, Name, Section};
use crate::usage::UsageError;

/// Why the control plane could not do something. The message names the fix.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(#[from] Refusal);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("there is no {0} \"{1}\"; list the {list} to see their names", list = .0.key())]
    NotFound(Section, Name),
    /// A table that is invalid by itself.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// A table that conflicts with another.
    #[error(transparent)]
    Conflict(Invalid),
    #[error("profile \"{0}\" is used by {users}; give them another profile first", users = some_of(.1))]
    InUse(Name, Vec<Name>),
    #[error("the profile \"default\" always exists; put an empty table to restore its defaults")]
    DefaultProfile,
    #[error("{0} \"{1}\" is not as If-Match expects; read it again, and redo the change")]
    EtagMismatch(Section, Name),
    #[error("there is already a {0} \"{1}\"; change that one, or choose another name")]
    Exists(Section, Name),
    #[error("{} has changed since it was loaded; load it with `slimwire reload` or SIGHUP, then try again", .0.display())]
    EditedByHand(PathBuf),
    #[error("cannot save {}: {cause}; make room on its disk, and let the daemon write to it and its folder", .path.display())]
    Unwritable { path: PathBuf, cause: io::Error },
    #[error(
        "cannot listen on {0}: {1}; stop whatever uses the port (another slimwire?), or change `listen` in [api]"
    )]
    CannotListen(SocketAddr, io::Error),
    #[error("link \"{0}\" has no context \"{1}\"; list its contexts to see their ids")]
    NoContext(Name, String),
    #[error("only a radio link's contexts can be set; those of other links are built by traffic")]
    NotRadio,
    #[error("link \"{0}\" is served by group \"{1}\"; ask a hub of that group")]
    Elsewhere(Name, Name),
    #[error("link \"{0}\" is disabled; set enabled = true to run it")]
    Disabled(Name),
    #[error(transparent)]
    Usage(#[from] UsageError),
    #[error("etcd is not available ({0}); try again when this hub can reach a majority of its members")]
    StoreUnavailable(String),
    #[error(
        "etcd did not confirm the change ({0}), so it may or may not take effect; read it back once etcd answers"
    )]
    Unconfirmed(String),
    #[error("other hubs kept changing the config meanwhile; try again")]
    LostRace,
    #[error("the config under {0} in etcd is wrong, until etcdctl or `slimwire etcd import` fixes it: {1}")]
    StoreInvalid(String, Invalid),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Dataplane(#[from] slimwire_dataplane::Error),
}

fn some_of(links: &[Name]) -> String {
    const MAX_NAMED: usize = 10;
    let named: Vec<_> = links.iter().take(MAX_NAMED).map(|name| format!("\"{name}\"")).collect();
    match links.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}
