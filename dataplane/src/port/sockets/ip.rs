//! One UDP or raw IP socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::{PoisonError, RwLock};

use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, bind, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use slimwire_codecs::packet::{Ip, protocol};
use slimwire_links::{Datagram, Envelope, IpHeader, PathError};
use socket2::SockRef;

use crate::Error;

pub(super) const BUFFER_LEN: usize = 4 << 20;
/// An ICMP error makes the socket's next send fail, whatever its destination. So a send is tried this many times.
const SEND_TRIES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Binding {
    pub(super) ipv6: bool,
    pub(super) protocol: u8,
    pub(super) port: u16,
}

pub(crate) struct Socket {
    fd: OwnedFd,
    pub(super) binding: Binding,
    /// Whether the socket sets DF and never fragments. IPv4 has no such option for one datagram, so senders hold
    /// this lock while they rely on it.
    dont_fragment: RwLock<bool>,
}

impl Socket {
    pub(super) fn open(binding: Binding) -> Result<Self, Error> {
        const FIXES: &[(i32, &str)] =
            &[(libc::EADDRINUSE, "stop the program that has it, or give the link another port")];
        let action = match binding.protocol {
            protocol::UDP => format!("listen on UDP port {}", binding.port),
            protocol => format!("open a socket for IP protocol {protocol}"),
        };
        Ok(Self {
            fd: Self::bind(binding).map_err(Error::from_os(action, FIXES))?,
            binding,
            dont_fragment: false.into(),
        })
    }

    fn bind(Binding { ipv6, protocol, port }: Binding) -> io::Result<OwnedFd> {
        let family = if ipv6 { libc::AF_INET6 } else { libc::AF_INET };
        let kind = if protocol == protocol::UDP { libc::SOCK_DGRAM } else { libc::SOCK_RAW };
        // SAFETY: `socket` takes no pointers, and what it returns is a new descriptor that nobody else owns.
        let fd = unsafe {
            let flags = libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
            OwnedFd::from_raw_fd(Errno::result(libc::socket(family, kind | flags, protocol.into()))?)
        };
        // Without the privilege the default sizes do, with less room for bursts.
        let _ = setsockopt(&fd, sockopt::RcvBufForce, &BUFFER_LEN);
        let _ = setsockopt(&fd, sockopt::SndBufForce, &BUFFER_LEN);
        let is_listener = libc::c_int::from(protocol) != libc::IPPROTO_RAW;
        if ipv6 {
            setsockopt(&fd, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&fd, sockopt::Ipv6RecvTClass, &true)?;
            setsockopt(&fd, sockopt::Ipv6RecvErr, &is_listener)?;
        } else {
            setsockopt(&fd, sockopt::Ipv4PacketInfo, &true)?;
            setsockopt(&fd, sockopt::Ipv4RecvErr, &is_listener)?;
            SockRef::from(&fd).set_recv_tos_v4(true)?;
        }
        if protocol == protocol::UDP {
            if ipv6 {
                setsockopt(&fd, sockopt::Ipv6V6Only, &true)?;
            }
            bind(fd.as_raw_fd(), &SockaddrStorage::from(SocketAddr::new(any_address(ipv6), port)))?;
        }
        Ok(fd)
    }

    /// Sends the UDP datagram of `packet`. The kernel fragments it if need be, unless it has DF set.
    pub(super) fn send_datagram(
        &self,
        packet: Ip<'_>,
        datagram: Datagram<'_>,
        interface: u32,
    ) -> io::Result<()> {
        let send = || {
            self.send(
                datagram.payload,
                packet.source(),
                datagram.destination,
                interface,
                packet.traffic_class(),
            )
        };
        let Ip::V4(header) = packet else { return send() };
        let current = self.dont_fragment.read().unwrap_or_else(PoisonError::into_inner);
        if *current == header.dont_fragment() {
            return send();
        }
        drop(current);
        let mut current = self.dont_fragment.write().unwrap_or_else(PoisonError::into_inner);
        // A link that sets DF finds the path's MTU by itself, so the kernel's estimate must not stop its probes.
        let mode = if header.dont_fragment() { libc::IP_PMTUDISC_PROBE } else { libc::IP_PMTUDISC_WANT };
        let (value, len) = (std::ptr::from_ref(&mode).cast(), size_of_val(&mode) as libc::socklen_t);
        // SAFETY: the option takes an int, which outlives the call.
        Errno::result(unsafe {
            libc::setsockopt(self.fd.as_raw_fd(), libc::SOL_IP, libc::IP_MTU_DISCOVER, value, len)
        })?;
        *current = header.dont_fragment();
        send()
    }

    /// Sends a whole IP packet on a raw socket.
    pub(super) fn send_packet(&self, packet: Ip<'_>, interface: u32) -> io::Result<()> {
        // Given no source address, IPv6 keeps strictly to the interface, and so avoids our own routes.
        self.send(
            packet.bytes(),
            any_address(self.binding.ipv6),
            (packet.destination(), 0).into(),
            interface,
            0,
        )
    }

    fn send(
        &self,
        bytes: &[u8],
        source: IpAddr,
        to: SocketAddr,
        interface: u32,
        traffic_class: u8,
    ) -> io::Result<()> {
        let send = |control: &[ControlMessage]| {
            let to = SockaddrStorage::from(to);
            let send = || {
                sendmsg(self.fd.as_raw_fd(), &[IoSlice::new(bytes)], control, MsgFlags::empty(), Some(&to))
            };
            (1..SEND_TRIES).fold(send(), |outcome, _| match outcome {
                Err(error) if !matches!(error, Errno::EAGAIN | Errno::ENOBUFS) => send(),
                outcome => outcome,
            })
        };
        match source {
            IpAddr::V4(source) => {
                let address = libc::in_addr { s_addr: source.to_bits().to_be() };
                let info = libc::in_pktinfo {
                    ipi_ifindex: interface as _,
                    ipi_spec_dst: address,
                    ipi_addr: address,
                };
                send(&[ControlMessage::Ipv4PacketInfo(&info), ControlMessage::Ipv4Tos(&traffic_class)])?
            }
            IpAddr::V6(source) => {
                let address = libc::in6_addr { s6_addr: source.octets() };
                let info = libc::in6_pktinfo { ipi6_addr: address, ipi6_ifindex: interface as _ };
                send(&[
                    ControlMessage::Ipv6PacketInfo(&info),
                    ControlMessage::Ipv6TClass(&traffic_class.into()),
                ])?
            }
        };
        Ok(())
    }

    /// Receives a packet, and puts back the headers that the kernel took off.
    pub(crate) fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo, libc::c_int);
        let mut parts = [IoSliceMut::new(&mut buffer[Envelope::HEADROOM..])];
        let message = recvmsg::<SockaddrStorage>(
            self.fd.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let (mut destination, mut traffic_class) = (any_address(self.binding.ipv6), 0);
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    destination = info.ipi_addr.s_addr.to_ne_bytes().into()
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => destination = info.ipi6_addr.s6_addr.into(),
                ControlMessageOwned::Ipv4Tos(tos) => traffic_class = tos,
                ControlMessageOwned::Ipv6TClass(class) => traffic_class = class as u8,
                _ => {}
            }
        }
        let source = message.address.as_ref().and_then(socket_address).ok_or(io::ErrorKind::InvalidData)?;
        let end = Envelope::HEADROOM + message.bytes;
        let buffer = &mut buffer[..end];
        Ok(match self.binding {
            Binding { protocol: protocol::UDP, port, .. } => {
                let destination = SocketAddr::new(destination, port);
                Envelope { source, destination, traffic_class, id: 0, checksum: false }.seal(buffer)
            }
            Binding { ipv6: true, protocol, .. } => {
                let packet = &mut buffer[Envelope::HEADROOM - IpHeader::len_for(destination)..];
                IpHeader { source: source.ip(), destination, protocol, traffic_class, id: 0 }.write(packet);
                packet
            }
            // A raw IPv4 socket keeps the header.
            Binding { ipv6: false, .. } => &buffer[Envelope::HEADROOM..],
        })
    }

    /// Takes the next ICMP error that the kernel has queued. If a link can use it, it is returned with the headers
    /// of a packet from the far end that it concerns, by which that link can be found.
    pub(crate) fn receive_error<'a>(
        &self,
        headers: &'a mut [u8; Envelope::HEADROOM],
    ) -> io::Result<Option<(PathError, &'a [u8])>> {
        let mut control =
            nix::cmsg_space!(libc::in6_pktinfo, libc::c_int, (libc::sock_extended_err, libc::sockaddr_in6));
        let message = recvmsg::<SockaddrStorage>(
            self.fd.as_raw_fd(),
            &mut [],
            Some(&mut control),
            MsgFlags::MSG_ERRQUEUE,
        )?;
        let error = message.cmsgs()?.find_map(|item| match item {
            ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _) => {
                path_error(&error)
            }
            _ => None,
        });
        let (Some(error), Some(source)) = (error, message.address.as_ref().and_then(socket_address)) else {
            return Ok(None);
        };
        let Binding { ipv6, protocol, port } = self.binding;
        let destination = SocketAddr::new(any_address(ipv6), port);
        let packet = Envelope { source, destination, traffic_class: 0, id: 0, checksum: false }.seal(headers);
        IpHeader { source: source.ip(), destination: destination.ip(), protocol, traffic_class: 0, id: 0 }
            .write(packet);
        Ok(Some((error, packet)))
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

fn path_error(error: &libc::sock_extended_err) -> Option<PathError> {
    match Errno::from_raw(error.ee_errno as i32) {
        Errno::EMSGSIZE => Some(PathError::TooBig(error.ee_info as usize)),
        Errno::ECONNREFUSED | Errno::EHOSTUNREACH | Errno::ENETUNREACH | Errno::EHOSTDOWN => {
            Some(PathError::Unreachable)
        }
        // Protocol unreachable, as IPv4 and IPv6 report it, and administratively prohibited.
        Errno::ENOPROTOOPT | Errno::EPROTO | Errno::EACCES => Some(PathError::Unreachable),
        _ => None,
    }
}

fn any_address(ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::new(v4.ip().into(), v4.port()));
    v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddr::new(v6.ip().into(), v6.port())))
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use nix::poll::{PollFd, PollFlags, poll};

    use super::*;

    /// A socket on a free port, and its loopback address.
    fn open(loopback: IpAddr) -> (Socket, SocketAddr) {
        let mut socket =
            Socket::open(Binding { ipv6: loopback.is_ipv6(), protocol: protocol::UDP, port: 0 }).unwrap();
        socket.binding.port = SockRef::from(&socket.fd).local_addr().unwrap().as_socket().unwrap().port();
        let address = SocketAddr::new(loopback, socket.binding.port);
        (socket, address)
    }

    fn send(socket: &Socket, source: SocketAddr, destination: SocketAddr) -> io::Result<()> {
        let mut buffer = [7; Envelope::HEADROOM + 4];
        let envelope = Envelope { source, destination, traffic_class: 0xb9, id: 0, checksum: false };
        let packet = Ip::new(envelope.seal(&mut buffer)).unwrap();
        socket.send_datagram(packet, Datagram::open(packet).unwrap(), 0)
    }

    fn wait(socket: &Socket) {
        assert_eq!(poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], 30_000u16), Ok(1));
    }

    #[test]
    fn an_icmp_error_names_its_far_end_and_costs_another_no_packet() {
        for loopback in [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()] {
            let ((socket, ours), (other, theirs)) = (open(loopback), open(loopback));
            // A connected socket refuses what comes from elsewhere, and keeps other programs off its port.
            let refusing = UdpSocket::bind((loopback, 0)).unwrap();
            refusing.connect(theirs).unwrap();
            let closed = refusing.local_addr().unwrap();
            send(&socket, ours, closed).unwrap();
            wait(&socket);
            send(&socket, ours, theirs).unwrap();

            wait(&other);
            let mut buffer = [0; 100];
            let arrival = Ip::new(other.receive(&mut buffer).unwrap()).unwrap();
            assert_eq!(
                (arrival.traffic_class(), Datagram::open(arrival).unwrap().payload),
                (0xb9, &[7; 4][..])
            );

            let mut headers = [0; Envelope::HEADROOM];
            let (error, packet) = socket.receive_error(&mut headers).unwrap().unwrap();
            let Datagram { source, destination, .. } = Datagram::open(Ip::new(packet).unwrap()).unwrap();
            assert_eq!((error, source, destination.port()), (PathError::Unreachable, closed, ours.port()));
            assert!(socket.receive_error(&mut headers).is_err());
        }
    }
}
