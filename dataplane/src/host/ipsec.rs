//! Which remote addresses the kernel's IPsec policies protect. AF_XDP would bypass them.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_xfrm::{UserPolicyInfo, XFRM_MSG_GETPOLICY, XFRM_POLICY_OUT};
use netlink_sys::protocols::NETLINK_XFRM;

use super::PrefixMap;
use super::netlink::Netlink;

/// The destinations of all outbound policies. Their other selectors are ignored, which leaves more packets to the
/// kernel than it needs to see, and never fewer.
pub(super) fn protected_prefixes() -> io::Result<PrefixMap<()>> {
    let mut prefixes = PrefixMap::default();
    Netlink::open_protocol(NETLINK_XFRM)?.dump_raw(XFRM_MSG_GETPOLICY, &[], |payload| {
        if let Some(prefix) = outbound_destination(payload) {
            prefixes.insert(prefix, ());
        }
    })?;
    Ok(prefixes)
}

fn outbound_destination(payload: &[u8]) -> Option<IpNet> {
    let policy = UserPolicyInfo::parse(payload).ok().filter(|policy| policy.direction == XFRM_POLICY_OUT)?;
    let selector = policy.selector;
    let address: IpAddr = match i32::from(selector.family) {
        libc::AF_INET => selector.daddr.to_ipv4().into(),
        libc::AF_INET6 => selector.daddr.to_ipv6().into(),
        _ => return None,
    };
    Some(IpNet::new(address, selector.prefixlen_d).ok()?.trunc())
}
