use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};
use slimwire_codecs::lowpan::{ContextId, mac};
use slimwire_links::{self as link, radio};
use utoipa::ToSchema;

use super::link_type::LinkType;
use crate::abro_version;
use crate::config::invalid::Invalid;
use crate::config::rules::{distinct, sized, within};
use crate::config::values::{Address, Interval, Prefix, display_as_inner, not_a, text_value};

const MOST_GATEWAYS: usize = 4096;

/// A 6LoWPAN border router for 802.15.4 nodes, behind gateways that speak ZEP.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({ "type": "radio", "gateways": ["198.51.100.9"], "prefixes": ["2001:db8:6::/64"] })))]
pub(crate) struct Radio {
    /// The hosts that may send frames. Each may run several gateways; replies go to the port they sent from.
    gateways: Vec<Address>,
    /// The nodes' IPv6 networks. The first /64 of each is advertised.
    prefixes: Vec<Prefix>,
    /// The PAN identifier. By default 0x0023.
    #[schema(maximum = 65534)]
    pan: Option<u16>,
    /// The channel that gateways are told to send on. By default 26.
    #[schema(maximum = 255)]
    channel: Option<u8>,
    /// Prefixes that need not be sent, by their numbers from 0 to 15. By default none.
    contexts: Option<BTreeMap<u8, Prefix>>,
    /// How long a context is decompress-only as it comes and as it goes. By default 300s.
    context_delay: Option<Interval>,
    /// Our address on the air, which gives our IPv6 addresses there. By default 02:73:6c:69:6d:77:69:72.
    mac: Option<Mac>,
    /// Whether the gateways' radios acknowledge frames, and send ours again, by themselves. By default slimwire
    /// acknowledges, and asks for no acknowledgements.
    gateways_acknowledge: Option<bool>,
    /// Leaves out UDP checksums, to save two bytes. Only for traffic that has other integrity checks both end to
    /// end and on the air. By default off.
    elide_udp_checksums: Option<bool>,
    /// Computes UDP checksums that nodes left out, on the same condition. By default such packets are dropped.
    restore_udp_checksums: Option<bool>,
    /// Shares of the gateways and nodes, to use several cores. By default 4.
    #[schema(minimum = 1, maximum = 64)]
    lanes: Option<u8>,
    /// The UDP port that gateways send to. By default 17754.
    #[schema(minimum = 1, maximum = 65535)]
    port: Option<u16>,
}

#[derive(Clone, Copy, Debug)]
struct Mac(mac::Address);
text_value!(Mac, "an 802.15.4 address", ["02:00:00:00:00:00:00:01", "0x0001"]);
display_as_inner!(Mac);

impl FromStr for Mac {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let cure = "write it as 02:00:00:00:00:00:00:01, or as 0x0000 to 0xfffd";
        let own = text.parse().ok().filter(|mac| !matches!(mac, mac::Address::Short(0xfffe..)));
        own.map(Self).ok_or_else(|| not_a("the address of one radio", text, cure))
    }
}

fn ipv6(Prefix(prefix): &Prefix) -> Option<Ipv6Net> {
    match prefix {
        IpNet::V6(prefix) => Some(*prefix),
        IpNet::V4(_) => None,
    }
}

fn context((number, prefix): (&u8, &Prefix)) -> Result<(ContextId, Ipv6Net), Invalid> {
    let fault = |cause, cure| Invalid::at(&number.to_string(), cause, cure).under("contexts");
    let id = ContextId::new(*number).ok_or_else(|| fault("no context has this number", "use 0 to 15"))?;
    Ok((id, ipv6(prefix).ok_or_else(|| fault("6LoWPAN carries no IPv4", "use an IPv6 prefix"))?))
}

impl Radio {
    fn settings(&self) -> radio::Settings {
        let gateways = self.gateways.iter().map(|gateway| gateway.0).collect();
        let prefixes = self.prefixes.iter().filter_map(ipv6).collect();
        let usual = radio::Settings::new(gateways, prefixes, abro_version::reserve);
        radio::Settings {
            pan: self.pan.unwrap_or(usual.pan),
            channel: self.channel.unwrap_or(usual.channel),
            contexts: self.contexts.iter().flatten().filter_map(|it| context(it).ok()).collect(),
            context_delay: self.context_delay.map_or(usual.context_delay, |delay| delay.0),
            mac: self.mac.map_or(usual.mac, |mac| mac.0),
            gateways_acknowledge: self.gateways_acknowledge.unwrap_or(usual.gateways_acknowledge),
            elide_udp_checksums: self.elide_udp_checksums.unwrap_or(usual.elide_udp_checksums),
            restore_udp_checksums: self.restore_udp_checksums.unwrap_or(usual.restore_udp_checksums),
            lanes: self.lanes.map_or(usual.lanes, usize::from),
            port: self.port.unwrap_or(usual.port),
            ..usual
        }
    }
}

impl LinkType for Radio {
    fn prefixes(&self) -> &[Prefix] {
        &self.prefixes
    }

    fn far_end(&self) -> (&'static str, String) {
        let shown = match &self.gateways[..] {
            [only] => only.to_string(),
            many => format!("{} gateways", many.len()),
        };
        ("gateways", shown)
    }

    fn check(&self) -> Result<(), Invalid> {
        sized("gateways", &self.gateways, MOST_GATEWAYS, "hosts")?;
        sized("prefixes", &self.prefixes, radio::MAX_PREFIXES, "networks of nodes")?;
        distinct("gateways", &self.gateways)?;
        let is_usable = |prefix| ipv6(prefix).is_some_and(|prefix| prefix.prefix_len() <= 64);
        if let Some(place) = self.prefixes.iter().position(|prefix| !is_usable(prefix)) {
            let fault = Invalid::new(
                "nodes cannot make their addresses from it",
                "use an IPv6 prefix of 64 bits or fewer",
            );
            return Err(fault.under(place).under("prefixes"));
        }
        self.contexts.iter().flatten().try_for_each(|it| context(it).map(drop))?;
        let settings = self.settings();
        let delays = Interval::between(Duration::from_secs(1), Duration::from_hours(24));
        within("context_delay", Interval(settings.context_delay), delays)?;
        within("pan", settings.pan, 0..=mac::BROADCAST_PAN - 1)?;
        within("lanes", settings.lanes, 1..=radio::MAX_LANES)?;
        within("port", settings.port, 1..=u16::MAX)
    }

    fn build(&self, _profile: link::Profile) -> Arc<dyn link::Link> {
        Arc::new(radio::Radio::new(self.settings()))
    }
}
