use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slimwire_codecs::rohc;
use slimwire_links as link;
use utoipa::ToSchema;

use super::link_type::{LinkType, check_local};
use super::shaping::ShapingKeys;
use crate::config::invalid::Invalid;
use crate::config::rules::within;
use crate::config::values::{Address, Endpoint, Interval, Name, Prefix, Rate};

const SMALL_CIDS: usize = 16;

/// Bare ROHC to anyone's ROHC stack: each UDP datagram is one ROHC packet, feedback included.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({ "type": "rohc", "peer": "198.51.100.4:5000", "prefixes": ["203.0.113.128/26"] })))]
pub(crate) struct Rohc {
    /// The address and UDP port of the far end.
    peer: Endpoint,
    /// The networks behind the far end.
    prefixes: Vec<Prefix>,
    /// The profile whose `rohc` and `max_contexts` govern what this end sends. By default, `default`.
    #[serde(default = "Name::default_profile")]
    profile: Name,
    /// Our source address. The link is down while the host lacks it. By default the kernel's routes choose.
    local: Option<Address>,
    /// Our UDP port. By default, the same as the peer's.
    #[schema(minimum = 1, maximum = 65535)]
    port: Option<u16>,
    /// The rate to send at, a little under the line's. The excess waits in fair queues. By default there is no limit.
    rate: Option<Rate>,
    /// The bytes that the line adds to each packet. By default 14 for Ethernet, and WireGuard's if it encloses the link.
    #[schema(maximum = 1000)]
    overhead: Option<u16>,
    /// The share of the rate that the priority class may take while other traffic waits. By default 0.7.
    #[schema(minimum = 0, maximum = 1)]
    priority_share: Option<f64>,
    /// Up to 16,384 flows in place of 16, for one more byte a packet. Both ends must agree. By default, off.
    #[serde(default)]
    large_cids: bool,
    /// Whether this end sends feedback. Without it, damage lasts until the next refresh. By default, on.
    feedback: Option<bool>,
    /// How many packets carry each change, so that a flow survives losing one fewer in a row. By default 3.
    #[schema(minimum = 1, maximum = 16)]
    repetitions: Option<u8>,
    /// How often each context is sent whole; a twelfth as often once it has had feedback. By default 5s.
    refresh: Option<Interval>,
    /// How much of the sequence number's range is spent on late packets, in place of lost ones. By default, `none`.
    reorder_ratio: Option<ReorderRatio>,
}

/// The share of a sequence number's range that lies behind the last one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
enum ReorderRatio {
    None,
    Quarter,
    Half,
    ThreeQuarters,
}

impl Rohc {
    fn link(&self) -> link::rohc::Rohc {
        let mut link = link::rohc::Rohc::new(self.peer.0);
        link.peer.set_ip(link.peer.ip().to_canonical());
        link.port = self.port.unwrap_or(link.port);
        link.feedback = self.feedback.unwrap_or(link.feedback);
        let channel = &mut link.channel;
        channel.large_cids = self.large_cids;
        channel.repetitions = self.repetitions.unwrap_or(channel.repetitions);
        channel.refresh_interval = self.refresh.map_or(channel.refresh_interval, |it| it.0);
        channel.reorder_ratio = match self.reorder_ratio {
            None | Some(ReorderRatio::None) => rohc::ReorderRatio::None,
            Some(ReorderRatio::Quarter) => rohc::ReorderRatio::Quarter,
            Some(ReorderRatio::Half) => rohc::ReorderRatio::Half,
            Some(ReorderRatio::ThreeQuarters) => rohc::ReorderRatio::ThreeQuarters,
        };
        link
    }
}

impl LinkType for Rohc {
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
        let link = self.link();
        if link.peer.port() == 0 || !Address(link.peer.ip()).is_unicast() {
            return Err(Invalid::at(
                "peer",
                "nothing can be sent there",
                "give the far end's own address and port",
            ));
        }
        within("port", link.port, 1..=u16::MAX)?;
        within("repetitions", link.channel.repetitions, 1..=16)?;
        let refreshes = Interval::between(Duration::from_millis(100), Duration::from_secs(3600));
        within("refresh", Interval(link.channel.refresh_interval), refreshes)?;
        check_local(self.local, Address(link.peer.ip()))
    }

    fn local(&self) -> Option<Address> {
        self.local
    }

    fn shaping(&self) -> Option<ShapingKeys> {
        let Self { rate, overhead, priority_share, .. } = *self;
        Some(ShapingKeys { rate, rate_min: None, overhead, priority_share })
    }

    fn most_contexts(&self, profile: &link::Profile) -> usize {
        if self.large_cids { profile.max_contexts } else { profile.max_contexts.min(SMALL_CIDS) }
    }

    fn build(&self, profile: link::Profile) -> Arc<dyn link::Link> {
        Arc::new(link::rohc::Rohc { profile, ..self.link() })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_peer_is_one_host_in_its_own_ip_version() {
        let with = |peer| serde_json::from_value::<Rohc>(json!({ "peer": peer, "prefixes": [] })).unwrap();
        assert_eq!(with("[::ffff:198.51.100.4]:5000").link().peer.to_string(), "198.51.100.4:5000");
        assert!(with("255.255.255.255:5000").check().is_err());
    }
}
