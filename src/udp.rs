//! UDP sockets whose own address the kernel chooses.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

pub(crate) fn connect(destination: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if destination.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(destination)?;
    Ok(socket)
}

/// The address from which the kernel would send to `peer`. Nothing is sent.
pub(crate) fn source_for(peer: IpAddr) -> io::Result<IpAddr> {
    const DISCARD_PORT: u16 = 9;
    Ok(connect((peer, DISCARD_PORT).into())?.local_addr()?.ip())
}
