use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};
use slimwire_codecs::lowpan::{ContextId, mac};
use slimwire_dataplane::SerialPort;
use slimwire_links::{self as link, radio};
use utoipa::ToSchema;

use super::attachment::Attachment;
use super::link_type::LinkType;
use crate::config::invalid::Invalid;
use crate::config::rules::{distinct, sized, within};
use crate::config::values::{Address, Interval, Prefix, display_as_inner, not_a, text_value};
use crate::{abro_version, radio_store};

const MAX_GATEWAYS: usize = 4096;

/// A 6LoWPAN border router and RPL root for an IEEE 802.15.4 network. It needs `radios`, `gateways` or both.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({ "type": "radio", "gateways": ["198.51.100.9"], "prefixes": ["2001:db8:6::/64"] })))]
pub(crate) struct Radio {
    /// Radios to open: `spinel:DEVICE` for OpenThread's RCP firmware, `slip:DEVICE` for Contiki-NG's slip-radio, or
    /// `zep:ADDRESS:PORT` for a ZEP server. A device is a tty, which `?speed=N&flow_control=rts-cts` may follow, or
    /// `tcp://HOST:PORT`.
    radios: Option<Vec<Attachment>>,
    /// The hosts that may send ZEP. Each may run several gateways; replies go to the port that they sent from.
    /// With `radios` it may be empty or left out, but answers always have it.
    #[serde(default)]
    #[schema(required = true)]
    gateways: Vec<Address>,
    /// The nodes' IPv6 networks. The first /64 of each is advertised.
    prefixes: Vec<Prefix>,
    /// The PAN identifier. By default 0x0023.
    #[schema(maximum = 65534)]
    pan: Option<u16>,
    /// The radio channel. By default 26.
    #[schema(maximum = 255)]
    channel: Option<u8>,
    /// The transmit power of Spinel and slip-radio radios, in dBm. By default each keeps its own.
    #[schema(minimum = -128, maximum = 127)]
    tx_power: Option<i8>,
    /// Makes the link the root of an RPL DODAG in this mode of operation. By default RPL is off.
    #[schema(inline)]
    rpl: Option<RplMode>,
    /// The objective function that nodes choose parents by. By default `of0` in storing mode, and otherwise `mrhof`.
    #[schema(inline)]
    rpl_objective: Option<RplObjective>,
    /// The RPLInstanceID. By default 0.
    #[schema(maximum = 127)]
    rpl_instance: Option<u8>,
    /// The lifetime of RPL routes. A shorter one notices a dead node sooner, and costs more messages. By default 30m.
    rpl_lifetime: Option<Interval>,
    /// Whether forwarded packets get their RPL headers in an IPv6-in-IPv6 tunnel, as RFC 9008 requires and by default.
    /// Contiki-NG nodes need `false`, which inserts the headers into the packet itself.
    rpl_tunnel: Option<bool>,
    /// A file of AES keys, which turns IEEE 802.15.4 security on. A relative path starts at the config's folder.
    #[schema(value_type = Option<String>, min_length = 1)]
    key_file: Option<PathBuf>,
    /// The security level to send at, and the lowest to accept: 5, 6 or 7, for a MIC of 4, 8 or 16 bytes. By default 5.
    #[schema(minimum = 5, maximum = 7)]
    security_level: Option<u8>,
    /// Prefixes that need not be sent, by their numbers from 0 to 15. By default none.
    contexts: Option<BTreeMap<u8, Prefix>>,
    /// How long a context is decompress-only after it is added, and before it is withdrawn. By default 300s.
    context_delay: Option<Interval>,
    /// Our address on the air, which gives our IPv6 addresses there. By default 02:73:6c:69:6d:77:69:72.
    mac: Option<Mac>,
    /// Whether the gateways' radios acknowledge and retransmit frames by themselves. By default slimwire
    /// acknowledges, and asks for no acknowledgements.
    gateways_acknowledge: Option<bool>,
    /// Leaves out UDP checksums, to save two bytes. Only for traffic that has other integrity checks both end to
    /// end and on the air. By default off.
    elide_udp_checksums: Option<bool>,
    /// Computes UDP checksums that nodes left out, on the same condition. By default such packets are dropped.
    restore_udp_checksums: Option<bool>,
    /// It has no effect, since a radio link has one lane. It is accepted for the sake of older configs.
    #[schema(minimum = 1, maximum = 64)]
    lanes: Option<u8>,
    /// The UDP port that gateways send to. By default 17754.
    #[schema(minimum = 1, maximum = 65535)]
    port: Option<u16>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
enum RplMode {
    Storing,
    NonStoring,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum RplObjective {
    Of0,
    Mrhof,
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
    fn radios(&self) -> &[Attachment] {
        self.radios.as_deref().unwrap_or_default()
    }

    fn rpl(&self) -> Option<radio::Rpl> {
        let defaults = radio::Rpl::new(match self.rpl? {
            RplMode::Storing => radio::Mode::Storing,
            RplMode::NonStoring => radio::Mode::NonStoring,
        });
        let objective = self.rpl_objective.map_or(defaults.objective, |objective| match objective {
            RplObjective::Of0 => radio::Objective::Of0,
            RplObjective::Mrhof => radio::Objective::Mrhof,
        });
        let lifetime = self.rpl_lifetime.map_or(defaults.lifetime, |lifetime| lifetime.0);
        Some(radio::Rpl {
            objective,
            lifetime,
            tunnel: self.rpl_tunnel.unwrap_or(defaults.tunnel),
            instance: self.rpl_instance.unwrap_or(defaults.instance),
            ..defaults
        })
    }

    fn check_radios(&self) -> Result<(), Invalid> {
        if self.radios().is_empty() && self.gateways.is_empty() {
            let fix = format!("list 1 to {MAX_GATEWAYS} hosts, or set `radios`");
            return Err(Invalid::at("gateways", "the link has no radio", fix));
        } else if !self.gateways.is_empty() {
            sized("gateways", &self.gateways, MAX_GATEWAYS, "hosts")?;
        }
        distinct("gateways", &self.gateways)?;
        if !self.radios().is_empty() {
            sized("radios", self.radios(), radio::MAX_RADIOS, "radios")?;
        }
        let place = |it: &Attachment| it.device().map_or_else(|| it.to_string(), ToString::to_string);
        distinct("radios", &self.radios().iter().map(place).collect::<Vec<_>>())?;
        let has_slip = self.radios().iter().any(|it| matches!(it.radio, radio::Attachment::Slip(_)));
        if has_slip && self.tx_power.is_some_and(i8::is_negative) {
            return Err(Invalid::at(
                "tx_power",
                "slip-radio's protocol has no negative values",
                "use 0 or more",
            ));
        }
        Ok(())
    }

    fn check_rpl_and_security(&self) -> Result<(), Invalid> {
        let dependents = [
            ("rpl_objective", self.rpl_objective.is_some(), "rpl", self.rpl.is_some()),
            ("rpl_instance", self.rpl_instance.is_some(), "rpl", self.rpl.is_some()),
            ("rpl_lifetime", self.rpl_lifetime.is_some(), "rpl", self.rpl.is_some()),
            ("rpl_tunnel", self.rpl_tunnel.is_some(), "rpl", self.rpl.is_some()),
            ("security_level", self.security_level.is_some(), "key_file", self.key_file.is_some()),
        ];
        if let Some((key, _, needed, _)) =
            dependents.into_iter().find(|&(_, is_set, _, is_on)| is_set && !is_on)
        {
            return Err(Invalid::at(
                key,
                format!("it has no effect without `{needed}`"),
                "set that too, or leave it out",
            ));
        }
        if let Some(rpl) = self.rpl() {
            within("rpl_instance", rpl.instance, 0..=127)?;
            let lifetimes = Interval::between(radio::MIN_RPL_LIFETIME, Duration::from_hours(7 * 24));
            within("rpl_lifetime", Interval(rpl.lifetime), lifetimes)?;
        }
        if self.key_file.is_some() && matches!(self.mac, Some(Mac(mac::Address::Short(_)))) {
            return Err(Invalid::at(
                "mac",
                "link security needs an extended address",
                "give one of eight bytes",
            ));
        }
        self.security_level.map_or(Ok(()), |level| within("security_level", level, 5..=7))
    }

    fn settings(&self) -> radio::Settings {
        let gateways = self.gateways.iter().map(|gateway| gateway.0).collect();
        let prefixes = self.prefixes.iter().filter_map(ipv6).collect();
        let defaults = radio::Settings::new(gateways, prefixes, abro_version::reserve);
        radio::Settings {
            pan: self.pan.unwrap_or(defaults.pan),
            channel: self.channel.unwrap_or(defaults.channel),
            contexts: self.contexts.iter().flatten().filter_map(|it| context(it).ok()).collect(),
            context_delay: self.context_delay.map_or(defaults.context_delay, |delay| delay.0),
            mac: self.mac.map_or(defaults.mac, |mac| mac.0),
            gateways_acknowledge: self.gateways_acknowledge.unwrap_or(defaults.gateways_acknowledge),
            elide_udp_checksums: self.elide_udp_checksums.unwrap_or(defaults.elide_udp_checksums),
            restore_udp_checksums: self.restore_udp_checksums.unwrap_or(defaults.restore_udp_checksums),
            radios: self.radios().iter().map(|it| it.radio.clone()).collect(),
            tx_power: self.tx_power,
            rpl: self.rpl(),
            key_file: self.key_file.clone(),
            security_level: self.security_level.and_then(radio::Level::from_repr).unwrap_or_default(),
            port: self.port.unwrap_or(defaults.port),
            ..defaults
        }
    }
}

impl LinkType for Radio {
    fn prefixes(&self) -> &[Prefix] {
        &self.prefixes
    }

    fn far_end(&self) -> (&'static str, String) {
        match (self.radios(), &self.gateways[..]) {
            ([], [only]) => ("gateways", only.to_string()),
            ([], many) => ("gateways", format!("{} gateways", many.len())),
            ([only], []) => ("radios", only.radio.to_string()),
            (radios, gateways) => ("radios", format!("{} radios", radios.len() + gateways.len())),
        }
    }

    fn devices(&self) -> Vec<String> {
        self.radios().iter().filter_map(Attachment::device).map(ToString::to_string).collect()
    }

    fn radio_key_file(&self) -> Option<&Path> {
        self.key_file.as_deref()
    }

    fn check(&self) -> Result<(), Invalid> {
        self.check_radios()?;
        sized("prefixes", &self.prefixes, radio::MAX_PREFIXES, "networks of nodes")?;
        self.check_rpl_and_security()?;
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
        self.lanes.map_or(Ok(()), |lanes| within("lanes", lanes, 1..=64))?;
        within("port", settings.port, 1..=u16::MAX)
    }

    fn build(&self, _profile: link::Profile) -> Arc<dyn link::Link> {
        let link = radio::Radio::new(self.settings()).with_driver(SerialPort);
        Arc::new(match radio_store::storage() {
            Some(storage) => link.with_storage(storage),
            None => link,
        })
    }
}
