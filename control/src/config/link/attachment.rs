//! An entry of a radio link's `radios`, such as `spinel:/dev/ttyUSB0?speed=115200`.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use slimwire_links::radio;
use slimwire_links::stream::{self, FlowControl};

use crate::config::values::{not_a, text_value};

/// The speed of most RCP firmware that sits behind a UART. A radio with native USB ignores it.
const SPINEL_SPEED: u32 = 460_800;
const SPEEDS: std::ops::RangeInclusive<u32> = 9_600..=100_000_000;

#[derive(Clone, Debug)]
pub(super) struct Attachment {
    pub(super) radio: radio::Attachment,
    /// What followed the question mark, as it was written.
    options: Option<String>,
}
text_value!(Attachment, "a radio", ["spinel:/dev/ttyACM0", "slip:tcp://192.0.2.9:60001", "zep:[::1]:17755"]);

impl Attachment {
    pub(super) fn device(&self) -> Option<&stream::Device> {
        match &self.radio {
            radio::Attachment::Spinel(stream) | radio::Attachment::Slip(stream) => Some(&stream.device),
            radio::Attachment::Zep(_) => None,
        }
    }
}

impl FromStr for Attachment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, options) =
            text.split_once('?').map_or((text, None), |(name, options)| (name, Some(options)));
        let radio = match name.split_once(':') {
            Some(("spinel", device)) => stream(device, options, SPINEL_SPEED).map(radio::Attachment::Spinel),
            Some(("slip", device)) => {
                stream(device, options, stream::DEFAULT_SPEED).map(radio::Attachment::Slip)
            }
            Some(("zep", server)) if options.is_none() => zep_server(server).map(radio::Attachment::Zep),
            _ => Err("write spinel:DEVICE, slip:DEVICE or zep:ADDRESS:PORT"),
        };
        Ok(Self {
            radio: radio.map_err(|fix| not_a("a radio", text, fix))?,
            options: options.map(str::to_owned),
        })
    }
}

impl fmt::Display for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.radio.fmt(f)?;
        self.options.iter().try_for_each(|options| write!(f, "?{options}"))
    }
}

fn stream(device: &str, options: Option<&str>, speed: u32) -> Result<stream::Settings, &'static str> {
    const FIX: &str = "a tty may be followed by ?speed=115200&flow_control=rts-cts, or by either one";
    let mut settings =
        stream::Settings { device: device.parse()?, speed: Some(speed), flow_control: FlowControl::None };
    for option in options.into_iter().flat_map(|options| options.split('&')) {
        match option.split_once('=').filter(|_| matches!(settings.device, stream::Device::Tty(_))) {
            Some(("speed", speed)) => {
                settings.speed = Some(speed.parse().ok().filter(|it| SPEEDS.contains(it)).ok_or(FIX)?)
            }
            Some(("flow_control", "rts-cts")) => settings.flow_control = FlowControl::RtsCts,
            Some(("flow_control", "none")) => settings.flow_control = FlowControl::None,
            _ => return Err(FIX),
        }
    }
    Ok(settings)
}

fn zep_server(text: &str) -> Result<SocketAddr, &'static str> {
    let is_usable = |it: &SocketAddr| it.port() != 0 && !it.ip().is_unspecified() && !it.ip().is_multicast();
    let server =
        text.parse().ok().filter(is_usable).ok_or("give an IP address and a port, as in zep:[::1]:17755")?;
    Ok(SocketAddr::new(server.ip().to_canonical(), server.port()))
}
