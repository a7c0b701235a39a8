//! The rules for a trunk with a `public_key`, and how one is built.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use slimwire_links::trunk::protection::{Identity, KeyedTrunk, Keys, PublicKey, Remote, SecretKey};
use slimwire_links::trunk::{Encapsulation, Framing, Settings};
use slimwire_links::{self as link};

use super::trunk::Trunk;
use super::{Link, TypedLink};
use crate::config::identity::check_key_path;
use crate::config::invalid::Invalid;

/// What a keyed trunk needs from files.
#[derive(Clone)]
pub(crate) struct Secrets {
    pub(crate) identity: Arc<Identity>,
    pub(crate) preshared: SecretKey,
}

/// The table of a trunk that has a key.
pub(crate) struct KeyedFields<'a> {
    trunk: &'a Trunk,
    pub(crate) public_key: PublicKey,
    pub(crate) preshared_key_file: Option<&'a Path>,
}

impl Link {
    pub(crate) fn keyed(&self) -> Option<KeyedFields<'_>> {
        let TypedLink::Trunk(trunk) = &self.typed else { return None };
        let preshared_key_file = trunk.preshared_key_file.as_deref();
        Some(KeyedFields { trunk, public_key: trunk.public_key?.0, preshared_key_file })
    }

    /// Refuses the common keys with which a keyed link's traffic could take the plain route.
    pub(super) fn check_fails_closed(&self) -> Result<(), Invalid> {
        if self.keyed().is_some() && self.prefixes().is_empty() {
            let cause = "a link with a key needs these, to know what must never leave in the clear";
            return Err(Invalid::at(
                "prefixes",
                cause,
                "list the networks behind the far end, and remove `routes`",
            ));
        }
        if self.keyed().is_some() && !self.is_enabled() {
            let cause = "a link with a key cannot be disabled, since its traffic would leave in the clear";
            return Err(Invalid::at(
                "enabled",
                cause,
                "give it another `public_key` to cut it off, or delete it",
            ));
        }
        Ok(())
    }
}

impl KeyedFields<'_> {
    /// Without `secrets` it gets a key that no far end knows, which serves to check it against other links.
    pub(super) fn build(&self, profile: link::Profile, secrets: Option<Secrets>) -> Arc<dyn link::Link> {
        static NOBODY: LazyLock<Secrets> = LazyLock::new(|| Secrets {
            identity: Identity::offline(SecretKey::random()),
            preshared: SecretKey::default(),
        });
        let Secrets { identity, preshared } = secrets.unwrap_or_else(|| NOBODY.clone());
        let keys = Keys { preshared, ..Keys::new(identity, self.public_key, self.trunk.remote()) };
        Arc::new(KeyedTrunk::new(Settings { profile, ..self.trunk.settings() }, keys))
    }
}

/// Checks the keys of a trunk's table that depend on whether it has a `public_key`.
pub(super) fn check(trunk: &Trunk) -> Result<(), Invalid> {
    if let Some(path) = &trunk.preshared_key_file {
        check_key_path("preshared_key_file", path)?;
    }
    if trunk.public_key.is_some() {
        return check_settings(&trunk.settings());
    }
    match trunk.remote() {
        _ if trunk.preshared_key_file.is_some() => {
            Err(Invalid::at("preshared_key_file", "it has no effect alone", "add the far end's `public_key`"))
        }
        Remote::Anywhere => Err(Invalid::at(
            "peer",
            "an address is required here",
            "add it, or add the far end's `public_key`",
        )),
        Remote::Name(name) => Err(Invalid::at(
            "peer",
            format!("\"{name}\" is not an IP address"),
            "write it as 198.51.100.2 or 2001:db8::2, since host names are not looked up without a `public_key`",
        )),
        Remote::Address(_) => Ok(()),
    }
}

/// Refuses what a keyed trunk cannot do.
pub(super) fn check_settings(settings: &Settings) -> Result<(), Invalid> {
    let conflicts = [
        ("bypass", settings.bypass, "it would send packets in the clear, round a link that has a key"),
        ("framing", settings.framing == Some(Framing::V1), "a link with a key needs framing 2"),
        (
            "encapsulation",
            settings.encapsulation != Encapsulation::Udp,
            "a link with a key is carried in `udp`",
        ),
    ];
    let conflict = conflicts.into_iter().find(|&(_, is_set, _)| is_set);
    conflict.map_or(Ok(()), |(key, _, cause)| Err(Invalid::at(key, cause, format!("remove `{key}`"))))
}
