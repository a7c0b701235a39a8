use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slimwire_dataplane::SerialPort;
use slimwire_links::{self as link, serial, stream};
use utoipa::ToSchema;

use super::link_type::LinkType;
use crate::config::invalid::Invalid;
use crate::config::rules::{together, within};
use crate::config::values::{Address, Interval, Name, Prefix, display_as_inner, not_a, text_value};
use crate::text;

const MAX_SECRETS_BYTES: u64 = 1 << 20;

/// PPP or CSLIP, on a tty or through a terminal server.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({ "type": "serial", "device": "/dev/ttyUSB0", "framing": "ppp", "prefixes": ["203.0.113.200/32"] })))]
pub(crate) struct Serial {
    /// A tty, or `tcp://HOST:PORT` for a terminal server. It is opened again whenever it has gone.
    device: Device,
    /// By default, `ppp`.
    #[serde(default)]
    #[schema(inline)]
    framing: Framing,
    /// The networks behind the far end.
    prefixes: Vec<Prefix>,
    /// The profile that says whether VJ and ROHC are used. By default, `default`.
    #[serde(default = "Name::default_profile")]
    profile: Name,
    /// Bits a second; a tty's default is 115200. Give it for a terminal server too, to keep its buffer empty.
    #[schema(minimum = 50, maximum = 100_000_000)]
    speed: Option<u32>,
    /// By default, `none`.
    #[serde(default)]
    #[schema(inline)]
    flow_control: FlowControl,
    /// The longest packet to send: by default 1500 for PPP and 1006 for CSLIP. Less gives quicker echoes.
    #[schema(minimum = 68, maximum = 1500)]
    mtu: Option<u16>,
    /// PPP: the IPv4 address to give the peer as ours. By default the peer chooses.
    local: Option<Address>,
    /// PPP: the time between echoes, and between requests that get no answer. By default 3s.
    timeout: Option<Interval>,
    /// CSLIP: whether to send plain SLIP until the peer compresses, as by default. One end must say `false`.
    detect: Option<bool>,
    /// PPP: our name in PAP and CHAP. It needs `secrets_file`.
    user: Option<Name>,
    /// PPP: the absolute path of a file with lines of `CLIENT SERVER SECRET`, as pppd's. It is read when the link starts.
    #[schema(value_type = Option<String>)]
    secrets_file: Option<PathBuf>,
    /// PPP: how the peer must authenticate. By default it need not.
    #[schema(inline)]
    require_auth: Option<AuthMethod>,
    /// PPP: whether to send our secret in the clear to a peer that asks for PAP. By default only CHAP is offered.
    allow_pap: Option<bool>,
    /// PPP: whether to compress payloads against earlier packets, by CCP with Deflate. It is off by default.
    deflate: Option<bool>,
}

#[derive(Clone, Debug)]
struct Device(stream::Device);
text_value!(Device, "a device", ["/dev/ttyUSB0", "tcp://192.0.2.7:4001"]);
display_as_inner!(Device);

impl FromStr for Device {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|cure| not_a("a device", text, cure))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Framing {
    #[default]
    Ppp,
    Cslip,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum FlowControl {
    #[default]
    None,
    RtsCts,
    XonXoff,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum AuthMethod {
    Pap,
    Chap,
}

fn read_secrets(file: &Path) -> Result<serial::Secrets, String> {
    // Opening a FIFO or a tty could block for ever.
    if !file.metadata().map_err(|error| error.to_string())?.is_file() {
        return Err("it is not a regular file".into());
    }
    let bytes = text::read(file, MAX_SECRETS_BYTES).map_err(|error| error.to_string())?;
    text::decode(&bytes).map_err(|error| error.to_string())?.parse()
}

impl Serial {
    /// A file that cannot be read is no config error, since it may exist only on the hub that serves the link.
    /// The link then has no secrets, and fails every authentication.
    fn authentication(&self) -> serial::Authentication {
        let secrets = self.secrets_file.as_deref().and_then(|file| {
            let warn = |cause: &String| tracing::warn!("cannot use secrets_file {}: {cause}", file.display());
            read_secrets(file).inspect_err(warn).ok()
        });
        serial::Authentication {
            user: self.user.as_ref().map(Name::to_string).unwrap_or_default(),
            secrets: secrets.unwrap_or_default(),
            require: self.require_auth.map(|method| match method {
                AuthMethod::Pap => serial::AuthMethod::Pap,
                AuthMethod::Chap => serial::AuthMethod::Chap,
            }),
            allow_pap: self.allow_pap.unwrap_or(false),
        }
    }

    fn check_authentication(&self) -> Result<(), Invalid> {
        together(("user", &self.user), ("secrets_file", &self.secrets_file))?;
        let needs_secrets = |key| Err(Invalid::at(key, "it needs secrets", "set user and secrets_file too"));
        match &self.secrets_file {
            None if self.require_auth.is_some() => needs_secrets("require_auth"),
            None if self.allow_pap.is_some() => needs_secrets("allow_pap"),
            Some(file) if !file.is_absolute() => Err(Invalid::at(
                "secrets_file",
                "the path is not absolute",
                "write it as in /etc/slimwire/ppp-secrets",
            )),
            _ if self.user.as_ref().is_some_and(|user| user.as_str().len() > u8::MAX.into()) => {
                Err(Invalid::at("user", "it is too long", "use at most 255 bytes"))
            }
            _ => Ok(()),
        }
    }

    fn settings(&self) -> serial::Serial {
        let framing = match self.framing {
            Framing::Ppp => serial::Framing::Ppp,
            Framing::Cslip => serial::Framing::Cslip,
        };
        let usual = serial::Serial::new(self.device.0.clone(), framing, self.networks());
        serial::Serial {
            speed: self.speed,
            flow_control: match self.flow_control {
                FlowControl::None => stream::FlowControl::None,
                FlowControl::RtsCts => stream::FlowControl::RtsCts,
                FlowControl::XonXoff => stream::FlowControl::XonXoff,
            },
            mtu: self.mtu.map_or(usual.mtu, usize::from),
            local: match self.local {
                Some(Address(IpAddr::V4(local))) => Some(local),
                _ => None,
            },
            timeout: self.timeout.map_or(usual.timeout, |timeout| timeout.0),
            detect: self.detect.unwrap_or(usual.detect),
            deflate: self.deflate.unwrap_or(usual.deflate),
            ..usual
        }
    }

    /// Refuses a key that the framing or the device would ignore.
    fn check_use(&self) -> Result<(), Invalid> {
        let is_ppp = self.framing == Framing::Ppp;
        let is_tty = matches!(self.device.0, stream::Device::Tty(_));
        let (key, cause) = match self.flow_control {
            _ if !is_ppp && self.local.is_some() => ("local", "CSLIP negotiates no addresses"),
            _ if !is_ppp && self.timeout.is_some() => ("timeout", "CSLIP waits for no answers"),
            _ if !is_ppp && self.secrets_file.is_some() => ("secrets_file", "CSLIP has no authentication"),
            _ if !is_ppp && self.deflate.is_some() => ("deflate", "CSLIP has no payload compression"),
            _ if is_ppp && self.detect.is_some() => ("detect", "PPP negotiates compression"),
            FlowControl::XonXoff if !is_ppp => ("flow_control", "CSLIP cannot escape XON and XOFF"),
            FlowControl::RtsCts if !is_tty => ("flow_control", "only the terminal server can set that"),
            _ => return Ok(()),
        };
        Err(Invalid::at(key, cause, "leave it out"))
    }
}

impl LinkType for Serial {
    fn prefixes(&self) -> &[Prefix] {
        &self.prefixes
    }

    fn far_end(&self) -> (&'static str, String) {
        ("device", self.device.to_string())
    }

    fn profile(&self) -> Option<&Name> {
        Some(&self.profile)
    }

    fn devices(&self) -> Vec<String> {
        vec![self.device.to_string()]
    }

    fn check(&self) -> Result<(), Invalid> {
        let settings = self.settings();
        self.check_use()?;
        self.check_authentication()?;
        self.speed.map_or(Ok(()), |speed| within("speed", speed, 50..=100_000_000))?;
        within("mtu", settings.mtu, 68..=serial::MAX_MTU)?;
        let timeouts = Interval::between(Duration::from_millis(100), Duration::from_secs(3600));
        within("timeout", Interval(settings.timeout), timeouts)?;
        if self.local.is_some() && settings.local.is_none() {
            return Err(Invalid::at(
                "local",
                "PPP negotiates only IPv4 addresses",
                "give one, or leave it out",
            ));
        }
        if settings.mtu < 1280 && self.prefixes.iter().any(|prefix| prefix.0.addr().is_ipv6()) {
            let cause = format!("{} is too little for IPv6", settings.mtu);
            return Err(Invalid::at("mtu", cause, "use 1280 or more, or leave out the IPv6 prefixes"));
        }
        Ok(())
    }

    fn build(&self, profile: link::Profile) -> Arc<dyn link::Link> {
        let settings =
            serial::Serial { profile, authentication: self.authentication().into(), ..self.settings() };
        Arc::new(serial::SerialLink { settings, driver: SerialPort })
    }
}
