//! Kinds of traffic, as an operator would name them.

use slimwire_codecs::packet::{Flow, protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    #[strum(to_string = "voice (RTP)")]
    Voice,
    #[strum(to_string = "video (RTP)")]
    Video,
    #[strum(to_string = "SIP")]
    Sip,
    #[strum(to_string = "DNS")]
    Dns,
    #[strum(to_string = "plain web")]
    Web,
    #[strum(to_string = "encrypted")]
    Encrypted,
    #[strum(to_string = "industrial")]
    Industrial,
    #[strum(to_string = "MQTT and CoAP")]
    Sensors,
    #[strum(to_string = "tunnels")]
    Tunnels,
    #[strum(to_string = "ICMP")]
    Icmp,
    #[strum(to_string = "other TCP")]
    OtherTcp,
    #[strum(to_string = "other UDP")]
    OtherUdp,
    #[strum(to_string = "other")]
    Other,
}

impl Kind {
    /// By protocol and well-known port alone. The lower port is the likelier to be the server's.
    pub(super) fn of(flow: &Flow) -> Self {
        let by_port = |port| Self::of_port(flow.protocol, port);
        let known = flow.ports.and_then(|(one, other)| by_port(one.min(other)).or(by_port(one.max(other))));
        known.unwrap_or(match flow.protocol {
            protocol::TCP => Self::OtherTcp,
            protocol::UDP | protocol::UDP_LITE => Self::OtherUdp,
            protocol::ESP => Self::Encrypted,
            protocol::GRE | protocol::IPV4 | protocol::IPV6 => Self::Tunnels,
            protocol::ICMP | protocol::ICMPV6 => Self::Icmp,
            _ => Self::Other,
        })
    }

    fn of_port(protocol: u8, port: u16) -> Option<Self> {
        Some(match (protocol, port) {
            (_, 5060) => Self::Sip,
            (_, 53 | 5353) => Self::Dns,
            // HTTPS and QUIC, DNS over TLS, OpenVPN; SSH, mail, SIP and MQTT over TLS; IKE, CoAP, WireGuard.
            (_, 443 | 853 | 1194)
            | (protocol::TCP, 22 | 465 | 993 | 995 | 5061 | 8883)
            | (protocol::UDP, 500 | 4500 | 5684 | 51820) => Self::Encrypted,
            (protocol::TCP, 80 | 8080) => Self::Web,
            // S7, Modbus, IEC 104, OPC UA, EtherNet/IP, BACnet.
            (protocol::TCP, 102 | 502 | 2404 | 4840 | 44818) | (protocol::UDP, 47808) => Self::Industrial,
            (protocol::TCP, 1883) | (protocol::UDP, 5683) => Self::Sensors,
            // L2TP, GTP, VXLAN, Geneve.
            (protocol::UDP, 1701 | 2152 | 4789 | 6081) => Self::Tunnels,
            _ => return None,
        })
    }
}

/// Whether a payload begins a handshake of TLS, DTLS or SSH, which identifies them on any port.
#[inline]
pub(super) fn starts_encryption(payload: &[u8]) -> bool {
    matches!(
        payload,
        [0x16, 0x03, 0..=4, _, _, 1 | 2, ..]
            | [0x16, 0xfe, 0xfd | 0xff, 0, 0, ..]
            | [b'S', b'S', b'H', b'-', ..]
    )
}
