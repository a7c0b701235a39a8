use std::fmt;
use std::net::{IpAddr, SocketAddr};

use super::{Ip, Udp, protocol};

/// The addresses, protocol and ports that the packets of one conversation share, in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Flow {
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
    pub destination: IpAddr,
    /// The transport protocol's number.
    pub protocol: u8,
    /// The source and destination ports, where the packet shows them.
    pub ports: Option<(u16, u16)>,
}

impl Flow {
    /// The flow of a packet, by its outermost IP header.
    #[inline]
    pub fn of(ip: Ip<'_>) -> Self {
        let transport = ip.transport();
        // All three begin with their ports.
        let ports = Udp::new(transport.bytes)
            .filter(|_| matches!(transport.protocol, protocol::TCP | protocol::UDP | protocol::UDP_LITE))
            .map(|header| (header.source_port(), header.destination_port()));
        Self { source: ip.source(), destination: ip.destination(), protocol: transport.protocol, ports }
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.protocol {
            protocol::ICMP | protocol::ICMPV6 => f.write_str("icmp")?,
            protocol::TCP => f.write_str("tcp")?,
            protocol::UDP => f.write_str("udp")?,
            protocol::UDP_LITE => f.write_str("udplite")?,
            protocol::GRE => f.write_str("gre")?,
            protocol::ESP => f.write_str("esp")?,
            other => write!(f, "protocol {other}")?,
        }
        match self.ports {
            Some((from, to)) => {
                write!(
                    f,
                    " {} > {}",
                    SocketAddr::new(self.source, from),
                    SocketAddr::new(self.destination, to)
                )
            }
            None => write!(f, " {} > {}", self.source, self.destination),
        }
    }
}
