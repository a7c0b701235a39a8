//! The packet socket for links that send straight over Ethernet. The kernel adds and removes any VLAN tags.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{LinkAddr, MsgFlags, SockaddrLike, recvfrom, sendto};
use slimwire_links::ETHERTYPE;
use socket2::{Domain, Socket, Type};

use super::ip::BUFFER_LEN;
use crate::port::Mac;

/// A host on an Ethernet segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Station {
    pub(crate) interface: u32,
    pub(crate) mac: Mac,
}

/// Sends and receives [`ETHERTYPE`] on every interface.
pub(crate) struct EthernetSocket(Socket);

impl EthernetSocket {
    pub(super) fn open() -> io::Result<Self> {
        let socket = Socket::new(
            Domain::PACKET,
            Type::DGRAM.nonblocking(),
            Some(i32::from(ETHERTYPE.to_be()).into()),
        )?;
        // Without the privilege the default size will do, with less room for bursts.
        let _ = nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &BUFFER_LEN);
        Ok(Self(socket))
    }

    pub(crate) fn send(&self, to: Station, payload: &[u8]) -> io::Result<()> {
        let mut address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as _,
            sll_protocol: ETHERTYPE.to_be(),
            sll_ifindex: to.interface as _,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: to.mac.len() as _,
            sll_addr: [0; 8],
        };
        address.sll_addr[..to.mac.len()].copy_from_slice(&to.mac);
        // SAFETY: the pointer is to a whole `sockaddr_ll`.
        let address = unsafe { LinkAddr::from_raw(std::ptr::from_ref(&address).cast(), None) };
        sendto(self.0.as_raw_fd(), payload, &address.ok_or(io::ErrorKind::InvalidInput)?, MsgFlags::empty())?;
        Ok(())
    }

    /// Receives a frame's payload, with any padding. Returns its sender and length, unless it was for another host.
    pub(crate) fn receive(&self, payload: &mut [u8]) -> io::Result<Option<(Station, usize)>> {
        let (len, from) = recvfrom::<LinkAddr>(self.0.as_raw_fd(), payload)?;
        let from = from.filter(|from| from.pkttype() == libc::PACKET_HOST);
        Ok(from.and_then(|from| Some((Station { interface: from.ifindex() as u32, mac: from.addr()? }, len))))
    }
}

impl AsFd for EthernetSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
