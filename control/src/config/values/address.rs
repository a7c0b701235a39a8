//! Hosts, ports and networks.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;

use super::spelling::{display_as_inner, not_a, text_value};

/// The address of one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address(pub(crate) IpAddr);
text_value!(Address, "an IP address", ["198.51.100.2", "2001:db8::2"]);

impl Address {
    pub(crate) fn is_unicast(self) -> bool {
        !(self.0.is_unspecified() || self.0.is_multicast() || self.0 == IpAddr::from([u8::MAX; 4]))
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fix = match text.parse::<IpAddr>().map(|address| address.to_canonical()) {
            Ok(address) if Self(address).is_unicast() => return Ok(Self(address)),
            Ok(_) => return Err(not_a("the address of one host", text, "use a unicast address")),
            Err(_) if text.parse::<IpNet>().is_ok() => "leave out the prefix length",
            Err(_) if text.parse::<SocketAddr>().is_ok() => "leave out the port",
            Err(_) => "write it as 198.51.100.2 or 2001:db8::2, since host names are not looked up",
        };
        Err(not_a("an IP address", text, fix))
    }
}

/// An address with a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint(pub(crate) SocketAddr);
text_value!(Endpoint, "an address and port", ["198.51.100.4:5000", "[2001:db8::4]:5000"]);

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fix = "write it as 127.0.0.1:9141 or [::1]:9141, since host names are not looked up";
        let parsed = text.to_lowercase().replace("localhost:", "127.0.0.1:").parse();
        parsed.map(Self).map_err(|_| not_a("an address and port", text, fix))
    }
}

/// A network, with no bit set beyond its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Prefix(pub(crate) IpNet);
text_value!(
    Prefix,
    "a prefix",
    ["192.0.2.128/25", "2001:db8:2::/48"],
    r"^(([0-9]{1,3}\.){3}[0-9]{1,3}|[0-9a-f]{0,4}:[0-9a-f:.]+)/[0-9]{1,3}$"
);

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (address, length) = text.split_once('/').unwrap_or((text, ""));
        // The standard parser, unlike ipnet's, refuses leading zeros, which some tools read as octal.
        let Ok(address) = address.trim_end().parse::<IpAddr>() else {
            return Err(not_a("a prefix", text, "write it as 192.0.2.0/24 or 2001:db8::/48"));
        };
        let host = IpNet::from(address);
        let fix = match length.trim_start().parse().ok().and_then(|bits| IpNet::new(address, bits).ok()) {
            Some(prefix) if prefix == prefix.trunc() => return Ok(Self(prefix)),
            Some(prefix) => format!("it has host bits set, so write {} or {host}", prefix.trunc()),
            None => format!("give a length from 0 to {}, as in {host}", host.max_prefix_len()),
        };
        Err(not_a("a prefix", text, fix))
    }
}

display_as_inner!(Address, Endpoint, Prefix);
