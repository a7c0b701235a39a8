use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slimwire_links::trunk::protection::Remote;
use slimwire_links::{self as link, trunk};
use utoipa::ToSchema;

use super::link_type::{LinkType, check_local};
use super::shaping::ShapingKeys;
use crate::config::invalid::Invalid;
use crate::config::rules::within;
use crate::config::values::{Address, Host, Interval, Name, Prefix, PublicKey, Rate};

/// ROHC, VJ and IPComp in bundles, to another slimwire.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({ "type": "trunk", "peer": "198.51.100.2", "prefixes": ["192.0.2.128/25"] })))]
pub(crate) struct Trunk {
    /// The address of the slimwire at the far end. With `public_key` it may be a host name or, at one end, `any`.
    #[serde(default)]
    #[schema(required = true)]
    peer: Host,
    /// The far end's key, as `slimwire key` prints it there. The link is then encrypted, and never falls back.
    pub(super) public_key: Option<PublicKey>,
    /// A file with a secret of 32 bytes in base64, the same at both ends, as a second layer beside the keys.
    #[schema(value_type = Option<String>, min_length = 1)]
    pub(super) preshared_key_file: Option<PathBuf>,
    /// The networks behind the far end.
    prefixes: Vec<Prefix>,
    /// The profile that governs what this end sends. By default, `default`.
    #[serde(default = "Name::default_profile")]
    profile: Name,
    /// Our source address. The link is down while the host lacks it. By default the kernel's routes choose.
    local: Option<Address>,
    /// The rate to send at, a little under the line's. The excess waits in fair queues. By default there is no limit.
    rate: Option<Rate>,
    /// With this, the rate follows the line's real rate, between this and `rate`. It needs framing 2.
    rate_min: Option<Rate>,
    /// The bytes that the line adds to each packet. By default 14 for Ethernet, and WireGuard's if it encloses the link.
    #[schema(maximum = 1000)]
    overhead: Option<u16>,
    /// The share of the rate that the priority class may take while other traffic waits. By default 0.7.
    #[schema(minimum = 0, maximum = 1)]
    priority_share: Option<f64>,
    /// Independent channels, to use several cores. By default 2: voice, and the rest. More make emptier bundles.
    #[schema(minimum = 1, maximum = 64)]
    lanes: Option<u8>,
    /// Whether lower-effort traffic has one more lane, with the outer DSCP LE. Set it at both ends. By default, off.
    lower_effort_lane: Option<bool>,
    /// The UDP port, the same at both ends. By default 1701.
    #[schema(minimum = 1, maximum = 65535)]
    port: Option<u16>,
    /// The version of the framing. By default, the highest that both ends have. With 2, an older peer is refused.
    #[schema(minimum = 1, maximum = 2)]
    framing: Option<u8>,
    /// What carries the frames, the same at both ends. By default `udp`, which alone crosses a NAT.
    encapsulation: Option<Encapsulation>,
    /// Whether a packet that would grow takes the plain route, while that is known to work. By default, off.
    bypass: Option<bool>,
    /// How often an idle link checks its peer, from 1s to 1h. By default 60s, and at most 25s behind a NAT.
    keepalive: Option<Interval>,
    /// Whether the MSS in TCP's SYN packets is lowered, so that no segment has to be split. By default, off.
    clamp_mss: Option<bool>,
}

/// `ip` saves 8 bytes a frame. `ethernet` saves 26, and needs a peer on the same segment.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Encapsulation {
    Udp,
    Ip,
    Ethernet,
}

impl Trunk {
    pub(super) fn remote(&self) -> Remote {
        match &self.peer {
            Host::Any => Remote::Anywhere,
            Host::Address(address) => Remote::Address(address.0),
            Host::Name(name) => Remote::Name(name.clone()),
        }
    }

    fn address(&self) -> Option<Address> {
        if let Host::Address(address) = self.peer { Some(address) } else { None }
    }

    /// Only a keyed trunk may lack an address, and it does not use the one here.
    pub(super) fn settings(&self) -> trunk::Settings {
        let usual = trunk::Settings::new(self.address().map_or(Ipv4Addr::UNSPECIFIED.into(), |it| it.0));
        let lanes = self.lanes.map_or(usual.lanes, usize::from);
        let has_lower_effort_lane = self.lower_effort_lane.unwrap_or(usual.has_lower_effort_lane);
        trunk::Settings {
            lanes: lanes + usize::from(has_lower_effort_lane),
            has_lower_effort_lane,
            port: self.port.unwrap_or(usual.port),
            framing: self
                .framing
                .map(|version| if version == 1 { trunk::Framing::V1 } else { trunk::Framing::V2 }),
            encapsulation: match self.encapsulation {
                None | Some(Encapsulation::Udp) => trunk::Encapsulation::Udp,
                Some(Encapsulation::Ip) => trunk::Encapsulation::Ip,
                Some(Encapsulation::Ethernet) => trunk::Encapsulation::Ethernet,
            },
            bypass: self.bypass.unwrap_or(usual.bypass),
            keepalive: self.keepalive.map_or(usual.keepalive, |interval| interval.0),
            clamp_mss: self.clamp_mss.unwrap_or(usual.clamp_mss),
            ..usual
        }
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
        super::keyed::check(self)?;
        let settings = self.settings();
        let added = usize::from(settings.has_lower_effort_lane);
        within("lanes", settings.lanes - added, 1..=trunk::MAX_LANES - added)?;
        within("port", settings.port, 1..=u16::MAX)?;
        within("framing", self.framing.unwrap_or(2), 1..=2)?;
        let keepalives = Interval::between(Duration::from_secs(1), Duration::from_secs(3600));
        within("keepalive", Interval(settings.keepalive), keepalives)?;
        let is_udp = settings.encapsulation == trunk::Encapsulation::Udp;
        let needs_framing_2 = [
            ("encapsulation", !is_udp),
            ("bypass", settings.bypass),
            ("keepalive", self.keepalive.is_some()),
            ("rate_min", self.rate_min.is_some()),
        ];
        if let Some((key, _)) =
            needs_framing_2.into_iter().find(|&(_, is_set)| is_set && self.framing == Some(1))
        {
            return Err(Invalid::at(
                key,
                "framing 1 does not have this setting",
                "remove it, or remove `framing`",
            ));
        }
        if !is_udp && self.port.is_some() {
            return Err(Invalid::at("port", "only `udp` has ports", "remove it, or remove `encapsulation`"));
        }
        self.address().map_or(Ok(()), |peer| check_local(self.local, peer))
    }

    fn local(&self) -> Option<Address> {
        self.local
    }

    fn shaping(&self) -> Option<ShapingKeys> {
        let Self { rate, rate_min, overhead, priority_share, .. } = *self;
        Some(ShapingKeys { rate, rate_min, overhead, priority_share })
    }

    fn build(&self, profile: link::Profile) -> Arc<dyn link::Link> {
        Arc::new(trunk::Trunk::new(trunk::Settings { profile, ..self.settings() }))
    }
}
