use std::fmt;

/// What kind of header a capture's frames begin with, by its number in the `LINKTYPE_` registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkType(pub u16);

#[allow(missing_docs)] // `Display` describes each.
impl LinkType {
    pub const NULL: Self = Self(0);
    pub const ETHERNET: Self = Self(1);
    pub const PPP: Self = Self(9);
    /// What most systems called raw IP before the registry.
    pub const OLD_RAW: Self = Self(12);
    /// What OpenBSD called raw IP before the registry.
    pub const OPENBSD_RAW: Self = Self(14);
    pub const PPP_HDLC: Self = Self(50);
    pub const PPPOE: Self = Self(51);
    pub const ATM_LLC: Self = Self(100);
    pub const RAW: Self = Self(101);
    pub const CISCO_HDLC: Self = Self(104);
    pub const WIFI: Self = Self(105);
    pub const FRAME_RELAY: Self = Self(107);
    pub const LOOP: Self = Self(108);
    pub const LINUX_SLL: Self = Self(113);
    pub const WIFI_PRISM: Self = Self(119);
    pub const WIFI_RADIOTAP: Self = Self(127);
    pub const WIFI_AVS: Self = Self(163);
    pub const WIFI_PPI: Self = Self(192);
    pub const IEEE802_15_4: Self = Self(195);
    pub const ERF: Self = Self(197);
    pub const PPP_WITH_DIRECTION: Self = Self(204);
    pub const IPV4: Self = Self(228);
    pub const IPV6: Self = Self(229);
    pub const IEEE802_15_4_NO_FCS: Self = Self(230);
    pub const NFLOG: Self = Self(239);
    pub const LINUX_SLL2: Self = Self(276);
    pub const IEEE802_15_4_TAP: Self = Self(283);
}

impl LinkType {
    /// Whether frames are IP packets, with no link header or padding.
    #[inline]
    pub fn is_raw_ip(self) -> bool {
        matches!(self, Self::RAW | Self::IPV4 | Self::IPV6 | Self::OLD_RAW | Self::OPENBSD_RAW)
    }

    /// Whether frames are PPP's.
    pub fn is_ppp(self) -> bool {
        matches!(self, Self::PPP | Self::PPP_HDLC | Self::PPP_WITH_DIRECTION)
    }

    /// Whether frames are an IEEE 802.15.4 radio's.
    pub fn is_radio(self) -> bool {
        matches!(self, Self::IEEE802_15_4 | Self::IEEE802_15_4_NO_FCS | Self::IEEE802_15_4_TAP)
    }

    /// Whether frames are IEEE 802.11's.
    pub fn is_wifi(self) -> bool {
        matches!(self, Self::WIFI | Self::WIFI_PRISM | Self::WIFI_RADIOTAP | Self::WIFI_AVS | Self::WIFI_PPI)
    }

    fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::NULL | Self::LOOP => "loopback",
            Self::ETHERNET => "Ethernet",
            Self::PPPOE => "PPPoE",
            Self::LINUX_SLL | Self::LINUX_SLL2 => "Linux cooked",
            _ if self.is_ppp() => "PPP",
            _ if self.is_raw_ip() => "raw IP",
            _ if self.is_radio() => "IEEE 802.15.4",
            _ if self.is_wifi() => "Wi-Fi",
            Self::CISCO_HDLC => "Cisco HDLC",
            Self::FRAME_RELAY => "Frame Relay",
            Self::ATM_LLC => "ATM",
            Self::NFLOG => "NFLOG",
            Self::ERF => "Endace ERF",
            // These cannot be read, but are common enough that an error should name them.
            Self(187 | 201 | 251 | 256) => "Bluetooth",
            Self(189 | 220 | 249) => "USB",
            _ => return None,
        })
    }
}

impl fmt::Display for LinkType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "link type {}", self.0)?;
        self.name().map_or(Ok(()), |name| write!(f, " ({name})"))
    }
}
