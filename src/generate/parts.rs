use slimwire_codecs::packet::{Ip, Tcp, get_u16, protocol, udp};

/// A TCP or UDP packet, taken apart.
pub(super) struct Parts<'a> {
    pub(super) ip: Ip<'a>,
    pub(super) ip_header: &'a [u8],
    pub(super) protocol: u8,
    pub(super) transport_header: &'a [u8],
    pub(super) payload: &'a [u8],
}

impl<'a> Parts<'a> {
    pub(super) fn of(packet: &'a [u8]) -> Option<Self> {
        let ip = Ip::new(packet)?;
        let transport = ip.transport();
        let header_len = match transport.protocol {
            protocol::UDP => udp::HEADER_LEN,
            protocol::TCP => Tcp::new(transport.bytes)?.header_len(),
            _ => return None,
        };
        let (transport_header, payload) = transport.bytes.split_at_checked(header_len)?;
        let ip_header = &packet[..packet.len() - transport.bytes.len()];
        Some(Self { ip, ip_header, protocol: transport.protocol, transport_header, payload })
    }

    /// Tells the generator's flows apart. TCP has it where UDP does.
    pub(super) fn source_port(&self) -> u16 {
        get_u16(self.transport_header, udp::SOURCE_PORT)
    }
}
