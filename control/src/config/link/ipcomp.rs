use std::sync::Arc;

use serde::{Deserialize, Serialize};
use slimwire_codecs::ipcomp::Cpi;
use slimwire_links::{self as link, ipcomp};
use utoipa::ToSchema;

use super::link_type::{LinkType, check_local};
use super::shaping::ShapingKeys;
use crate::config::invalid::Invalid;
use crate::config::rules::within;
use crate::config::values::{Address, Name, Prefix, Rate};

/// IP payload compression (RFC 3173), to Linux or any other IPComp peer.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({ "type": "ipcomp", "mode": "tunnel", "peer": "198.51.100.3", "prefixes": ["203.0.113.0/25"] })))]
pub(crate) struct Ipcomp {
    /// By default, `tunnel` if there is a peer, and otherwise `transport`.
    #[schema(inline)]
    mode: Option<Mode>,
    /// The far end of the tunnel.
    peer: Option<Address>,
    /// The networks behind the far end.
    prefixes: Vec<Prefix>,
    /// The CPI of what the far end sends: 2, which is the default, or 256 to 65535.
    #[schema(minimum = 2, maximum = 65535)]
    cpi_in: Option<u16>,
    /// The CPI of what this end sends: 2, which is the default, or 256 to 65535.
    #[schema(minimum = 2, maximum = 65535)]
    cpi_out: Option<u16>,
    /// The profile that gives the DEFLATE level and threshold. By default, `default`.
    #[serde(default = "Name::default_profile")]
    profile: Name,
    /// Our end of the tunnel. The link is down while the host lacks it. By default the kernel's routes choose.
    local: Option<Address>,
    /// The rate to send at, a little under the line's. The excess waits in fair queues. By default there is no limit.
    rate: Option<Rate>,
    /// The bytes that the line adds to each packet. By default 14 for Ethernet, and WireGuard's if it encloses the link.
    #[schema(maximum = 1000)]
    overhead: Option<u16>,
    /// The share of the rate that the priority class may take while other traffic waits. By default 0.7.
    #[schema(minimum = 0, maximum = 1)]
    priority_share: Option<f64>,
    /// The MTU on the way to the far end, where that is less than the first hop's.
    #[schema(minimum = 576, maximum = 65535)]
    mtu: Option<u16>,
    /// A packet that would inflate to more bytes than this is dropped. By default 9216.
    #[schema(minimum = 1280, maximum = 65535)]
    max_inflated: Option<u16>,
}

/// `tunnel` wraps whole packets for a peer; `transport` compresses their payloads in transit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Tunnel,
    Transport,
}

fn cpi(key: &str, index: Option<u16>) -> Result<Cpi, Invalid> {
    let Some(index) = index else { return Ok(Cpi::DEFLATE) };
    let cause = || format!("{index} does not stand for DEFLATE");
    Cpi::try_from(index).map_err(|_| Invalid::at(key, cause(), "use 2, or 256 to 65535"))
}

impl LinkType for Ipcomp {
    fn prefixes(&self) -> &[Prefix] {
        &self.prefixes
    }

    fn far_end(&self) -> (&'static str, String) {
        self.peer.map_or(("prefixes", "in transit".into()), |peer| ("peer", peer.to_string()))
    }

    fn profile(&self) -> Option<&Name> {
        Some(&self.profile)
    }

    fn check(&self) -> Result<(), Invalid> {
        cpi("cpi_in", self.cpi_in)?;
        cpi("cpi_out", self.cpi_out)?;
        self.mtu.map_or(Ok(()), |mtu| within("mtu", mtu, 576..=u16::MAX))?;
        self.max_inflated.map_or(Ok(()), |len| within("max_inflated", len, 1280..=u16::MAX))?;
        let needless =
            |key| Invalid::at(key, "transport mode has no tunnel", "leave it out, or use a tunnel");
        match (self.mode, self.peer) {
            (Some(Mode::Tunnel), None) => {
                Err(Invalid::at("peer", "a tunnel needs one", "add its far end's address"))
            }
            (Some(Mode::Transport), Some(_)) => Err(needless("peer")),
            (_, Some(peer)) => check_local(self.local, peer),
            (_, None) => self.local.map_or(Ok(()), |_| Err(needless("local"))),
        }
    }

    fn local(&self) -> Option<Address> {
        self.local
    }

    fn shaping(&self) -> Option<ShapingKeys> {
        let Self { rate, overhead, priority_share, .. } = *self;
        Some(ShapingKeys { rate, rate_min: None, overhead, priority_share })
    }

    fn build(&self, profile: link::Profile) -> Arc<dyn link::Link> {
        let usual = ipcomp::Ipcomp::new(match self.peer {
            Some(Address(peer)) => ipcomp::FarEnd::Peer(peer),
            None => ipcomp::FarEnd::Hosts(self.networks()),
        });
        Arc::new(ipcomp::Ipcomp {
            cpi_in: cpi("cpi_in", self.cpi_in).unwrap_or_default(),
            cpi_out: cpi("cpi_out", self.cpi_out).unwrap_or_default(),
            mtu: self.mtu.map(usize::from),
            max_inflated: self.max_inflated.map_or(usual.max_inflated, usize::from),
            profile,
            ..usual
        })
    }
}
