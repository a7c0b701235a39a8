//! Which remote addresses the kernel's IPsec policies protect. AF_XDP would bypass them.

use std::io;
use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR};
use netlink_sys::protocols::NETLINK_XFRM;
use slimwire_codecs::packet::get;

use super::PrefixMap;
use super::netlink::{DATAGRAM_LEN, HEADER_LEN, connect, message_type, split};

/// `XFRMNLGRP_POLICY`.
pub(super) const POLICY_EVENTS: u32 = 4;
const GET_POLICY: u16 = 0x15;

// Places in `struct xfrm_userpolicy_info`.
const DESTINATION: Range<usize> = 0..16;
const FAMILY: Range<usize> = 40..42;
const DESTINATION_BITS: usize = 42;
const DIRECTION: usize = 160;
const OUTBOUND: u8 = 1;

/// The destinations of all outbound policies. Ignoring their other selectors errs towards the kernel, which knows.
pub(super) fn protected_prefixes() -> io::Result<PrefixMap<()>> {
    let socket = connect(NETLINK_XFRM)?;
    let flags = NLM_F_REQUEST | NLM_F_DUMP;
    let header =
        [&(HEADER_LEN as u32).to_ne_bytes()[..], &GET_POLICY.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
    socket.send(&header.concat(), 0)?;
    let (mut prefixes, mut buffer) = (PrefixMap::default(), Vec::with_capacity(DATAGRAM_LEN));
    loop {
        buffer.clear();
        socket.recv(&mut buffer, 0)?;
        for message in split(&buffer) {
            if matches!(message_type(message), NLMSG_DONE | NLMSG_ERROR) {
                return Ok(prefixes);
            }
            if let Some(prefix) = outbound_destination(&message[HEADER_LEN..]) {
                prefixes.insert(prefix, ());
            }
        }
    }
}

fn outbound_destination(policy: &[u8]) -> Option<IpNet> {
    policy.get(DIRECTION).filter(|&&direction| direction == OUTBOUND)?;
    let address: IpAddr = match i32::from(u16::from_ne_bytes(get(policy, FAMILY))) {
        libc::AF_INET => (*policy[DESTINATION].first_chunk::<4>()?).into(),
        libc::AF_INET6 => get::<16>(policy, DESTINATION).into(),
        _ => return None,
    };
    Some(IpNet::new(address, policy[DESTINATION_BITS]).ok()?.trunc())
}
