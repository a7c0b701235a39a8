//! Which device a stream uses, and how it is set up.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

/// The speed of a tty for which none is given, in bits a second.
pub const DEFAULT_SPEED: u32 = 115_200;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub device: Device,
    /// A tty's speed in bits a second; by default [`DEFAULT_SPEED`].
    pub speed: Option<u32>,
    pub flow_control: FlowControl,
}

/// How each end of the line tells the other to pause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FlowControl {
    #[default]
    None,
    RtsCts,
    /// Only with PPP, which can escape the two characters.
    XonXoff,
}

pub const XON: u8 = 0x11;
pub const XOFF: u8 = 0x13;

/// Where the line is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    Tty(PathBuf),
    /// The `host:port` of a terminal server that passes bytes unchanged.
    Tcp(String),
}

impl FromStr for Device {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_port = |port: &str| port.parse::<u16>().is_ok_and(|port| port > 0);
        match text.strip_prefix("tcp://").map(|address| (address, address.rsplit_once(':'))) {
            Some((address, Some((host, port)))) if !host.is_empty() && is_port(port) => {
                Ok(Self::Tcp(address.into()))
            }
            None if text.starts_with('/') => Ok(Self::Tty(text.into())),
            _ => Err("give a path such as /dev/ttyUSB0, or tcp://HOST:PORT"),
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tty(path) => path.display().fmt(f),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devices_are_paths_or_tcp_addresses() {
        for text in ["/dev/ttyUSB0", "tcp://server.example:4001", "tcp://[2001:db8::1]:23"] {
            assert_eq!(text.parse::<Device>().unwrap().to_string(), text);
        }
        for text in ["ttyUSB0", "tcp://server.example", "tcp://:1", "tcp://a:0", "udp://a:1"] {
            assert!(text.parse::<Device>().is_err(), "{text}");
        }
    }
}
