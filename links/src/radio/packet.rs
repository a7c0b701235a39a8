//! The checks and answers that packets in both directions need.

use std::net::Ipv6Addr;

use slimwire_codecs::packet::{Ip, Ipv6, protocol};

use super::builder::IcmpBuilder;
use super::nd::kind;
use super::settings::MTU;
use crate::DropReason;
use crate::icmp::Problem;

/// The packet, if its payload length is right.
pub(super) fn whole(packet: &[u8]) -> Result<Ipv6<'_>, DropReason> {
    Ipv6::new(packet).filter(|ip| ip.payload_len() == ip.payload().len()).ok_or(DropReason::MalformedIp)
}

pub(super) fn stays_on_link(address: Ipv6Addr) -> bool {
    const LINK_SCOPE: u16 = 2;
    let is_link_group = address.is_multicast() && address.segments()[0] & 0xf <= LINK_SCOPE;
    address.is_unspecified() || address.is_unicast_link_local() || is_link_group
}

/// There is no reply to a request that comes from the unspecified address or is longer than the MTU.
pub(super) fn echo_reply(request: Ipv6, body: &[u8]) -> Option<IcmpBuilder> {
    if request.source().is_unspecified() || request.bytes().len() > MTU {
        return None;
    }
    let mut reply = IcmpBuilder::new(kind::ECHO_REPLY);
    reply.put(body);
    Some(reply)
}

/// No UDP or TCP port is open on the router's addresses on the radio.
pub(super) fn closed_port(packet: Ipv6) -> Option<Problem> {
    matches!(Ip::V6(packet).transport().protocol, protocol::UDP | protocol::TCP)
        .then_some(Problem::PortUnreachable)
}
