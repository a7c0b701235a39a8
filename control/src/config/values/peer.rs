//! What a trunk knows its far end by: an address or host name, and a public key.

use std::fmt;
use std::str::FromStr;

use slimwire_links::trunk::protection;

use super::address::Address;
use super::spelling::{display_as_inner, text_value};

#[derive(Clone, Debug, Default)]
pub(crate) enum Host {
    #[default]
    Any,
    Address(Address),
    Name(String),
}
text_value!(Host, "an IP address, a host name or any", ["198.51.100.2", "2001:db8::2", "hub.example.net"]);

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("any") {
            return Ok(Self::Any);
        }
        // RFC 1123 §2.1. A last label that starts with a letter tells a name from a mistyped address.
        let is_label = |label: &str| {
            (1..64).contains(&label.len()) && label.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-')
        };
        let name = text.strip_suffix('.').unwrap_or(text);
        let ends_in_word =
            name.rsplit('.').next().is_some_and(|it| it.starts_with(|it: char| it.is_ascii_alphabetic()));
        if name.len() <= 253 && name.split('.').all(is_label) && ends_in_word {
            return Ok(Self::Name(text.to_ascii_lowercase()));
        }
        text.parse().map(Self::Address)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => f.write_str("any"),
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PublicKey(pub(crate) protection::PublicKey);
text_value!(
    PublicKey,
    "a public key",
    ["hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo="],
    r"^[A-Za-z0-9+/]{43}=$"
);
display_as_inner!(PublicKey);

impl FromStr for PublicKey {
    type Err = String;

    /// The error does not quote the text, which may be a private key that was pasted by mistake.
    fn from_str(text: &str) -> Result<Self, String> {
        let fix = "paste what `slimwire key` prints at the far end";
        text.parse().map(Self).map_err(|cause| format!("this is not a public key, since {cause}; {fix}"))
    }
}
