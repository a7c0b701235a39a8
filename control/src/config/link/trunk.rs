use std::sync::Arc;

use serde::{Deserialize, Serialize};
use slimwire_links::{self as link, trunk};
use utoipa::ToSchema;

use super::link_type::{LinkType, check_local};
use crate::config::invalid::Invalid;
use crate::config::rules::within;
use crate::config::values::{Address, Name, Prefix, Rate};

/// ROHC, VJ and IPComp in bundles, to another slimwire.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({ "type": "trunk", "peer": "198.51.100.2", "prefixes": ["192.0.2.128/25"] })))]
pub(crate) struct Trunk {
    /// The address of the slimwire at the far end.
    peer: Address,
    /// The networks behind the far end.
    prefixes: Vec<Prefix>,
    /// The profile that governs what this end sends. By default, `default`.
    #[serde(default = "Name::default_profile")]
    profile: Name,
    /// Our source address. The link is down while the host lacks it. By default the kernel's routes choose.
    local: Option<Address>,
    /// Shapes what is sent, voice first, counting whole Ethernet frames. By default nothing is shaped.
    rate: Option<Rate>,
    /// Independent channels, to use several cores. By default 2: voice, and the rest. More make emptier bundles.
    #[schema(minimum = 1, maximum = 64)]
    lanes: Option<u8>,
    /// The UDP port, the same at both ends. By default 1701.
    #[schema(minimum = 1, maximum = 65535)]
    port: Option<u16>,
}

impl Trunk {
    pub(super) fn settings(&self) -> trunk::Settings {
        let usual = trunk::Settings::new(self.peer.0);
        let lanes = self.lanes.map_or(usual.lanes, usize::from);
        trunk::Settings { lanes, port: self.port.unwrap_or(usual.port), ..usual }
    }
}

impl LinkType for Trunk {
    fn prefixes(&self) -> &[Prefix] {
        &self.prefixes
    }

    fn far_end(&self) -> (&'static str, String) {
        ("peer", self.peer.to_string())
    }

    fn profile(&self) -> Option<&Name> {
        Some(&self.profile)
    }

    fn check(&self) -> Result<(), Invalid> {
        let settings = self.settings();
        within("lanes", settings.lanes, 1..=trunk::MAX_LANES)?;
        within("port", settings.port, 1..=u16::MAX)?;
        check_local(self.local, self.peer)
    }

    fn local_and_rate(&self) -> (Option<Address>, Option<Rate>) {
        (self.local, self.rate)
    }

    fn build(&self, profile: link::Profile) -> Arc<dyn link::Link> {
        Arc::new(trunk::Trunk::new(trunk::Settings { profile, ..self.settings() }))
    }
}
