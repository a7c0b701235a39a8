use std::path::Path;
use std::sync::Arc;

use ipnet::IpNet;
use slimwire_links as link;

use super::shaping::ShapingKeys;
use crate::config::invalid::Invalid;
use crate::config::values::{Address, Name, Prefix};

/// What the config table of every type of link provides.
pub(crate) trait LinkType {
    fn prefixes(&self) -> &[Prefix];

    /// The key that names the far end, and the far end as `slimwire links` shows it.
    fn far_end(&self) -> (&'static str, String);

    /// The profile that it uses, for the types that use one.
    fn profile(&self) -> Option<&Name> {
        None
    }

    /// Its devices, which no other link may share. The dataplane finds conflicts of prefixes and peers.
    fn devices(&self) -> Vec<String> {
        Vec::new()
    }

    /// The file of its IEEE 802.15.4 keys.
    fn radio_key_file(&self) -> Option<&Path> {
        None
    }

    /// Checks what the types of its fields do not.
    fn check(&self) -> Result<(), Invalid>;

    /// Our source address, for the types that send IP packets of their own.
    fn local(&self) -> Option<Address> {
        None
    }

    /// Its rate and queue keys, for the types that cannot see their line.
    fn shaping(&self) -> Option<ShapingKeys> {
        None
    }

    /// How many contexts each of its compressors can hold.
    fn most_contexts(&self, profile: &link::Profile) -> usize {
        profile.max_contexts
    }

    /// Makes the link, with no effect until a dataplane is given it.
    fn build(&self, profile: link::Profile) -> Arc<dyn link::Link>;

    fn networks(&self) -> Vec<IpNet> {
        self.prefixes().iter().map(|prefix| prefix.0).collect()
    }
}

/// Refuses a `local` address that cannot talk to the peer.
pub(super) fn check_local(local: Option<Address>, Address(peer): Address) -> Result<(), Invalid> {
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
