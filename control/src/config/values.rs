//! The values that are written as text. Each is checked as it is parsed, and read as people type it.

use std::borrow::Borrow;
use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;

use super::invalid::excerpt;

/// Gives a `FromStr` and `Display` type its serde and OpenAPI forms. A parse error is "cause; cure".
///
/// The pattern, if any, is of the usual spelling, which `Display` must give.
macro_rules! text_value {
    ($type:ty, $what:literal, [$example:literal $(, $more:literal)*] $(, $pattern:literal)?) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let expected = concat!($what, " in quotes, such as \"", $example, "\"");
                deserializer.deserialize_str($crate::config::values::Parse(expected, std::marker::PhantomData))
            }
        }

        impl utoipa::PartialSchema for $type {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                utoipa::openapi::ObjectBuilder::new()
                    .schema_type(utoipa::openapi::Type::String)
                    .description(Some($what))
                    .min_length(Some(1))
                    $(.pattern(Some($pattern)))?
                    .examples([$example $(, $more)*])
                    .into()
            }
        }

        impl utoipa::ToSchema for $type {}
    };
}
pub(crate) use text_value;

pub(crate) struct Parse<T>(pub(crate) &'static str, pub(crate) std::marker::PhantomData<T>);

impl<T: FromStr<Err: Display>> serde::de::Visitor<'_> for Parse<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

/// The error for text that is no `what`.
pub(crate) fn not_a(what: &str, text: &str, cure: impl Display) -> String {
    format!("\"{}\" is not {what}; {cure}", excerpt(text))
}

/// The name of a link or profile: any printable text that can be one segment of a URL.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(String);
text_value!(
    Name,
    "a name",
    ["default"],
    r"^[^\x00-\x20\x7f-\xa0/]([^\x00-\x1f\x7f-\x9f/]*[^\x00-\x20\x7f-\xa0/])?$"
);

impl Name {
    pub(crate) const MOST_CHARACTERS: usize = 64;

    /// The profile that always exists.
    pub(crate) fn default_profile() -> Self {
        Self("default".to_owned())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Name {
    fn default() -> Self {
        Self::default_profile()
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let cure = if !(1..=Self::MOST_CHARACTERS).contains(&text.chars().count()) {
            "use 1 to 64 characters"
        } else if text.contains(|c: char| c.is_control() || c == '/') {
            "leave out slashes and control characters"
        } else if text.trim() != text {
            "leave out the spaces at its ends"
        } else if matches!(text, "." | "..") {
            "use more than dots"
        } else {
            return Ok(Self(text.to_owned()));
        };
        Err(not_a("a usable name", text, cure))
    }
}

impl AsRef<str> for Name {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// The address of one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address(pub(crate) IpAddr);
text_value!(Address, "an IP address", ["198.51.100.2", "2001:db8::2"]);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let cure = match text.parse::<IpAddr>().map(|address| address.to_canonical()) {
            Ok(address) if is_unicast(address) => return Ok(Self(address)),
            Ok(_) => return Err(not_a("the address of one host", text, "use a unicast address")),
            Err(_) if text.parse::<IpNet>().is_ok() => "leave out the prefix length",
            Err(_) if text.parse::<SocketAddr>().is_ok() => "leave out the port",
            Err(_) => "write it as 198.51.100.2 or 2001:db8::2, since host names are not looked up",
        };
        Err(not_a("an IP address", text, cure))
    }
}

fn is_unicast(address: IpAddr) -> bool {
    !(address.is_unspecified() || address.is_multicast() || address == IpAddr::from([u8::MAX; 4]))
}

/// An address with a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint(pub(crate) SocketAddr);
text_value!(Endpoint, "an address and port", ["198.51.100.4:5000", "[2001:db8::4]:5000"]);

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let cure = "write it as 127.0.0.1:9141 or [::1]:9141, since host names are not looked up";
        let parsed = text.to_lowercase().replace("localhost:", "127.0.0.1:").parse();
        parsed.map(Self).map_err(|_| not_a("an address and port", text, cure))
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
        let cure = match length.trim_start().parse().ok().and_then(|bits| IpNet::new(address, bits).ok()) {
            Some(prefix) if prefix == prefix.trunc() => return Ok(Self(prefix)),
            Some(prefix) => format!("it has host bits set, so write {} or {host}", prefix.trunc()),
            None => format!("give a length from 0 to {}, as in {host}", host.max_prefix_len()),
        };
        Err(not_a("a prefix", text, cure))
    }
}

/// Splits `1.5 ms` into its number and its unit.
fn quantity(text: &str) -> Option<(f64, &str)> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    Some((number.parse().ok()?, unit.trim_start()))
}

/// Writes `amount` in the first of the `units` that divides it.
fn in_largest_unit(f: &mut fmt::Formatter<'_>, amount: u128, units: &[(&str, u128)]) -> fmt::Result {
    let (unit, size) = units.iter().find(|(_, size)| amount.is_multiple_of(*size)).ok_or(fmt::Error)?;
    write!(f, "{}{unit}", amount / size)
}

/// A length of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Interval(pub(crate) Duration);
text_value!(
    Interval,
    "a time with its unit (us, ms, s, min or h)",
    ["2ms", "500us"],
    r"^[0-9]+(\.[0-9]+)? ?(ns|us|ms|s|min|h)$"
);

impl FromStr for Interval {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let nanos = quantity(text).and_then(|(number, unit)| match unit.to_lowercase().as_str() {
            "ns" => Some(number),
            "us" | "\u{b5}s" | "\u{3bc}s" | "usec" => Some(number * 1e3),
            "ms" | "msec" | "millisecond" | "milliseconds" => Some(number * 1e6),
            "s" | "sec" | "second" | "seconds" => Some(number * 1e9),
            "min" | "minute" | "minutes" => Some(number * 60e9),
            "h" | "hour" | "hours" => Some(number * 3600e9),
            _ => None,
        });
        let nanos = nanos.or((text == "0").then_some(0.0));
        let cure = "write a number and a unit, as in 2ms, 0.5ms or 10s";
        Ok(Self(Duration::from_nanos(nanos.ok_or_else(|| not_a("a time", text, cure))?.round() as u64)))
    }
}

impl Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("s", 1_000_000_000), ("ms", 1_000_000), ("us", 1_000), ("ns", 1)];
        in_largest_unit(f, self.0.as_nanos(), &units)
    }
}

/// Bits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);
text_value!(
    Rate,
    "a rate with its unit (bit, kbit, Mbit or Gbit)",
    ["2Mbit", "64kbit"],
    r"^[0-9]+(\.[0-9]+)? ?[kMG]?(bit)?$"
);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A capital B alone means bytes to many people, so it is never guessed at.
        let in_bits =
            quantity(text).filter(|(_, unit)| !unit.contains('B') || unit.to_lowercase().contains("bit"));
        let bits = in_bits.and_then(|(number, unit)| {
            let unit = unit.to_lowercase();
            let mut suffixes = ["bits/s", "bit/s", "bits", "bit", "bps", "b/s", ""].into_iter();
            match suffixes.find_map(|suffix| unit.strip_suffix(suffix))? {
                "" => Some(number),
                "k" => Some(number * 1e3),
                "m" => Some(number * 1e6),
                "g" => Some(number * 1e9),
                _ => None,
            }
        });
        match bits {
            Some(bits) if (1e3..=1e12).contains(&bits) => Ok(Self(bits.round() as u64)),
            Some(_) => Err(not_a("a usable rate", text, "use 1kbit to 1000Gbit")),
            None => Err(not_a("a rate", text, "write bits a second, as in 64kbit or 1.5Mbit")),
        }
    }
}

impl Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("Gbit", 1_000_000_000), ("Mbit", 1_000_000), ("kbit", 1_000), ("bit", 1)];
        in_largest_unit(f, self.0.into(), &units)
    }
}

macro_rules! display_as_inner {
    ($($type:ty),*) => {$(
        impl Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}
display_as_inner!(Name, Address, Endpoint, Prefix);
