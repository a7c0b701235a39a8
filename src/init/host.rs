//! What `init` learns from this host's interfaces.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;

#[derive(Default)]
pub(super) struct Interface {
    pub(super) is_ethernet: bool,
    /// Each with the length of its subnet. Link-local ones are left out.
    pub(super) addresses: Vec<IpNet>,
}

/// The interfaces that are up, by name.
pub(super) fn interfaces() -> io::Result<BTreeMap<String, Interface>> {
    let mut interfaces = BTreeMap::<String, Interface>::new();
    for entry in nix::ifaddrs::getifaddrs()?.filter(|entry| entry.flags.contains(InterfaceFlags::IFF_UP)) {
        // An address with a label is listed under a name such as eth0:1.
        let name = entry.interface_name.split(':').next().unwrap_or_default();
        let interface = interfaces.entry(name.to_owned()).or_default();
        let hardware = entry.address.as_ref().and_then(SockaddrStorage::as_link_addr);
        interface.is_ethernet |= hardware.is_some_and(|it| it.hatype() == nix::libc::ARPHRD_ETHER);
        let own = entry.address.and_then(ip).filter(|&own| !is_link_local(own));
        let with_mask = own.zip(entry.netmask.and_then(ip));
        interface.addresses.extend(with_mask.and_then(|(own, mask)| IpNet::with_netmask(own, mask).ok()));
    }
    Ok(interfaces)
}

fn ip(address: SockaddrStorage) -> Option<IpAddr> {
    let v4 = address.as_sockaddr_in().map(|it| it.ip().into());
    v4.or_else(|| address.as_sockaddr_in6().map(|it| it.ip().into()))
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}
